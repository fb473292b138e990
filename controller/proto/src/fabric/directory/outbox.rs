//! Directory messages that are retransmitted until they are acknowledged.
//!
//! The outbox holds the names of records and not their contents, so a retransmission carries the newest version.

use baton_schema::{Mac, NodeId, Reason};

use crate::{
    Instant,
    api::time::millis,
    context::Context,
    fabric::topology::Topology,
    link::Database,
    transport::{Backoff, Due, Reliable},
    wire::{self, DirectoryMessage, Key},
};

/// The first wait allows for a few hops, and the longest is about two seconds.
const BACKOFF: Backoff = Backoff::doubling(millis(60), 5);

/// Tries for a node that is neither a registrar nor a gateway. Such a node asks again if it still cares.
const TRIES: u32 = 7;

const MAX_ITEMS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fabric) enum Item {
    Registration { is_first: bool },
    Record(Mac),
}

#[derive(Default)]
pub(in crate::fabric) struct Outbox {
    unacknowledged: Reliable<(NodeId, Item), (), MAX_ITEMS>,
}

impl Outbox {
    /// Does nothing for this node itself, or for an empty place of a serving set.
    pub fn add(&mut self, cx: &mut Context, to: NodeId, item: Item) {
        if to != cx.me && !to.is_none() && !self.unacknowledged.insert(cx.now, (to, item), ()) {
            cx.count_drop(Reason::TableFull);
        }
    }

    pub fn remove(&mut self, to: NodeId, item: Item) {
        self.unacknowledged.remove((to, item));
    }

    pub fn has(&self, to: NodeId, item: Item) -> bool {
        self.unacknowledged.contains((to, item))
    }

    /// It never gives up on a reachable gateway, or on a node for which `is_registrar` holds.
    pub fn send_due(
        &mut self,
        cx: &mut Context,
        topology: &impl Topology,
        database: &Database,
        is_registrar: impl Fn(NodeId) -> bool,
    ) {
        while let Some(Due::Send { key: (to, item), earlier_tries: tries, .. }) =
            self.unacknowledged.poll(cx.now, BACKOFF)
        {
            let must_arrive = is_registrar(to)
                || topology.record(to).is_some_and(|record| record.gateway.is_some()) && topology.reaches(to);
            let message = match item {
                _ if !must_arrive && (tries >= TRIES || tries > 0 && !topology.reaches(to)) => None,
                Item::Registration { is_first } => Some(DirectoryMessage::Register { is_first }),
                Item::Record(mac) => {
                    database.get(cx.now, Key::client(mac)).map(|record| DirectoryMessage::Record(wire::encode(&record)))
                }
            };
            match message {
                Some(message) => cx.send(to, message),
                None => self.remove(to, item),
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.unacknowledged.deadline()
    }
}
