//! The flooded directory: every node gets every record, and the crossovers of a roam get it first.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId, Reason, limits::SERVING_SET};

use crate::fabric::{Courier, DirectoryContext};
use crate::{
    Instant,
    api::time::millis,
    context::Timers,
    link::Merged,
    wire::{self, DirectoryMessage, HandoffMessage, Key, Query, Record},
};

/// The wait after each call on the nodes with `beacon` handoff to probe for a silent client.
const SEEK_WAITS: [Duration; 3] = [millis(200), millis(400), millis(800)];
const MAX_SOUGHT: usize = 32;

#[derive(Default)]
pub(crate) struct Flooded {
    /// The calls made so far for each address.
    sought: BTreeMap<Ip, usize>,
    timers: Timers<Ip>,
}

impl Courier for Flooded {
    fn publish(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        cx.directory.store(cx.routing.base, cx.routing.database, mac, known);
        if let Some((old, new)) = cx.roam(mac, known) {
            tell_crossovers(cx, mac, old, new);
        }
        cx.routing.neighbours.flood(Key::client(mac));
    }

    /// This node is a crossover. It passes the record on towards the source, as it does any other.
    fn on_unicast(&mut self, cx: &mut DirectoryContext<'_>, _: NodeId, message: DirectoryMessage) {
        let record = match message {
            DirectoryMessage::Divert(record) => record,
            // These belong to the backends that do not flood.
            DirectoryMessage::Record(_)
            | DirectoryMessage::RecordAck { .. }
            | DirectoryMessage::Subscribe { .. }
            | DirectoryMessage::Register { .. }
            | DirectoryMessage::RegisterAck { .. }
            | DirectoryMessage::GroupQuery(_) => return,
        };
        let Some(record) = wire::decode::<Record<'_>>(&record) else { return };
        let Some(mac) = record.key.as_client() else { return };
        if cx.routing.database.merge(cx.now, &cx.routing.base.config, record) == Merged::Newer {
            cx.routing.neighbours.flood(record.key);
            cx.directory.load(cx.routing.base, cx.routing.database, mac);
        }
        cx.divert(mac);
    }

    fn on_miss(&mut self, cx: &mut DirectoryContext<'_>, address: Ip) {
        if self.sought.contains_key(&address) {
        } else if self.sought.len() < MAX_SOUGHT {
            self.sought.insert(address, 0);
            self.timers.set(address, cx.now);
        } else {
            cx.routing.base.count_drop(Reason::RateLimited);
        }
    }

    fn on_timer(&mut self, cx: &mut DirectoryContext<'_>) {
        while let Some(address) = self.timers.pop_due(cx.now) {
            let calls = self.sought.remove(&address).unwrap_or_default();
            let Some(wait) = SEEK_WAITS.get(calls).filter(|_| !cx.can_deliver(address)) else { continue };
            let base = &mut *cx.routing.base;
            self.sought.insert(address, calls + 1);
            self.timers.set(address, base.now + *wait);
            let query = Query { mac: base.tables.addresses.get(&address), address: Some(address), probe: true };
            let nodes = cx.router.paths().into_iter().map(|(node, _)| node).chain([base.me]);
            for node in nodes.filter(|node| cx.router.record(*node).is_some_and(|record| record.beacons)) {
                base.send(node, HandoffMessage::ProbeRequest(query));
            }
        }
    }

    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}

/// Sends a record ahead of the flood to the nodes where the paths from the client's sources fork.
fn tell_crossovers(cx: &mut DirectoryContext<'_>, mac: Mac, old: NodeId, new: NodeId) {
    let mut sources = cx.directory.get(mac).map(|record| record.sources.clone()).unwrap_or_default();
    if sources.is_empty() {
        // A client that has only just begun to talk has no sources on record yet; most likely it talks to the Internet.
        sources.extend(cx.router.any_gateway());
    }
    let mut crossovers: Vec<_> = sources.into_iter().filter_map(|it| cx.router.crossover(it, old, new)).collect();
    crossovers.sort();
    crossovers.dedup();
    let me = cx.me;
    if old == me || crossovers.contains(&me) {
        cx.divert(mac);
    }
    let Some(stored) = cx.routing.database.get(cx.now, Key::client(mac)) else { return };
    for node in crossovers.into_iter().filter(|node| *node != me) {
        cx.routing.base.send(node, DirectoryMessage::Divert(wire::encode(&stored)));
    }
}
