//! The lab itself: the maker of every other part, and what the parts share.

use std::env;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use crate::host::{Host, Mac, Reaper, set_niceness};
use crate::medium::Kind;
use crate::{ClientBuilder, Internet, Medium, NodeBuilder};

/// The niceness of everything in a lab, so that a compiler next door does not make packets late.
pub(crate) const NICENESS: i32 = -10;

/// The kernel hook that the lab's nodes forward on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attach {
    Tc,
    Xdp,
}

/// The versions of IP that a lab's clients and uplinks have. Where there is IPv6, traffic uses it unless told otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stack {
    /// Clients still run IPv6, as real ones do, but no uplink has it.
    Ipv4,
    Dual,
    Ipv6,
}

impl Stack {
    pub fn has_ipv4(self) -> bool {
        self != Self::Ipv6
    }

    pub fn has_ipv6(self) -> bool {
        self != Self::Ipv4
    }
}

/// One isolated world. Labs do not see each other, so any number may run at once.
#[derive(Clone)]
pub struct Lab(Arc<Shared>);

struct Shared {
    attach: Attach,
    stack: Stack,
    reaper: Arc<Reaper>,
    /// The hidden machine that holds the bridge behind each medium.
    switch: Host,
    /// Every other machine, so that one which only routes need not be held by the scenario.
    hosts: Mutex<Vec<Host>>,
    serial: AtomicU16,
    key: OnceLock<String>,
    settings: Mutex<Vec<(String, toml::Value)>>,
}

impl Lab {
    /// A lab whose nodes use TC.
    pub fn new() -> Self {
        Self::attached(Attach::Tc)
    }

    /// A lab whose nodes use the given hook on every interface.
    pub fn attached(attach: Attach) -> Self {
        Self::with(attach, Stack::Ipv4)
    }

    pub fn with(attach: Attach, stack: Stack) -> Self {
        assert!(nix::unistd::geteuid().is_root(), "the lab needs root to make namespaces; `cargo xtask` arranges that");
        // Threads and processes started from here inherit it.
        set_niceness(0, NICENESS);
        let reaper = Arc::new(Reaper::start());
        let switch = Host::new("switch", stack, reaper.clone());
        switch.sysctl("net/ipv6/conf/default/disable_ipv6", "1");
        // Where bridge netfilter is loaded it inspects IP headers, which a wire does not.
        for family in ["ip", "ip6", "arp"] {
            switch.enter(|| std::fs::write(format!("/proc/sys/net/bridge/bridge-nf-call-{family}tables"), "0").ok());
        }
        let (serial, key, settings) = (AtomicU16::new(1), OnceLock::new(), Mutex::default());
        Self(Arc::new(Shared { attach, stack, reaper, switch, hosts: Mutex::default(), serial, key, settings }))
    }

    /// Sets a config key, such as `"clients.lease_s"`, for every node made from now on.
    pub fn set(&self, key: &str, value: impl Into<toml::Value>) {
        self.0.settings.lock().unwrap().push((key.to_owned(), value.into()));
    }

    /// A plain Linux machine with no interface but its loopback.
    pub fn host(&self, name: &str) -> Host {
        let host = Host::new(name, self.0.stack, self.0.reaper.clone());
        self.0.hosts.lock().unwrap().push(host.clone());
        host
    }

    /// A machine that will run Baton.
    pub fn node(&self, name: &str) -> NodeBuilder {
        NodeBuilder::new(self, name)
    }

    /// A machine that will run a stock DHCP client.
    pub fn client(&self, name: &str) -> ClientBuilder {
        ClientBuilder::new(self, name)
    }

    /// An ad-hoc radio channel, on which nobody is in range at first. Its members call it `interface`.
    pub fn radio(&self, interface: &str) -> Medium {
        Medium::new(self, interface, Kind::Radio)
    }

    /// Access points of one network name: a client exchanges frames with the one it was moved to, and nobody else.
    pub fn access_points(&self, interface: &str) -> Medium {
        Medium::new(self, interface, Kind::AccessPoints)
    }

    /// An Ethernet cable, or a switch if more than two machines join it.
    pub fn cable(&self, interface: &str) -> Medium {
        Medium::new(self, interface, Kind::Cable)
    }

    /// A bare veth pair with its offloads on, for benchmarks. Unlike a cable it cannot be captured or silenced.
    pub fn veth(&self, (a, a_interface): (&Host, &str), (b, b_interface): (&Host, &str)) {
        a.ip(&format!("link add {a_interface} up type veth peer name {b_interface} netns {}", b.network_path()));
        b.ip(&format!("link set {b_interface} up"));
    }

    /// A core router and a server, to which gateways get uplinks.
    pub fn internet(&self) -> Internet {
        Internet::new(self)
    }

    pub fn attach(&self) -> Attach {
        self.0.attach
    }

    pub fn stack(&self) -> Stack {
        self.0.stack
    }

    /// The contents of the key file that this lab's nodes share.
    pub fn key(&self) -> &str {
        self.0.key.get_or_init(|| {
            self.switch().run_args(&[&baton_binary(), "keygen", "/run/mesh.key"]);
            self.switch().read("/run/mesh.key")
        })
    }

    pub(crate) fn switch(&self) -> &Host {
        &self.0.switch
    }

    pub(crate) fn settings(&self) -> Vec<(String, toml::Value)> {
        self.0.settings.lock().unwrap().clone()
    }

    /// A number that nothing else in this lab has.
    pub(crate) fn serial(&self) -> u16 {
        self.0.serial.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn fresh_mac(&self) -> Mac {
        let [high, low] = self.serial().to_be_bytes();
        Mac([0x02, 0x1a, 0xb0, 0, high, low])
    }
}

impl From<Attach> for Lab {
    fn from(attach: Attach) -> Self {
        Self::attached(attach)
    }
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

/// The binary under test: `$BATON_BIN`, or the `baton` that Cargo built along with this executable.
pub fn baton_binary() -> String {
    let path = env::var_os("BATON_BIN").map_or_else(|| profile_directory().join("baton"), PathBuf::from);
    match path.canonicalize() {
        Ok(path) => path.display().to_string(),
        Err(error) => panic!("{}: {error}; build it with `cargo build`, or set BATON_BIN", path.display()),
    }
}

/// Where Cargo put this executable, such as `target/debug`.
pub(crate) fn profile_directory() -> PathBuf {
    let executable = env::current_exe().expect("the path of this executable");
    // Tests live one level down, in deps/.
    let profile = executable.ancestors().skip(1).find(|directory| !directory.ends_with("deps"));
    profile.expect("an executable is in a directory").to_owned()
}
