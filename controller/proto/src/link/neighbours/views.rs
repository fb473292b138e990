//! What the other protocols and the operator may ask about the links.

use baton_schema::{
    LinkKey, NodeId,
    overlay::{self, OVERHEAD},
};

use super::Neighbours;
use crate::{NeighbourView, context::Context, link::state::Link, wire::Adjacency};

impl Neighbours {
    /// The best link to each neighbour, in the order of their ids. Of more than `limit`, the cheapest.
    pub fn adjacencies(&self, limit: usize) -> Vec<(Adjacency, LinkKey)> {
        let usable = |link: &Link| Some((Adjacency { peer: link.peer, cost: link.cost? }, link.key));
        let mut all: Vec<_> = self.links.values().filter_map(usable).collect();
        all.sort_by_key(|(adjacency, _)| (adjacency.peer, adjacency.cost));
        all.dedup_by_key(|(adjacency, _)| adjacency.peer);
        all.sort_by_key(|(adjacency, _)| adjacency.cost);
        all.truncate(limit);
        all.sort_by_key(|(adjacency, _)| adjacency.peer);
        all
    }

    /// The largest client packet that every backbone, link and uplink of this node takes.
    pub fn client_mtu(&self, cx: &Context) -> u16 {
        let ports = cx.ports.values().filter(|port| port.backbone.is_some()).map(|port| (port.mtu, OVERHEAD));
        let links = self.links.values().filter(|link| link.is_up());
        let links = links.map(|link| (link.entry().mtu, overlay::overhead(link.endpoint.outer_family())));
        let inner = ports.chain(links).map(|(mtu, overhead)| mtu.saturating_sub(overhead as u16));
        let uplinks = self.tunnels.uplinks.0.iter().flatten().map(|uplink| uplink.mtu);
        inner.chain(uplinks).min().unwrap_or(u16::MAX)
    }

    /// Whether there is a working link to `peer`, and the peer has every record that this node has.
    pub fn is_synchronized_with(&self, peer: NodeId) -> bool {
        self.links.values().any(|link| link.peer == peer && link.can_flood() && link.flooding.is_idle())
    }

    pub fn name_of(&self, peer: NodeId) -> Option<String> {
        self.links.values().find(|link| link.peer == peer).map(|link| link.session.name.to_string())
    }

    /// The links that are up.
    pub fn views(&self) -> Vec<NeighbourView> {
        let view = |link: &Link| NeighbourView {
            id: link.peer,
            link: link.key,
            name: link.session.name.to_string(),
            medium: link.medium,
            delivery: (f32::from(link.quality.inbound()) / 255.0, f32::from(link.quality.outbound) / 255.0),
            bit_rate_kbps: link.quality.bit_rate_kbps.map(|kbps| kbps as u32),
            endpoint: link.endpoint,
            etx: link.quality.etx(),
            round_trip: link.liveness.round_trip(),
            mtu: link.entry().mtu,
        };
        self.links.values().filter(|link| link.is_up()).map(view).collect()
    }
}
