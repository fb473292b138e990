//! The choice among the gateways that a router has found, and the entry of the exit table that states it.

use std::{ops::RangeInclusive, time::Duration};

use baton_schema::{Family, NodeId, PerFamily};

use super::context::RouterContext;
use crate::{
    Exit, Instant, Notice,
    api::time::seconds,
    wire::{GatewayRecord, Health, NodeRecord},
};

/// In bytes. Clients are on Ethernet or Wi-Fi, and IPv4 hosts need not cope with less than the lower bound.
pub(super) const CLIENT_MTU: RangeInclusive<u16> = 576..=1500;

/// Clients keep their default route through an outage this short.
const TOLERATED_OUTAGE: Duration = seconds(5);

/// The most gateways that one gateway opens tunnels to. It reaches the rest through two tunnels.
const MAX_TUNNELS: usize = 48;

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
    /// Chooses the nearest gateways and the clients' MTU. `nodes` are the reachable nodes that bear on those, this one
    /// among them, each with the weight of the path to it.
    ///
    /// With `reports_misses`, the dataplane hands a packet for an unknown destination to the controller.
    pub(super) fn choose(
        &mut self,
        cx: &mut RouterContext<'_>,
        nodes: &[(u64, NodeId, &NodeRecord)],
        reports_misses: bool,
    ) {
        let mut gateways: Vec<_> = nodes.iter().filter(|(.., record)| record.gateway.is_some()).collect();
        gateways.sort_by_key(|(weight, node, _)| (*weight, *node));
        self.gateways =
            gateways.iter().filter_map(|(_, node, record)| Some((*node, record.gateway.clone()?))).collect();
        for family in Family::ALL {
            let nearest = self.usable(family).next();
            if std::mem::replace(&mut self.nearest[family], nearest) != nearest {
                self.lost[family] = nearest.is_none().then_some(cx.now);
                let chosen = gateways.iter().find(|(_, node, _)| Some(*node) == nearest);
                cx.base.notify(Notice::Gateway { family, nearest: chosen.map(|(.., record)| record.name.to_string()) });
            }
        }
        // The adopted maps know better than a restarting node that has heard from half of the mesh.
        if !cx.restarting {
            let mtu = nodes.iter().map(|(.., record)| record.mtu).fold(*CLIENT_MTU.end(), u16::min);
            let mtu = mtu.max(*CLIENT_MTU.start());
            self.entry = Some(Exit { nearest_gateway: self.nearest, mtu, diverting: false, reports_misses });
        }
        open_tunnels(cx, self.gateways.iter().cloned());
    }

    /// The exit table's entry, as far as routing decides it.
    pub fn entry(&self) -> Option<Exit> {
        self.entry
    }

    /// Whether a node is among the reachable gateways.
    pub(super) fn has(&self, node: NodeId) -> bool {
        self.gateways.iter().any(|(gateway, _)| *gateway == node)
    }

    /// The gateways of the best health that there is, the nearest first.
    pub(super) fn usable(&self, family: Family) -> impl Iterator<Item = NodeId> {
        let healths = self.gateways.iter().map(move |(node, gateway)| (*node, gateway.health[family]));
        let best = healths.clone().map(|(_, health)| health).min().filter(|best| *best != Health::Down);
        healths.filter(move |(_, health)| Some(*health) == best).map(|(node, _)| node)
    }

    pub(super) fn offers(&self, family: Family, now: Instant) -> bool {
        self.nearest[family].is_some() || self.lost[family].is_some_and(|at| now - at < TOLERATED_OUTAGE)
    }
}

/// Tells the link layer which gateways to send hellos to across the uplink.
pub(super) fn open_tunnels(cx: &mut RouterContext<'_>, gateways: impl Iterator<Item = (NodeId, GatewayRecord)>) {
    let me = cx.me;
    let others = gateways.filter(|(node, _)| *node != me);
    let mut endpoints: Vec<_> = others.map(|(node, gateway)| (node, gateway.tunnel_endpoints)).collect();
    // Both ends of a pair rank each other alike by XOR distance, and it does not change once they are linked.
    endpoints.sort_by_key(|(node, _)| node.0 ^ me.0);
    endpoints.truncate(MAX_TUNNELS);
    cx.neighbours.set_gateways(endpoints);
}
