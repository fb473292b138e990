//! A model of the eBPF programs. It knows only what the stream of [`Change`]s has written, as they do.
//!
//! This file has the maps; the stages are beside it.

mod access;
mod gateway;
mod hold;
mod relay;

use baton_proto::{AdoptedClient, Change, ClientEntry, Event, Exit, Instant, LinkEntry, Missing, Table, Tables};
use baton_schema::{Family, FlowKey, Ip, LinkKey, Mac, NodeId};
use hold::Held;
use rustc_hash::FxHashMap;

use crate::{NodeRef, Sim};

#[derive(Default)]
pub(crate) struct Maps {
    pub links: FxHashMap<LinkKey, LinkEntry>,
    pub routes: FxHashMap<NodeId, LinkKey>,
    pub clients: FxHashMap<Mac, ClientEntry>,
    pub addresses: FxHashMap<Ip, Mac>,
    pub redirects: FxHashMap<FlowKey, NodeId>,
    pub homes: FxHashMap<Ip, ()>,
    pub exit: Option<Exit>,
    pub nat: gateway::Nat,
    /// Whether entries of an earlier run may still be there.
    pub adopted: bool,
    link_stamps: FxHashMap<LinkKey, Stamps>,
    client_stamps: FxHashMap<Mac, Stamps>,
    route_stamps: FxHashMap<NodeId, Instant>,
    /// These belong to the controller, and die with it.
    held: Vec<(Instant, Held)>,
}

#[derive(Clone, Copy, Default)]
struct Stamps {
    heard: Option<Instant>,
    sent: Option<Instant>,
}

impl Maps {
    pub fn nearest_gateway(&self, family: Family) -> Option<NodeId> {
        self.exit?.nearest_gateway[family]
    }

    pub fn client_at(&self, address: Ip) -> Option<(Mac, ClientEntry)> {
        let mac = self.addresses.get(&address)?;
        Some((*mac, *self.clients.get(mac)?))
    }

    /// By the machine's own clock.
    pub fn last_heard(&self, mac: Mac) -> Option<Instant> {
        self.client_stamps.get(&mac)?.heard
    }

    pub fn route_activity(&self, node: NodeId) -> Event<'static> {
        Event::RouteActivity { node, used: self.route_stamps.get(&node).copied() }
    }

    pub fn link_activity(&self, link: LinkKey) -> Event<'static> {
        let Stamps { heard, sent } = self.link_stamps.get(&link).copied().unwrap_or_default();
        Event::LinkActivity { link, sent, heard }
    }

    pub fn client_activity(&self, mac: Mac) -> Event<'static> {
        let Stamps { heard, sent } = self.client_stamps.get(&mac).copied().unwrap_or_default();
        Event::ClientActivity { mac, heard, delivered: sent }
    }

    /// What a new controller finds in the maps of the last one.
    pub fn adopt(&mut self) -> Vec<Event<'static>> {
        self.adopted = true;
        self.held.clear();
        let addresses_of = |mac: Mac| self.addresses.iter().filter(|it| *it.1 == mac).map(|it| *it.0).collect();
        let here = |(&mac, entry): (&Mac, &ClientEntry)| {
            entry.port.map(|port| AdoptedClient { mac, addresses: addresses_of(mac), port })
        };
        let routes = self.routes.keys().map(|node| (Missing::Route(*node), *node));
        let addresses =
            self.addresses.keys().filter_map(|it| Some((Missing::Client(*it), self.client_at(*it)?.1.servers[0])));
        let used = routes.chain(addresses).filter_map(|(entry, node)| Some((entry, *self.route_stamps.get(&node)?)));
        let adopted = Event::Adopted { clients: self.clients.iter().filter_map(here).collect(), used: used.collect() };
        [adopted].into_iter().chain(self.nat.adopt().map(Event::FlowOpened)).collect()
    }

    pub fn equal(&self, tables: &Tables) -> bool {
        same(&self.links, &tables.links)
            && same(&self.routes, &tables.routes)
            && same(&self.clients, &tables.clients)
            && same(&self.addresses, &tables.addresses)
            && same(&self.redirects, &tables.redirects)
            && same(&self.homes, &tables.homes)
            && self.exit == tables.exit.get(&())
    }

    /// The removals that leave only what the tables have.
    fn leftovers(&self, tables: &Tables) -> Vec<Change> {
        let homes = missing(&self.homes, &tables.homes).map(|client| Change::Home(client, false));
        homes
            .chain(missing(&self.redirects, &tables.redirects).map(|flow| Change::Redirect(flow, None)))
            .chain(missing(&self.addresses, &tables.addresses).map(|address| Change::Address(address, None)))
            .chain(missing(&self.clients, &tables.clients).map(|mac| Change::Client(mac, None)))
            .chain(missing(&self.routes, &tables.routes).map(|node| Change::Route(node, None)))
            .chain(missing(&self.links, &tables.links).map(|link| Change::Link(link, None)))
            .collect()
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Link(key, entry) => {
                put(&mut self.links, key, entry);
                self.link_stamps.retain(|link, _| self.links.contains_key(link));
            }
            Change::Route(node, link) => {
                put(&mut self.routes, node, link);
                self.route_stamps.remove(&node);
            }
            Change::Client(mac, entry) => {
                put(&mut self.clients, mac, entry);
                if entry.is_none() {
                    self.client_stamps.remove(&mac);
                }
            }
            Change::Address(address, mac) => put(&mut self.addresses, address, mac),
            // In the kernel, owned flows and redirects share one map, and a claim stands.
            Change::Redirect(flow, _) if self.nat.flows.contains_key(&flow) => {}
            Change::Redirect(flow, owner) => put(&mut self.redirects, flow, owner),
            Change::Home(client, at_home) => put(&mut self.homes, client, at_home.then_some(())),
            Change::Exit(exit) => self.exit = Some(exit),
        }
    }
}

impl Sim {
    pub(crate) fn write(&mut self, node: NodeRef, change: Change) {
        if let Change::Redirect(..) | Change::Home(..) = change {
            self.trace(format_args!("{node:?} writes {change:?}"));
        }
        self.check_change(node, &change);
        if let Some(maps) = &mut self.machines[node].maps {
            maps.apply(change);
        }
    }

    pub(crate) fn remove_adopted(&mut self, node: NodeRef) {
        let machine = &self.machines[node];
        let (Some(maps), Some(controller)) = (&machine.maps, &machine.controller) else { return };
        self.trace(format_args!("{node:?} has relearned"));
        for removal in maps.leftovers(controller.node.tables()) {
            self.write(node, removal);
        }
        self.machines[node].maps.iter_mut().for_each(|maps| maps.adopted = false);
    }
}

trait Key: Copy + Ord + std::hash::Hash {}
impl<K: Copy + Ord + std::hash::Hash> Key for K {}

fn put<K: Key, V>(map: &mut FxHashMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

fn same<K: Key, V: Copy + PartialEq>(map: &FxHashMap<K, V>, table: &Table<K, V>) -> bool {
    map.len() == table.iter().len() && table.iter().all(|(key, value)| map.get(&key) == Some(&value))
}

fn missing<K: Key, V: Copy + PartialEq>(map: &FxHashMap<K, V>, table: &Table<K, V>) -> impl Iterator<Item = K> {
    map.keys().copied().filter(|key| table.get(key).is_none())
}
