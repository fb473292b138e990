//! A control packet's way in: its signature, its freshness, and then its messages.

use std::time::Duration;

use baton_schema::{LinkKey, NodeId, Reason, limits};

use super::{Interface, Neighbours};
use crate::{
    Endpoint, Notice,
    api::time::seconds,
    context::Context,
    link::{
        database::{Database, Merged},
        handshake::{secret_bytes, sender_mac},
        state::{Link, Session},
    },
    wire::{
        self, Envelope, Extensions, Features, Key, Message, Proof, Record, Rejected, RouteMessage, Routed, Unicast,
    },
};

/// Longer than any packet of a run that has ended is still on its way.
const MAX_PACKET_AGE: Duration = seconds(2);

/// What a packet brought for the layers above.
#[derive(Debug)]
pub(crate) enum Received {
    /// The database has a newer record.
    Record(Key),
    /// For this node, from that one.
    Unicast(NodeId, Unicast),
    /// A unicast message for another node.
    Routed(Routed),
    /// From this neighbour.
    Route(NodeId, RouteMessage),
    /// Another node has this node's id, and keeps it.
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
        let mut received = Vec::new();
        let Some(interface) = self.interface(cx, from) else { return received };
        let Some((envelope, payload)) = open(cx, from, bytes) else { return received };
        if envelope.instance == self.instance() || ![NodeId::NONE, cx.me].contains(&envelope.receiver) {
            return received;
        }
        let (peer, key) = (envelope.sender, self.handshakes.link_key(interface.port, from, envelope.sender));
        let known = self.links.get_mut(&key).filter(|link| link.session.instance == envelope.instance);
        let mut trusted = known.is_some();
        if known.is_some_and(|link| !link.accept(from, envelope)) {
            cx.count_drop(Reason::Replayed);
            return received;
        }

        for message in wire::messages(payload) {
            match message {
                Err(error) => cx.report_unreadable("message", peer, error),
                Ok(Message::Challenge { nonce }) if trusted || self.handshakes.begin(cx, from, peer) => {
                    self.transmitter.send(from, peer, &Message::Proof(own_proof(cx, nonce, key, interface)));
                }
                Ok(Message::Proof(proof)) if self.handshakes.finish(from, peer, proof.nonce) => {
                    if peer == cx.me {
                        // Of two neighbours with one id, the one with the lower instance takes another.
                        received.extend((self.instance() < envelope.instance).then_some(Received::DuplicateId));
                    } else if !trusted {
                        let link = Link::new(cx.now, key, peer, from, Session::new(cx.now, envelope, proof));
                        trusted = self.establish(cx, link, interface);
                    }
                }
                Ok(_) if !trusted => _ = self.handshakes.begin(cx, from, peer),
                Ok(message) => self.dispatch(cx, database, key, message, waited, &mut received),
            }
        }
        self.update(cx, key, |_, _| ());
        received
    }

    /// Adds a link, or gives a new session to one whose peer has restarted. That link stays up, as its dataplane did.
    fn establish(&mut self, cx: &mut Context, new: Link, interface: Interface) -> bool {
        if let Some(link) = self.links.get_mut(&new.key) {
            (link.session, link.endpoint) = (new.session, new.endpoint);
            link.quality.ignore_gap();
            link.flooding.restart(cx.now);
        } else if self.links.len() < limits::LINKS as usize {
            let key = new.key;
            self.links.insert(key, new);
            self.attach(cx, key, interface);
        } else {
            cx.count_drop(Reason::TableFull);
            return false;
        }
        true
    }

    /// Handles a message from a neighbour that has proved itself.
    fn dispatch(
        &mut self,
        cx: &mut Context,
        database: &mut Database,
        key: LinkKey,
        message: Message<'_>,
        waited: Duration,
        received: &mut Vec<Received>,
    ) {
        let Some(link) = self.links.get_mut(&key) else { return };
        match message {
            Message::Hello(hello) => {
                link.on_hello(cx, &hello);
                let (theirs, ours) = (link.session.routing, cx.config.routing);
                if theirs != ours {
                    cx.warn(Notice::OtherRouting { node: link.session.name.to_string(), theirs, ours });
                }
                self.report_duplicate_id(cx, key, waited);
            }
            Message::Goodbye => self.remove(cx, key, "it said goodbye"),
            Message::DuplicateId { instance } => {
                received.extend((instance == self.instance()).then_some(Received::DuplicateId));
            }
            // Repeats from a handshake that is over.
            Message::Challenge { .. } | Message::Proof(_) => {}
            _ if link.session.routing != cx.config.routing => {}
            Message::SummaryRequest => link.send(&mut self.transmitter, &Message::Summary(database.summary())),
            Message::Summary(theirs) => link.flooding.on_summary(database, theirs),
            Message::Ack { batch } => link.flooding.on_ack(batch),
            Message::Records { batch, records } => {
                link.send(&mut self.transmitter, &Message::Ack { batch });
                received.extend(records.into_iter().filter_map(|record| self.merge(cx, database, key, record)));
            }
            Message::Routed(routed) => received.extend(deliver_or_relay(cx, routed)),
            Message::Route(message) => received.push(Received::Route(link.peer, message.aged_by(waited))),
        }
    }

    /// The peer of a link has just spoken. If another instance with its id appeared a while ago, both are alive, so the
    /// later one is a second node and no restart. It is told to take another id.
    fn report_duplicate_id(&mut self, cx: &Context, key: LinkKey, waited: Duration) {
        let Some(Link { peer, session: first, .. }) = self.links.get(&key) else { return };
        let overlaps = |later: &Session| {
            later.instance != first.instance
                && first.since <= later.since
                && later.since + MAX_PACKET_AGE < cx.now - waited
        };
        for link in self.links.values().filter(|link| link.peer == *peer && overlaps(&link.session)) {
            link.send(&mut self.transmitter, &Message::DuplicateId { instance: link.session.instance });
        }
    }

    /// Stores and floods a record without reading its body, so that it gets past a node that cannot read it.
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

fn own_proof(cx: &Context, nonce: u64, key: LinkKey, interface: Interface) -> Proof {
    let mut extensions = Extensions::default();
    extensions.set(&Features::SUPPORTED);
    let (secret, name) = (secret_bytes(key.secret), cx.config.name.clone().into());
    Proof { nonce, secret, mtu: interface.mtu, name, routing: cx.config.routing, extensions }
}

/// Only the destination reads a unicast message, so a relay need not know its type.
fn deliver_or_relay(cx: &mut Context, routed: Routed) -> Option<Received> {
    if routed.to == cx.me {
        match Unicast::decode(&routed.payload) {
            Ok(unicast) => return Some(Received::Unicast(routed.from, unicast)),
            Err(error) => cx.report_unreadable("message", routed.from, error),
        }
    } else if let Some(hop_limit) = routed.hop_limit.checked_sub(1) {
        return Some(Received::Routed(Routed { hop_limit, ..routed }));
    } else {
        cx.count_drop(Reason::HopLimit);
    }
    None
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
