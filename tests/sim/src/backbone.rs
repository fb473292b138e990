//! Radio links and cables between nodes, and the sending of a datagram to any endpoint.

use baton_proto::{Endpoint, Instant, PortId};
use baton_schema::Mac;

use crate::{
    LinkSpec, NodeRef, Sim,
    machine::{RADIO, mac_of},
    queue::Scheduled,
};

/// One interface that another's frames may reach.
pub(crate) struct Receiver {
    pub node: NodeRef,
    pub port: PortId,
    pub spec: LinkSpec,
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
    pub fn link(&mut self, a: NodeRef, b: NodeRef, spec: LinkSpec) {
        self.link_one_way(a, b, spec);
        self.link_one_way(b, a, spec);
    }

    pub fn link_one_way(&mut self, from: NodeRef, to: NodeRef, spec: LinkSpec) {
        self.set_link_spec((from, RADIO), (to, RADIO), spec);
    }

    /// Gives two nodes a new wired interface each, and joins those.
    pub fn cable(&mut self, a: NodeRef, b: NodeRef, spec: LinkSpec) {
        let (a, b) = ((a, self.add_cable_port(a)), (b, self.add_cable_port(b)));
        self.set_link_spec(a, b, spec);
        self.set_link_spec(b, a, spec);
    }

    fn set_link_spec(&mut self, from: (NodeRef, PortId), (node, port): (NodeRef, PortId), spec: LinkSpec) {
        self.trace(format_args!("* {:?} to {node:?} loses {:.2}", from.0, spec.signal.broadcast_loss));
        self.history.outdate();
        for interface in self.machines[from.0].interfaces.iter_mut().filter(|interface| interface.id == from.1) {
            match interface.receivers.iter_mut().find(|receiver| receiver.node == node) {
                Some(receiver) => receiver.spec = spec,
                None => interface.receivers.push(Receiver { node, port, spec, latest_arrival: self.now }),
            }
        }
    }

    /// Sends an IP packet of `size` bytes, and schedules an event for each copy that arrives.
    pub(crate) fn transmit(&mut self, node: NodeRef, to: Endpoint, size: usize, event: impl Fn(Arrival) -> Scheduled) {
        let (port, mac) = match to {
            Endpoint::Backbone(port, mac) => (port, mac),
            Endpoint::Wire(address) => return self.cross_internet(node, address, size, event),
        };
        let machine = &self.machines[node];
        let Some(index) = machine.interfaces.iter().position(|interface| interface.id == port) else { return };
        let (side, own) = (machine.side, machine.interfaces[index].port);
        if size > own.mtu.into() {
            return;
        }
        let mut receivers = std::mem::take(&mut self.machines[node].interfaces[index].receivers);
        for receiver in &mut receivers {
            let broadcast = mac == Mac::BROADCAST;
            if (broadcast || mac == mac_of(receiver.node, receiver.port)) && self.machines[receiver.node].side == side {
                let arrival = Arrival {
                    node: receiver.node,
                    port: receiver.port,
                    from: Endpoint::Backbone(receiver.port, own.mac),
                };
                for at in receiver.spec.arrivals(self.now, broadcast, &mut receiver.latest_arrival, &mut self.rng) {
                    self.queue.push(at, event(arrival));
                }
            }
        }
        self.machines[node].interfaces[index].receivers = receivers;
    }
}
