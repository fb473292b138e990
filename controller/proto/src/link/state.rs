//! One link to a neighbour that has proved itself: its session, its cost and its echoes.

use std::time::Duration;

use baton_schema::{LinkKey, NodeId};

use super::{
    discovery::HELLO_INTERVAL, flooding::Flooding, handshake::secret_words, liveness::Liveness, path_mtu::PathMtu,
    quality::Quality, replay::ReplayWindow, transmitter::Transmitter,
};
use crate::{
    Action, Endpoint, Instant, LinkEntry, Medium, Routing,
    api::time::millis,
    context::Context,
    wire::{Cost, Envelope, Features, Hello, Message, Name, Proof},
};

/// Hello intervals without a control message, after which paths avoid a link whose dataplane still answers: its
/// controller is dead. Ten seconds outlast a restart.
const MAX_METRIC_AFTER: f32 = 5.0;

/// Silent hello intervals after which a link is removed, if its dataplane answers and if it does not.
const EXPIRE_AFTER: u16 = 60;
const EXPIRE_DOWN_AFTER: u16 = 15;

/// An echo's token holds its size above the microsecond in which it was sent.
const TOKEN_TIME_BITS: u32 = 48;
const TOKEN_TIME: u64 = (1 << TOKEN_TIME_BITS) - 1;

#[derive(Debug)]
pub(super) struct Link {
    pub key: LinkKey,
    pub peer: NodeId,
    pub endpoint: Endpoint,
    /// `None` for a tunnel.
    pub medium: Option<Medium>,
    pub own_mtu: u16,
    pub session: Session,
    pub quality: Quality,
    pub liveness: Liveness,
    pub flooding: Flooding,
    /// What the link is advertised at; `None` while it is down.
    pub cost: Option<Cost>,
    path_mtu: PathMtu,
    hello_overdue: Instant,
    silent_intervals: u16,
}

/// What holds for one run of the peer.
#[derive(Debug)]
pub(super) struct Session {
    pub instance: u64,
    /// When that instance proved itself alive.
    pub since: Instant,
    pub secret: [u32; 2],
    pub mtu: u16,
    pub name: Name,
    pub routing: Routing,
    features: Features,
    /// Radios delay broadcasts, so those have a window of their own (RFC 9467).
    windows: [ReplayWindow; 2],
}

impl Session {
    /// `envelope` is that of the packet that brought the proof. No earlier packet is accepted.
    pub fn new(now: Instant, envelope: Envelope, proof: Proof) -> Self {
        Self {
            instance: envelope.instance,
            since: now,
            secret: secret_words(proof.secret),
            mtu: proof.mtu,
            name: proof.name,
            routing: proof.routing,
            features: proof.extensions.get().unwrap_or(Features::NONE),
            windows: [envelope.counter; 2].map(ReplayWindow::after),
        }
    }
}

impl Link {
    pub fn new(now: Instant, key: LinkKey, peer: NodeId, endpoint: Endpoint, session: Session) -> Self {
        Self {
            key,
            peer,
            endpoint,
            medium: None,
            own_mtu: session.mtu,
            session,
            quality: Quality::default(),
            liveness: Liveness::default(),
            flooding: Flooding::default(),
            cost: None,
            path_mtu: PathMtu::default(),
            hello_overdue: now + 2 * HELLO_INTERVAL,
            silent_intervals: 0,
        }
    }

    /// Whether a packet of the current session is new. A tunnel follows the address that the newest came from.
    pub fn accept(&mut self, from: Endpoint, envelope: Envelope) -> bool {
        let window = &mut self.session.windows[usize::from(envelope.receiver.is_none())];
        if !window.accept(envelope.counter) {
            return false;
        }
        if window.is_newest(envelope.counter) && from != self.endpoint {
            self.endpoint = from;
            self.quality.ignore_gap();
        }
        self.silent_intervals = 0;
        true
    }

    /// Queues a message, unless the neighbour lacks a feature that it would need to read it.
    pub fn send(&self, transmitter: &mut Transmitter, message: &Message<'_>) {
        if self.session.features.contains(message.required_features()) {
            transmitter.send(self.endpoint, self.peer, message);
        }
    }

    pub fn on_hello(&mut self, cx: &Context, hello: &Hello) {
        self.quality.on_hello(hello.sequence);
        self.session.mtu = hello.mtu;
        self.hello_overdue = cx.now + millis(u64::from(hello.interval_ms) * 5 / 4);
        if let Some((_, share)) = hello.heard.iter().find(|(node, _)| *node == cx.me) {
            self.quality.outbound = *share;
        }
    }

    /// Takes the dataplane's stamps, and sends whatever echoes are due.
    pub fn poll(&mut self, cx: &mut Context, sent: Option<Instant>, heard: Option<Instant>) {
        if cx.now >= self.hello_overdue {
            self.hello_overdue = cx.now + HELLO_INTERVAL;
            self.silent_intervals += 1;
            self.liveness.suspect(cx.now);
        }
        // An echo of size 0 is not padded.
        let mut sizes = vec![0; self.liveness.poll(cx.now, sent, heard, self.quality.etx())];
        if !self.liveness.up {
            self.quality.ignore_gap();
        } else if self.is_tunnel() {
            let busy = self.liveness.carries_traffic(cx.now);
            sizes.extend(self.path_mtu.poll(cx.now, self.ceiling(), self.liveness.round_trip(), busy));
        }
        for size in sizes {
            let token = u64::from(size) << TOKEN_TIME_BITS | microseconds(cx.now) & TOKEN_TIME;
            cx.act(Action::Echo { link: self.key, token, size });
        }
    }

    pub fn on_echo(&mut self, now: Instant, token: u64) {
        let round_trip = Duration::from_micros(microseconds(now).wrapping_sub(token) & TOKEN_TIME);
        // An answer that lay in the ring while the controller was paused says nothing about the link's delay.
        self.liveness.on_echo(now, round_trip.min(HELLO_INTERVAL));
        self.path_mtu.on_echo((token >> TOKEN_TIME_BITS) as u16);
    }

    pub fn has_expired(&self) -> bool {
        self.silent_intervals >= if self.liveness.up { EXPIRE_AFTER } else { EXPIRE_DOWN_AFTER }
    }

    pub fn is_up(&self) -> bool {
        self.cost.is_some()
    }

    pub fn is_tunnel(&self) -> bool {
        self.medium.is_none()
    }

    /// Whether the link is up, and has a controller at its other end.
    pub fn can_flood(&self) -> bool {
        self.cost.is_some_and(|cost| cost != Cost::MAX_METRIC)
    }

    /// The cost to advertise: the present one, unless the measured one has moved well away from it.
    pub fn wanted_cost(&self, routing: Routing) -> Option<Cost> {
        let etx = self.quality.etx();
        let measured = match self.medium {
            _ if !self.liveness.up || self.session.routing != routing => return None,
            _ if f32::from(self.silent_intervals) >= MAX_METRIC_AFTER * etx => return Some(Cost::MAX_METRIC),
            Some(Medium::Wireless) => {
                self.quality.bit_rate_kbps.map_or(Cost::wireless(etx), |rate| Cost::wireless_at(etx, rate))
            }
            Some(Medium::Wired) => Cost::cable(etx, self.liveness.round_trip()),
            None => Cost::tunnel(etx, self.liveness.round_trip()),
        };
        self.cost.filter(|cost| cost.is_close_to(measured)).or(Some(measured))
    }

    pub fn entry(&self) -> LinkEntry {
        let mtu = self.path_mtu.get(self.ceiling());
        LinkEntry { peer: self.peer, endpoint: self.endpoint, secret: self.session.secret, mtu }
    }

    /// The MTU that the interfaces at both ends take.
    fn ceiling(&self) -> u16 {
        self.own_mtu.min(self.session.mtu)
    }
}

fn microseconds(now: Instant) -> u64 {
    now.as_nanos() / 1_000
}
