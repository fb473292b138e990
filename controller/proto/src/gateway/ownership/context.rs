//! The parts of a node that ownership works with.

use baton_schema::{Ip, NodeId};

use crate::{clients::directory::Directory, context::Context, fabric::Topology};

pub(crate) struct OwnershipContext<'a> {
    pub base: &'a mut Context,
    pub directory: &'a Directory,
    pub topology: &'a dyn Topology,
}

impl std::ops::Deref for OwnershipContext<'_> {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.base
    }
}

impl OwnershipContext<'_> {
    /// The gateway that a client's packets go to first.
    pub(super) fn gateway_of(&self, client: Ip) -> Option<NodeId> {
        self.topology.gateway_of(self.leader_of(client)?, client.family())
    }

    pub(super) fn leader_of(&self, client: Ip) -> Option<NodeId> {
        self.directory.leader(self.directory.holder(client)?)
    }

    pub(super) fn other_gateways(&self) -> impl Iterator<Item = NodeId> {
        let others = self.topology.gateways().iter().map(|(node, _)| *node);
        others.filter(|node| *node != self.me && self.topology.can_send_to(*node))
    }
}
