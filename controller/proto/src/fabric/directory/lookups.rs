//! Questions about clients: those that this node has put to the mesh, and those that others have put to it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_schema::{Ip, Mac, NodeId, Reason};

use crate::{Instant, api::time::seconds, fabric::DirectoryContext, wire::Query};

/// For this long after a question, a node that comes to have the answer still sends it. So for as long, silence means
/// that there is no such client.
pub(crate) const ANSWER_LASTS: Duration = seconds(3);

/// Open questions about clients that have spoken here, and about those that packets wait for. Each may cost a flood,
/// so made-up MACs or a scan of the prefix can start no more than these.
const MAX_CHECKS: usize = 16;
const MAX_LOCATIONS: usize = 32;

const MAX_INTERESTS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Clue {
    Mac(Mac),
    Address(Ip),
}

impl Clue {
    pub fn all_in(query: Query) -> impl Iterator<Item = Self> {
        query.mac.map(Self::Mac).into_iter().chain(query.address.map(Self::Address))
    }

    /// The client of the directory that it leads to.
    pub fn client(self, cx: &DirectoryContext<'_>) -> Option<Mac> {
        match self {
            Self::Mac(mac) => cx.directory.get(mac).map(|_| mac),
            Self::Address(address) => cx.tables.addresses.get(&address),
        }
    }
}

#[derive(Default)]
pub(crate) struct Inquiries {
    open: BTreeSet<Query>,
    /// What nobody answered for, and when.
    unclaimed: BTreeMap<Clue, Instant>,
}

impl Inquiries {
    pub fn is_informed(&mut self, cx: &mut DirectoryContext<'_>, query: Query) -> bool {
        let is_unknown =
            |clue: Clue| clue.client(cx).is_none() && !cx.within(ANSWER_LASTS, self.unclaimed.get(&clue).copied());
        let mac = query.mac.filter(|mac| is_unknown(Clue::Mac(*mac)));
        let lacking = Query { mac, address: query.address.filter(|it| is_unknown(Clue::Address(*it))), probe: false };
        let is_asked = |clue| self.checks().flat_map(Clue::all_in).any(|it| it == clue);
        if !Clue::all_in(lacking).all(is_asked) && self.checks().count() < MAX_CHECKS {
            self.begin(cx, lacking);
        }
        lacking == Query::default()
    }

    /// Looks for a node that serves the client at an address.
    pub fn locate(&mut self, cx: &mut DirectoryContext<'_>, address: Ip) {
        if cx.can_deliver(address) || self.open.iter().any(|it| it.probe && it.address == Some(address)) {
            return;
        }
        if self.open.len() - self.checks().count() >= MAX_LOCATIONS {
            return cx.routing.base.count_drop(Reason::RateLimited);
        }
        self.begin(cx, Query { mac: Clue::Address(address).client(cx), address: Some(address), probe: true });
    }

    /// Ends the searches that the directory now answers: the first reply wins.
    pub fn review(&mut self, cx: &mut DirectoryContext<'_>) {
        let is_answered = |query: &Query| match query.address.filter(|_| query.probe) {
            Some(address) => cx.can_deliver(address),
            None => Clue::all_in(*query).all(|clue| clue.client(cx).is_some()),
        };
        for query in self.open.extract_if(.., is_answered).collect::<Vec<_>>() {
            cx.router.end_search(query);
        }
    }

    pub fn give_up(&mut self, now: Instant, query: Query) {
        if self.open.remove(&query) && !query.probe {
            self.unclaimed.extend(Clue::all_in(query).map(|clue| (clue, now)));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.unclaimed.retain(|_, at| now - *at < ANSWER_LASTS);
    }

    fn checks(&self) -> impl Iterator<Item = Query> {
        self.open.iter().copied().filter(|query| !query.probe)
    }

    fn begin(&mut self, cx: &mut DirectoryContext<'_>, query: Query) {
        self.open.insert(query);
        cx.router.search(&mut cx.routing, query);
    }
}

/// Which nodes want to hear of a client, and until when.
#[derive(Default)]
pub(crate) struct Interests(BTreeMap<(Clue, NodeId), Instant>);

impl Interests {
    pub fn note(&mut self, now: Instant, clue: Clue, node: NodeId, lasts: Duration) {
        if self.0.len() < MAX_INTERESTS {
            let until = self.0.entry((clue, node)).or_default();
            *until = (now + lasts).max(*until);
        }
    }

    pub fn nodes(&self, now: Instant, clue: Clue) -> impl Iterator<Item = NodeId> {
        let all = self.0.range((clue, NodeId::NONE)..=(clue, NodeId(u32::MAX)));
        all.filter(move |(_, until)| now < **until).map(|((_, node), _)| *node)
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, until| now < *until);
    }
}
