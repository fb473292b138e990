//! Writes the protocols' tables and the host's interfaces to the maps, and reads what an earlier run has left there.

use std::{collections::BTreeMap, ops::RangeInclusive};

use baton_model::{Host, MapView, TunnelPath, entries};
use baton_proto::{AdoptedClient, Change, Event, Handoff, Identity, Instant, Missing, Tables};
use baton_schema::{FlowOpened, Ip, Mac, PerFamily, Port, Prefix, Uplink};

use crate::{
    FlowLimits, NodeRef, Sim,
    kernel::{Kernel, time_of},
    machine::{Interface, Machine},
    packet::CONNECTIONLESS_PORTS,
};

/// The default of `uplink.nat_ports`.
const NAT_PORTS: RangeInclusive<u16> = 10_240..=32_767;
/// The provider's router, which is the next hop of all that leaves by an uplink.
const ROUTER_MAC: Mac = Mac([0x02, 0, 0, 0, 0, 1]);

/// What the map entries need to know of a machine.
struct HostView<'a> {
    interfaces: &'a [Interface],
    uplinks: PerFamily<Option<Ip>>,
}

impl<'a> HostView<'a> {
    fn new(interfaces: &'a [Interface], kernel: &Kernel) -> Self {
        let address = |uplink: &Uplink| (uplink.ifindex != 0).then_some(uplink.address);
        Self { interfaces, uplinks: PerFamily::from_fn(|family| address(&kernel.maps.uplinks[family])) }
    }
}

impl Host for HostView<'_> {
    fn interface(&self, ifindex: u32) -> (Mac, Port) {
        let interface = self.interfaces.iter().find(|interface| interface.id.0 == ifindex);
        interface.map(|interface| (interface.port.mac, port_entry(interface.port))).unwrap_or_default()
    }

    fn tunnel_path(&self, peer: Ip) -> Option<TunnelPath> {
        Some(TunnelPath { source: self.uplinks[peer.family()]?, next_hop: Some(ROUTER_MAC) })
    }
}

impl Sim {
    pub(super) fn write(&mut self, node: NodeRef, change: Change) {
        if let Change::Redirect(..) | Change::Home(..) = change {
            self.trace(format_args!("{node:?} writes {change:?}"));
        }
        self.check_change(node, &change);
        self.machines[node].write(change);
    }

    pub(super) fn remove_adopted(&mut self, node: NodeRef) {
        let machine = &self.machines[node];
        let (Some(kernel), Some(controller)) = (&machine.kernel, &machine.controller) else { return };
        self.trace(format_args!("{node:?} has ended its graceful restart"));
        for removal in kernel.unwanted(controller.node.tables()) {
            self.write(node, removal);
        }
        if let Some(kernel) = &mut self.machines[node].kernel {
            kernel.is_adopted = false;
        }
    }
}

impl Machine {
    /// Brings the maps up to date with a change of the host, before the protocols hear of it.
    pub(super) fn follow_host(&mut self, event: &Event<'_>) {
        let Some(kernel) = &mut self.kernel else { return };
        match *event {
            Event::PortUp(id, port) => {
                kernel.maps.ports.insert(id.0, port_entry(port));
            }
            Event::Uplink(family, state) => {
                kernel.maps.uplinks[family] = uplink_entry(state.ok(), self.flow_limits);
                self.rewrite_links();
            }
            _ => {}
        }
    }

    pub(super) fn set_identity(&mut self, identity: Identity) {
        self.identity = identity;
        if let Some(kernel) = &mut self.kernel {
            kernel.maps.settings.node = identity.id;
        }
        self.rewrite_links();
    }

    /// Whether the maps have every entry of the protocols' tables, with its value, and no other.
    pub(crate) fn maps_equal_tables(&self) -> bool {
        let (Some(kernel), Some(controller)) = (&self.kernel, &self.controller) else { return false };
        let (maps, tables, host) = (&kernel.maps, controller.node.tables(), HostView::new(&self.interfaces, kernel));
        let has_link = |(key, entry)| {
            entries::link(maps.settings.node, key, entry, &host, maps.link(key))
                .is_some_and(|it| maps.link(key) == Some(it))
        };
        let has_client =
            |(mac, entry)| maps.client(mac).is_some_and(|it| entries::client(entry, &host, Some(it)) == it);
        is_all_of(maps.links.len(), tables.links.iter(), has_link)
            && is_all_of(maps.routes.len(), tables.routes.iter(), |(to, link)| {
                maps.route(to).is_some_and(|route| route.link == link)
            })
            && is_all_of(maps.clients.len(), tables.clients.iter(), has_client)
            && is_all_of(maps.addresses.len(), tables.addresses.iter(), |(it, mac)| maps.holder(it) == Some(mac))
            && is_all_of(kernel.redirects().count(), tables.redirects.iter(), |(key, owner)| {
                maps.flow(&key).is_some_and(|flow| flow.owner == owner)
            })
            && is_all_of(maps.homes.len(), tables.homes.iter(), |(client, ())| maps.is_home(client))
            && tables.exit.get(&()).is_none_or(|exit| entries::settings(maps.settings, exit) == maps.settings)
    }

    /// Links hold copies of the node's id and of its uplink's address.
    fn rewrite_links(&mut self) {
        let links: Vec<_> = self.controller.iter().flat_map(|it| it.node.tables().links.iter()).collect();
        for (key, entry) in links {
            self.write(Change::Link(key, Some(entry)));
        }
    }

    fn write(&mut self, change: Change) {
        let Some(kernel) = &mut self.kernel else { return };
        let host = HostView::new(&self.interfaces, kernel);
        // Only the flow table has a limit here, and only the daemon has the code that tries a redirect again.
        kernel.maps.write(change, &host).expect("the simulator does not model a write that a full map refuses");
    }
}

impl Kernel {
    /// What a new controller finds in the maps of the last one.
    pub(super) fn adopt(&mut self) -> Vec<Event<'static>> {
        self.is_adopted = true;
        // The flows show all that the journal holds.
        self.maps.journal.clear();
        let adopted = Event::Adopted { clients: self.served_clients(), used: self.entries_in_use() };
        let opened = |key| Event::FlowOpened(FlowOpened { key, remote: self.maps.flows[&key].remote });
        [adopted].into_iter().chain(self.owned_flows().map(opened)).collect()
    }

    fn served_clients(&self) -> Vec<AdoptedClient> {
        let mut clients = BTreeMap::new();
        for (&address, &mac) in &self.maps.addresses {
            if let Some(port) = self.port_of(mac)
                && self.maps.clients[&mac].servers.contains(&self.maps.settings.node)
            {
                let client = clients.entry(mac).or_insert(AdoptedClient { mac, addresses: Vec::new(), port });
                client.addresses.push(address);
                client.addresses.sort_unstable();
            }
        }
        clients.into_values().collect()
    }

    /// When a packet last took each route. The route of a client's node stands for the client's addresses.
    fn entries_in_use(&self) -> Vec<(Missing, Instant)> {
        let maps = &self.maps;
        let routes = maps.routes.keys().map(|node| (Missing::Route(*node), *node));
        let addresses =
            maps.addresses.iter().filter_map(|(it, mac)| Some((Missing::Client(*it), maps.client(*mac)?.servers[0])));
        routes.chain(addresses).filter_map(|(entry, node)| Some((entry, time_of(maps.route(node)?.used)?))).collect()
    }

    /// The removals that leave only what the tables have, each before those of the entries that it points at.
    fn unwanted(&self, tables: &Tables) -> Vec<Change> {
        let maps = &self.maps;
        let homes = maps.homes.iter().filter(|it| tables.homes.get(it).is_none());
        let redirects = self.redirects().filter(|(it, _)| tables.redirects.get(it).is_none());
        let addresses = maps.addresses.keys().filter(|it| tables.addresses.get(it).is_none());
        let clients = maps.clients.keys().filter(|it| tables.clients.get(it).is_none());
        let routes = maps.routes.keys().filter(|it| tables.routes.get(it).is_none());
        let links = maps.links.keys().filter(|it| tables.links.get(it).is_none());
        (homes.map(|client| Change::Home(*client, false)))
            .chain(redirects.map(|(flow, _)| Change::Redirect(flow, None)))
            .chain(addresses.map(|address| Change::Address(*address, None)))
            .chain(clients.map(|mac| Change::Client(*mac, None)))
            .chain(routes.map(|node| Change::Route(*node, None)))
            .chain(links.map(|link| Change::Link(*link, None)))
            .collect()
    }
}

fn uplink_entry(uplink: Option<baton_proto::Uplink>, limits: FlowLimits) -> Uplink {
    Uplink {
        ifindex: uplink.map_or(0, |uplink| uplink.port.0),
        address: uplink.map_or(Ip::NONE, |uplink| uplink.address),
        mtu: uplink.map_or(0, |uplink| uplink.mtu),
        router_mac: ROUTER_MAC,
        on_link: Prefix::EMPTY,
        allowed: std::array::from_fn(|_| Prefix::EMPTY),
        first_port: *NAT_PORTS.start(),
        port_count: NAT_PORTS.len() as u16,
        flows_per_client: limits.flows_per_client,
        connectionless_ports: std::array::from_fn(|place| *CONNECTIONLESS_PORTS.get(place).unwrap_or(&0)),
        ..Uplink::default()
    }
}

/// An access interface's own MAC is the virtual gateway's there.
fn port_entry(port: baton_proto::Port) -> Port {
    let entry = |handoff: Handoff| Port { gateway_mac: port.mac, flags: handoff.policy().port_flags(), community: 0 };
    port.access.map(entry).unwrap_or_default()
}

/// Whether a map of so many entries has exactly the wanted ones.
fn is_all_of<T>(entries: usize, mut wanted: impl ExactSizeIterator<Item = T>, has: impl FnMut(T) -> bool) -> bool {
    entries == wanted.len() && wanted.all(has)
}
