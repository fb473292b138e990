//! Moves clients' records between the client store and a database of versioned records, and tells what a change means
//! for packets in flight.

use std::time::Duration;

use baton_schema::{Ip, Mac, NodeId, limits::SERVING_SET};

use crate::{
    api::time::seconds,
    context::Context,
    fabric::{context::DirectoryContext, store::ClientStore, topology::Topology},
    link::Database,
    wire::{self, ClientRecord, Key},
};

/// How far a change moves a record's version on. Of two changes that are made at once, the longer step wins.
const EDIT_STEP: u64 = 1;

/// The newer association beats whatever the old node wrote in the same moment.
const TAKEOVER_STEP: u64 = 16;

/// Under geographic routing, a new base beats all the moves that the DHT never heard of.
pub(in crate::fabric) const NEW_BASE_STEP: u64 = 1 << 20;

/// Longer than the news of a roam takes to reach any source.
const DIVERSION_TIME: Duration = seconds(2);

/// The step for a change that this node has made. `known` is the serving set before it.
pub(in crate::fabric) fn version_step(me: NodeId, record: &ClientRecord, known: [NodeId; SERVING_SET]) -> u64 {
    if record.leader() == Some(me) && known[0] != me { TAKEOVER_STEP } else { EDIT_STEP }
}

/// Gives the client store a database's record of a client, or tells it that there is none.
pub(in crate::fabric) fn load(cx: &mut Context, clients: &mut dyn ClientStore, database: &Database, mac: Mac) {
    let Some(stored) = database.get(cx.now, Key::client(mac)) else { return clients.learn(cx, mac, None) };
    let record = cx.read_record(stored);
    learn(cx, clients, mac, record, stored.lifetime_s);
}

/// Gives the client store a new version of a record. If that could not be read, the client is still there, so its
/// previous record stays for as long as the new one lives.
pub(in crate::fabric) fn learn(
    cx: &mut Context,
    clients: &mut dyn ClientStore,
    mac: Mac,
    record: Option<ClientRecord>,
    lifetime_s: u32,
) {
    if let Some(record) = record.or_else(|| clients.get(mac).cloned()) {
        let expires = cx.now + seconds(lifetime_s.into());
        clients.learn(cx, mac, Some((record, expires)));
    }
}

/// Writes a record that was changed here to a database, as its next version.
pub(in crate::fabric) fn save(
    cx: &mut Context,
    clients: &dyn ClientStore,
    database: &mut Database,
    mac: Mac,
    known: [NodeId; SERVING_SET],
) {
    if let Some((record, expires)) = clients.get(mac).zip(clients.expires(mac)) {
        let (step, lifetime) = (version_step(cx.me, record, known), expires - cx.now);
        database.write(cx, Key::client(mac), step, lifetime, &wire::encode(record));
    }
}

impl<R: Topology> DirectoryContext<'_, R> {
    /// Whether a reachable node serves the client at this address.
    pub fn can_deliver(&self, address: Ip) -> bool {
        let leader = self.clients.holder(address).and_then(|mac| self.clients.leader(mac));
        leader.is_some_and(|leader| self.router.reaches(leader))
    }

    /// The old leader and the node that has just joined the serving set, if packets must be sent after the client.
    pub fn roam(&self, mac: Mac, known: [NodeId; SERVING_SET]) -> Option<(NodeId, NodeId)> {
        let record = self.clients.get(mac).filter(|_| self.clients.breaks_before_make(mac) && !known[0].is_none())?;
        Some((known[0], record.members().find(|node| !known.contains(node))?))
    }

    /// Diverts a client's packets to its new serving set until their sources know of it.
    pub fn divert(&mut self, mac: Mac) {
        self.clients.divert(self.base, mac, DIVERSION_TIME);
    }
}
