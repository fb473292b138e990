//! Decides when a failed gateway has been gone for so long that its flows are lost.

use std::collections::BTreeMap;

use baton_schema::{Family, NodeId};

use super::context::OwnershipContext;
use crate::{Instant, Notice, wire::Health};

#[derive(Debug, Default)]
pub(super) struct OwnerFailures {
    /// The gateways that have worked and have not expired, each with the end of its grace period if it is failing now.
    owners: BTreeMap<(NodeId, Family), Option<Instant>>,
}

impl OwnerFailures {
    /// This gateway has adopted flows, so it is an owner even if its uplink has not worked in this run.
    pub fn note_own_flows(&mut self, me: NodeId, family: Family) {
        self.owners.entry((me, family)).or_default();
    }

    /// A failed uplink ends its flows only if another gateway works: otherwise they have nothing to lose by waiting.
    pub fn on_routes(&mut self, cx: &OwnershipContext<'_>) {
        for grace in self.owners.values_mut() {
            grace.get_or_insert(cx.now + cx.config.owner_timeout);
        }
        for family in Family::ALL {
            let healths = || cx.topology.gateways().iter().map(|(node, gateway)| (*node, gateway.health[family]));
            let any_works = healths().any(|(_, health)| health == Health::Working);
            for (node, health) in healths() {
                if health == Health::Working
                    || !any_works && (health == Health::Doubtful || self.owners.contains_key(&(node, family)))
                {
                    self.owners.insert((node, family), None);
                }
            }
        }
    }

    /// Whether a gateway is failing that may yet come back with its flows.
    pub fn is_waiting(&self, family: Family) -> bool {
        self.owners.iter().any(|(owner, grace)| owner.1 == family && grace.is_some())
    }

    pub fn pop_expired(&mut self, cx: &mut OwnershipContext<'_>) -> Option<(NodeId, Family)> {
        let ((gone, family), _) =
            self.owners.extract_if(.., |_, grace| grace.is_some_and(|end| end <= cx.now)).next()?;
        cx.base.notify(Notice::OwnerGone { owner: cx.topology.name_of(gone), family });
        Some((gone, family))
    }

    pub fn deadline(&self) -> Instant {
        self.owners.values().flatten().copied().min().unwrap_or(Instant::NEVER)
    }
}
