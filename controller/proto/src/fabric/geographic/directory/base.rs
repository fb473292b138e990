//! A client's *base*: the node that the DHT names for it, and that its correspondents and gateways send to.

use baton_schema::{NodeId, PerFamily};
use serde::{Deserialize, Serialize};

use crate::{
    fabric::{context::DirectoryContext, geographic::router::Router, topology::Topology},
    wire::ClientRecord,
};

/// Under geographic routing, this goes in front of a client's record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Base {
    pub node: NodeId,
    /// The base before this one, which the author has told.
    pub previous: NodeId,
    /// The version of the record with which the node became the base.
    pub version: u64,
    /// The nearest gateways of the client's node.
    pub gateways: PerFamily<Option<NodeId>>,
    /// That version was written in mid-handoff, so the correspondents send to a serving set of several nodes.
    pub is_shared: bool,
}

impl Base {
    /// Whether this node, which serves the client, must become its base. It must if it is on the border of the base's
    /// neighbourhood or beyond, if it uses other gateways, or if the handoff that the DHT knows of has ended.
    pub fn must_move(self, cx: &DirectoryContext<'_, Router>, record: &ClientRecord) -> bool {
        self.is_shared && record.members().count() == 1
            || cx.router.hops_to(self.node).is_none_or(|hops| hops >= cx.config.geography.neighbourhood)
            || !cx.router.can_send_to(self.node)
            || self.gateways != cx.router.nearest_gateways()
    }

    /// The nodes that act on a record with this base: its serving set, the base, and the gateways.
    pub fn dependents(self, record: &ClientRecord) -> impl Iterator<Item = NodeId> + use<> {
        record.members().chain([self.node]).chain(self.gateways.0.into_iter().flatten())
    }
}

#[test]
fn a_base_keeps_its_shape() {
    crate::wire::shapes::assert_kept::<Base>("Base", 1);
}
