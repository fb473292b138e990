//! Crossover first: news of a roam goes ahead of the flood to the nodes where the paths from the client's sources fork.
//! Each of them, and the old node too, then sends on to the new serving set what a source still addresses to the old.

use std::time::Duration;

use baton_schema::{Mac, NodeId, limits::SOURCES};

use super::HandoffContext;
use crate::{
    Instant,
    api::time::seconds,
    clients::directory::Directory,
    context::{Context, Timers},
};

/// Longer than a flood takes to reach any source.
const DIVERSION_LASTS: Duration = seconds(2);

/// The least time between two changes to a client's list of sources, each of which is flooded.
const SOURCES_REST: Duration = seconds(10);

#[derive(Debug, Default)]
pub(crate) struct Diversions {
    ends: Timers<Mac>,
}

impl Diversions {
    pub fn begin(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        self.keep_up(cx, directory, mac, DIVERSION_LASTS);
    }

    pub fn keep_up(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac, lasts: Duration) {
        self.ends.set(mac, cx.now + lasts);
        directory.set_local(cx, mac, |local| local.diverts = true);
    }

    pub fn on_timer(&mut self, cx: &mut Context, directory: &mut Directory) {
        while let Some(mac) = self.ends.pop_due(cx.now) {
            directory.set_local(cx, mac, |local| local.diverts = false);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.deadline() == Instant::NEVER
    }

    pub fn deadline(&self) -> Instant {
        self.ends.deadline()
    }
}

/// Puts the sources that the dataplane has seen on the client's record, where the next node will need them.
pub(super) fn note_sources(
    cx: &mut HandoffContext<'_>,
    mac: Mac,
    seen: [NodeId; SOURCES],
    noted: &mut Option<Instant>,
) {
    let Some(record) = cx.directory.get(mac) else { return };
    let mut sources: Vec<NodeId> = seen.into_iter().filter(|node| !node.is_none()).collect();
    if sources.iter().any(|node| !record.sources.contains(node)) && !cx.within(SOURCES_REST, *noted) {
        sources.extend(record.sources.iter().filter(|node| !seen.contains(node)));
        sources.truncate(SOURCES);
        *noted = Some(cx.now);
        cx.directory.edit(cx.base, mac, None, |record| record.sources = sources);
    }
}
