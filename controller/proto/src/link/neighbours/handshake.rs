//! Challenges to senders that are not known to be alive. A signature alone could be a recording, and nodes have no
//! wall clock; the scheme is that of RFC 8967.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{LinkKey, Mac, NodeId, limits};

use crate::{
    Endpoint, Instant, PortId, api::time::millis, context::Context, link::transmitter::Transmitter, wire::Message,
};

const RETRY: Duration = millis(100);
const TRIES: u8 = 10;

/// Proofs that a sender gets per challenge of this node's, so that recordings cannot make it flood.
const MAX_PROOFS: u8 = 2 * TRIES;

pub(super) struct Handshakes {
    secret: [u8; 32],
    open: BTreeMap<(Endpoint, NodeId), Challenge>,
}

struct Challenge {
    nonce: u64,
    due: Instant,
    tries: u8,
    proofs: u8,
}

impl Handshakes {
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secret, open: BTreeMap::new() }
    }

    /// The key of the link to `peer`. It is the same in every run, and whatever address a wired peer has in
    /// that family.
    pub fn link_key(&self, port: PortId, from: Endpoint, peer: NodeId) -> LinkKey {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        let mut secret = [0; 8];
        hasher.update(&peer.0.to_be_bytes()).update(&sender_mac(from).0).update(&[from.outer_family() as u8]);
        hasher.finalize_xof().fill(&mut secret);
        LinkKey { ifindex: port.0, secret: secret_words(secret) }
    }

    /// Challenges a sender, unless that is under way. Returns whether it may still be sent a proof.
    pub fn begin(&mut self, cx: &mut Context, from: Endpoint, peer: NodeId) -> bool {
        if self.open.len() >= limits::LINKS as usize && !self.open.contains_key(&(from, peer)) {
            return false;
        }
        let new = || Challenge { nonce: u64::from_le_bytes(cx.unguessable()), due: cx.now, tries: 0, proofs: 0 };
        let challenge = self.open.entry((from, peer)).or_insert_with(new);
        challenge.proofs = challenge.proofs.saturating_add(1);
        challenge.proofs <= MAX_PROOFS
    }

    /// Whether `nonce` answers the open challenge, which it then closes.
    pub fn finish(&mut self, from: Endpoint, peer: NodeId, nonce: u64) -> bool {
        self.open.get(&(from, peer)).is_some_and(|open| open.nonce == nonce)
            && self.open.remove(&(from, peer)).is_some()
    }

    pub fn retry(&mut self, now: Instant, transmitter: &mut Transmitter) {
        self.open.retain(|(endpoint, peer), challenge| {
            if challenge.due > now {
                return true;
            }
            if challenge.tries == TRIES {
                return false;
            }
            (challenge.due, challenge.tries) = (now + RETRY, challenge.tries + 1);
            transmitter.send(*endpoint, *peer, &Message::Challenge { nonce: challenge.nonce });
            true
        });
    }

    pub fn deadline(&self) -> Instant {
        self.open.values().map(|challenge| challenge.due).fold(Instant::NEVER, Instant::min)
    }
}

pub(super) fn sender_mac(from: Endpoint) -> Mac {
    match from {
        Endpoint::Backbone(_, mac) => mac,
        Endpoint::Wire(_) => Mac::ZERO,
    }
}

/// A secret is a string of bytes, which the maps hold as words in the host's own order.
pub(super) fn secret_words([a, b, c, d, e, f, g, h]: [u8; 8]) -> [u32; 2] {
    [u32::from_ne_bytes([a, b, c, d]), u32::from_ne_bytes([e, f, g, h])]
}

pub(super) fn secret_bytes(words: [u32; 2]) -> [u8; 8] {
    let [[a, b, c, d], [e, f, g, h]] = words.map(u32::to_ne_bytes);
    [a, b, c, d, e, f, g, h]
}
