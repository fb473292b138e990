//! Sends again the packets that a Wi-Fi client missed between two access points. The protocols decide which.

use std::time::Duration;

use baton_proto::{MissedPackets, PortId};
use baton_schema::{Mac, NodeId};
use tracing::debug;

use super::{Daemon, actions::time_of};
use crate::{os::host::system::now, slowpath::frames::overlay::OverlayPacket};

impl Daemon {
    /// These go straight out on the interface, since the kernel is still holding what comes for the client.
    pub(super) fn replay(&mut self, port: PortId, mac: Mac, age: Duration) {
        let packets = self.kernel.replay_buffer.take_held(mac, now() - age);
        debug!("replaying {} packets to {mac}", packets.len());
        for packet in packets {
            self.send_packet(port, mac, &packet);
        }
    }

    pub(super) fn forward_missed(&mut self, mac: Mac, to: NodeId) {
        let last_heard = self.kernel.writer.client(mac).and_then(|client| time_of(client.heard));
        let Some(MissedPackets { since, header }) = self.protocols.missed_packets(mac, to, last_heard) else { return };
        let packets = self.kernel.replay_buffer.delivered(mac, since);
        debug!("forwarding {} packets that {mac} may have missed to {to}", packets.len());
        for payload in packets {
            self.kernel.inject(&OverlayPacket { header, payload });
        }
    }
}
