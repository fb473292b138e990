//! Which packets of the kernel's replay buffer a roaming client gets again.
//!
//! The old access point has packets that it *delivered* to a client that had left already. The new one has packets that
//! it *held* because the client had not arrived yet.

use std::time::Duration;

use baton_schema::{
    NodeId,
    limits::SERVING_SET,
    overlay::{Header, kind},
};

use crate::{
    Instant,
    api::time::{millis, seconds},
};

/// A packet that was delivered just before the client was last heard may still have been in the radio's queue.
const RADIO_QUEUE_DELAY: Duration = millis(10);

/// A client that only receives gives no sign of when it left, so it is assumed to be no longer ago than this.
const MAX_DELIVERED_AGE: Duration = millis(500);

/// A client leaves its old access point up to this long before its authentication is reported at the new one.
const AUTHENTICATION_DELAY: Duration = millis(20);

/// A held packet that is older than this is of no use to a call, and TCP has sent it again.
const MAX_HELD_AGE: Duration = seconds(2);

/// What to inject for an [`Action::ForwardMissed`](crate::Action::ForwardMissed).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MissedPackets {
    /// The packets are those that the kernel delivered to the client at this moment or later, the oldest first.
    pub since: Instant,
    /// Each goes behind this header.
    pub header: Header,
}

impl MissedPackets {
    /// `None` if `to` is not among the client's `servers`.
    pub(crate) fn new(
        now: Instant,
        last_heard: Option<Instant>,
        from: NodeId,
        to: NodeId,
        servers: [NodeId; SERVING_SET],
    ) -> Option<Self> {
        let place = servers.iter().position(|node| *node == to)?;
        // The header lists the whole serving set, so that no crossover makes copies for the other members.
        let header = Header { flags: 1 << place, ..Header::new(kind::TO_CLIENT, from, servers) };
        let since = (last_heard.unwrap_or_default() - RADIO_QUEUE_DELAY).max(now - MAX_DELIVERED_AGE);
        Some(Self { since, header })
    }
}

/// The age of the oldest held packet that a newly arrived client has not had from its old access point.
pub(super) fn held_age(now: Instant, authenticating_since: Option<Instant>) -> Duration {
    (now - authenticating_since.unwrap_or(now) + AUTHENTICATION_DELAY).min(MAX_HELD_AGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: NodeId = NodeId(1);
    const NEW: NodeId = NodeId(2);
    const SERVERS: [NodeId; SERVING_SET] = [OLD, NEW, NodeId::NONE];

    fn at(ms: u64) -> Instant {
        Instant::default() + millis(ms)
    }

    #[test]
    fn delivered_packets_are_resent_from_just_before_the_client_was_last_heard_and_half_a_second_at_most() {
        let since = |heard| MissedPackets::new(at(9_000), heard, OLD, NEW, SERVERS).map(|missed| missed.since);
        assert_eq!(since(Some(at(8_900))), Some(at(8_890)));
        assert_eq!(since(Some(at(2_000))), Some(at(8_500)));
        assert_eq!(since(None), Some(at(8_500)));
    }

    #[test]
    fn they_are_resent_to_one_member_of_the_serving_set_and_to_no_other_node() {
        let flags = |to| MissedPackets::new(at(9_000), None, OLD, to, SERVERS).map(|missed| missed.header.flags);
        assert_eq!([OLD, NEW, NodeId(3)].map(flags), [Some(0b01), Some(0b10), None]);
    }

    #[test]
    fn held_packets_are_replayed_from_just_before_the_authentication_and_two_seconds_at_most() {
        let ages = [None, Some(at(8_900)), Some(at(5_000))].map(|since| held_age(at(9_000), since));
        assert_eq!(ages, [millis(20), millis(120), seconds(2)]);
    }
}
