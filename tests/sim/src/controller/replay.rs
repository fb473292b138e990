//! Sends again the packets that a Wi-Fi client missed between two access points. The protocols decide which.

use std::time::Duration;

use baton_model::Buffered;
use baton_proto::{Instant, PortId};
use baton_schema::{Mac, NodeId};

use crate::{
    NodeRef, Sim,
    packet::{Packet, ToClient},
};

impl Sim {
    /// The new node's part: what it has buffered while it stood by goes straight out on the interface.
    pub(super) fn replay_held(&mut self, node: NodeRef, port: PortId, mac: Mac, age: Duration) {
        let since = self.machines[node].clock(self.now) - age;
        let Some(kernel) = &mut self.machines[node].kernel else { return };
        let packets = distinct_since(since, &kernel.replay_buffer.take_undelivered(mac));
        self.trace(format_args!("{node:?} replays {} packets to {mac}", packets.len()));
        for packet in packets {
            self.access_out(node, port, mac, ToClient::Ip(packet));
        }
    }

    /// The old node's part: what it has delivered to a client that may have left already goes to the new node.
    pub(super) fn forward_missed(&mut self, node: NodeRef, mac: Mac, to: NodeId) {
        let machine = &self.machines[node];
        let (Some(kernel), Some(controller)) = (&machine.kernel, &machine.controller) else { return };
        let Some(missed) = controller.node.missed_packets(mac, to, kernel.last_heard(mac)) else { return };
        let packets = distinct_since(missed.since, kernel.replay_buffer.packets(mac).filter(|it| it.is_delivered));
        self.trace(format_args!("{node:?} forwards {} packets that {mac} may have missed", packets.len()));
        for packet in packets {
            self.inject(node, missed.header, packet);
        }
    }
}

/// A packet that came both by bi-cast and from the old node takes the later place, as it does in the daemon.
fn distinct_since<'a>(since: Instant, copies: impl IntoIterator<Item = &'a Buffered<Packet>>) -> Vec<Packet> {
    let mut packets = Vec::new();
    for copy in copies.into_iter().filter(|copy| copy.at >= since.as_nanos()) {
        packets.retain(|earlier| *earlier != copy.payload);
        packets.push(copy.payload);
    }
    packets
}
