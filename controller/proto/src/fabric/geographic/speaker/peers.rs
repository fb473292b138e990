//! The conversation with each neighbour: how it begins, what the neighbour has been told, and what it has yet to repeat.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason};

use crate::fabric::geographic::{
    Delivery,
    channel::Channel,
    dht::Binding,
    message::{Note, Parcel},
    neighbourhood::{Advert, Hop, Way},
    placement::Position,
    speaker::{Geography, News},
};
use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    wire::{self, NodeRecord},
};

/// An advert takes 100 bytes at most, so that this many fit a packet.
const ADVERTS_PER_NOTE: usize = 10;

/// What a restarted neighbour has not repeated after this long is forgotten.
const REPEAT_LIMIT: Duration = seconds(4);

/// A restarted node listens for this long before it chooses routes. The first neighbour to speak may route through it.
const LISTEN: Duration = millis(250);

pub(in crate::fabric::geographic) struct Peer {
    channel: Channel,
    told: u64,
    /// The nodes that it told of before it last started over, and when to give up on them.
    unrepeated: Option<(Instant, Vec<NodeId>)>,
}

impl Peer {
    pub fn deadline(&self) -> Instant {
        self.channel.deadline()
    }
}

impl Geography {
    /// Takes this node's record and links. Returns whether more than its links has changed.
    pub fn describe(&mut self, cx: &mut Context, record: &NodeRecord, hops: &BTreeMap<NodeId, Hop>) -> bool {
        if cx.restarting && self.peers.is_empty() && !hops.is_empty() {
            self.gather_until = cx.now + LISTEN;
        }
        for (gone, _) in self.peers.extract_if(.., |peer, _| !hops.contains_key(peer)) {
            self.neighbourhood.set_hop(gone, None);
            self.gateways.set_hop(gone, None);
            self.placement.forget(gone);
            self.gather_until = cx.now;
        }
        for (neighbour, hop) in hops {
            let old = self.neighbourhood.hop(*neighbour);
            if old != Some(*hop) {
                self.neighbourhood.set_hop(*neighbour, Some(*hop));
                self.gateways.set_hop(*neighbour, Some(hop.weight));
            }
            // What a neighbour tells over a wire is ignored, so a change to radio needs it all again.
            if old.map(|old| old.is_wire) != Some(hop.is_wire) {
                self.peers.entry(*neighbour).or_insert_with(|| Peer {
                    channel: Channel::new(cx.rng.u32(..)),
                    told: 0,
                    unrepeated: None,
                });
                self.send(cx, *neighbour, &Note::Greeting);
                // It has missed what this node would have passed on, and sends no greeting if its own link stayed up.
                self.news.extend(cx.restarting.then_some(News::Delivery(Delivery::Newcomer(*neighbour))));
            }
        }
        let gist = Some(NodeRecord { links: Vec::new(), ..record.clone() });
        let is_changed = std::mem::replace(&mut self.described, gist) != self.described;
        if is_changed {
            self.gateways.touch(record.gateway.is_some());
        }
        is_changed
    }

    /// Returns the answer. A neighbour whose link is not up at this end gets none, and tries again.
    pub fn receive(&mut self, cx: &mut Context, from: NodeId, parcel: Parcel<'_>) -> Option<Parcel<'static>> {
        let channel = &mut self.peers.get_mut(&from)?.channel;
        match parcel {
            Parcel::Ack { number } => {
                channel.acknowledge(number);
                None
            }
            Parcel::Notes { number, notes } => {
                if channel.receive(number) {
                    notes.into_iter().filter_map(wire::decode).for_each(|note| self.on_note(cx, from, note));
                }
                Some(Parcel::Ack { number })
            }
        }
    }

    pub fn spread(&mut self, cx: &mut Context, to: Option<NodeId>, origin: NodeId, reach: u8, binding: Binding) {
        let [by_radio, by_wire] =
            [reach, 0].map(|reach| wire::encode(&Note::Rumour { origin, reach, binding: binding.clone() }));
        for (neighbour, peer) in &mut self.peers {
            // The far end of a wire is on the border of this node's neighbourhood, and of no other's.
            let is_wire = self.neighbourhood.hop(*neighbour).is_some_and(|hop| hop.is_wire);
            let is_outward =
                || if is_wire { origin == cx.me } else { self.neighbourhood.is_further(*neighbour, origin) };
            if to.map_or_else(is_outward, |to| to == *neighbour)
                && !peer.channel.send(if is_wire { &by_wire } else { &by_radio }.clone())
            {
                cx.count_drop(Reason::TableFull);
            }
        }
    }

    /// Hands over each parcel that is due, with the neighbour that it is for and whether it is a repeat.
    pub fn transmit(&mut self, now: Instant, mut send: impl FnMut(NodeId, Parcel<'_>, bool)) {
        for (neighbour, peer) in &mut self.peers {
            peer.channel
                .poll(now)
                .into_iter()
                .for_each(|(number, is_repeat, notes)| send(*neighbour, Parcel::Notes { number, notes }, is_repeat));
        }
    }

    pub(in crate::fabric::geographic) fn send(&mut self, cx: &mut Context, neighbour: NodeId, note: &Note) {
        match self.peers.get_mut(&neighbour).map(|peer| peer.channel.send(wire::encode(note))) {
            Some(true) => {}
            Some(false) => cx.count_drop(Reason::TableFull),
            None => cx.count_drop(Reason::NoRoute),
        }
    }

    /// A neighbour that has yet to acknowledge the last news is told later, and then only of the latest.
    pub(in crate::fabric::geographic) fn has_gathered(&self, now: Instant) -> bool {
        let is_owed = |(neighbour, peer): (&NodeId, &Peer)| {
            peer.channel.has_delivered_news()
                && (peer.told < self.edition || self.neighbourhood.owes(*neighbour) || self.gateways.owes(*neighbour))
        };
        self.neighbourhood.is_stale() || self.gateways.is_stale(now) || self.peers.iter().any(is_owed)
    }

    pub(in crate::fabric::geographic) fn tell_neighbours(&mut self, cx: &mut Context) {
        let here = |position: Position| wire::encode(&Note::Here { position, world: self.world.edges(cx.now) });
        for (neighbour, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.channel.has_delivered_news()) {
            let is_behind = std::mem::replace(&mut peer.told, self.edition) < self.edition;
            let adverts = self.neighbourhood.news_for(cx.me, *neighbour);
            let adverts = adverts.chunks(ADVERTS_PER_NOTE).map(|some| wire::encode(&Note::Adverts(some.to_vec())));
            let gateways = self
                .gateways
                .news_for(*neighbour)
                .into_iter()
                .map(|(node, way)| wire::encode(&Note::Gateway(node, way)));
            for note in gateways.chain(self.placement.position.filter(|_| is_behind).map(here)).chain(adverts) {
                peer.channel.send_news(note);
            }
        }
    }

    pub(in crate::fabric::geographic) fn on_greeting(&mut self, cx: &Context, from: NodeId) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        peer.channel.hurry();
        self.gateways.start_over(from);
        self.table.forget_holder(from);
        self.news.push_back(News::Delivery(Delivery::Newcomer(from)));
        let known = self.neighbourhood.start_over(from);
        (peer.told, peer.unrepeated) = (0, (!known.is_empty()).then(|| (cx.now + REPEAT_LIMIT, known)));
        self.sweep_at = peer.unrepeated.as_ref().map_or(self.sweep_at, |(due, _)| self.sweep_at.min(*due));
        self.plan_rebalance(cx.now);
    }

    pub(in crate::fabric::geographic) fn on_adverts(&mut self, cx: &Context, from: NodeId, adverts: Vec<Advert>) {
        let Some(peer) = self.peers.get_mut(&from) else { return };
        if let Some((_, nodes)) = &mut peer.unrepeated {
            nodes.retain(|node| adverts.iter().all(|advert| advert.node != *node));
        }
        let radius = cx.config.geography.neighbourhood;
        adverts.into_iter().for_each(|advert| self.neighbourhood.hear(radius, from, advert));
    }

    pub(in crate::fabric::geographic) fn forget_unrepeated(&mut self, cx: &Context) {
        let radius = cx.config.geography.neighbourhood;
        for (neighbour, peer) in &mut self.peers {
            for node in peer.unrepeated.take_if(|(due, _)| *due <= cx.now).into_iter().flat_map(|(_, nodes)| nodes) {
                self.neighbourhood.hear(radius, *neighbour, Advert { node, way: Way::WITHDRAWN, name: None });
            }
            self.sweep_at = peer.unrepeated.as_ref().map_or(self.sweep_at, |(due, _)| self.sweep_at.min(*due));
        }
    }
}
