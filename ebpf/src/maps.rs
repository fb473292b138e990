//! The maps that the controller shares, and access to entries that others may be writing. `baton-schema` explains each
//! map. Their sizes here are placeholders, which the loader replaces with the configured ones.
//!
//! A map that only the programs use is declared in the module that uses it.

use core::cell::UnsafeCell;

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf},
    macros::btf_map,
};
use baton_schema::{
    Client, Counter, Exception, Family, Flow, FlowKey, FlowOpened, Ip, Link, LinkKey, Mac, NodeId, Outcome, Port,
    Reason, ReplayEntry, ReplayKey, Return, ReturnKey, Route, Settings, Uplink, limits,
};
use zerocopy::FromBytes;

use crate::stop::{Step, Stop};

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

/// The controller raises this number after each change to the tables, which invalidates the lookup caches.
#[btf_map]
pub static GENERATION: Array<u64, 1> = Array::new();

#[inline(always)]
pub fn uplink(family: Family) -> Step<&'static Uplink> {
    UPLINK.get(family as u32).ok_or(Stop::UNREACHABLE)
}

/// The MAC and the entry of the client that has `address`.
#[inline(always)]
pub fn client_at(address: &Ip) -> Option<(&'static Shared<Mac>, &'static Shared<Client>)> {
    let mac = ADDRESSES.find(address)?;
    Some((mac, CLIENTS.find(&mac.get())?))
}

pub trait Find<K, V> {
    /// The kernel keeps the entry's memory until the program returns.
    fn find(&self, key: &K) -> Option<&'static Shared<V>>;
}

macro_rules! impl_find {
    ($($map:ident),*) => {$(
        impl<K, V: FromBytes, const ENTRIES: usize, const FLAGS: usize> Find<K, V> for $map<K, V, ENTRIES, FLAGS> {
            #[inline(always)]
            fn find(&self, key: &K) -> Option<&'static Shared<V>> {
                // SAFETY: `Shared` has the layout of its value, and claims neither that it is unique nor that it stays.
                self.get_ptr_mut(key).map(|value| unsafe { &*value.cast() })
            }
        }
    )*};
}
impl_find!(HashMap, LruHashMap);

/// A map's value, or a field of one, that other CPUs and the controller may write at any time.
///
/// As with a `Cell`, values are only copied in and out. Any bytes are a valid value, so the worst that a race can do is
/// to misdirect one packet or leave a stale timestamp.
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

impl<T: FromBytes> Shared<T> {
    /// The compiler loads only the fields that the caller then uses.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: no reference to the value exists, and any bytes are a valid one.
        unsafe { self.as_ptr().read() }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: no reference to the value exists. The write is volatile so that `update` keeps its condition.
        unsafe { self.as_ptr().write_volatile(value) }
    }

    /// Writes the value only if it differs, so that cores go on sharing its cache line.
    #[inline(always)]
    pub fn update(&self, value: T)
    where
        T: PartialEq,
    {
        if self.get() != value {
            self.set(value);
        }
    }

    #[inline(always)]
    pub fn as_ptr(&self) -> *mut T {
        self.0.get()
    }

    /// For [`field`].
    ///
    /// # Safety
    ///
    /// `field` points into the value of `self`.
    #[inline(always)]
    pub unsafe fn project<F>(&self, field: *mut F) -> &Shared<F> {
        // SAFETY: `Shared` has the layout of its value, and the caller vouches for the pointer.
        unsafe { &*field.cast() }
    }
}

/// One field of a [`Shared`] value: `field!(client.heard)` is a `&Shared<Stamp>`.
macro_rules! field {
    ($entry:ident . $name:ident $([$index:ident])?) => {
        // SAFETY: the pointer is to a field of the entry's value, which is plain data.
        unsafe { $entry.project(&raw mut (*$entry.as_ptr()).$name $([$index])?) }
    };
}
pub(crate) use field;
