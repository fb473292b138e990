//! Puts what the protocols know into the form in which the commands show it.

use std::{collections::BTreeMap, net::IpAddr};

use baton_proto::Endpoint;
use baton_schema::{Mac, NodeId, Reason};

use super::{DaemonView, named};
use crate::{
    config::values::{ROUTINGS, name_of},
    operator::report::{Client, Handoff, Id, Link, Member, Neighbour, Node, Redirect, Status, Topology},
    os::host::system::now,
};

/// The most that one answer lists.
const MAX_HANDOFFS: usize = 100;
const MAX_REDIRECTS: usize = 256;

impl DaemonView<'_> {
    pub fn status(&self) -> Status {
        let status = self.node.status();
        let ([gateway, gateway6], [ipv4, ipv6]) = (status.gateway.0, status.addresses.0.map(|it| it.map(IpAddr::from)));
        let [uplink, uplink6] = [0, 1].map(|family| {
            let health = status.uplink.as_ref()?.0[family];
            Some(health.map_or_else(|fault| format!("withdrawn: {fault}"), |()| "working".into()))
        });
        Status {
            name: status.name,
            gateway,
            gateway6,
            nodes: status.nodes,
            clients: status.clients,
            id: Id(status.id),
            version: env!("CARGO_PKG_VERSION").into(),
            routing: name_of(self.config.routing, ROUTINGS).into(),
            ipv4,
            ipv6,
            uplink,
            uplink6,
            interfaces: self.interfaces.clone(),
        }
    }

    /// The nearest first.
    pub fn nodes(&self) -> Vec<Node> {
        let nodes = self.node.nodes().into_iter().map(|node| {
            let ([gateway, gateway6], [ipv4, ipv6]) = (node.gateway.0, node.addresses.0.map(|it| it.map(IpAddr::from)));
            let (name, hops, next_hop, etx) = (node.name, node.hops, node.next_hop, node.etx);
            Node { name, hops, next_hop, gateway, gateway6, etx, id: Id(node.id), ipv4, ipv6 }
        });
        sorted(nodes, |node| format!("{:3} {}", node.hops, node.name))
    }

    pub fn neighbours(&self) -> Vec<Neighbour> {
        let neighbours = self.node.neighbours().into_iter().map(|view| {
            let (interface, address) = match view.endpoint {
                Endpoint::Backbone(port, mac) => (self.host.name_of(port.0), mac.to_string()),
                Endpoint::Wire(address) => (self.config.uplink_interface(), address.to_string()),
            };
            Neighbour {
                name: view.name,
                id: Id(view.id),
                interface: interface.unwrap_or_default().into(),
                address,
                etx: view.etx,
                delivery_in: view.delivery.0,
                delivery_out: view.delivery.1,
                bit_rate_kbps: view.bit_rate_kbps,
                round_trip_ms: view.round_trip.as_micros() as f32 / 1_000.0,
                mtu: view.mtu,
            }
        });
        sorted(neighbours, |link| format!("{} {}", link.name, link.interface))
    }

    pub fn clients(&self) -> Vec<Client> {
        let clients = self.node.clients().into_iter().map(|client| Client {
            mac: client.mac.to_string(),
            ipv4: client.ipv4.map(IpAddr::from),
            ipv6: client.ipv6.into_iter().map(IpAddr::from).collect(),
            served_by: client.served_by,
            serving_set: client.servers.into_iter().map(Id).collect(),
            host_name: client.host_name,
            name: client.name,
            community: client.community,
        });
        clients.collect()
    }

    pub fn drops(&self) -> BTreeMap<String, u64> {
        Reason::ALL.iter().map(|reason| (reason.name().into(), self.counters.dropped(*reason))).collect()
    }

    /// The oldest first.
    pub fn handoffs(&self, client: Option<String>) -> Vec<Handoff> {
        let names: BTreeMap<_, _> = self.node.clients().into_iter().map(|it| (it.mac, it.host_name)).collect();
        let moves = self.node.moves().rev().filter(|it| client.as_ref().is_none_or(|mac| *mac == it.mac.to_string()));
        let rows = moves.take(MAX_HANDOFFS).map(|it| Handoff {
            age_s: (now() - it.at).as_millis() as f32 / 1_000.0,
            mac: it.mac.to_string(),
            host_name: names.get(&it.mac).cloned().flatten(),
            from: it.from.map(|node| self.node.name_of(node)),
            to: self.node.name_of(it.to),
            reason: it.why.to_string(),
        });
        let mut rows: Vec<_> = rows.collect();
        rows.reverse();
        rows
    }

    /// In an order that does not depend on where it is seen from.
    pub fn topology(&self) -> Topology {
        let status = self.node.status();
        let [ipv4, ipv6] = status.addresses.0.map(|it| it.map(IpAddr::from));
        let gateway = status.uplink.is_some_and(|uplink| uplink.0.iter().any(Result::is_ok));
        let me = Member { id: Id(status.id), name: status.name, gateway, ipv4, ipv6 };
        let others = self.nodes().into_iter().map(|Node { id, name, gateway, gateway6, ipv4, ipv6, .. }| Member {
            id,
            name,
            gateway: gateway || gateway6,
            ipv4,
            ipv6,
        });
        let nodes = sorted(others.chain([me]), |node| format!("{} {}", node.name, node.id));
        let places: BTreeMap<_, _> = nodes.iter().enumerate().map(|(place, node)| (node.id.0, place)).collect();
        let links = self.node.links().into_iter().filter_map(|view| {
            let (a, b) = (*places.get(&view.ends[0])?, *places.get(&view.ends[1])?);
            let (a, b, etx) = (a.min(b), a.max(b), view.etx);
            // No radio gets a packet across in less than one transmission.
            Some(((a, b), Link { a: nodes[a].id, b: nodes[b].id, etx, wired: etx < 1.0, shunned: view.shunned }))
        });
        let links = links.collect::<BTreeMap<_, _>>().into_values().collect();
        Topology { seen_from: named(self.node, status.id), nodes, links, clients: self.clients() }
    }

    /// Only a client's home lists them: other gateways may still have redirects that no packet takes.
    pub fn redirects(&self) -> Vec<Redirect> {
        let tables = self.node.tables();
        let mut counts = BTreeMap::<(Mac, NodeId), u32>::new();
        for (flow, owner) in tables.redirects.iter() {
            if let Some(mac) = tables.homes.get(&flow.client).and(tables.addresses.get(&flow.client)) {
                *counts.entry((mac, owner)).or_default() += 1;
            }
        }
        let gateway = Id(self.node.id());
        let row = |((mac, owner), flows): ((Mac, _), _)| Redirect {
            client: mac.to_string(),
            gateway,
            owner: Id(owner),
            flows,
        };
        counts.into_iter().take(MAX_REDIRECTS).map(row).collect()
    }
}

fn sorted<T>(items: impl Iterator<Item = T>, key: impl FnMut(&T) -> String) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort_by_cached_key(key);
    items
}
