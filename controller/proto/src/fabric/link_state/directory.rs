//! The flooded directory: every node gets every client's record, and the crossover nodes of a roam get it first.

use baton_schema::{Ip, Mac, NodeId, Reason, limits::SERVING_SET};

use super::router::Router;
use crate::{
    Instant,
    api::time::millis,
    fabric::{
        context::DirectoryContext,
        directory::{load, save},
        topology::Topology,
    },
    link::Merged,
    transport::{Backoff, Due, Reliable},
    wire::{self, DirectoryMessage, HandoffMessage, Key, Query, Record},
};

/// For the requests to probe for a silent client. The client's record is their acknowledgement.
const PROBE_BACKOFF: Backoff = Backoff::doubling(millis(200), 2).give_up_after(3);

/// The most addresses that are probed for at once, so that a scan of the prefix costs the mesh little.
const MAX_SEARCHES: usize = 32;

#[derive(Default)]
pub(super) struct FloodedDirectory {
    searches: Reliable<Ip, (), MAX_SEARCHES>,
}

impl FloodedDirectory {
    pub fn publish(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac, known: [NodeId; SERVING_SET]) {
        save(cx.base, cx.clients, cx.database, mac, known);
        if let Some((old, new)) = cx.roam(mac, known) {
            notify_crossovers(cx, mac, old, new);
        }
        cx.neighbours.flood(Key::client(mac));
    }

    pub fn on_flooded_record(&mut self, cx: &mut DirectoryContext<'_, Router>, mac: Mac) {
        load(cx.base, cx.clients, cx.database, mac);
    }

    /// Only a crossover node is sent a message. It diverts the client's packets, and floods the record like any other.
    pub fn on_message(&mut self, cx: &mut DirectoryContext<'_, Router>, from: NodeId, message: DirectoryMessage) {
        let bytes = match message {
            DirectoryMessage::Divert(bytes) => bytes,
            // These belong to the backends that do not flood.
            DirectoryMessage::Record(_)
            | DirectoryMessage::RecordAck { .. }
            | DirectoryMessage::Subscribe { .. }
            | DirectoryMessage::Register { .. }
            | DirectoryMessage::RegisterAck { .. }
            | DirectoryMessage::GroupQuery(_) => return,
        };
        let Some(record) = cx.base.read_message::<Record<'_>>(from, &bytes) else { return };
        let Some(mac) = record.key.as_client() else { return };
        if cx.database.merge(cx.base.now, &cx.base.config, record) == Merged::Newer {
            cx.neighbours.flood(record.key);
            self.on_flooded_record(cx, mac);
        }
        cx.divert(mac);
    }

    /// No record names a node for this address, so only a silent client can have it.
    pub fn on_miss(&mut self, cx: &mut DirectoryContext<'_, Router>, address: Ip) {
        if !self.searches.contains(address) && !self.searches.insert(cx.now, address, ()) {
            cx.base.count_drop(Reason::RateLimited);
        }
    }

    pub fn on_timer(&mut self, cx: &mut DirectoryContext<'_, Router>) {
        while let Some(due) = self.searches.poll(cx.now, PROBE_BACKOFF) {
            match due {
                Due::Send { key: address, .. } if cx.can_deliver(address) => _ = self.searches.remove(address),
                Due::Send { key: address, .. } => request_probes(cx, address),
                Due::GiveUp(()) => {}
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.searches.deadline()
    }
}

/// Asks every node that may have silent clients to probe for an address.
fn request_probes(cx: &mut DirectoryContext<'_, Router>, address: Ip) {
    let query = Query { mac: cx.clients.holder(address), address: Some(address), probe: true };
    for node in cx.router.paths().into_iter().map(|(node, _)| node).chain([cx.me]) {
        if cx.router.record(node).is_some_and(|record| record.has_silent_clients) {
            cx.base.send(node, HandoffMessage::ProbeRequest(query));
        }
    }
}

/// Sends a record ahead of the flood to the nodes where the paths from the client's sources to `old` and `new` fork.
fn notify_crossovers(cx: &mut DirectoryContext<'_, Router>, mac: Mac, old: NodeId, new: NodeId) {
    let mut sources = cx.clients.get(mac).map(|record| record.sources.clone()).unwrap_or_default();
    if sources.is_empty() {
        // A client that has only just begun to talk has no sources on record yet. Most likely it talks to the Internet.
        sources.extend(cx.router.any_gateway());
    }
    let mut crossovers: Vec<_> =
        sources.into_iter().filter_map(|source| cx.router.crossover(source, old, new)).collect();
    crossovers.sort();
    crossovers.dedup();
    let me = cx.me;
    if old == me || crossovers.contains(&me) {
        cx.divert(mac);
    }
    let Some(stored) = cx.database.get(cx.now, Key::client(mac)) else { return };
    for node in crossovers.into_iter().filter(|node| *node != me) {
        cx.base.send(node, DirectoryMessage::Divert(wire::encode(&stored)));
    }
}
