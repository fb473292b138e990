//! When an owner counts as gone, and how its clients' TCP connections learn of it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use baton_schema::{Family, FlowKey, NodeId, protocol};

use super::OwnershipContext;
use crate::{Action, Instant, Notice, api::time::millis, context::Context, wire::Health};

/// When a connection is poked, from its owner's end. The first wait lets every gateway reach the same conclusion, and
/// the others make up for losses and for the limit that TCP puts on its answers.
const POKES: [Duration; 3] = [millis(200), millis(1000), millis(3000)];

/// Pokes go out in bursts of this many, this far apart.
const BURST: usize = 64;
const BURST_REST: Duration = millis(10);
const MAX_WAITING: usize = 131_072;

#[derive(Debug, Default)]
pub(super) struct Funerals {
    /// The gateways that have worked and are not gone, each with the end of its grace if it is failing now.
    owners: BTreeMap<(NodeId, Family), Option<Instant>>,
    /// One queue for each of `POKES`.
    waiting: [VecDeque<(Instant, FlowKey)>; POKES.len()],
    rest_until: Instant,
}

impl Funerals {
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

    pub fn pop_gone(&mut self, cx: &mut OwnershipContext<'_>) -> Option<(NodeId, Family)> {
        let ((gone, family), _) =
            self.owners.extract_if(.., |_, grace| grace.is_some_and(|end| end <= cx.now)).next()?;
        cx.base.notify(Notice::OwnerGone { owner: cx.topology.name_of(gone), family });
        Some((gone, family))
    }

    pub fn announce(&mut self, now: Instant, flows: impl IntoIterator<Item = FlowKey>) {
        let room = MAX_WAITING.saturating_sub(self.waiting.iter().map(VecDeque::len).sum());
        let connections = flows.into_iter().filter(|flow| flow.protocol == protocol::TCP).take(room);
        self.waiting[0].extend(connections.map(|flow| (now + POKES[0], flow)));
    }

    pub fn poke(&mut self, cx: &mut Context) {
        if cx.now < self.rest_until {
            return;
        }
        for stage in 0..POKES.len() {
            for _ in 0..BURST {
                let Some((_, flow)) = self.waiting[stage].pop_front_if(|(due, _)| *due <= cx.now) else { break };
                cx.act(Action::Poke(flow));
                self.rest_until = cx.now + BURST_REST;
                if let Some(next) = self.waiting.get_mut(stage + 1) {
                    next.push_back((cx.now + (POKES[stage + 1] - POKES[stage]), flow));
                }
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        let pokes = self.waiting.iter().filter_map(|queue| Some(queue.front()?.0.max(self.rest_until)));
        self.owners.values().flatten().copied().chain(pokes).fold(Instant::NEVER, Instant::min)
    }
}
