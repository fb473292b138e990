//! The overlay: links, echoes, and relaying that forks where next hops differ.

use baton_proto::{Event, PortId};
use baton_schema::{LinkKey, Reason, overlay::OVERHEAD};

use super::hold::Held;
use crate::{
    NodeRef, Sim,
    packet::{Cargo, Kind, Overlay, PACKET_BYTES, Wrapped},
    queue::Scheduled,
};

/// The least that an echo takes: the overlay's headers and its token.
const ECHO_BYTES: usize = OVERHEAD + size_of::<u64>();

impl Sim {
    pub(crate) fn overlay_in(&mut self, node: NodeRef, port: PortId, overlay: Overlay) {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(maps) = &mut machine.maps else { return };
        let link = LinkKey { ifindex: port.0, secret: overlay.secret };
        match overlay.cargo {
            Cargo::Wrapped(wrapped) if !maps.links.contains_key(&link) => {
                self.drop_packet(node, wrapped.packet, Reason::UnknownLink);
            }
            _ if !maps.links.contains_key(&link) => self.count_drop(node, Reason::UnknownLink),
            Cargo::EchoRequest { token, size } => self.send_over(node, link, Cargo::EchoReply { token, size }),
            Cargo::EchoReply { token, .. } => self.raise(node, Event::EchoReply { link, token }),
            Cargo::Wrapped(wrapped) => {
                maps.link_stamps.entry(link).or_default().heard = Some(now);
                self.route(node, wrapped);
            }
        }
    }

    /// Takes a packet one step towards each of its pending destinations, with one copy for each next hop.
    pub(super) fn route(&mut self, node: NodeRef, wrapped: Wrapped) {
        let machine = &mut self.machines[node];
        let (own_id, now) = (machine.identity.id, machine.clock(self.now));
        let Some(maps) = &mut machine.maps else { return };
        if maps.exit.is_some_and(|exit| exit.reports_misses) {
            maps.route_stamps.extend(wrapped.pending_nodes().map(|node| (node, now)));
        }
        let next_hops = wrapped.destinations.map(|destination| maps.routes.get(&destination).copied());
        let mut left = wrapped.pending;
        while let Some(first) = left.iter().position(|pending| *pending) {
            let link = next_hops[first];
            let pending = std::array::from_fn(|i| i == first || (left[i] && link.is_some() && next_hops[i] == link));
            left = std::array::from_fn(|i| left[i] && !pending[i]);
            match (link, wrapped.hop_limit.checked_sub(1)) {
                _ if wrapped.destinations[first] == own_id => self.arrive(node, wrapped),
                (None, _) => self.miss(node, Held::Route(Wrapped { pending, ..wrapped }), Reason::NoRoute),
                (_, None) => self.drop_packet(node, wrapped.packet, Reason::HopLimit),
                (Some(link), Some(hop_limit)) => {
                    self.send_over(node, link, Cargo::Wrapped(Wrapped { hop_limit, pending, ..wrapped }));
                }
            }
        }
    }

    fn arrive(&mut self, node: NodeRef, wrapped: Wrapped) {
        match wrapped.kind {
            Kind::Client => self.deliver(node, wrapped),
            Kind::Gateway | Kind::Owner => self.gateway_out(node, wrapped, false),
        }
    }

    pub(crate) fn send_over(&mut self, node: NodeRef, link: LinkKey, cargo: Cargo) {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(maps) = &mut machine.maps else { return };
        let Some(&entry) = maps.links.get(&link) else { return };
        let size = match cargo {
            Cargo::EchoRequest { size, .. } | Cargo::EchoReply { size, .. } => {
                let size = ECHO_BYTES.max(size.into());
                machine.usage.count(size);
                size
            }
            Cargo::Wrapped(wrapped) => {
                maps.link_stamps.entry(link).or_default().sent = Some(now);
                self.seen.note_crossing(node, link, wrapped.packet);
                OVERHEAD + PACKET_BYTES
            }
        };
        let overlay = Overlay { secret: entry.secret, cargo };
        self.transmit(node, entry.endpoint, size, |to| Scheduled::Overlay { node: to.node, port: to.port, overlay });
    }
}
