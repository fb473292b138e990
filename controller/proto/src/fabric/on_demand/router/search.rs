//! This node's searches: rings of growing reach, then the whole mesh with backoff, and the messages that wait for them.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{NodeId, Reason, limits::HOP_LIMIT};

use crate::{
    Instant,
    api::time::{millis, seconds},
    context::{Context, Timers},
    wire::{Message, Purpose},
};

/// Each request's reach in hops, and the wait for its answer. An answer that comes later still counts.
const ATTEMPTS: [(u8, Duration); 5] =
    [(1, millis(30)), (4, millis(60)), (HOP_LIMIT, millis(200)), (HOP_LIMIT, millis(400)), (HOP_LIMIT, millis(800))];

/// After a node was not found, it is not sought for this long.
const REST: Duration = seconds(1);

/// Searches for nodes that run or rest at once. The directory limits those for clients.
const MAX_SEARCHES: usize = 256;

/// Messages that wait for one route.
const MAX_WAITING: usize = 64;

#[derive(Default)]
pub(super) struct Searches {
    open: BTreeMap<Purpose, Search>,
    timers: Timers<Purpose>,
}

struct Search {
    /// The attempts that are still to be made.
    attempts: &'static [(u8, Duration)],
    is_resting: bool,
    /// Each with the time when it came.
    waiting: Vec<(Instant, Message<'static>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Ask { reach: u8 },
    GiveUp,
}

impl Searches {
    /// Skips the rings that do not go beyond where the node last was.
    pub fn begin(&mut self, cx: &mut Context, purpose: Purpose, last_hops: u8) {
        let attempts = match purpose {
            _ if self.open.contains_key(&purpose) => return,
            // Silence is the usual answer about a new client, and it waits for that.
            Purpose::Client(query) if !query.probe => &ATTEMPTS[..3],
            // Those who hear a probe's answer must first ask about the client themselves.
            Purpose::Client(_) => &ATTEMPTS,
            _ if self.open.len() >= MAX_SEARCHES => return cx.count_drop(Reason::RateLimited),
            _ => &ATTEMPTS[ATTEMPTS[..2].partition_point(|(reach, _)| *reach <= last_hops)..4],
        };
        self.open.insert(purpose, Search { attempts, is_resting: false, waiting: Vec::new() });
        self.timers.set(purpose, cx.now);
    }

    pub fn keep(&mut self, cx: &mut Context, to: NodeId, message: Message<'static>) {
        match self.open.get_mut(&Purpose::Node(to)) {
            Some(search) if !search.is_resting && search.waiting.len() < MAX_WAITING => {
                search.waiting.push((cx.now, message))
            }
            _ => cx.count_drop(Reason::NoRoute),
        }
    }

    /// Returns the messages that waited.
    pub fn end(&mut self, purpose: Purpose) -> Vec<(Instant, Message<'static>)> {
        self.timers.cancel(purpose);
        self.open.remove(&purpose).map(|search| search.waiting).unwrap_or_default()
    }

    pub fn pop_due(&mut self, cx: &mut Context) -> Option<(Purpose, Step)> {
        loop {
            let purpose = self.timers.pop_due(cx.now)?;
            let search = self.open.get_mut(&purpose)?;
            if let Some((reach, wait)) = search.attempts.split_off_first() {
                self.timers.set(purpose, cx.now + *wait);
                return Some((purpose, Step::Ask { reach: *reach }));
            }
            search.waiting.drain(..).for_each(|_| cx.count_drop(Reason::NoRoute));
            let was_resting = std::mem::replace(&mut search.is_resting, true);
            if was_resting || matches!(purpose, Purpose::Client(_)) {
                self.open.remove(&purpose);
            } else {
                self.timers.set(purpose, cx.now + REST);
            }
            if !was_resting {
                return Some((purpose, Step::GiveUp));
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
