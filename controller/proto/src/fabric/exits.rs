//! The choice among the gateways that routing has found, and the table entry that states it.

use std::{ops::RangeInclusive, time::Duration};

use baton_schema::{Family, NodeId, PerFamily};

use super::RoutingContext;
use crate::{
    Exit, Instant, Notice,
    api::time::seconds,
    wire::{GatewayRecord, Health, NodeRecord},
};

/// Clients are on Ethernet or Wi-Fi, and IPv4 hosts need not cope with less than the lower bound.
pub(super) const CLIENT_MTU: RangeInclusive<u16> = 576..=1500;

/// Clients keep their default route through an outage this short.
const OUTAGE: Duration = seconds(5);

/// Gateways that one links up with across its uplink. The rest are two wires away.
const MAX_WIRES: usize = 48;

#[derive(Default)]
pub(crate) struct Exits {
    /// The nearest first.
    pub(super) gateways: Vec<(NodeId, GatewayRecord)>,
    pub(super) nearest: PerFamily<Option<NodeId>>,
    /// When the last gateway of each family was lost.
    lost: PerFamily<Option<Instant>>,
    entry: Option<Exit>,
}

impl Exits {
    /// Takes the reachable nodes that matter, this one among them, each with the weight of the path to it.
    pub(super) fn choose(
        &mut self,
        cx: &mut RoutingContext<'_>,
        nodes: &[(u64, NodeId, &NodeRecord)],
        reports_misses: bool,
    ) {
        let base = &mut *cx.base;
        let mut gateways: Vec<_> = nodes.iter().filter(|(.., record)| record.gateway.is_some()).collect();
        gateways.sort_by_key(|(weight, node, _)| (*weight, *node));
        self.gateways = gateways.iter().filter_map(|(_, node, record)| Some((*node, record.gateway?))).collect();
        for family in Family::ALL {
            let nearest = self.usable(family).next();
            if std::mem::replace(&mut self.nearest[family], nearest) != nearest {
                self.lost[family] = nearest.is_none().then_some(base.now);
                let chosen = gateways.iter().find(|(_, node, _)| Some(*node) == nearest);
                base.notify(Notice::Gateway { family, nearest: chosen.map(|(.., record)| record.name.to_string()) });
            }
        }
        // The adopted maps know better than a node that has heard half of the mesh.
        if !base.restarting {
            let mtu = nodes.iter().map(|(.., record)| record.mtu).fold(*CLIENT_MTU.end(), u16::min);
            let mtu = mtu.max(*CLIENT_MTU.start());
            self.entry = Some(Exit { nearest_gateway: self.nearest, mtu, diverting: false, reports_misses });
        }
        link_up_with(cx, self.gateways.iter().copied());
    }

    /// The exit table's entry, as far as routing decides it.
    pub fn entry(&self) -> Option<Exit> {
        self.entry
    }

    /// The gateways of the best health that there is, the nearest first.
    pub(super) fn usable(&self, family: Family) -> impl Iterator<Item = NodeId> {
        let healths = self.gateways.iter().map(move |(node, gateway)| (*node, gateway.health[family]));
        let best = healths.clone().map(|(_, health)| health).min().filter(|best| *best != Health::Down);
        healths.filter(move |(_, health)| Some(*health) == best).map(|(node, _)| node)
    }

    pub(super) fn offers(&self, family: Family, now: Instant) -> bool {
        self.nearest[family].is_some() || self.lost[family].is_some_and(|at| now - at < OUTAGE)
    }
}

/// Has a gateway greet the others across its uplink.
pub(super) fn link_up_with(cx: &mut RoutingContext<'_>, gateways: impl Iterator<Item = (NodeId, GatewayRecord)>) {
    let me = cx.me;
    let mut wires: Vec<_> =
        gateways.filter(|(node, _)| *node != me).map(|(node, it)| (node, it.tunnel_endpoints)).collect();
    // Both ends of a pair rank each other alike by this distance, and it does not change once they are linked.
    wires.sort_by_key(|(node, _)| node.0 ^ me.0);
    wires.truncate(MAX_WIRES);
    cx.neighbours.set_gateways(wires);
}
