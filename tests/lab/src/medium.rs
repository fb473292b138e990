//! What machines are connected by: a bridge in a hidden namespace, with an nftables verdict for each pair of ports.
//!
//! A medium behaves as hardware does. Frames leave it segmented and with finished checksums, so a wrong checksum or an
//! oversize frame is noticed, and each member's interface merges what it receives (GRO).

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::{Arc, Mutex};

use crate::host::SwitchPort;
use crate::{Attach, Capture, Host, Lab, Mac, Signal};

const ETHERNET_MTU: u32 = 1500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Radio,
    AccessPoints,
    Cable,
}

/// A radio channel, a set of access points or a cable; see [`Lab::radio`] and its neighbours.
#[derive(Clone)]
pub struct Medium {
    lab: Lab,
    kind: Kind,
    interface: String,
    bridge: String,
    mtu: u32,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    members: BTreeMap<String, Member>,
    /// Keyed by the names of sender and receiver.
    links: BTreeMap<(String, String), Signal>,
}

struct Member {
    port: String,
    mac: Mac,
}

impl Medium {
    pub(crate) fn new(lab: &Lab, interface: &str, kind: Kind) -> Self {
        let bridge = format!("medium{}", lab.serial());
        lab.switch().ip(&format!("link add {bridge} up type bridge mcast_snooping 0"));
        let interface = interface.to_owned();
        Self { lab: lab.clone(), kind, interface, bridge, mtu: ETHERNET_MTU, state: Arc::default() }
    }

    /// Sets the MTU of those who join from now on.
    pub fn with_mtu(self, mtu: u32) -> Self {
        Self { mtu, ..self }
    }

    /// The name of each member's interface.
    pub fn interface(&self) -> &str {
        &self.interface
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// Gives `host` an interface on this medium, unless it has one. Node and client builders call this themselves.
    pub fn join(&self, host: &Host) {
        if !self.state.lock().unwrap().members.contains_key(host.name()) {
            self.join_as(host, self.lab.fresh_mac());
        }
    }

    /// Gives `host` an interface with the given address.
    pub fn join_as(&self, host: &Host, mac: Mac) {
        let Self { interface, bridge, mtu, .. } = self;
        let (switch, port) = (self.lab.switch(), format!("port{}", self.lab.serial()));
        let peer = format!("name {interface} address {mac} mtu {mtu} netns {}", host.network_path());
        switch.ip(&format!("link add {port} mtu {mtu} type veth peer {peer}"));
        // A veth takes frames from XDP only while it does GRO, and XDP cannot finish a checksum left to the hardware.
        let (xdp, no_xdp) = if self.lab.attach() == Attach::Xdp { ("on", "off") } else { ("off", "on") };
        switch.run_args(&["ethtool", "-K", &port, "tx", "off", "gro", xdp]);
        host.run_args(&["ethtool", "-K", interface, "tx", no_xdp, "gro", "on"]);

        self.change(|state| drop(state.members.insert(host.name().to_owned(), Member { port: port.clone(), mac })));
        // Access points share one MAC, which a learning bridge would see at only one of them.
        let switch_port = SwitchPort {
            switch: switch.clone(),
            name: port,
            bridge: bridge.clone(),
            learns: self.kind != Kind::AccessPoints,
        };
        switch.ip(&switch_port.connect());
        host.ip(&format!("link set {interface} up"));
        host.switch_ports().lock().unwrap().push(switch_port);
    }

    /// Removes `host`'s interface, as if it were a USB adapter. If it joins again, it has its old links.
    pub fn leave(&self, host: &Host) {
        let port = self.port(host);
        self.lab.switch().ip(&format!("link del {port}"));
        host.switch_ports().lock().unwrap().retain(|it| it.name != port);
        self.change(|state| drop(state.members.remove(host.name())));
    }

    /// Puts two members in clear range of each other.
    pub fn link(&self, a: &Host, b: &Host) {
        self.set(a, b, Signal::CLEAR);
    }

    /// Links each member of `row` to the next.
    pub fn chain(&self, row: &[&Host]) {
        self.change(|state| {
            for pair in row.windows(2) {
                state.set(pair[0], pair[1], Signal::CLEAR);
            }
        });
    }

    /// Sets the signal between two members, in both directions.
    pub fn set(&self, a: &Host, b: &Host, signal: Signal) {
        self.change(|state| state.set(a, b, signal));
    }

    /// Replaces all of `host`'s links in one instant.
    pub fn place(&self, host: &Host, in_range: &[(&Host, Signal)]) {
        self.change(|state| {
            state.links.retain(|(from, to), _| from != host.name() && to != host.name());
            for &(other, signal) in in_range {
                state.set(host, other, signal);
            }
        });
    }

    /// Puts `host` in clear range of `other` and of nobody else: a roam, among access points.
    pub fn move_to(&self, host: &Host, other: &Host) {
        self.place(host, &[(other, Signal::CLEAR)]);
    }

    /// Records the frames that `host` sends and receives here. It sees what XDP sends too, unlike tcpdump on the host.
    pub fn capture(&self, host: &Host) -> Capture {
        Capture::start(self.lab.switch(), &self.port(host))
    }

    pub fn mac(&self, host: &Host) -> Mac {
        self.member(host, |member| member.mac)
    }

    /// The name of the member that has `mac`.
    pub fn name_of(&self, mac: Mac) -> Option<String> {
        self.state.lock().unwrap().members.iter().find(|(_, member)| member.mac == mac).map(|(name, _)| name.clone())
    }

    fn port(&self, host: &Host) -> String {
        self.member(host, |member| member.port.clone())
    }

    fn member<T>(&self, host: &Host, read: impl FnOnce(&Member) -> T) -> T {
        let value = self.state.lock().unwrap().members.get(host.name()).map(read);
        value.unwrap_or_else(|| panic!("{} has not joined {}", host.name(), self.interface))
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        let mut state = self.state.lock().unwrap();
        edit(&mut state);
        if self.kind == Kind::Cable {
            assert!(state.links.is_empty(), "everybody hears everybody on a cable; use a radio to model loss");
        } else {
            self.lab.switch().nft(&state.ruleset(&self.bridge));
        }
    }
}

impl State {
    fn set(&mut self, a: &Host, b: &Host, signal: Signal) {
        for (from, to) in [(a, b), (b, a)] {
            self.links.insert((from.name().to_owned(), to.name().to_owned()), signal);
        }
    }

    /// A script that replaces the medium's rules. The table and its hook stay, since a frame that meets an old and a
    /// new hook during the change would need both to let it pass; chains of links that are gone stay too, empty.
    fn ruleset(&self, table: &str) -> String {
        let (mut chains, mut verdicts) = (String::new(), String::new());
        for ((from, to), signal) in &self.links {
            let (Some(from), Some(to)) = (self.members.get(from), self.members.get(to)) else { continue };
            let (from, to) = (&from.port, &to.port);
            writeln!(chains, "chain {from}_{to} {{ {} }}", signal.rules()).unwrap();
            writeln!(verdicts, "iifname {from} oifname {to} goto {from}_{to}").unwrap();
        }
        for Member { port, .. } in self.members.values() {
            writeln!(verdicts, "iifname {port} drop").unwrap();
        }
        format!(
            "add table bridge {table}\nflush table bridge {table}\ntable bridge {table} {{\n{chains}\
             chain air {{ type filter hook forward priority 0;\n{verdicts}}}\n}}"
        )
    }
}
