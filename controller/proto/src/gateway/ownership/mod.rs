//! Which gateway owns each flow, after Amir, Danilov, Musăloiu-Elefteri and Rivera, "An Inter-domain Routing
//! Protocol for Multi-homed Wireless Mesh Networks".
//!
//! The paper asks about each packet that it does not know, and lets UDP out while it waits. Here a gateway asks once
//! about the whole client, as soon as the client comes its way. Knowing all of the client's flows, it is the client's
//! *home*: the one gateway whose kernel may take an unknown UDP packet for a new flow. Being asked ends that right.

mod backup;
mod challenges;
mod context;
mod owned_flows;
mod owner_failures;
mod round;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use backup::Backup;
use baton_schema::{Family, FlowKey, Ip, Mac, NodeId, protocol};
use challenges::Challenges;
pub(crate) use context::OwnershipContext;
use owned_flows::OwnedFlows;
use owner_failures::OwnerFailures;
use round::Round;

use crate::{
    Action, Instant,
    api::time::{millis, seconds},
    context::{Context, TableWriter, Timers},
    wire::{BackupMessage, FlowPage, OwnershipMessage},
};

/// A home asks again this often while it redirects, to drop the redirects of flows that have ended.
const REFRESH: Duration = seconds(60);

/// And this soon after a round that was incomplete, met a double claim, or was overruled.
const RETRY: Duration = seconds(1);

/// A former home keeps its redirects this long, for the packets that are still on their way to it.
const LINGER: Duration = seconds(2);

/// Rounds that run at once unless a packet waits, and how long the next one is put off.
const MAX_ROUNDS: usize = 64;
const ROUND_DELAY: Duration = millis(50);

/// Held TCP connections of one client that a round can reset.
const MAX_UNKNOWN: usize = 256;

/// The latest claims that are remembered as such.
const MAX_FRESH: usize = 256;

pub(crate) struct Ownership {
    redirects: TableWriter<FlowKey, NodeId>,
    homes: TableWriter<Ip, ()>,
    owned: OwnedFlows,
    homed: BTreeMap<Ip, HomedClient>,
    timers: Timers<Ip>,
    rounds: usize,
    /// The gateways that every home has asked.
    known_gateways: Vec<NodeId>,
    /// Queries to answer once the kernel's latest claims are in `owned`.
    queries: Vec<(NodeId, Ip, u32, Option<FlowKey>)>,
    /// Flows to redirect to their home once the kernel has let go of them.
    yielded: Vec<(FlowKey, NodeId)>,
    /// The latest TCP connections that the kernel has claimed, and when.
    fresh: VecDeque<(FlowKey, Instant)>,
    backup: Backup,
    failures: OwnerFailures,
    challenges: Challenges,
}

/// A client whose packets come to this gateway.
#[derive(Default)]
struct HomedClient {
    redirects: BTreeMap<FlowKey, NodeId>,
    round: Option<Round>,
    /// What the kernel did not know, since the present round began or the last one ended.
    unknown: Vec<FlowKey>,
    /// What it knew may be out of date.
    stale: bool,
    /// No gateway has asked since this one became the home, so none knows what it has claimed.
    unasked: bool,
    /// The last round met a double claim.
    contested: bool,
}

impl Ownership {
    pub fn new(redirects: TableWriter<FlowKey, NodeId>, homes: TableWriter<Ip, ()>) -> Self {
        Self {
            redirects,
            homes,
            owned: OwnedFlows::default(),
            homed: BTreeMap::new(),
            timers: Timers::default(),
            rounds: 0,
            known_gateways: Vec::new(),
            queries: Vec::new(),
            yielded: Vec::new(),
            fresh: VecDeque::new(),
            backup: Backup::default(),
            failures: OwnerFailures::default(),
            challenges: Challenges::default(),
        }
    }

    pub fn flow_count(&self, client: Ip) -> usize {
        self.owned.count(client)
    }

    pub fn on_opened(&mut self, cx: &mut Context, flow: FlowKey) {
        // The kernel claimed it before the redirect came, and the far end has seen that. A round tells the other owner.
        if self.redirects.get(cx).set(flow, None)
            && let Some(state) = self.homed.get_mut(&flow.client)
        {
            state.redirects.remove(&flow);
            state.stale = true;
            self.timers.hasten(flow.client, cx.now + RETRY);
        }
        if cx.restarting {
            self.failures.note_own_flows(cx.me, flow.client.family());
        } else if flow.protocol == protocol::TCP {
            self.fresh.truncate(MAX_FRESH - 1);
            self.fresh.push_front((flow, cx.now));
        }
        if self.owned.insert(flow) {
            self.backup.record(flow, true);
        }
    }

    pub fn on_closed(&mut self, flow: FlowKey) {
        if self.owned.remove(flow) {
            self.backup.record(flow, false);
        }
    }

    pub fn on_unknown(&mut self, cx: &mut OwnershipContext<'_>, flow: FlowKey) {
        // A packet that was held just before the last round ended needs no other.
        let is_home = cx.tables.homes.get(&flow.client).is_some();
        if cx.tables.redirects.get(&flow).is_some() || is_home && flow.protocol != protocol::TCP {
            return cx.base.act(Action::Release(flow.client));
        }
        // The packet has outrun the news that a partition is over. A round now would miss the gateways beyond it.
        if cx.leader_of(flow.client).is_some_and(|leader| !cx.topology.can_send_to(leader)) {
            return;
        }
        let state = self.homed.entry(flow.client).or_default();
        if state.unknown.len() < MAX_UNKNOWN && !state.unknown.contains(&flow) {
            state.unknown.push(flow);
        }
        self.timers.hasten(flow.client, cx.now);
    }

    /// A client's record has changed.
    pub fn on_client(&mut self, cx: &mut OwnershipContext<'_>, mac: Mac) {
        let directory = cx.directory;
        directory.addresses(mac).for_each(|client| self.on_address(cx, client));
    }

    /// Each of a client's addresses has a home of its own, since each family has its own nearest gateway.
    fn on_address(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        match cx.gateway_of(client) {
            Some(gateway) if gateway == cx.me => {
                self.owned.mark_told(client, gateway);
                if cx.tables.homes.get(&client).is_none() {
                    self.homed.entry(client).or_default();
                    self.timers.hasten(client, cx.now);
                }
            }
            Some(gateway) if self.owned.mark_told(client, gateway) => {
                cx.base.send(gateway, OwnershipMessage::Handover(self.owned.page(client, None)));
            }
            // Cut off from the client, this gateway will not be asked, and what it knows goes out of date unseen.
            None if self.homed.contains_key(&client) => self.timers.hasten(client, cx.now + LINGER),
            _ => {}
        }
    }

    pub fn on_routes(&mut self, cx: &mut OwnershipContext<'_>) {
        let gateways: Vec<NodeId> = cx.other_gateways().collect();
        if gateways.iter().any(|gateway| !self.known_gateways.contains(gateway)) {
            // It may have claimed flows, or been a home, while it was out of reach.
            for (client, state) in &mut self.homed {
                state.stale = true;
                self.timers.hasten(*client, cx.now + ROUND_DELAY);
            }
        }
        self.known_gateways = gateways;
        self.failures.on_routes(cx);
        self.backup.on_routes(cx, &self.owned);
        let directory = cx.directory;
        directory.iter().for_each(|(mac, _)| self.on_client(cx, mac));
    }

    /// The uplink's address has changed, which ends every flow that used the old one.
    pub fn on_new_address(&mut self, cx: &mut Context, family: Family) {
        self.give_up_flows(cx, family);
    }

    pub fn on_unicast(&mut self, cx: &mut OwnershipContext<'_>, from: NodeId, message: OwnershipMessage) {
        match message {
            OwnershipMessage::Query { client, round, after } => self.on_ask(cx, from, client, round, after),
            OwnershipMessage::Busy { client, round } => {
                let running = self.homed.get_mut(&client).and_then(|state| state.round.as_mut());
                running.into_iter().for_each(|running| running.on_busy(cx.base, round));
            }
            OwnershipMessage::Reply { round, page } => {
                let client = page.client;
                if let Some(running) = self.homed.get_mut(&client).and_then(|state| state.round.as_mut()) {
                    running.on_page(cx.base, from, round, page);
                    self.advance(cx, client);
                }
            }
            OwnershipMessage::Handover(FlowPage { client, flows, .. })
                if cx.tables.addresses.get(&client).is_some() =>
            {
                let state = self.homed.entry(client).or_default();
                state.stale = true;
                // A home has asked already, and its answers are newer.
                let is_home = cx.tables.homes.get(&client).is_some();
                let is_new = |flow: &FlowKey| flow.client == client && !is_home && !self.owned.contains(*flow);
                for flow in flows.into_iter().filter(is_new) {
                    let owner = *state.redirects.entry(flow).or_insert(from);
                    self.redirects.get(cx.base).set(flow, Some(owner));
                }
                self.timers.hasten(client, cx.now + LINGER);
            }
            OwnershipMessage::Handover(_) => {}
            OwnershipMessage::Release(flows) => {
                flows.into_iter().for_each(|flow| self.yield_to(cx.base, from, flow));
                cx.base.act(Action::SyncFlows);
            }
        }
    }

    pub fn on_backup(&mut self, cx: &mut OwnershipContext<'_>, from: NodeId, message: BackupMessage) {
        self.backup.on_unicast(cx.base, from, message);
    }

    pub fn on_synced(&mut self, cx: &mut Context) {
        for (flow, home) in self.yielded.drain(..).filter(|(flow, _)| !self.owned.contains(*flow)) {
            let state = self.homed.entry(flow.client).or_default();
            state.redirects.insert(flow, home);
            state.stale = true;
            self.redirects.get(cx).set(flow, Some(home));
            self.timers.hasten(flow.client, cx.now + LINGER);
        }
        for (asker, client, round, after) in self.queries.drain(..) {
            cx.send(asker, OwnershipMessage::Reply { round, page: self.owned.page(client, after) });
        }
    }

    pub fn on_timer(&mut self, cx: &mut OwnershipContext<'_>) {
        while let Some((gone, family)) = self.failures.pop_expired(cx) {
            self.on_owner_expired(cx.base, gone, family);
        }
        while let Some(client) = self.timers.pop_due(cx.now) {
            self.advance(cx, client);
        }
        self.challenges.on_timer(cx.base);
        self.backup.on_timer(cx.base);
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.failures.deadline()).min(self.challenges.deadline()).min(self.backup.deadline())
    }

    /// Of two gateways that ask at once, the lower id goes first, as in Ricart and Agrawala's mutual exclusion.
    fn on_ask(&mut self, cx: &mut OwnershipContext<'_>, asker: NodeId, client: Ip, round: u32, after: Option<FlowKey>) {
        let base = &mut *cx.base;
        if let Some(state) = self.homed.get_mut(&client) {
            if state.round.is_some() && base.me < asker {
                return base.send(asker, OwnershipMessage::Busy { client, round });
            }
            let is_displaced = std::mem::take(&mut state.unasked) || state.round.is_some();
            if let Some(overruled) = state.round.take() {
                self.rounds -= 1;
                state.unknown.extend(overruled.unknown);
                state.unknown.truncate(MAX_UNKNOWN);
            }
            // Further queries must not keep a former home's redirects alive: they go stale.
            if is_displaced {
                self.timers.cancel(client);
            }
            self.timers.hasten(client, base.now + if state.unknown.is_empty() { LINGER } else { ROUND_DELAY });
        }
        // The right goes before the list is made, or a flow claimed in between would be on no list.
        self.homes.get(base).purge(client);
        if self.queries.is_empty() {
            base.act(Action::SyncFlows);
        }
        self.queries.push((asker, client, round, after));
    }

    /// Starts, continues or finishes a client's round, or forgets a client that has moved on.
    fn advance(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        let Some(state) = self.homed.get_mut(&client) else { return };
        let (now, is_waiting) = (cx.now, !state.unknown.is_empty());
        if state.round.is_none() {
            let is_home = cx.tables.homes.get(&client).is_some();
            // A client that speaks in short bursts has no node by the round that would settle a double claim.
            let must_confirm = state.contested && cx.leader_of(client).is_none();
            if !is_waiting && !must_confirm && cx.gateway_of(client) != Some(cx.me) {
                self.homes.get(cx.base).set(client, None);
                for flow in std::mem::take(&mut state.redirects).into_keys() {
                    self.redirects.get(cx.base).set(flow, None);
                }
                // Gateways that have only just met may both be the home. The true one is told until it asks.
                if let Some(home) = cx.gateway_of(client).filter(|_| state.unasked && self.owned.count(client) > 0) {
                    cx.base.send(home, OwnershipMessage::Handover(self.owned.page(client, None)));
                    return self.timers.set(client, now + RETRY);
                }
                self.homed.remove(&client);
                return;
            }
            if !is_waiting && is_home && !state.stale && state.redirects.is_empty() {
                return self.timers.set(client, now + REFRESH);
            }
            if !is_waiting && self.rounds >= MAX_ROUNDS {
                return self.timers.set(client, now + ROUND_DELAY);
            }
            cx.base.act(Action::SyncFlows);
            state.round = Some(Round::new(cx, client, std::mem::take(&mut state.unknown)));
            (state.stale, self.rounds) = (false, self.rounds + 1);
        }
        match state.round.as_mut().and_then(|round| round.poll(cx)) {
            Some(due) => self.timers.set(client, due),
            None => self.finish(cx, client),
        }
    }

    fn finish(&mut self, cx: &mut OwnershipContext<'_>, client: Ip) {
        // Cut off from the client, this gateway will not be asked, so it must soon give up what this round grants.
        let interval = if cx.gateway_of(client) == Some(cx.me) { REFRESH } else { LINGER };
        let base = &mut *cx.base;
        let Some(state) = self.homed.get_mut(&client) else { return };
        let Some(round) = state.round.take() else { return };
        self.rounds -= 1;
        let outcome = round.resolve(base.me, &state.redirects, |flow| self.owned.contains(flow));
        // A redirected packet that is still on its way makes the old owner claim the flow again, after its answer.
        state.stale |= state.redirects.keys().any(|flow| !outcome.redirects.contains_key(flow));
        state.redirects.keys().for_each(|flow| _ = self.redirects.get(base).set(*flow, None));
        state.redirects = outcome.redirects;
        state.redirects.iter().for_each(|(flow, owner)| _ = self.redirects.get(base).set(*flow, Some(*owner)));
        self.homes.get(base).set(client, Some(()));

        // Only when every gateway has said no is a connection known to have no owner.
        let is_orphan = |flow: &FlowKey| !state.redirects.contains_key(flow) && !self.owned.contains(*flow);
        if outcome.complete && !self.failures.is_waiting(client.family()) {
            let orphans = outcome.unknown.into_iter().filter(|flow| flow.protocol == protocol::TCP).filter(is_orphan);
            orphans.for_each(|flow| base.act(Action::Reset(flow)));
        }
        base.act(Action::Release(client));
        state.unknown.clear();
        state.stale |= !outcome.complete || !outcome.losers.is_empty();
        self.timers.set(client, base.now + if state.stale { RETRY } else { interval });
        state.unasked = true;
        // Just after a partition, this gateway may not know yet that the client has left. By the next round it does.
        // A SYN that has only just come shows that the client is here.
        let is_confirmed = std::mem::replace(&mut state.contested, !outcome.losers.is_empty());
        let is_fresh = |flow: &FlowKey| self.fresh.iter().any(|(it, at)| it == flow && base.now - *at < RETRY);
        let mut losers = outcome.losers;
        losers.values_mut().for_each(|flows| flows.retain(|flow| is_confirmed || is_fresh(flow)));
        for (loser, flows) in losers {
            flows
                .chunks(FlowPage::MAX_FLOWS)
                .for_each(|flows| base.send(loser, OwnershipMessage::Release(flows.to_vec())));
        }
    }

    /// An owner is gone for good: its UDP flows may be claimed again, and its TCP connections are reset.
    fn on_owner_expired(&mut self, cx: &mut Context, gone: NodeId, family: Family) {
        if gone == cx.me {
            return self.give_up_flows(cx, family);
        }
        let mut flows = self.backup.take_connections_of(gone, family);
        for (client, state) in self.homed.iter_mut().filter(|(client, _)| client.family() == family) {
            for (flow, _) in state.redirects.extract_if(.., |_, owner| *owner == gone) {
                // This node may only have missed the owner's recovery. Asking again finds a flow that both then have.
                state.stale = true;
                self.timers.hasten(*client, cx.now + LINGER);
                self.redirects.get(cx).set(flow, None);
                flows.insert(flow);
            }
        }
        self.challenges.schedule(cx.now, flows);
    }

    fn give_up_flows(&mut self, cx: &mut Context, family: Family) {
        let flows: Vec<FlowKey> = self.owned.iter().filter(|flow| flow.client.family() == family).collect();
        flows.iter().for_each(|flow| self.disown(cx, *flow));
        self.challenges.schedule(cx.now, flows);
    }

    /// Other gateways may still redirect the flow here, and must not make this one claim it anew.
    fn yield_to(&mut self, cx: &mut Context, home: NodeId, flow: FlowKey) {
        if self.owned.contains(flow) {
            self.disown(cx, flow);
            self.yielded.push((flow, home));
        }
    }

    fn disown(&mut self, cx: &mut Context, flow: FlowKey) {
        if self.owned.contains(flow) {
            cx.act(Action::Disown(flow));
            self.on_closed(flow);
        }
    }
}
