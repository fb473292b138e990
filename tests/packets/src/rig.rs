//! The loaded programs, their maps, and a network namespace of taps for them to run in.

use std::{
    fs::{self, File},
    io,
    os::fd::AsRawFd,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError},
};

use aya::{
    Ebpf, EbpfLoader, Pod,
    maps::{Array, HashMap, Map, MapData, RingBuf},
    programs::{Program, TcAttachType, tc},
};
use baton_schema::{
    Client, Exception, Flow, FlowKey, FlowOpened, Ip, Link, LinkKey, Mac, NodeId, Outcome, Port, Reason, ReplayEntry,
    ReplayKey, Return, ReturnKey, Route, Settings, Uplink,
};
use zerocopy::FromBytes;

use crate::{
    Hook, counters,
    poison::Poisoner,
    tap::{self, Tap},
    world::{INTERFACES, LAYER_3, PUBLIC, ROUTER_MAC, UPLINK},
};

/// The programs, as the controller embeds them.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("BATON_EBPF"));

pub struct Rig {
    pub hook: Hook,
    pub(crate) programs: Ebpf,
    pub(crate) taps: Vec<Tap>,
    pub(crate) poisoner: Poisoner,
    pub(crate) counted: [Vec<u64>; 2],
    /// `CONTROL`, `EXCEPTIONS` and `JOURNAL`.
    rings: [RingBuf<MapData>; 3],
    namespace: File,
    generation: u64,
}

impl Rig {
    /// The size of `FLOWS`, `RETURNS` and `FLOW_COUNTS`: small enough to fill.
    pub const FLOWS: u32 = 256;

    /// The process's one rig, since the verifier takes seconds over it. The calling thread moves into its namespace.
    pub fn lock(hook: Hook) -> MutexGuard<'static, Self> {
        static RIG: OnceLock<Mutex<Rig>> = OnceLock::new();
        let mut rig = RIG.get_or_init(|| Mutex::new(Self::load())).lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: a system call without pointers.
        let answer = unsafe { libc::setns(rig.namespace.as_raw_fd(), libc::CLONE_NEWNET) };
        assert_eq!(answer, 0, "entering the rig's namespace: {}", io::Error::last_os_error());
        rig.hook = hook;
        rig.reset();
        rig
    }

    fn load() -> Self {
        // SAFETY: a system call without pointers.
        let answer = unsafe { libc::unshare(libc::CLONE_NEWNET) };
        assert_eq!(answer, 0, "the packet tests need root; `cargo xtask test` arranges that");
        // The kernel must not speak on the taps.
        fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").expect("the packet tests need IPv6");
        let taps: Vec<_> = INTERFACES.into_iter().chain([LAYER_3]).map(Tap::new).collect();
        tap::ip(&format!("address add {PUBLIC}/24 dev {}", UPLINK.name()));
        tap::ip("route add default via 198.51.100.1");
        enable_ipv6_silently();

        let mut programs = EbpfLoader::new()
            .map_max_entries("FLOWS", Self::FLOWS)
            .map_max_entries("RETURNS", Self::FLOWS)
            .map_max_entries("FLOW_COUNTS", Self::FLOWS)
            .load(OBJECT)
            .expect("making the maps");
        for (name, program) in programs.programs_mut() {
            let loaded = match program {
                Program::SchedClassifier(program) => program.load(),
                Program::Xdp(program) => program.load(),
                _ => panic!("{name} is neither TC nor XDP"),
            };
            loaded.unwrap_or_else(|error| panic!("{name}: {error}"));
        }
        for interface in taps.iter().map(|tap| tap.interface) {
            tc::qdisc_add_clsact(&interface.name()).expect("adding a qdisc");
            let mut names = vec![format!("{}_tc", interface.role)];
            names.extend((interface == LAYER_3).then(|| "add_ethernet_tc".to_owned()));
            // Before Linux 6.6 the last to be attached runs first, and since then the first.
            if aya::util::KernelVersion::current().is_ok_and(|kernel| kernel >= aya::util::KernelVersion::new(6, 6, 0))
            {
                names.reverse();
            }
            for name in names {
                let program: &mut tc::SchedClassifier = programs.program_mut(&name).unwrap().try_into().unwrap();
                program.attach(&interface.name(), TcAttachType::Ingress).expect("attaching to a tap");
            }
        }

        let rings =
            ["CONTROL", "EXCEPTIONS", "JOURNAL"].map(|name| programs.take_map(name).unwrap().try_into().unwrap());
        let namespace = File::open("/proc/thread-self/ns/net").expect("the new namespace");
        let counted = [vec![0; Outcome::ALL.len()], vec![0; Reason::ALL.len()]];
        let poisoner = Poisoner::new(&programs, OBJECT);
        let mut rig = Self { hook: Hook::Tc, programs, taps, poisoner, counted, rings, namespace, generation: 0 };
        rig.announce_router();
        rig
    }

    /// Has the router announce itself, for the kernel to resolve next hops with.
    fn announce_router(&mut self) {
        fs::write("/proc/sys/net/ipv4/conf/all/arp_accept", "1").expect("setting arp_accept");
        fs::write(format!("/proc/sys/net/ipv4/neigh/{}/base_reachable_time_ms", UPLINK.name()), "3600000").unwrap();
        let router = (ROUTER_MAC, Ip::v4([198, 51, 100, 1]));
        let reply = crate::frames::arp(2, router, (UPLINK.mac(), PUBLIC), UPLINK.mac());
        // The first makes the entry, and the second confirms it, so that the kernel never asks.
        for _ in 0..2 {
            self.transmit(UPLINK, &reply.0, tap::Offload::default());
        }
    }

    /// Puts back the world of [`crate::world`].
    pub fn reset(&mut self) {
        self.clear::<u32, Port>("PORTS");
        self.clear::<LinkKey, Link>("LINKS");
        self.clear::<NodeId, Route>("ROUTES");
        self.clear::<Ip, Mac>("ADDRESSES");
        self.clear::<Mac, Client>("CLIENTS");
        self.clear::<Ip, Mac>("NEIGHBOURS");
        self.clear::<FlowKey, Flow>("FLOWS");
        self.clear::<ReturnKey, Return>("RETURNS");
        self.clear::<Ip, u8>("HOMES");
        self.clear::<Ip, u32>("FLOW_COUNTS");
        self.clear::<[u8; 40], [u8; 32]>("FRAGMENTS");
        self.clear::<ReplayKey, ReplayEntry>("REPLAY_BUFFER");
        self.reset_rate_limits();
        self.journal();
        self.observe();
        self.populate();
    }

    pub fn reset_rate_limits(&mut self) {
        self.clear::<u64, u64>("RATE_LIMITS");
    }

    fn table<K: Pod, V: Pod>(&mut self, name: &str) -> HashMap<&mut MapData, K, V> {
        self.programs.map_mut(name).expect(name).try_into().expect(name)
    }

    pub fn insert<K: Pod, V: Pod>(&mut self, name: &str, key: K, value: V) {
        self.insert_unpublished(name, key, value);
        self.publish();
    }

    /// As a controller does that is killed before it raises `GENERATION`.
    pub fn insert_unpublished<K: Pod, V: Pod>(&mut self, name: &str, key: K, value: V) {
        self.table::<K, V>(name).insert(key, value, 0).expect(name);
    }

    pub fn get<K: Pod, V: Pod>(&mut self, name: &str, key: K) -> V {
        self.table(name).get(&key, 0).expect(name)
    }

    pub fn entries<K: Pod, V: Pod>(&mut self, name: &str) -> Vec<(K, V)> {
        self.table(name).iter().collect::<Result<_, _>>().expect(name)
    }

    pub fn clear<K: Pod, V: Pod>(&mut self, name: &str) {
        for (key, _) in self.entries::<K, V>(name) {
            self.table::<K, V>(name).remove(&key).expect(name);
        }
        self.publish();
    }

    /// Invalidates the programs' lookup caches.
    fn publish(&mut self) {
        self.generation += 1;
        self.write("GENERATION", 0, self.generation);
    }

    pub fn set_settings(&mut self, settings: Settings) {
        self.set("SETTINGS", 0, settings);
    }

    /// Sets the uplink of its address's family.
    pub fn set_uplink(&mut self, uplink: Uplink) {
        self.set("UPLINK", uplink.address.family() as u32, uplink);
    }

    pub fn set<V: Pod>(&mut self, name: &str, index: u32, value: V) {
        self.write(name, index, value);
        self.publish();
    }

    fn write<V: Pod>(&mut self, name: &str, index: u32, value: V) {
        Array::<_, V>::try_from(self.programs.map_mut(name).expect(name))
            .expect(name)
            .set(index, value, 0)
            .expect(name);
    }

    pub(crate) fn packets_counted(&self, name: &str, counters: usize) -> Vec<u64> {
        let Some(Map::PerCpuArray(map)) = self.programs.map(name) else { panic!("{name} is no per-CPU array") };
        counters::read(map, counters)
    }

    /// Takes the claims noted since the last call.
    pub fn journal(&mut self) -> Vec<FlowOpened> {
        std::iter::from_fn(|| self.rings[2].next().map(|entry| read(&entry))).collect()
    }

    /// Takes what is in `CONTROL`, or else in `EXCEPTIONS`.
    pub fn exceptions(&mut self, control: bool) -> Vec<(Exception, Vec<u8>)> {
        let ring = &mut self.rings[usize::from(!control)];
        std::iter::from_fn(|| ring.next().map(|entry| (read(&entry), entry[size_of::<Exception>()..].to_vec())))
            .collect()
    }
}

/// Gives the uplink an IPv6 router. Without an address there, the kernel has nothing to say.
fn enable_ipv6_silently() {
    let name = UPLINK.name();
    for (key, value) in [("addr_gen_mode", "1"), ("accept_ra", "0"), ("disable_ipv6", "0")] {
        fs::write(format!("/proc/sys/net/ipv6/conf/{name}/{key}"), value).expect("the packet tests need IPv6");
    }
    tap::ip(&format!("neighbour add fe80::3 lladdr {ROUTER_MAC} dev {name}"));
    tap::ip(&format!("route add default via fe80::3 dev {name}"));
}

fn read<T: FromBytes>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).expect("a whole ring entry").0
}
