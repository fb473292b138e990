//! Challenges to senders that are not known to be alive, and the secrets of links.
//!
//! A signed packet could be a recording, and nodes have no wall clock. So a sender must first answer a random
//! challenge, as in RFC 8967.

use baton_schema::{LinkKey, Mac, NodeId, limits};

use super::transmitter::Transmitter;
use crate::{
    Endpoint, Instant, PortId,
    api::time::millis,
    context::Context,
    transport::{Backoff, Due, Reliable},
    wire::Message,
};

/// A challenge is repeated for a second. After that, the sender's next hello opens a new one.
const TRIES: u32 = 10;
const BACKOFF: Backoff = Backoff::constant(millis(100)).give_up_after(TRIES);

/// Proofs that a sender gets per challenge of this node's, so that recordings cannot make this node flood.
const MAX_PROOFS: u32 = 2 * TRIES;

pub(super) struct Handshakes {
    secret: [u8; 32],
    open: Reliable<(Endpoint, NodeId), Challenge, { limits::LINKS as usize }>,
}

struct Challenge {
    nonce: u64,
    proofs: u32,
}

impl Handshakes {
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secret, open: Reliable::default() }
    }

    /// The key of the link to `peer`. It is the same in every run, and whatever address the far end of a tunnel has in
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
        if !self.open.contains((from, peer)) && !self.open.is_full() {
            let challenge = Challenge { nonce: u64::from_le_bytes(cx.unguessable()), proofs: 0 };
            self.open.insert(cx.now, (from, peer), challenge);
        }
        let Some(challenge) = self.open.get_mut((from, peer)) else { return false };
        challenge.proofs = challenge.proofs.saturating_add(1);
        challenge.proofs <= MAX_PROOFS
    }

    /// Whether `nonce` answers the open challenge, which it then closes.
    pub fn finish(&mut self, from: Endpoint, peer: NodeId, nonce: u64) -> bool {
        self.open.get_mut((from, peer)).is_some_and(|open| open.nonce == nonce)
            && self.open.remove((from, peer)).is_some()
    }

    pub fn send_due(&mut self, now: Instant, transmitter: &mut Transmitter) {
        while let Some(due) = self.open.poll(now, BACKOFF) {
            if let Due::Send { key: (endpoint, peer), payload, .. } = due {
                transmitter.send(endpoint, peer, &Message::Challenge { nonce: payload.nonce });
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.open.deadline()
    }
}

/// The MAC that the signature of a packet covers. A tunnel has none.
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
