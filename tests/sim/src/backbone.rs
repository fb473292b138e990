//! Radio links and cables between nodes, and the sending of a datagram to any endpoint.

use baton_proto::{Endpoint, Instant, PortId};
use baton_schema::Mac;

use crate::{
    Line, NodeRef, Sim,
    agenda::Step,
    machine::{RADIO, mac_of},
};

/// Bytes of IPv4 and UDP header around a payload.
pub(crate) const UDP_OVERHEAD: usize = 28;

/// One interface that another's frames may reach.
pub(crate) struct Reach {
    pub node: NodeRef,
    pub port: PortId,
    pub line: Line,
    latest_arrival: Instant,
}

/// Where a datagram arrives, and how its sender looks from there.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub node: NodeRef,
    pub port: PortId,
    pub from: Endpoint,
}

impl Sim {
    /// Sets both directions of the radio link between two nodes.
    pub fn link(&mut self, a: NodeRef, b: NodeRef, line: Line) {
        self.link_one_way(a, b, line);
        self.link_one_way(b, a, line);
    }

    pub fn link_one_way(&mut self, from: NodeRef, to: NodeRef, line: Line) {
        self.set_line((from, RADIO), (to, RADIO), line);
    }

    /// Gives two nodes a new wired interface each, and joins those.
    pub fn cable(&mut self, a: NodeRef, b: NodeRef, line: Line) {
        let (a, b) = ((a, self.add_cable_port(a)), (b, self.add_cable_port(b)));
        self.set_line(a, b, line);
        self.set_line(b, a, line);
    }

    fn set_line(&mut self, from: (NodeRef, PortId), (node, port): (NodeRef, PortId), line: Line) {
        self.trace(format_args!("* {:?} to {node:?} loses {:.2}", from.0, line.signal.broadcast_loss));
        self.history.outdate();
        for interface in self.machines[from.0].interfaces.iter_mut().filter(|interface| interface.id == from.1) {
            match interface.reaches.iter_mut().find(|reach| reach.node == node) {
                Some(reach) => reach.line = line,
                None => interface.reaches.push(Reach { node, port, line, latest_arrival: self.now }),
            }
        }
    }

    /// Sends an IP packet of `size` bytes, and schedules a step for each copy that arrives.
    pub(crate) fn transmit(&mut self, node: NodeRef, to: Endpoint, size: usize, step: impl Fn(Arrival) -> Step) {
        let (port, mac) = match to {
            Endpoint::Backbone(port, mac) => (port, mac),
            Endpoint::Wire(address) => return self.cross_internet(node, address, size, step),
        };
        let machine = &self.machines[node];
        let Some(index) = machine.interfaces.iter().position(|interface| interface.id == port) else { return };
        let (side, own) = (machine.side, machine.interfaces[index].port);
        if size > own.mtu.into() {
            return;
        }
        let mut reaches = std::mem::take(&mut self.machines[node].interfaces[index].reaches);
        for reach in &mut reaches {
            let broadcast = mac == Mac::BROADCAST;
            if (broadcast || mac == mac_of(reach.node, reach.port)) && self.machines[reach.node].side == side {
                let arrival =
                    Arrival { node: reach.node, port: reach.port, from: Endpoint::Backbone(reach.port, own.mac) };
                for at in reach.line.arrivals(self.now, broadcast, &mut reach.latest_arrival, &mut self.rng) {
                    self.agenda.push(at, step(arrival));
                }
            }
        }
        self.machines[node].interfaces[index].reaches = reaches;
    }
}
