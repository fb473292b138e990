//! The session with each neighbour: how it begins, what the neighbour has been sent, and what it has yet to advertise
//! again after a resynchronisation.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason};

use super::{Speaker, SpeakerEvent};
use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    fabric::geographic::{
        channel::Channel,
        message::{PeerMessage, ScopedFlood, Segment},
        neighbourhood::{Advert, Link},
    },
    wire::{self, NodeRecord},
};

/// An advert takes 100 bytes at most, so this many fit a packet.
const ADVERTS_PER_MESSAGE: usize = 10;

/// What a neighbour has not advertised again within this time of a resynchronisation is withdrawn.
const STALE_TIME: Duration = seconds(4);

/// A restarted node listens for this long before it selects routes. The first neighbour to speak may route through it.
const SELECTION_DELAY: Duration = millis(250);

pub(super) struct Peer {
    channel: Channel,
    /// The generation of this node's coordinates and bounding box that it was last sent.
    sent: u64,
    /// When to withdraw the nodes that it advertised before it resynchronised, and those nodes.
    stale: Option<(Instant, Vec<NodeId>)>,
}

impl Peer {
    pub fn deadline(&self) -> Instant {
        self.channel.deadline()
    }
}

impl Speaker {
    /// Takes this node's record and links. Returns whether anything but its links has changed.
    pub fn set_local_state(&mut self, cx: &mut Context, record: &NodeRecord, links: &BTreeMap<NodeId, Link>) -> bool {
        if cx.restarting && self.peers.is_empty() && !links.is_empty() {
            self.next_update = cx.now + SELECTION_DELAY;
        }
        for (gone, _) in self.peers.extract_if(.., |peer, _| !links.contains_key(peer)) {
            self.neighbourhood.set_link(gone, None);
            self.gateways.set_link(gone, None);
            self.placement.remove_neighbour(gone);
            self.next_update = cx.now;
        }
        for (neighbour, link) in links {
            self.set_link(cx, *neighbour, *link);
        }
        let own = Some(NodeRecord { links: Vec::new(), ..record.clone() });
        let has_changed = std::mem::replace(&mut self.own, own) != self.own;
        if has_changed {
            self.gateways.on_own_record_changed(record.gateway.is_some());
        }
        has_changed
    }

    /// Returns the acknowledgement. A neighbour whose link is not up at this end gets none, and so retransmits.
    pub fn receive(&mut self, cx: &mut Context, from: NodeId, segment: Segment<'_>) -> Option<Segment<'static>> {
        let channel = &mut self.peers.get_mut(&from)?.channel;
        match segment {
            Segment::Ack { number } => {
                channel.acknowledge(number);
                None
            }
            Segment::Data { number, messages } => {
                if channel.receive(number) {
                    for bytes in messages {
                        if let Some(message) = cx.read_message(from, bytes) {
                            self.on_message(cx, from, message);
                        }
                    }
                }
                Some(Segment::Ack { number })
            }
        }
    }

    /// Sends a scoped flood to the neighbours that are further from its origin, or only to `to`.
    pub fn flood(&mut self, cx: &mut Context, to: Option<NodeId>, flood: ScopedFlood) {
        let origin = flood.origin;
        // The far end of a tunnel is on the border of this node's neighbourhood, and of no other node's.
        let for_tunnels = wire::encode(&PeerMessage::ScopedFlood(ScopedFlood { reach: 0, ..flood.clone() }));
        let for_others = wire::encode(&PeerMessage::ScopedFlood(flood));
        for (&neighbour, peer) in &mut self.peers {
            let is_tunnel = self.neighbourhood.is_behind_tunnel(neighbour);
            let is_recipient = match to {
                Some(to) => to == neighbour,
                None if is_tunnel => origin == cx.me,
                None => self.neighbourhood.is_further(neighbour, origin),
            };
            let message = if is_tunnel { &for_tunnels } else { &for_others };
            if is_recipient && !peer.channel.send(message.clone()) {
                cx.count_drop(Reason::TableFull);
            }
        }
    }

    /// Hands over each segment that is due, with the neighbour that it is for and whether it is a retransmission.
    pub fn transmit(&mut self, now: Instant, mut send: impl FnMut(NodeId, Segment<'_>, bool)) {
        for (neighbour, peer) in &mut self.peers {
            if let Some((number, is_retransmission, messages)) = peer.channel.poll(now) {
                send(*neighbour, Segment::Data { number, messages }, is_retransmission);
            }
        }
    }

    pub fn send(&mut self, cx: &mut Context, neighbour: NodeId, message: &PeerMessage) {
        let Some(peer) = self.peers.get_mut(&neighbour) else { return cx.count_drop(Reason::NoRoute) };
        if !peer.channel.send(wire::encode(message)) {
            cx.count_drop(Reason::TableFull);
        }
    }

    /// Whether routes must be selected or updates sent. A neighbour that has yet to acknowledge the last round of
    /// updates is sent the next one later, and then only the latest state.
    pub(super) fn needs_update(&self, now: Instant) -> bool {
        let is_behind = |(&neighbour, peer): (&NodeId, &Peer)| {
            peer.channel.has_delivered_updates()
                && (peer.sent < self.generation
                    || self.neighbourhood.has_updates_for(neighbour)
                    || self.gateways.has_updates_for(neighbour))
        };
        self.neighbourhood.is_stale() || self.gateways.is_stale(now) || self.peers.iter().any(is_behind)
    }

    pub(super) fn send_updates(&mut self, cx: &Context) {
        for (&neighbour, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.channel.has_delivered_updates()) {
            let mut send = |message: PeerMessage| peer.channel.send_update(wire::encode(&message));
            for (gateway, route) in self.gateways.take_updates_for(neighbour) {
                send(PeerMessage::GatewayRoute(gateway, route));
            }
            let is_behind = std::mem::replace(&mut peer.sent, self.generation) < self.generation;
            if let Some(coordinates) = self.placement.coordinates.filter(|_| is_behind) {
                send(PeerMessage::Coordinates { coordinates, bounds: self.bounds.edges(cx.now) });
            }
            for adverts in self.neighbourhood.take_updates_for(cx.me, neighbour).chunks(ADVERTS_PER_MESSAGE) {
                send(PeerMessage::Adverts(adverts.to_vec()));
            }
        }
    }

    /// The neighbour's old adverts stay in use until it repeats them or [`STALE_TIME`] has passed.
    pub(super) fn on_resync(&mut self, cx: &Context, from: NodeId) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        peer.channel.reset_backoff();
        self.gateways.resync(from);
        self.dht.forget_holder(from);
        self.events.push_back(SpeakerEvent::NeighbourReset(from));
        let advertised = self.neighbourhood.resync(from);
        (peer.sent, peer.stale) = (0, (!advertised.is_empty()).then(|| (cx.now + STALE_TIME, advertised)));
        if let Some((due, _)) = &peer.stale {
            self.next_sweep = self.next_sweep.min(*due);
        }
        self.schedule_rebalance(cx.now);
    }

    pub(super) fn on_adverts(&mut self, cx: &Context, from: NodeId, adverts: Vec<Advert>) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        if let Some((_, nodes)) = &mut peer.stale {
            nodes.retain(|node| adverts.iter().all(|advert| advert.node != *node));
        }
        for advert in adverts {
            self.neighbourhood.on_advert(cx.config.geography.neighbourhood, from, advert);
        }
    }

    pub(super) fn withdraw_stale_adverts(&mut self, cx: &Context) {
        for (neighbour, peer) in &mut self.peers {
            if let Some((_, nodes)) = peer.stale.take_if(|(due, _)| *due <= cx.now) {
                for withdrawal in nodes.into_iter().map(Advert::withdrawal) {
                    self.neighbourhood.on_advert(cx.config.geography.neighbourhood, *neighbour, withdrawal);
                }
            } else if let Some((due, _)) = &peer.stale {
                self.next_sweep = self.next_sweep.min(*due);
            }
        }
    }

    fn set_link(&mut self, cx: &mut Context, neighbour: NodeId, link: Link) {
        let old = self.neighbourhood.link(neighbour);
        if old != Some(link) {
            self.neighbourhood.set_link(neighbour, Some(link));
            self.gateways.set_link(neighbour, Some(link.weight));
        }
        // A new link needs all of the neighbour's adverts. So does a change from tunnel to radio, since a tunnel
        // carries none.
        if old.map(|old| old.is_tunnel) != Some(link.is_tunnel) {
            let new_peer = || Peer { channel: Channel::new(cx.rng.u32(..)), sent: 0, stale: None };
            self.peers.entry(neighbour).or_insert_with(new_peer);
            self.send(cx, neighbour, &PeerMessage::Resync);
            // The neighbour has missed what this node would have passed on. If its own end of the link stayed up during
            // the restart, it does not ask for that.
            if cx.restarting {
                self.events.push_back(SpeakerEvent::NeighbourReset(neighbour));
            }
        }
    }
}
