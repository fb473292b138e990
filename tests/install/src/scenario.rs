//! The mesh of every trial: a gateway and one more node on one radio channel, and a phone that is on a call.

use baton_lab::{Call, Client, Dhcp, Download, Internet, Lab, Medium, Node, Uplink, Walk};

/// Light enough for an emulated processor.
const DOWNLOAD_BYTES_PER_SECOND: usize = 20_000;

/// How long the call goes on after each step, in packets: two seconds.
const REST: usize = 100;

pub struct Scenario {
    /// Plugged in and configured, but not started.
    pub gate: Node,
    edge: Node,
    pub air: Medium,
    pub uplink: Uplink,
    internet: Internet,
    lab: Lab,
}

pub struct Conversation<'a> {
    call: Call,
    download: Download,
    phone: Client,
    scenario: &'a Scenario,
}

impl Scenario {
    pub fn new() -> Self {
        let lab = Lab::new();
        let (air, internet) = (lab.radio("wlan0"), lab.internet());
        let uplink = internet.uplink();
        let node = |name| lab.node(name).set("node.name", name).backbone(&air).access(&air);
        let (gate, edge) = (node("gate").uplink(&uplink).install(), node("edge").start());
        air.link(&gate, &edge);
        Self { gate, edge, air, uplink, internet, lab }
    }

    /// Starts a call and a download from near the other node, once the gateway runs.
    pub fn call(&self) -> Conversation<'_> {
        self.edge.wait_for_gateway(&self.gate);
        let phone = self.lab.client("phone").near(&self.air, &self.edge).lease(Dhcp::Dhclient);
        let download = Download::paced(DOWNLOAD_BYTES_PER_SECOND, &phone, self.internet.server());
        Conversation { call: Call::start(&phone, self.internet.server()), download, phone, scenario: self }
    }
}

impl Conversation<'_> {
    /// Does something to the gateway, which must cost the call no packet.
    pub fn survive(&self, what: &str, act: impl FnOnce()) {
        act();
        self.call.talk(REST);
        let so_far = self.call.so_far();
        assert_eq!(so_far.lost(), 0, "packets were lost in {what}\n{so_far}");
        println!("nothing was lost in {what}");
    }

    /// Walks to the gateway and back, and hangs up. Not one packet may be lost.
    pub fn roam(self) {
        let Scenario { gate, edge, air, .. } = self.scenario;
        for (from, to) in [(edge, gate), (gate, edge)] {
            self.survive(&format!("a walk from {} to {}", from.name(), to.name()), || {
                Walk::STROLL.go(air, &self.phone, from, to);
                edge.wait_for_server(&self.phone, to);
            });
        }
        let (call, download) = (self.call.hang_up(), self.download.finish().expect("the download broke"));
        println!("\n{call}\nThe download brought {} bytes over one connection.", download.bytes);
        assert_eq!((call.lost(), call.up.sources.len()), (0, 1));
    }
}
