//! Which ARP requests for other clients a node answers.

use std::time::Duration;

use baton_proto::{
    Action, ClientMessage, ClientReply, Config, Event, Handoff, Identity, Instant, Keys, Node, Port, PortId, Routing,
};
use baton_schema::{Ip, Mac, NodeId};

const ACCESS: PortId = PortId(1);
const CLIENT: Mac = Mac([2, 0, 0, 0, 0, 9]);
const OWN_ADDRESS: Ip = Ip::v4([10, 224, 1, 9]);
const UNKNOWN_ADDRESS: Ip = Ip::v4([10, 224, 1, 10]);

struct Fixture {
    node: Node,
    now: Instant,
}

impl Fixture {
    fn new(routing: Routing, handoff: Handoff) -> Self {
        let keys = Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() };
        let (now, identity) = (Instant::default(), Identity { id: NodeId(1), secret: [0; 32] });
        let mut node = Node::new(now, identity, Config { routing, ..Config::new("here", keys) }, [0; 32]);
        let port = Port { mac: Mac([2, 0, 0, 0, 0, 1]), mtu: 1500, backbone: None, access: Some(handoff) };
        node.handle(now, Event::PortUp(ACCESS, port));
        Self { node, now }
    }

    /// Sends an ARP request, and counts its answers within a second.
    fn answers(&mut self, sender: Ip, target: Ip) -> usize {
        let said = ClientMessage::Neighbour { request: true, broadcast: false, sender, target };
        self.node.handle(self.now, Event::Client { port: ACCESS, mac: CLIENT, at: self.now, said });
        self.now = self.now + Duration::from_secs(1);
        while self.node.deadline() <= self.now {
            self.node.handle(self.node.deadline(), Event::Timer);
        }
        let answer = ClientReply::Answer { address: target, asker: sender };
        self.node.take_actions().iter().filter(|it| matches!(it, Action::Tell { what, .. } if *what == answer)).count()
    }
}

#[test]
fn arp_for_an_unknown_client_is_answered_once_and_only_where_a_search_could_find_it() {
    for (routing, handoff, expected) in [
        (Routing::LinkState, Handoff::Association, 0),
        (Routing::LinkState, Handoff::Beacon, 1),
        (Routing::OnDemand, Handoff::Association, 1),
        (Routing::OnDemand, Handoff::Beacon, 1),
    ] {
        let mut fixture = Fixture::new(routing, handoff);
        assert_eq!(fixture.answers(OWN_ADDRESS, UNKNOWN_ADDRESS), expected, "{routing}, {handoff:?}");
        // An answer to a probe or to an announcement would tell the client that its address is taken.
        assert_eq!(fixture.answers(Ip::v4([0; 4]), UNKNOWN_ADDRESS), 0, "{routing}, {handoff:?}");
        assert_eq!(fixture.answers(OWN_ADDRESS, OWN_ADDRESS), 0, "{routing}, {handoff:?}");
    }
}
