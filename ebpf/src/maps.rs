//! Every map. `baton-schema` explains those that the controller shares; their sizes here are placeholders, which the
//! loader replaces with the configured ones.

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use baton_schema::{
    Client, Counter, Exception, Family, Flow, FlowKey, FlowOpened, Ip, Link, LinkKey, Mac, NodeId, Outcome, Port,
    Reason, ReplayEntry, ReplayKey, Return, ReturnKey, Route, Settings, Stamp, Uplink, limits,
};

use crate::{
    exception::Record,
    gateway::fragments::{Fate, FragmentKey},
    parcel::Parcel,
    verdict::{Step, Stop},
};

/// A table that takes memory as it fills, and never evicts.
type Table<K, V, const ENTRIES: usize = 4096> = HashMap<K, V, ENTRIES, { BPF_F_NO_PREALLOC as usize }>;

const RING_BYTES: usize = 256 << 10;

#[btf_map]
pub static SETTINGS: Array<Settings, 1> = Array::new();
#[btf_map]
pub static PORTS: Table<u32, Port, { limits::PORTS as usize }> = Table::new();
#[btf_map]
pub static LINKS: Table<LinkKey, Link, { limits::LINKS as usize }> = Table::new();
#[btf_map]
pub static ROUTES: Table<NodeId, Route> = Table::new();
#[btf_map]
pub static ADDRESSES: Table<Ip, Mac> = Table::new();
#[btf_map]
pub static CLIENTS: Table<Mac, Client> = Table::new();

#[btf_map]
static UPLINK: Array<Uplink, 2> = Array::new();
#[btf_map]
pub static NEIGHBOURS: Table<Ip, Mac> = Table::new();
#[btf_map]
pub static FLOWS: Table<FlowKey, Flow> = Table::new();
#[btf_map]
pub static RETURNS: Table<ReturnKey, Return> = Table::new();
#[btf_map]
pub static HOMES: Table<Ip, u8> = Table::new();
#[btf_map]
pub static FLOW_COUNTS: Table<Ip, u32> = Table::new();

#[btf_map]
pub static OUTCOMES: PerCpuArray<Counter, { Outcome::SLOTS as usize }> = PerCpuArray::new();
#[btf_map]
pub static DROPS: PerCpuArray<Counter, { Reason::SLOTS as usize }> = PerCpuArray::new();

#[btf_map]
pub static CONTROL: RingBuf<Exception, RING_BYTES> = RingBuf::new();
#[btf_map]
pub static EXCEPTIONS: RingBuf<Exception, RING_BYTES> = RingBuf::new();
#[btf_map]
pub static JOURNAL: RingBuf<FlowOpened, RING_BYTES> = RingBuf::new();

#[btf_map]
pub static REPLAY_BUFFER: LruHashMap<ReplayKey, ReplayEntry, { limits::REPLAY_ENTRIES }> = LruHashMap::new();

/// The controller raises this number after each change to the tables that the programs [remember](crate::memo).
#[btf_map]
pub static GENERATION: Array<u64, 1> = Array::new();

// The programs' own maps, which hold nothing worth pinning.

#[btf_map]
pub static FRAGMENTS: LruHashMap<FragmentKey, Fate, 2048> = LruHashMap::new();
#[btf_map]
pub static RATE_LIMITS: LruHashMap<u64, Stamp, 2048> = LruHashMap::new();
#[btf_map]
pub static LAST_SLOTS: LruHashMap<Mac, u16, { limits::REPLAY_ENTRIES }> = LruHashMap::new();
#[btf_map]
pub static KEEPING: PerCpuArray<ReplayEntry, 1> = PerCpuArray::new();
/// Room for a [`Parcel`], given as words because BTF cannot describe Rust's enums.
#[btf_map]
pub static PARCEL: PerCpuArray<[u64; size_of::<Parcel>().div_ceil(8)], 1> = PerCpuArray::new();
#[btf_map]
pub static RECORD: PerCpuArray<Record, 1> = PerCpuArray::new();

#[inline(always)]
pub fn uplink(family: Family) -> Step<&'static Uplink> {
    UPLINK.get(family as u32).ok_or(Stop::Drop(Reason::KernelRefused))
}

/// Looks up an entry to read or stamp.
pub trait Find<K, V> {
    fn find(&self, key: &K) -> Option<&'static mut V>;
}

macro_rules! find_in {
    ($($map:ident),*) => {$(
        impl<K, V, const ENTRIES: usize, const FLAGS: usize> Find<K, V> for $map<K, V, ENTRIES, FLAGS> {
            #[inline(always)]
            fn find(&self, key: &K) -> Option<&'static mut V> {
                // SAFETY: the kernel keeps an entry's memory until the program returns. Others may write it meanwhile,
                // but values are plain integers, so the worst result is one misdirected packet or a stale stamp.
                self.get_ptr_mut(key).map(|value| unsafe { &mut *value })
            }
        }
    )*};
}
find_in!(HashMap, LruHashMap);

/// Writes a field only if it changes, so that cores go on sharing its cache line.
#[inline(always)]
pub fn update<T: Copy + PartialEq>(field: &mut T, value: T) {
    if *field != value {
        // SAFETY: `field` is a reference. The write is volatile so that the compiler keeps the condition.
        unsafe { core::ptr::write_volatile(field, value) }
    }
}
