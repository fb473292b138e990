//! A control packet's way in: signature, freshness, and then its messages.

use std::time::Duration;

use baton_schema::{LinkKey, NodeId, Reason, limits};

use super::{
    Attachment, Neighbours,
    handshake::{secret_bytes, secret_words, sender_mac},
};
use crate::{
    Endpoint, Notice,
    api::time::seconds,
    context::Context,
    link::{
        Database,
        database::Merged,
        neighbour::{Link, Session},
        replay::ReplayWindow,
    },
    wire::{self, Envelope, Key, Message, Record, Rejected, RouteMessage, Routed, Unicast},
};

/// Longer than any packet of a run that has ended is still on its way.
const OVERLAP: Duration = seconds(2);

/// What a packet brought that is not the overlay's own business.
#[derive(Debug)]
pub(crate) enum Received {
    /// The database has a newer record.
    Record(Key),
    Unicast(NodeId, Unicast),
    /// A unicast message for another node.
    Routed(Routed),
    /// From this neighbour.
    Route(NodeId, RouteMessage),
    /// Another node has this node's identity, and keeps it.
    DuplicateId,
}

impl Neighbours {
    /// `waited` is how long the packet has lain in the kernel.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        database: &mut Database,
        from: Endpoint,
        bytes: &[u8],
        waited: Duration,
    ) -> Vec<Received> {
        let mut arrivals = Vec::new();
        let Some(near) = self.attachment(cx, from) else { return arrivals };
        let Some((envelope, payload)) = open(cx, from, bytes) else { return arrivals };
        if envelope.instance == self.instance() || ![NodeId::NONE, cx.me].contains(&envelope.receiver) {
            return arrivals;
        }
        let (peer, key) = (envelope.sender, self.handshakes.link_key(near.port, from, envelope.sender));
        let known = self.links.get_mut(&key).filter(|link| link.session.instance == envelope.instance);
        let mut trusted = known.is_some();
        if known.is_some_and(|link| !link.accept(from, envelope)) {
            cx.count_drop(Reason::Replayed);
            return arrivals;
        }

        for message in wire::messages(payload) {
            match message {
                Message::Challenge { nonce } if trusted || self.handshakes.begin(cx, from, peer) => {
                    let (secret, name) = (secret_bytes(key.secret), cx.config.name.clone().into());
                    let proof = Message::Proof { nonce, secret, mtu: near.mtu, name, routing: cx.config.routing };
                    self.transmitter.send(from, peer, &proof);
                }
                Message::Proof { nonce, secret, mtu, name, routing } if self.handshakes.finish(from, peer, nonce) => {
                    if peer == cx.me {
                        arrivals.extend((self.instance() < envelope.instance).then_some(Received::DuplicateId));
                    } else if !trusted {
                        let windows = [envelope.counter; 2].map(ReplayWindow::after);
                        let session = Session {
                            instance: envelope.instance,
                            since: cx.now,
                            secret: secret_words(secret),
                            mtu,
                            name,
                            routing,
                            windows,
                        };
                        trusted = self.establish(cx, Link::new(cx.now, key, peer, from, session), near);
                    }
                }
                _ if !trusted => _ = self.handshakes.begin(cx, from, peer),
                Message::Goodbye => self.remove(cx, key, "it said goodbye"),
                message => self.dispatch(cx, database, key, message, waited, &mut arrivals),
            }
        }
        self.update(cx, key, |_, _| ());
        arrivals
    }

    /// Adds a link, or gives one whose peer has restarted its new session. That link stays up: its dataplane did.
    fn establish(&mut self, cx: &mut Context, new: Link, near: Attachment) -> bool {
        if let Some(link) = self.links.get_mut(&new.key) {
            (link.session, link.endpoint) = (new.session, new.endpoint);
            link.quality.forgive_gap();
            link.flooding.restart(cx.now);
        } else if self.links.len() < limits::LINKS as usize {
            let key = new.key;
            self.links.insert(key, new);
            self.update(cx, key, |link, _| (link.own_mtu, link.medium) = (near.mtu, near.medium));
        } else {
            cx.count_drop(Reason::TableFull);
            return false;
        }
        true
    }

    fn dispatch(
        &mut self,
        cx: &mut Context,
        database: &mut Database,
        key: LinkKey,
        message: Message<'_>,
        waited: Duration,
        arrivals: &mut Vec<Received>,
    ) {
        let Some(link) = self.links.get_mut(&key) else { return };
        match message {
            Message::Hello(hello) => {
                link.hear(cx, &hello);
                let (theirs, ours) = (link.session.routing, cx.config.routing);
                if theirs != ours {
                    cx.warn(Notice::OtherRouting { node: link.session.name.to_string(), theirs, ours });
                }
                self.warn_twin(cx, key, waited);
            }
            Message::DuplicateId { instance } => {
                arrivals.extend((instance == self.instance()).then_some(Received::DuplicateId))
            }
            _ if link.session.routing != cx.config.routing => {}
            Message::SummaryRequest => {
                self.transmitter.send(link.endpoint, link.peer, &Message::Summary(database.summary()));
            }
            Message::Summary(theirs) => link.flooding.compare(database, theirs),
            Message::Ack { batch } => link.flooding.acknowledge(batch),
            Message::Records { batch, records } => {
                self.transmitter.send(link.endpoint, link.peer, &Message::Ack { batch });
                arrivals.extend(records.into_iter().filter_map(|record| self.merge(cx, database, key, record)));
            }
            Message::Routed(Routed { from, to, payload, .. }) if to == cx.me => match Unicast::decode(&payload) {
                Some(unicast) => arrivals.push(Received::Unicast(from, unicast)),
                None => cx.count_drop(Reason::UnknownVersion),
            },
            Message::Routed(Routed { hop_limit: 0, .. }) => cx.count_drop(Reason::HopLimit),
            Message::Routed(routed) => {
                arrivals.push(Received::Routed(Routed { hop_limit: routed.hop_limit - 1, ..routed }))
            }
            Message::Route(message) => arrivals.push(Received::Route(link.peer, message.aged_by(waited))),
            Message::Challenge { .. } | Message::Proof { .. } | Message::Goodbye => {}
        }
    }

    /// The peer of a link has just spoken. Another instance of it that came well before now is no later run, but a twin.
    fn warn_twin(&mut self, cx: &Context, key: LinkKey, waited: Duration) {
        let Some(Link { peer, session: first, .. }) = self.links.get(&key) else { return };
        let overlaps = |later: &Session| {
            later.instance != first.instance && first.since <= later.since && later.since + OVERLAP < cx.now - waited
        };
        for link in self.links.values().filter(|link| link.peer == *peer && overlaps(&link.session)) {
            self.transmitter.send(link.endpoint, link.peer, &Message::DuplicateId { instance: link.session.instance });
        }
    }

    fn merge(
        &mut self,
        cx: &mut Context,
        database: &mut Database,
        from: LinkKey,
        record: Record<'_>,
    ) -> Option<Received> {
        let merged = database.merge(cx.now, &cx.config, record);
        if merged == Merged::Newer {
            self.flood(record.key);
        }
        let sender = &mut self.links.get_mut(&from)?.flooding;
        match merged {
            Merged::Newer | Merged::Same => sender.dequeue(record.key),
            Merged::Older => sender.enqueue(record.key),
            Merged::NoRoom => cx.count_drop(Reason::TableFull),
        }
        (merged == Merged::Newer).then_some(Received::Record(record.key))
    }
}

fn open<'a>(cx: &mut Context, from: Endpoint, bytes: &'a [u8]) -> Option<(Envelope, &'a [u8])> {
    let rejected = match wire::open(&cx.config.keys, sender_mac(from), bytes) {
        Ok(opened) => return Some(opened),
        Err(rejected) => rejected,
    };
    match rejected {
        Rejected::Malformed => cx.count_drop(Reason::Malformed),
        Rejected::UnknownVersion => cx.count_drop(Reason::UnknownVersion),
        Rejected::BadSignature(node) => {
            cx.count_drop(Reason::BadSignature);
            cx.warn(Notice::WrongKey { node, from });
        }
    }
    None
}
