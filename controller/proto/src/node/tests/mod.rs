//! Three nodes in a line, for the tests that must reach inside a node. The simulator has all the others.

mod later_release;

use std::time::Duration;

use baton_schema::{Family, Ip, Mac, NodeId, Reason};

use super::Node;
use crate::{
    Action, Config, Endpoint, Event, Identity, Instant, Keys, Medium, Notice, Port, PortId, Routing, Uplink,
    api::time::{millis, seconds},
};

const ALL_MODES: [Routing; 3] = [Routing::LinkState, Routing::OnDemand, Routing::Geographic];

/// The nodes at the ends are gateways, so under every mode they hear of each other and of each other's clients.
const FIRST: usize = 0;
const MIDDLE: usize = 1;
const LAST: usize = 2;

const LEFT: PortId = PortId(1);
const RIGHT: PortId = PortId(2);
const UPLINK: PortId = PortId(3);

/// The time that a packet takes over a cable.
const TICK: Duration = millis(2);

struct Line {
    now: Instant,
    nodes: [Node; 3],
    drops: [Vec<Reason>; 3],
    notices: [Vec<Notice>; 3],
}

fn id(index: usize) -> NodeId {
    NodeId(index as u32 + 1)
}

fn mac(index: usize, port: PortId) -> Mac {
    Mac([2, 0, 0, 0, index as u8, port.0 as u8])
}

impl Line {
    /// A mesh that has settled.
    fn new(routing: Routing) -> Self {
        let now = Instant::default() + seconds(100);
        let nodes = [FIRST, MIDDLE, LAST].map(|index| {
            let keys = Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() };
            let (config, secret) = (Config { routing, ..Config::new("node", keys) }, [index as u8; 32]);
            let mut node = Node::new(now, Identity { id: id(index), secret }, config, secret);
            for port in [LEFT, RIGHT] {
                let cable = Port { mac: mac(index, port), mtu: 1500, backbone: Some(Medium::Wired), access: None };
                node.handle(now, Event::PortUp(port, cable));
            }
            if index != MIDDLE {
                let uplink =
                    Uplink { port: UPLINK, address: Ip::v4([192, 0, 2, index as u8]), mtu: 1500, is_exit: true };
                node.handle(now, Event::Uplink(Family::V4, Ok(uplink)));
            }
            node
        });
        let mut line = Self { now, nodes, drops: Default::default(), notices: Default::default() };
        line.run(seconds(6));
        (line.drops, line.notices) = Default::default();
        line
    }

    fn run(&mut self, time: Duration) {
        let until = self.now + time;
        while self.now < until {
            self.now = self.now + TICK;
            for index in [FIRST, MIDDLE, LAST] {
                self.nodes[index].handle(self.now, Event::Timer);
                self.nodes[index].take_changes();
                for action in self.nodes[index].take_actions() {
                    self.carry_out(index, action);
                }
            }
        }
    }

    /// Cables lose nothing, and the uplinks lead nowhere.
    fn carry_out(&mut self, index: usize, action: Action) {
        let (now, node) = (self.now, &mut self.nodes[index]);
        match action {
            Action::Send { to: Endpoint::Backbone(port, _), bytes } => {
                let (peer, peer_port) = if port == LEFT { (index.wrapping_sub(1), RIGHT) } else { (index + 1, LEFT) };
                if let Some(peer) = self.nodes.get_mut(peer) {
                    let from = Endpoint::Backbone(peer_port, mac(index, port));
                    peer.handle(now, Event::Datagram { from, bytes: &bytes, waited: Duration::ZERO });
                }
            }
            Action::Echo { link, token, .. } => node.handle(now, Event::EchoReply { link, token }),
            Action::ReadLink(link) => node.handle(now, Event::LinkActivity { link, sent: None, heard: None }),
            Action::Dropped(reason) => self.drops[index].push(reason),
            Action::Notify(notice) => self.notices[index].push(notice),
            _ => {}
        }
    }
}
