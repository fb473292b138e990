//! Two of the product's nodes on one cable, the first of them a gateway, with a clock that only the input moves.

use std::time::Duration;

use baton::slowpath::frames::client::{self, Gateway};
use baton_proto::{
    Action, ClientPrefix, Config, Endpoint, Event, Handoff, Identity, Instant, Keys, Medium, Node, Port, PortId,
    Routing, Uplink,
};
use baton_schema::{Family, Ip, Mac, NodeId};

pub const BACKBONE: PortId = PortId(1);
pub const ACCESS: PortId = PortId(2);
const TICK: Duration = Duration::from_millis(20);

pub fn keys() -> Keys {
    Keys { mesh_id: [1; 16], signing: [2; 32], also_accepted: Vec::new() }
}

pub fn mac_of(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 1, node as u8])
}

pub struct Pair {
    nodes: [Node; 2],
    now: Instant,
}

impl Pair {
    /// `mode` chooses the kinds of handoff and of routing.
    pub fn new(mode: u8) -> Self {
        let handoff = [Handoff::Association, Handoff::Steered, Handoff::Beacon][usize::from(mode / 3 % 3)];
        let routing = [Routing::LinkState, Routing::OnDemand, Routing::Geographic][usize::from(mode % 3)];
        let now = Instant::from_nanos(1 << 40);
        let nodes = [1, 2].map(|number| {
            let config = Config { routing, ..Config::new(format!("node{number}"), keys()) };
            Node::new(now, Identity { id: NodeId(number.into()), secret: [number; 32] }, config, [number; 32])
        });
        let mut pair = Self { nodes, now };
        for node in 0..2 {
            let port = Port { mac: mac_of(node), mtu: 1500, backbone: None, access: None };
            pair.handle(node, Event::PortUp(BACKBONE, Port { backbone: Some(Medium::Wireless), ..port }));
            pair.handle(node, Event::PortUp(ACCESS, Port { access: Some(handoff), ..port }));
            pair.handle(node, Event::HostPort(Some(PortId(3))));
        }
        let uplink = Uplink { port: PortId(4), address: Ip::v4([198, 51, 100, 2]), mtu: 1500, is_exit: true };
        pair.handle(0, Event::Uplink(Family::V4, Ok(uplink)));
        pair
    }

    pub fn handle(&mut self, node: usize, event: Event<'_>) {
        self.nodes[node].handle(self.now, event);
    }

    pub fn hear(&mut self, node: usize, frame: &[u8]) {
        if let Ok((mac, said)) = client::parse(frame) {
            self.handle(node, Event::Client { port: ACCESS, mac, at: self.now, said });
        }
    }

    /// Lets time pass. `tamper` gets each control packet on the cable, with the number of its sender.
    pub fn run(&mut self, ticks: usize, mut tamper: impl FnMut(usize, &mut Vec<u8>)) {
        for node in [0, 1].repeat(ticks) {
            self.now = self.now + TICK / 2;
            if self.nodes[node].deadline() <= self.now {
                self.handle(node, Event::Timer);
            }
            self.nodes[node].take_changes();
            for action in self.nodes[node].take_actions() {
                match action {
                    Action::Send { mut bytes, .. } => {
                        tamper(node, &mut bytes);
                        let from = Endpoint::Backbone(BACKBONE, mac_of(node));
                        self.handle(1 - node, Event::Datagram { from, bytes: &bytes, waited: Default::default() });
                    }
                    Action::Echo { link, token, .. } => self.handle(node, Event::EchoReply { link, token }),
                    Action::SyncFlows => self.handle(node, Event::FlowsSynced),
                    Action::Tell { mac, what, .. } => {
                        let gateway = Gateway {
                            mac: mac_of(node),
                            prefix: ClientPrefix::default(),
                            dns: &[],
                            domain: Some("mesh"),
                            mtu: 1436,
                        };
                        client::build(&gateway, mac, &what);
                    }
                    _ => {}
                }
            }
        }
    }

    /// Reads what an operator would.
    pub fn look(&self) {
        for node in &self.nodes {
            drop((node.status(), node.nodes(), node.links(), node.neighbours(), node.clients(), node.moves().count()));
        }
    }

    pub fn is_linked(&self) -> bool {
        self.nodes.iter().all(|node| node.tables().links.iter().len() == 1)
    }
}
