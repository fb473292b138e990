//! A node's answers to its operator.

use baton_schema::{Family, NodeId, PerFamily};

use super::Node;
use crate::{
    ClientView, LinkView, Move, NeighbourView, NodeView, Status,
    fabric::Path,
    wire::{Cost, Health, Name},
};

impl Node {
    pub fn status(&self) -> Status {
        Status {
            name: self.name_of(self.cx.me),
            id: self.cx.me,
            gateway: PerFamily(self.fabric.nearest_gateways().0.map(|gateway| Some(self.name_of(gateway?)))),
            addresses: self.host.addresses(),
            nodes: self.fabric.paths().len() + 1,
            clients: self.handoffs.served().filter(|mac| self.directory.addresses(*mac).next().is_some()).count(),
            uplink: self.uplinks.verdicts(),
        }
    }

    /// A node's name, or its id if that is all that is known.
    pub fn name_of(&self, node: NodeId) -> String {
        match self.fabric.record(node) {
            _ if node == self.cx.me => Name::from(self.cx.config.name.clone()).to_string(),
            Some(record) => record.name.to_string(),
            None => self.neighbours.name_of(node).unwrap_or_else(|| node.to_string()),
        }
    }

    /// Whether [`Self::nodes`] lists the whole mesh without an [`Event::Observe`](crate::Event::Observe).
    pub fn knows_every_node(&self) -> bool {
        self.fabric.properties().knows_all_nodes
    }

    pub fn nodes(&self) -> Vec<NodeView> {
        let view = |(id, path): (NodeId, Path)| {
            let health =
                self.fabric.record(id).and_then(|record| record.gateway.as_ref()).map(|gateway| gateway.health);
            let address = |family| self.directory.addresses(id.mac()).find(|address| address.family() == family);
            NodeView {
                name: self.name_of(id),
                id,
                hops: path.hops,
                next_hop: self.name_of(path.via),
                etx: Cost::transmissions(path.weight),
                gateway: PerFamily::from_fn(|family| health.is_some_and(|it| it[family] == Health::Working)),
                addresses: PerFamily::from_fn(address),
            }
        };
        let mut views: Vec<NodeView> = self.fabric.paths().into_iter().map(view).collect();
        views.sort_by(|a, b| (a.hops, &a.name).cmp(&(b.hops, &b.name)));
        views
    }

    /// This node's coordinates, under geographic routing.
    pub fn place(&self) -> Option<crate::Point> {
        self.fabric.coordinates()
    }

    /// How many things the node remembers about other nodes and about clients.
    pub fn entries(&self) -> usize {
        self.fabric.entries() + self.directory.iter().len()
    }

    pub fn links(&self) -> Vec<LinkView> {
        self.fabric.links()
    }

    /// The latest handoffs in the mesh, the oldest first.
    pub fn moves(&self) -> impl DoubleEndedIterator<Item = Move> {
        self.directory.moves()
    }

    pub fn neighbours(&self) -> Vec<NeighbourView> {
        self.neighbours.views()
    }

    pub fn clients(&self) -> Vec<ClientView> {
        let views = self.directory.iter().filter(|(_, record)| !record.is_node).filter_map(|(mac, record)| {
            let servers: Vec<NodeId> = record.active_members().filter(|node| self.fabric.reaches(*node)).collect();
            self.directory.addresses(mac).next().filter(|_| !servers.is_empty())?;
            Some(ClientView {
                mac,
                ipv4: self.directory.ipv4(mac),
                ipv6: self.directory.addresses(mac).filter(|address| address.family() == Family::V6).collect(),
                host_name: record.host_name.as_ref().map(Name::to_string),
                name: self.names.describe(&self.directory, record, mac).map(|named| named.label),
                community: record.community.as_ref().map(ToString::to_string),
                served_by: servers.iter().map(|node| self.name_of(*node)).collect(),
                servers,
            })
        });
        let mut views: Vec<ClientView> = views.collect();
        views.sort_by_key(|view| (view.ipv4, view.mac));
        views
    }
}
