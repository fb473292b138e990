//! Which gateway owns each flow, after Amir, Danilov, Musăloiu-Elefteri and Rivera, "An Inter-domain Routing
//! Protocol for Multi-homed Wireless Mesh Networks".
//!
//! The paper asks about each packet that it does not know, and lets UDP out while it waits. Here a gateway asks once
//! about the whole client, as soon as the client comes its way. Knowing all of the client's flows, it is the client's
//! *home*: the one gateway whose kernel may take an unknown UDP packet for a new flow. Being asked ends that right.

mod backup;
mod challenges;
mod context;
mod home;
mod owned_flows;
mod owner;
mod owner_failures;
mod round;

use std::collections::{BTreeMap, VecDeque};

use backup::Backup;
use baton_schema::{Family, FlowKey, Ip, Mac, NodeId};
use challenges::Challenges;
pub(crate) use context::OwnershipContext;
use home::{HomedClient, LINGER, ROUND_DELAY};
use owned_flows::OwnedFlows;
use owner::Query;
use owner_failures::OwnerFailures;

use crate::{
    Instant,
    context::{Context, TableWriter, Timers},
    wire::{BackupMessage, OwnershipMessage},
};

pub(crate) struct Ownership {
    redirects: TableWriter<FlowKey, NodeId>,
    homes: TableWriter<Ip, ()>,
    owned: OwnedFlows,
    homed: BTreeMap<Ip, HomedClient>,
    timers: Timers<Ip>,
    /// The number of rounds that are running.
    rounds: usize,
    /// The gateways that every home has asked.
    known_gateways: Vec<NodeId>,
    /// Queries to answer once the kernel's latest claims are in `owned`.
    queries: Vec<Query>,
    /// Flows to redirect to their home once the kernel has let go of them.
    released: Vec<(FlowKey, NodeId)>,
    /// The latest TCP connections that the kernel has claimed, and when.
    recent_claims: VecDeque<(FlowKey, Instant)>,
    backup: Backup,
    failures: OwnerFailures,
    challenges: Challenges,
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
            released: Vec::new(),
            recent_claims: VecDeque::new(),
            backup: Backup::default(),
            failures: OwnerFailures::default(),
            challenges: Challenges::default(),
        }
    }

    pub fn flow_count(&self, client: Ip) -> usize {
        self.owned.count(client)
    }

    /// A client's record has changed.
    pub fn on_client(&mut self, cx: &mut OwnershipContext<'_>, mac: Mac) {
        let directory = cx.directory;
        for client in directory.addresses(mac) {
            self.on_address(cx, client);
        }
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
        for (mac, _) in directory.iter() {
            self.on_client(cx, mac);
        }
    }

    /// The uplink's address has changed, which ends every flow that used the old one.
    pub fn on_new_address(&mut self, cx: &mut Context, family: Family) {
        self.give_up_flows(cx, family);
    }

    pub fn on_unicast(&mut self, cx: &mut OwnershipContext<'_>, from: NodeId, message: OwnershipMessage) {
        match message {
            OwnershipMessage::Query { client, round, after } => {
                self.on_query(cx.base, Query { asker: from, client, round, after });
            }
            OwnershipMessage::Busy { client, round } => {
                if let Some(running) = self.round_of(client) {
                    running.on_busy(cx.base, round);
                }
            }
            OwnershipMessage::Reply { round, page } => {
                let client = page.client;
                if let Some(running) = self.round_of(client) {
                    running.on_page(cx.base, from, round, page);
                    self.advance(cx, client);
                }
            }
            OwnershipMessage::Handover(page) => self.on_handover(cx.base, from, page),
            OwnershipMessage::Release(flows) => self.on_release(cx.base, from, flows),
        }
    }

    pub fn on_backup(&mut self, cx: &mut OwnershipContext<'_>, from: NodeId, message: BackupMessage) {
        self.backup.on_unicast(cx.base, from, message);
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
}
