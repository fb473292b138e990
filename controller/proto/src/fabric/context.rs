//! The parts of a node that a fabric works with, and the share of them that each of its halves gets.

use std::ops::Deref;

use baton_schema::{LinkKey, NodeId};

use super::store::ClientStore;
use crate::{
    Notice,
    context::{Context, TableWriter},
    link::{Database, Neighbours},
    wire::NodeRecord,
};

pub(crate) struct FabricContext<'a> {
    pub base: &'a mut Context,
    pub neighbours: &'a mut Neighbours,
    /// The records that are flooded.
    pub database: &'a mut Database,
    pub routes: &'a TableWriter<NodeId, LinkKey>,
    pub clients: &'a mut dyn ClientStore,
}

/// A router's share. It cannot see clients' records.
pub(super) struct RouterContext<'a> {
    pub base: &'a mut Context,
    pub neighbours: &'a mut Neighbours,
    pub database: &'a mut Database,
    pub routes: &'a TableWriter<NodeId, LinkKey>,
}

/// A directory backend's share, with the router `R` of its own mode. It cannot write routes.
pub(super) struct DirectoryContext<'a, R> {
    pub base: &'a mut Context,
    pub neighbours: &'a mut Neighbours,
    pub database: &'a mut Database,
    pub clients: &'a mut dyn ClientStore,
    pub router: &'a mut R,
}

impl FabricContext<'_> {
    pub(super) fn for_router(&mut self) -> RouterContext<'_> {
        RouterContext { base: self.base, neighbours: self.neighbours, database: self.database, routes: self.routes }
    }

    pub(super) fn for_directory<'a, R>(&'a mut self, router: &'a mut R) -> DirectoryContext<'a, R> {
        let Self { base, neighbours, database, clients, .. } = self;
        DirectoryContext { base, neighbours, database, clients: &mut **clients, router }
    }
}

impl RouterContext<'_> {
    /// Warns if another node gives its clients other prefixes than this one does.
    pub fn check_prefixes(&mut self, own: Option<&NodeRecord>, theirs: &NodeRecord) {
        if own.is_some_and(|own| own.prefixes != theirs.prefixes) {
            self.base.warn(Notice::OtherPrefix { node: theirs.name.to_string() });
        }
    }
}

impl Deref for FabricContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

impl Deref for RouterContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

impl<R> Deref for DirectoryContext<'_, R> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}
