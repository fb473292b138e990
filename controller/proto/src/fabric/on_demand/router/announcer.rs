//! Whether and when this node announces itself to the whole mesh, which makes it a *registrar*.
//!
//! Every gateway is one. So is the node with the smallest MTU, which is how the others learn the mesh's MTU. Among
//! nodes with equal MTUs a gateway wins, and then the lowest id. A mesh without a gateway thus has one registrar too.

use std::time::Duration;

use baton_schema::NodeId;

use crate::{
    Instant,
    api::time::{millis, seconds},
    context::Context,
    fabric::exits::CLIENT_MTU,
    wire::{NodeRecord, Role},
};

/// The least time between two announcements, each of which floods the mesh.
const MIN_INTERVAL: Duration = millis(100);

/// After a change, the interval between announcements starts at the first of these and doubles up to the second.
const FIRST_INTERVAL: Duration = seconds(1);
const MAX_INTERVAL: Duration = seconds(16);

/// A node stays an observer for this long after an operator last asked.
const OBSERVER_TIME: Duration = seconds(30);

/// An observer announces itself at least this often, because only the replies keep its routes to all nodes alive.
const OBSERVER_INTERVAL: Duration = seconds(4);

/// A node that knows no better registrar waits from once to twice this long before it becomes one, so that few do.
const ELECTION_DELAY: Duration = millis(500);

#[derive(Default)]
pub(super) struct Announcer {
    role: Role,
    /// When this node becomes a registrar, unless it hears of a better one first.
    elected_at: Option<Instant>,
    observes_until: Option<Instant>,
    last: Instant,
    due: Option<Instant>,
    interval: Duration,
}

impl Announcer {
    pub fn role(&self) -> Role {
        self.role
    }

    /// An observer is a registrar too.
    pub fn is_registrar(&self) -> bool {
        self.role != Role::Quiet
    }

    pub fn observe(&mut self, now: Instant) {
        self.observes_until = Some(now + OBSERVER_TIME);
    }

    /// Has the node announce itself soon. One that is no registrar does so once.
    pub fn trigger(&mut self) {
        (self.due, self.interval) = (Some(self.last + MIN_INTERVAL), FIRST_INTERVAL);
    }

    pub fn trigger_if_registrar(&mut self) {
        if self.is_registrar() {
            self.trigger();
        }
    }

    /// Decides this node's role, given the other registrars.
    pub fn elect<'a>(
        &mut self,
        cx: &mut Context,
        own: &NodeRecord,
        mut others: impl Iterator<Item = (NodeId, &'a NodeRecord)>,
    ) {
        let rank = |node, record: &NodeRecord| (record.mtu.min(*CLIENT_MTU.end()), record.gateway.is_none(), node);
        let is_best = !others.any(|(node, record)| rank(node, record) < rank(cx.me, own));
        self.observes_until.take_if(|until| *until <= cx.now);
        self.elected_at = (is_best && !self.is_registrar())
            .then(|| self.elected_at.unwrap_or_else(|| cx.now + ELECTION_DELAY + cx.jitter(ELECTION_DELAY)));
        let role = if self.observes_until.is_some() {
            Role::Observer
        } else if own.gateway.is_some() || is_best && self.elected_at.is_none_or(|at| at <= cx.now) {
            Role::Registrar
        } else {
            Role::Quiet
        };
        if std::mem::replace(&mut self.role, role) != role {
            self.elected_at = None;
            self.trigger();
        }
    }

    /// When [`Self::elect`] would decide otherwise.
    pub fn election_due(&self) -> Instant {
        self.elected_at.into_iter().chain(self.observes_until).fold(Instant::NEVER, Instant::min)
    }

    /// Whether to announce now.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        if self.due.take_if(|due| *due <= cx.now).is_none() {
            return false;
        }
        let max_interval = if self.role == Role::Observer { OBSERVER_INTERVAL } else { MAX_INTERVAL };
        self.due = self.is_registrar().then(|| cx.now + (self.interval - cx.jitter(self.interval / 8)));
        (self.last, self.interval) = (cx.now, max_interval.min(2 * self.interval));
        true
    }

    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER).min(self.election_due())
    }
}
