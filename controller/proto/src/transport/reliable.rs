//! The messages that wait for an acknowledgement.

use std::collections::{BTreeMap, BTreeSet};

use super::{Backoff, Retry};
use crate::Instant;

/// At most `LIMIT` unacknowledged messages. With a limit of 1 this is stop-and-wait, which keeps messages in order.
///
/// `K` is what an acknowledgement names. `P` is what the sender needs to send the message again; it is `()` for a
/// sender that builds each try from its newest state.
#[derive(Debug)]
pub(crate) struct Reliable<K, P, const LIMIT: usize> {
    messages: BTreeMap<K, (P, Retry)>,
    by_deadline: BTreeSet<(Instant, K)>,
}

/// What to do about a message whose time has come.
#[derive(Debug, PartialEq)]
pub(crate) enum Due<'a, K, P> {
    Send {
        key: K,
        payload: &'a P,
        earlier_tries: u32,
    },
    /// The last try has had no answer, and the message has been removed.
    GiveUp(P),
}

impl<K, P, const LIMIT: usize> Default for Reliable<K, P, LIMIT> {
    fn default() -> Self {
        Self { messages: BTreeMap::new(), by_deadline: BTreeSet::new() }
    }
}

impl<K: Copy + Ord, P, const LIMIT: usize> Reliable<K, P, LIMIT> {
    /// Adds a message whose first try is due now, in place of any with that key. Returns false if there is no room.
    pub fn insert(&mut self, now: Instant, key: K, payload: P) -> bool {
        self.add(key, payload, Retry::new(now))
    }

    /// As [`insert`](Self::insert), for a message that the caller has just sent.
    pub fn insert_sent(&mut self, key: K, payload: P, overdue: Instant) -> bool {
        self.add(key, payload, Retry::sent_once(overdue))
    }

    /// Ends the tries of a message, because it was acknowledged or is needless.
    pub fn remove(&mut self, key: K) -> Option<P> {
        let (payload, retry) = self.messages.remove(&key)?;
        self.by_deadline.remove(&(retry.deadline(), key));
        if self.messages.is_empty() {
            // An emptied tree keeps a node allocated, and most links are idle.
            *self = Self::default();
        }
        Some(payload)
    }

    /// The message that has been due for longest. Call it until it returns `None`.
    pub fn poll(&mut self, now: Instant, backoff: Backoff) -> Option<Due<'_, K, P>> {
        let (deadline, key) = self.by_deadline.first().copied().filter(|(deadline, _)| *deadline <= now)?;
        let (_, retry) = self.messages.get_mut(&key)?;
        let earlier_tries = retry.tries();
        if !retry.poll(now, backoff) {
            return self.remove(key).map(Due::GiveUp);
        }
        self.by_deadline.remove(&(deadline, key));
        self.by_deadline.insert((retry.deadline(), key));
        self.messages.get(&key).map(|(payload, _)| Due::Send { key, payload, earlier_tries })
    }

    /// The receiver is back: makes every message due, and ends the long waits that grew while it was away.
    pub fn hurry(&mut self) {
        self.by_deadline.clear();
        for (key, (_, retry)) in &mut self.messages {
            retry.hurry();
            self.by_deadline.insert((retry.deadline(), *key));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.by_deadline.first().map_or(Instant::NEVER, |(deadline, _)| *deadline)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut P> {
        self.messages.get_mut(&key).map(|(payload, _)| payload)
    }

    pub fn contains(&self, key: K) -> bool {
        self.messages.contains_key(&key)
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.messages.len() >= LIMIT
    }

    fn add(&mut self, key: K, payload: P, retry: Retry) -> bool {
        self.remove(key);
        if self.is_full() {
            return false;
        }
        self.by_deadline.insert((retry.deadline(), key));
        self.messages.insert(key, (payload, retry));
        true
    }
}
