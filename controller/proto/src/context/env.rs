//! What every protocol may read, and the permits that it takes to change any of it.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{FlowKey, Ip, LinkKey, Mac, NodeId};

use super::Context;
use crate::{Bss, ClientEntry, Config, Exit, Instant, LinkEntry, Port, PortId, Table, Tables};

/// The facts about this node. A protocol gets no mutable reference to them.
pub(crate) struct Env {
    pub now: Instant,
    pub started: Instant,
    pub me: NodeId,
    pub config: Config,
    pub gateway_mac: Mac,
    pub ports: BTreeMap<PortId, Port>,
    pub access_points: BTreeMap<PortId, Bss>,
    /// The node has been told to stop.
    pub leaving: bool,
    /// The node is in a graceful restart: the maps that it adopted know more than it does.
    pub restarting: bool,
    pub tables: Tables,
}

impl Env {
    pub(super) fn new(now: Instant, me: NodeId, config: Config) -> Self {
        Self {
            now,
            started: now,
            me,
            gateway_mac: config.keys.gateway_mac(),
            config,
            ports: BTreeMap::new(),
            access_points: BTreeMap::new(),
            leaving: false,
            restarting: false,
            tables: Tables::default(),
        }
    }

    /// Whether a stamp lies within the last `span`.
    pub fn within(&self, span: Duration, stamp: Option<Instant>) -> bool {
        stamp.is_some_and(|at| self.now - at < span)
    }
}

/// The permit to change one part of the [`Env`]. Each is made once and cannot be copied, so the compiler sees to it
/// that a table has one writer.
#[derive(Debug)]
pub(crate) struct Writer<T>(fn(&mut Env) -> &mut T);

pub(crate) type TableWriter<K, V> = Writer<Table<K, V>>;

impl<T> Writer<T> {
    pub fn get<'a>(&self, cx: &'a mut Context) -> &'a mut T {
        self.0(&mut cx.env)
    }
}

/// All the permits of one node, which hands each to its owner.
pub(crate) struct Writers {
    /// The node keeps this one, for what events tell it and to drain the tables' changes.
    pub env: Writer<Env>,
    pub links: TableWriter<LinkKey, LinkEntry>,
    pub routes: TableWriter<NodeId, LinkKey>,
    pub clients: TableWriter<Mac, ClientEntry>,
    pub addresses: TableWriter<Ip, Mac>,
    pub redirects: TableWriter<FlowKey, NodeId>,
    pub homes: TableWriter<Ip, ()>,
    pub exit: TableWriter<(), Exit>,
}

impl Writers {
    pub(super) fn new() -> Self {
        Self {
            env: Writer(|env| env),
            links: Writer(|env| &mut env.tables.links),
            routes: Writer(|env| &mut env.tables.routes),
            clients: Writer(|env| &mut env.tables.clients),
            addresses: Writer(|env| &mut env.tables.addresses),
            redirects: Writer(|env| &mut env.tables.redirects),
            homes: Writer(|env| &mut env.tables.homes),
            exit: Writer(|env| &mut env.tables.exit),
        }
    }
}
