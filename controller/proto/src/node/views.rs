//! A node's answers to its operator.

use baton_schema::NodeId;

use super::Node;
use crate::{ClientView, NeighbourView, NodeView, Status, wire::Name};

impl Node {
    pub fn status(&self) -> Status {
        Status {
            name: self.name_of(self.cx.me),
            id: self.cx.me,
            gateway: self.topology.nearest_gateway().map(|gateway| self.name_of(gateway)),
            nodes: self.topology.reachable_count(),
            clients: self.handoffs.served().filter(|mac| self.directory.address(*mac).is_some()).count(),
            uplink: self.uplink.as_ref().map(|monitor| monitor.verdict()),
        }
    }

    /// A node's name, or its id if that is all that is known.
    pub fn name_of(&self, node: NodeId) -> String {
        if node == self.cx.me {
            Name::from(self.cx.config.name.clone()).to_string()
        } else {
            self.topology.name_of(node)
        }
    }

    pub fn nodes(&self) -> Vec<NodeView> {
        self.topology.views()
    }

    pub fn neighbours(&self) -> Vec<NeighbourView> {
        self.neighbours.views()
    }

    pub fn clients(&self) -> Vec<ClientView> {
        let views = self.directory.iter().filter_map(|(mac, record)| {
            let servers = record.active_members().filter(|node| self.topology.reaches(*node));
            let served_by: Vec<String> = servers.map(|node| self.name_of(node)).collect();
            let address = self.directory.address(mac).filter(|_| !served_by.is_empty())?;
            Some(ClientView { mac, address, host_name: record.host_name.as_ref().map(Name::to_string), served_by })
        });
        let mut views: Vec<ClientView> = views.collect();
        views.sort_by_key(|view| view.address);
        views
    }
}
