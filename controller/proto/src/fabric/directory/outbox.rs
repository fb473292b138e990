//! Unicast messages that are repeated until they are acknowledged. It holds names and not records, so the newest is what goes.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, NodeId, Reason};

use crate::{
    Instant,
    api::time::millis,
    context::{Context, Timers},
    fabric::DirectoryContext,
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
pub(crate) enum Item {
    Enrolment { is_first: bool },
    Listing(Mac),
}

#[derive(Default)]
pub(crate) struct Outbox {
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

    pub fn send_due(&mut self, cx: &mut DirectoryContext<'_>, store: &Database) {
        let base = &mut *cx.routing.base;
        while let Some(key @ (to, item)) = self.timers.pop_due(base.now) {
            let tries = self.tries.remove(&key).unwrap_or_default();
            let is_registrar = cx.router.registrars().iter().any(|(node, _)| *node == to)
                || cx.router.record(to).is_some_and(|it| it.gateway.is_some()) && cx.router.reaches(to);
            let unicast = match item {
                _ if !is_registrar && (tries >= TRIES || tries > 0 && !cx.router.reaches(to)) => None,
                Item::Enrolment { is_first } => Some(DirectoryMessage::Register { is_first }),
                Item::Listing(mac) => {
                    store.get(base.now, Key::client(mac)).map(|it| DirectoryMessage::Record(wire::encode(&it)))
                }
            };
            if let Some(unicast) = unicast {
                base.send(to, unicast);
                self.tries.insert(key, tries.saturating_add(1));
                self.timers.set(key, base.now + FIRST_WAIT * (1 << tries.min(DOUBLINGS)));
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
