//! Directory messages that are retransmitted until they are acknowledged.
//!
//! The outbox holds the names of records and not their contents, so a retransmission carries the newest version.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, NodeId, Reason};

use crate::{
    Instant,
    api::time::millis,
    context::{Context, Timers},
    fabric::topology::Topology,
    link::Database,
    wire::{self, DirectoryMessage, Key},
};

/// The first wait for an acknowledgement. It doubles this many times.
const FIRST_WAIT: Duration = millis(60);
const DOUBLINGS: u8 = 5;

/// Tries for a node that is neither a registrar nor a gateway. Such a node asks again if it still cares.
const TRIES: u8 = 7;

const MAX_ITEMS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fabric) enum Item {
    Registration { is_first: bool },
    Record(Mac),
}

#[derive(Default)]
pub(in crate::fabric) struct Outbox {
    tries: BTreeMap<(NodeId, Item), u8>,
    timers: Timers<(NodeId, Item)>,
}

impl Outbox {
    /// Does nothing for this node itself, or for an empty place of a serving set.
    pub fn add(&mut self, cx: &mut Context, to: NodeId, item: Item) {
        if self.tries.len() >= MAX_ITEMS {
            cx.count_drop(Reason::TableFull);
        } else if to != cx.me && !to.is_none() {
            self.tries.insert((to, item), 0);
            self.timers.set((to, item), cx.now);
        }
    }

    pub fn remove(&mut self, to: NodeId, item: Item) {
        self.tries.remove(&(to, item));
        self.timers.cancel((to, item));
    }

    pub fn has(&self, to: NodeId, item: Item) -> bool {
        self.tries.contains_key(&(to, item))
    }

    /// It never gives up on a reachable gateway, or on a node for which `is_registrar` holds.
    pub fn send_due(
        &mut self,
        cx: &mut Context,
        topology: &impl Topology,
        database: &Database,
        is_registrar: impl Fn(NodeId) -> bool,
    ) {
        while let Some(key @ (to, item)) = self.timers.pop_due(cx.now) {
            let tries = self.tries.remove(&key).unwrap_or_default();
            let must_arrive = is_registrar(to)
                || topology.record(to).is_some_and(|record| record.gateway.is_some()) && topology.reaches(to);
            let message = match item {
                _ if !must_arrive && (tries >= TRIES || tries > 0 && !topology.reaches(to)) => None,
                Item::Registration { is_first } => Some(DirectoryMessage::Register { is_first }),
                Item::Record(mac) => {
                    database.get(cx.now, Key::client(mac)).map(|record| DirectoryMessage::Record(wire::encode(&record)))
                }
            };
            if let Some(message) = message {
                cx.send(to, message);
                self.tries.insert(key, tries.saturating_add(1));
                self.timers.set(key, cx.now + FIRST_WAIT * (1 << tries.min(DOUBLINGS)));
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
