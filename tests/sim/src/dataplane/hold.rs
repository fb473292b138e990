//! The controller's hold on first packets: those from an unknown address, and those that the tables have no way for.

use std::time::Duration;

use baton_proto::{Event, Instant, Missing};
use baton_schema::{Mac, Reason};

use super::Maps;
use crate::{
    NodeRef, Sim,
    packet::{Packet, Wrapped},
    seconds,
};

pub(super) const HOLD_TIME: Duration = seconds(3);
const SOURCE_HOLD_TIME: Duration = seconds(1);
const MAX_HELD: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Held {
    Source(Mac, Packet),
    Destination(Packet),
    /// For its one pending destination.
    Route(Wrapped),
}

impl Held {
    fn packet(self) -> Packet {
        match self {
            Self::Source(_, packet) | Self::Destination(packet) | Self::Route(Wrapped { packet, .. }) => packet,
        }
    }

    /// As in the daemon.
    fn longest_wait(self) -> Duration {
        if matches!(self, Self::Source(..)) { SOURCE_HOLD_TIME } else { HOLD_TIME }
    }

    fn can_pass(self, maps: &Maps) -> bool {
        match self {
            Self::Source(mac, packet) => maps.addresses.get(&packet.source_ip()) == Some(&mac),
            Self::Destination(packet) => {
                maps.client_at(packet.destination_ip()).is_some_and(|(_, entry)| !entry.servers[0].is_none())
            }
            Self::Route(wrapped) => wrapped.pending_nodes().all(|node| maps.routes.contains_key(&node)),
        }
    }
}

impl Sim {
    /// Holds a packet that the tables have no way for if the node wants to hear of those, and drops it otherwise.
    pub(super) fn miss(&mut self, node: NodeRef, held: Held, reason: Reason) {
        let machine = &self.machines[node];
        if !machine.maps.as_ref().and_then(|maps| maps.exit).is_some_and(|exit| exit.reports_misses) {
            return self.drop_packet(node, held.packet(), reason);
        }
        let destination = held.packet().destination_ip();
        let mut missing = vec![Missing::Client(destination)];
        if let Held::Route(wrapped) = held {
            missing.retain(|_| wrapped.is_fresh_for_client());
            missing.extend(wrapped.pending_nodes().map(Missing::Route));
        }
        self.hold(node, held);
        missing.into_iter().for_each(|missing| self.raise(node, Event::Miss(missing)));
    }

    pub(super) fn hold(&mut self, node: NodeRef, held: Held) {
        let machine = &mut self.machines[node];
        match &mut machine.maps {
            Some(maps) if machine.controller.is_some() && maps.held.len() < MAX_HELD => {
                maps.held.push((self.now, held))
            }
            _ => self.drop_packet(node, held.packet(), Reason::HoldExpired),
        }
    }

    /// Sends on what the tables now let through, and drops what has waited too long.
    pub(crate) fn release_held(&mut self, node: NodeRef) {
        let Some(maps) = self.machines[node].maps.as_mut().filter(|maps| !maps.held.is_empty()) else { return };
        let (now, mut held) = (self.now, std::mem::take(&mut maps.held));
        let is_overdue = |since: Instant, held: Held| now - since > held.longest_wait();
        let done: Vec<_> = held.extract_if(.., |(since, it)| is_overdue(*since, *it) || it.can_pass(maps)).collect();
        maps.held = held;
        for (since, held) in done {
            match held {
                _ if is_overdue(since, held) => self.drop_packet(node, held.packet(), Reason::HoldExpired),
                Held::Source(_, packet) => self.send_on(node, packet),
                Held::Destination(packet) => self.send_to_client(node, packet),
                Held::Route(wrapped) => self.route(node, wrapped),
            }
        }
    }
}
