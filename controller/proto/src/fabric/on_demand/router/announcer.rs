//! Whether and when this node announces itself to all, which makes it a *registrar*.
//!
//! Every gateway does. So does the node with the narrowest link, which is how the others learn the mesh's MTU; of
//! equals that is a gateway, and then the lowest id. A mesh without a gateway thus has one registrar too.

use std::time::Duration;

use baton_schema::NodeId;

use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    fabric::exits::CLIENT_MTU,
    wire::{NodeRecord, Role},
};

/// The least time between announcements. After a change their interval starts at the second figure, and doubles up to
/// the third.
const REST: Duration = millis(100);
const FIRST_INTERVAL: Duration = seconds(1);
const SLOWEST: Duration = seconds(16);

/// An observer stays one for this long, and announces itself this often: its answers are its only routes.
const OBSERVING_LASTS: Duration = seconds(30);
const OBSERVER_INTERVAL: Duration = seconds(4);

/// A node that knows no better registrar waits from once to twice this long before it stands, so that few do.
const CANDIDACY: Duration = millis(500);

#[derive(Default)]
pub(super) struct Announcer {
    role: Role,
    stands_at: Option<Instant>,
    observes_until: Option<Instant>,
    last: Instant,
    due: Option<Instant>,
    interval: Duration,
}

impl Announcer {
    pub fn role(&self) -> Role {
        self.role
    }

    pub fn observe(&mut self, now: Instant) {
        self.observes_until = Some(now + OBSERVING_LASTS);
    }

    /// Has the node announce itself soon, once even if it is no registrar.
    pub fn hurry(&mut self) {
        (self.due, self.interval) = (Some(self.last + REST), FIRST_INTERVAL);
    }

    pub fn elect<'a>(
        &mut self,
        cx: &mut Context,
        own: &NodeRecord,
        mut others: impl Iterator<Item = (NodeId, &'a NodeRecord)>,
    ) {
        let rank = |node, record: &NodeRecord| (record.mtu.min(*CLIENT_MTU.end()), record.gateway.is_none(), node);
        let is_needed = !others.any(|(node, record)| rank(node, record) < rank(cx.me, own));
        self.observes_until.take_if(|until| *until <= cx.now);
        self.stands_at = (is_needed && self.role == Role::Quiet)
            .then(|| self.stands_at.unwrap_or_else(|| cx.now + CANDIDACY + cx.jitter(CANDIDACY)));
        let role = match self.stands_at {
            _ if self.observes_until.is_some() => Role::Observer,
            _ if own.gateway.is_some() => Role::Registrar,
            stands_at if is_needed && stands_at.is_none_or(|at| at <= cx.now) => Role::Registrar,
            _ => Role::Quiet,
        };
        if std::mem::replace(&mut self.role, role) != role {
            self.stands_at = None;
            self.hurry();
        }
    }

    /// When [`Self::elect`] would decide otherwise.
    pub fn election_due(&self) -> Instant {
        self.stands_at.into_iter().chain(self.observes_until).fold(Instant::NEVER, Instant::min)
    }

    /// Whether to announce now.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        if self.due.take_if(|due| *due <= cx.now).is_none() {
            return false;
        }
        let slowest = if self.role == Role::Observer { OBSERVER_INTERVAL } else { SLOWEST };
        self.due = (self.role != Role::Quiet).then(|| cx.now + (self.interval - cx.jitter(self.interval / 8)));
        (self.last, self.interval) = (cx.now, slowest.min(2 * self.interval));
        true
    }

    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER).min(self.election_due())
    }
}
