//! This node's searches for nodes and clients, and the messages that wait for them.
//!
//! A search is an expanding ring search (RFC 3561, section 6.4): first nearby, and then the whole mesh with back-off.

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

/// The first this many attempts are rings that do not cover the mesh.
const RINGS: usize = 2;

/// After a node was not found, it is not searched for again for this long.
const HOLD_DOWN: Duration = seconds(1);

/// The most searches that may be running or held down when one for a node begins. The directory limits those for
/// clients.
const MAX_SEARCHES: usize = 256;

/// The most messages that wait for one route.
const MAX_QUEUED: usize = 64;

#[derive(Default)]
pub(super) struct Searches {
    open: BTreeMap<Purpose, Search>,
    timers: Timers<Purpose>,
}

struct Search {
    /// The attempts that are still to be made.
    attempts: &'static [(u8, Duration)],
    is_held_down: bool,
    /// Each message with the time at which it began to wait.
    queue: Vec<(Instant, Message<'static>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SearchStep {
    Request { reach: u8 },
    GiveUp,
}

impl Searches {
    /// A search for a node skips the rings that do not reach beyond `last_hops`, where the node last was.
    pub fn begin(&mut self, cx: &mut Context, purpose: Purpose, last_hops: u8) {
        let attempts = match purpose {
            _ if self.open.contains_key(&purpose) => return,
            // A new client waits for this search, which usually finds nothing, so the whole mesh is asked only once.
            Purpose::Client(query) if !query.probe => &ATTEMPTS[..RINGS + 1],
            // This one takes longest, because a node that hears a probe's answer must first look the client up itself.
            Purpose::Client(_) => &ATTEMPTS,
            _ if self.open.len() >= MAX_SEARCHES => return cx.count_drop(Reason::RateLimited),
            _ => &ATTEMPTS[ATTEMPTS[..RINGS].partition_point(|(reach, _)| *reach <= last_hops)..RINGS + 2],
        };
        self.open.insert(purpose, Search { attempts, is_held_down: false, queue: Vec::new() });
        self.timers.set(purpose, cx.now);
    }

    /// Has a message wait for the search for its destination, or drops it.
    pub fn enqueue(&mut self, cx: &mut Context, to: NodeId, message: Message<'static>) {
        match self.open.get_mut(&Purpose::Node(to)) {
            Some(search) if !search.is_held_down && search.queue.len() < MAX_QUEUED => {
                search.queue.push((cx.now, message));
            }
            _ => cx.count_drop(Reason::NoRoute),
        }
    }

    /// Returns the messages that waited.
    pub fn end(&mut self, purpose: Purpose) -> Vec<(Instant, Message<'static>)> {
        self.timers.cancel(purpose);
        self.open.remove(&purpose).map(|search| search.queue).unwrap_or_default()
    }

    pub fn pop_due(&mut self, cx: &mut Context) -> Option<(Purpose, SearchStep)> {
        loop {
            let purpose = self.timers.pop_due(cx.now)?;
            let search = self.open.get_mut(&purpose)?;
            if search.is_held_down {
                self.open.remove(&purpose);
                continue;
            }
            if let Some((reach, wait)) = search.attempts.split_off_first() {
                self.timers.set(purpose, cx.now + *wait);
                return Some((purpose, SearchStep::Request { reach: *reach }));
            }
            for _ in search.queue.drain(..) {
                cx.count_drop(Reason::NoRoute);
            }
            if matches!(purpose, Purpose::Client(_)) {
                self.open.remove(&purpose);
            } else {
                search.is_held_down = true;
                self.timers.set(purpose, cx.now + HOLD_DOWN);
            }
            return Some((purpose, SearchStep::GiveUp));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
