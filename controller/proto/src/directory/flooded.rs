//! The flooded directory: every node gets every record, and the crossovers of a roam get it first.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId, Reason, limits::SERVING_SET};

use super::{Courier, Scene};
use crate::{
    Instant,
    overlay::Merged,
    time::millis,
    timers::Timers,
    wire::{self, Key, Letter, Query, Record},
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
    fn publish(&mut self, scene: &mut Scene<'_>, mac: Mac, known: [NodeId; SERVING_SET]) {
        scene.directory.store(scene.net.cx, scene.net.database, mac, known);
        if let Some((old, new)) = scene.roam(mac, known) {
            tell_crossovers(scene, mac, old, new);
        }
        scene.net.neighbours.flood(Key::client(mac));
    }

    /// This node is a crossover. It passes the record on towards the source, as it does any other.
    fn on_letter(&mut self, scene: &mut Scene<'_>, _: NodeId, letter: Letter) {
        let Letter::Divert(record) = letter else { return };
        let Some(record) = wire::decode::<Record<'_>>(&record) else { return };
        let Some(mac) = record.key.as_client() else { return };
        if scene.net.database.merge(scene.net.cx.now, &scene.net.cx.config, record) == Merged::Newer {
            scene.net.neighbours.flood(record.key);
            scene.directory.load(scene.net.cx, scene.net.database, mac);
        }
        scene.divert(mac);
    }

    fn on_miss(&mut self, scene: &mut Scene<'_>, address: Ip) {
        if self.sought.contains_key(&address) {
        } else if self.sought.len() < MAX_SOUGHT {
            self.sought.insert(address, 0);
            self.timers.set(address, scene.net.cx.now);
        } else {
            scene.net.cx.count_drop(Reason::RateLimited);
        }
    }

    fn on_timer(&mut self, scene: &mut Scene<'_>) {
        while let Some(address) = self.timers.pop_due(scene.net.cx.now) {
            let calls = self.sought.remove(&address).unwrap_or_default();
            let Some(wait) = SEEK_WAITS.get(calls).filter(|_| !scene.can_deliver(address)) else { continue };
            let cx = &mut *scene.net.cx;
            self.sought.insert(address, calls + 1);
            self.timers.set(address, cx.now + *wait);
            let query = Query { mac: cx.tables.addresses.get(&address), address: Some(address), probe: true };
            let nodes = scene.router.paths().into_iter().map(|(node, _)| node).chain([cx.me]);
            for node in nodes.filter(|node| scene.router.record(*node).is_some_and(|record| record.beacons)) {
                cx.post(node, Letter::Seek(query));
            }
        }
    }

    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}

/// Sends a record ahead of the flood to the nodes where the paths from the client's sources fork.
fn tell_crossovers(scene: &mut Scene<'_>, mac: Mac, old: NodeId, new: NodeId) {
    let mut sources = scene.directory.get(mac).map(|record| record.sources.clone()).unwrap_or_default();
    if sources.is_empty() {
        // A client that has only just begun to talk has no sources on record yet; most likely it talks to the Internet.
        sources.extend(scene.router.any_gateway());
    }
    let mut crossovers: Vec<_> = sources.into_iter().filter_map(|it| scene.router.crossover(it, old, new)).collect();
    crossovers.sort();
    crossovers.dedup();
    let me = scene.net.cx.me;
    if old == me || crossovers.contains(&me) {
        scene.divert(mac);
    }
    let Some(stored) = scene.net.database.get(scene.net.cx.now, Key::client(mac)) else { return };
    for node in crossovers.into_iter().filter(|node| *node != me) {
        scene.net.cx.post(node, Letter::Divert(wire::encode(&stored)));
    }
}
