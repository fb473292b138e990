//! How clients' records get to the nodes that need them.

pub(super) mod lookups;
pub(super) mod outbox;

use baton_schema::{Ip, Mac, NodeId, limits::SERVING_SET};

use crate::{
    Instant,
    api::time::seconds,
    clients::directory::Directory,
    context::Context,
    fabric::{self, News, Router},
    link::Database,
    wire::{self, DirectoryMessage, Group, Key, Query},
};

/// Taking a client over moves its record's version on by this much, and any other change by one. So the newer
/// association wins over whatever the old node wrote in the same moment.
const TAKEOVER_STEP: u64 = 16;

/// The parts of a node that a courier works with.
pub(crate) struct DirectoryContext<'a> {
    pub routing: fabric::RoutingContext<'a>,
    pub router: &'a mut dyn Router,
    pub directory: &'a mut Directory,
}

impl std::ops::Deref for DirectoryContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.routing.base
    }
}

/// A mode of the directory. It sends out the records that were changed here, and brings in those that others changed.
pub(crate) trait Courier {
    /// `known` is the serving set that the other nodes still know.
    fn publish(&mut self, cx: &mut DirectoryContext<'_>, mac: Mac, known: [NodeId; SERVING_SET]);

    fn on_unicast(&mut self, cx: &mut DirectoryContext<'_>, from: NodeId, message: DirectoryMessage);

    /// A packet waits for the client that has this address.
    fn on_miss(&mut self, cx: &mut DirectoryContext<'_>, address: Ip);

    fn on_timer(&mut self, cx: &mut DirectoryContext<'_>);

    fn deadline(&self) -> Instant;

    fn on_news(&mut self, _cx: &mut DirectoryContext<'_>, _news: News) {}

    /// Whether the directory can be trusted on this, be it only that there is no such client. If not, it finds out.
    fn is_informed(&mut self, _cx: &mut DirectoryContext<'_>, _query: Query) -> bool {
        true
    }

    fn has_every_record(&self, _me: NodeId) -> bool {
        true
    }

    /// Brings in the records of a group, and keeps them for a few seconds.
    fn seek(&mut self, _cx: &mut DirectoryContext<'_>, _group: Group) {}

    /// Whether a restarted node has been sent the records that name it.
    fn has_relearned(&self) -> bool {
        true
    }
}

impl Directory {
    /// Takes a client's record from a database, or its absence.
    pub fn load(&mut self, cx: &mut Context, database: &Database, mac: Mac) {
        let stored = database.get(cx.now, Key::client(mac));
        let record = stored.and_then(|it| Some((wire::decode(it.body)?, cx.now + seconds(it.lifetime_s.into()))));
        self.learn(cx, mac, record);
    }

    /// Writes a record that was changed here to a database.
    pub(super) fn store(&self, cx: &Context, database: &mut Database, mac: Mac, known: [NodeId; SERVING_SET]) {
        let Some(listing) = self.entry(mac) else { return };
        let took_over = listing.record.leader() == Some(cx.me) && known[0] != cx.me;
        let (step, body) = (if took_over { TAKEOVER_STEP } else { 1 }, wire::encode(&listing.record));
        database.write(cx.now, Key::client(mac), step, cx.me, listing.expires - cx.now, &body);
    }
}

impl DirectoryContext<'_> {
    /// Whether a node that can be reached serves the client at this address.
    pub(super) fn can_deliver(&self, address: Ip) -> bool {
        let leader = self.tables.addresses.get(&address).and_then(|mac| self.directory.leader(mac));
        leader.is_some_and(|leader| self.router.reaches(leader))
    }

    /// The old leader and the node that has just joined the serving set, if packets must be sent after the client. A
    /// steered client needs none of that: its old node delivers until every source knows.
    pub(super) fn roam(&self, mac: Mac, known: [NodeId; SERVING_SET]) -> Option<(NodeId, NodeId)> {
        let record = self.directory.get(mac).filter(|record| !record.steered && !known[0].is_none())?;
        Some((known[0], record.members().find(|node| !known.contains(node))?))
    }

    pub(super) fn divert(&mut self, mac: Mac) {
        self.directory.divert(self.routing.base, mac, seconds(2));
    }
}
