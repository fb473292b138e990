//! Sends again the packets that a Wi-Fi client missed between two access points.

use std::time::Duration;

use baton_proto::{Instant, PortId};
use baton_schema::{
    Mac, NodeId,
    overlay::{Header, kind},
};
use tracing::debug;

use super::Daemon;
use crate::{
    os::host::system::now,
    slowpath::frames::{
        Ethernet,
        ip::{self, Packet},
        overlay::Parcel,
    },
};

/// A packet sent just before the client was last heard may still have been in the radio's queue when it left.
const QUEUED: Duration = Duration::from_millis(10);

/// A client that only receives gives no sign of when it left, so it is assumed to be no longer ago than this.
const LONGEST_GAP: Duration = Duration::from_millis(500);

impl Daemon {
    /// These go straight out on the interface, since the kernel is still holding what comes for the client.
    pub(super) fn replay(&mut self, port: PortId, mac: Mac, age: Duration) {
        let packets = self.kernel.replay_buffer.take_held(mac, now() - age);
        debug!("replaying {} packets to {mac}", packets.len());
        let source = self.interfaces.ports.gateway_mac(port);
        for packet in packets.iter().filter_map(|bytes| Packet::parse(bytes)) {
            let (protocol, payload) = (ip::ethertype(packet.family()), packet.bytes());
            self.send_frame(port, &Ethernet { destination: mac, source, protocol, payload }.build());
        }
    }

    pub(super) fn forward_missed(&mut self, mac: Mac, to: NodeId) {
        let Some(client) = self.kernel.writer.client(mac) else { return };
        let Some(place) = client.servers.iter().position(|node| *node == to) else { return };
        // The header lists the whole serving set, so that no crossover makes copies for the other members.
        let header = Header { flags: 1 << place, ..Header::new(kind::TO_CLIENT, self.protocols.id(), client.servers) };
        let since = (Instant::from_nanos(client.heard) - QUEUED).max(now() - LONGEST_GAP);
        let packets = self.kernel.replay_buffer.delivered(mac, since);
        debug!("forwarding {} packets that {mac} may have missed to {to}", packets.len());
        for payload in packets {
            self.kernel.inject(&Parcel { header, payload });
        }
    }
}
