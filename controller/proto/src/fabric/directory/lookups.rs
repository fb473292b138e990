//! This node's open lookups of clients, and its cache of those that found nothing.
//!
//! There are two kinds. A *check* asks whether a MAC or an address is known anywhere, before this node acts on it.
//! A *location lookup* seeks the node that serves the address of a held packet, and has other nodes probe for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_schema::{Ip, Mac, Reason};

use crate::{
    Instant,
    api::time::seconds,
    context::Context,
    fabric::{context::DirectoryContext, store::ClientStore, topology::Topology},
    wire::Query,
};

/// A node that comes to have the answer within this time of a query still sends it. So for just as long, silence means
/// that there is no such client.
pub(in crate::fabric) const ANSWER_WINDOW: Duration = seconds(3);

/// Open lookups of each kind. Each may cost a flood, so made-up MACs or a scan of the prefix must not start many.
const MAX_CHECKS: usize = 16;
const MAX_LOCATION_LOOKUPS: usize = 32;

/// A router that can ask the mesh about a client.
pub(in crate::fabric) trait ClientSearch: Topology {
    /// Asks until [`Self::end_search`] is called or the router gives up, which it reports as an event.
    fn begin_search(&mut self, cx: &mut Context, query: Query);

    fn end_search(&mut self, query: Query);
}

/// One of the things by which a query names a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fabric) enum LookupKey {
    Mac(Mac),
    Address(Ip),
}

impl LookupKey {
    pub fn all_in(query: Query) -> impl Iterator<Item = Self> {
        query.mac.map(Self::Mac).into_iter().chain(query.address.map(Self::Address))
    }

    /// The client that it names, if this node has its record.
    pub fn resolve(self, clients: &dyn ClientStore) -> Option<Mac> {
        match self {
            Self::Mac(mac) => clients.get(mac).map(|_| mac),
            Self::Address(address) => clients.holder(address),
        }
    }
}

#[derive(Default)]
pub(in crate::fabric) struct Lookups {
    open: BTreeSet<Query>,
    /// The keys of the checks that nobody answered, and when those ended.
    negative_cache: BTreeMap<LookupKey, Instant>,
}

impl Lookups {
    /// Whether each key of a query is either known or known to be unused. Starts a check for the others.
    pub fn is_informed(&mut self, cx: &mut DirectoryContext<'_, impl ClientSearch>, query: Query) -> bool {
        let is_unknown = |key: LookupKey| {
            key.resolve(cx.clients).is_none() && !cx.within(ANSWER_WINDOW, self.negative_cache.get(&key).copied())
        };
        let unknown = Query {
            mac: query.mac.filter(|mac| is_unknown(LookupKey::Mac(*mac))),
            address: query.address.filter(|address| is_unknown(LookupKey::Address(*address))),
            probe: false,
        };
        let is_being_checked = |key| self.checks().flat_map(LookupKey::all_in).any(|open| open == key);
        if !LookupKey::all_in(unknown).all(is_being_checked) && self.checks().count() < MAX_CHECKS {
            self.begin(cx, unknown);
        }
        unknown == Query::default()
    }

    /// Looks for a node that serves the client at an address.
    pub fn locate(&mut self, cx: &mut DirectoryContext<'_, impl ClientSearch>, address: Ip) {
        if cx.can_deliver(address) || self.open.iter().any(|open| open.probe && open.address == Some(address)) {
            return;
        }
        if self.open.len() - self.checks().count() >= MAX_LOCATION_LOOKUPS {
            return cx.base.count_drop(Reason::RateLimited);
        }
        self.begin(cx, Query { mac: cx.clients.holder(address), address: Some(address), probe: true });
    }

    /// Ends the lookups that the local records now answer. The first reply wins.
    pub fn end_answered(&mut self, cx: &mut DirectoryContext<'_, impl ClientSearch>) {
        let is_answered = |query: &Query| match query.address.filter(|_| query.probe) {
            Some(address) => cx.can_deliver(address),
            None => LookupKey::all_in(*query).all(|key| key.resolve(cx.clients).is_some()),
        };
        for query in self.open.extract_if(.., is_answered).collect::<Vec<_>>() {
            cx.router.end_search(query);
        }
    }

    /// The router has given a search up.
    pub fn on_unanswered(&mut self, now: Instant, query: Query) {
        if self.open.remove(&query) && !query.probe {
            self.negative_cache.extend(LookupKey::all_in(query).map(|key| (key, now)));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.negative_cache.retain(|_, at| now - *at < ANSWER_WINDOW);
    }

    fn checks(&self) -> impl Iterator<Item = Query> {
        self.open.iter().copied().filter(|query| !query.probe)
    }

    fn begin(&mut self, cx: &mut DirectoryContext<'_, impl ClientSearch>, query: Query) {
        self.open.insert(query);
        cx.router.begin_search(cx.base, query);
    }
}
