//! A gateway's flow maps. The programs claim flows; this reports them, expires them, and writes the redirects.

use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use baton_model::entries;
use baton_proto::{Event, Instant};
use baton_schema::{Flow, FlowKey, FlowOpened, Ip, NodeId, Return, ReturnKey, RoughStamp};
use zerocopy::FromBytes;

use super::{
    entry::{Full, Update, put},
    expiry,
    load::Programs,
    scan::{self, BATCH_PAUSE, Scan, Table},
    syscall,
};
use crate::config::{Config, Limits};

/// The time between sweeps: short beside every timeout.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const CROWDED_SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// More than the journal holds, so it bounds only a reader that races the programs.
const JOURNAL_BATCH: usize = 1 << 16;

pub struct Flows {
    flows: Table<FlowKey, Flow>,
    returns: Table<ReturnKey, Return>,
    counts: Table<Ip, u32>,
    journal: RingBuf<MapData>,
    pub limits: Limits,
    /// The entries that the last sweep left, and those claimed since.
    entry_count: usize,
    adopted_redirects: Vec<FlowKey>,
    sweep: Option<Sweep>,
    next_step: Instant,
    /// Whether the journal has lost claims that no sweep is finding yet.
    has_gaps: bool,
    /// Requests to report every claim, which wait for the next sweep.
    syncs: usize,
}

#[derive(Default)]
struct Sweep {
    scan: Scan,
    /// Whether it reports every flow, in place of the journal.
    reports_all: bool,
    syncs: usize,
    survivors: usize,
    was_crowded: bool,
}

impl Flows {
    pub fn new(programs: &Programs, config: &Config) -> Result<Self> {
        Ok(Self {
            flows: programs.map("FLOWS")?,
            returns: programs.map("RETURNS")?,
            counts: programs.map("FLOW_COUNTS")?,
            journal: programs.map("JOURNAL")?,
            limits: config.limits,
            entry_count: 0,
            adopted_redirects: Vec::new(),
            sweep: None,
            next_step: if config.is_gateway() { Instant::default() } else { Instant::NEVER },
            has_gaps: false,
            syncs: 0,
        })
    }

    /// Reports the flows that an earlier run owned, and returns the clients that have a count.
    pub fn adopt(&mut self, mut report: impl FnMut(FlowOpened)) -> Vec<Ip> {
        for (key, flow) in scan::entries(&self.flows) {
            match flow.owner {
                NodeId::NONE => report(FlowOpened { key, remote: flow.remote }),
                _ => self.adopted_redirects.push(key),
            }
        }
        scan::entries(&self.counts).map(|(client, _)| client).collect()
    }

    pub fn read_journal(&mut self) -> Vec<FlowOpened> {
        let claims = std::iter::from_fn(|| FlowOpened::read_from_bytes(&self.journal.next()?).ok());
        let claims: Vec<_> = claims.take(JOURNAL_BATCH).collect();
        self.entry_count += claims.len();
        claims
    }

    /// The journal was full, so a sweep must find the claims.
    pub fn note_gap(&mut self, now: Instant) {
        self.has_gaps = true;
        self.next_step = self.next_step.min(now + BATCH_PAUSE);
    }

    /// Whether every claim has been reported. If not, a sweep will end with [`Event::FlowsSynced`].
    pub fn sync(&mut self) -> bool {
        match &mut self.sweep {
            _ if self.has_gaps => self.syncs += 1,
            Some(sweep) if sweep.reports_all => sweep.syncs += 1,
            _ => return true,
        }
        false
    }

    /// Brings the next sweep forward if a client with this many flows, or the table, is short of room.
    pub fn note_count(&mut self, now: Instant, count: usize) {
        if self.is_crowded(count) {
            self.next_step = self.next_step.min(now + CROWDED_SWEEP_INTERVAL);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.next_step
    }

    /// Does one batch of a sweep. `count_of` says how many flows a client has.
    pub fn step(&mut self, now: Instant, count_of: impl Fn(Ip) -> usize) -> Vec<Event<'static>> {
        let mut sweep = self.sweep.take().unwrap_or_else(|| Sweep {
            reports_all: std::mem::take(&mut self.has_gaps),
            syncs: std::mem::take(&mut self.syncs),
            ..Sweep::default()
        });
        let mut events = Vec::new();
        for (key, flow) in sweep.scan.step(&self.flows) {
            let is_crowded = self.is_crowded(count_of(key.client));
            sweep.was_crowded |= is_crowded;
            if flow.owner.is_none() && self.has_expired(now, &key, &flow, is_crowded) {
                self.remove_owned(&key, &flow);
                events.push(Event::FlowClosed(key));
                continue;
            }
            sweep.survivors += 1;
            if flow.owner.is_none() && sweep.reports_all {
                events.push(Event::FlowOpened(FlowOpened { key, remote: flow.remote }));
            }
        }
        if !sweep.scan.is_done() {
            (self.sweep, self.next_step) = (Some(sweep), now + BATCH_PAUSE);
            return events;
        }
        events.extend((0..sweep.syncs).map(|_| Event::FlowsSynced));
        self.entry_count = sweep.survivors;
        let rest = if sweep.was_crowded { CROWDED_SWEEP_INTERVAL } else { SWEEP_INTERVAL };
        self.next_step = now + if self.has_gaps { BATCH_PAUSE } else { rest };
        events
    }

    pub fn set_count(&mut self, client: Ip, count: usize) {
        let _ = put(&mut self.counts, client, (count > 0).then_some(count as u32));
    }

    pub fn disown(&mut self, key: FlowKey) {
        if let Some(flow) = self.owned(&key) {
            self.remove_owned(&key, &flow);
        }
    }

    /// A claim stands, even one that the programs make during this call: its first packet has left already.
    pub(super) fn redirect(&mut self, key: FlowKey, owner: Option<NodeId>) -> Result<Update, Full> {
        let redirect = owner.map(entries::redirect);
        match (self.flows.get(&key, 0), redirect) {
            (Ok(flow), _) if flow.owner.is_none() || Some(flow.owner) == owner => Ok(Update::None),
            // The programs never write over a redirect.
            (Ok(_), _) => put(&mut self.flows, key, redirect),
            (Err(_), Some(redirect)) => match self.flows.insert(key, redirect, syscall::NOEXIST) {
                Ok(()) => Ok(Update::Written),
                Err(_) if self.owned(&key).is_some() => Ok(Update::None),
                Err(_) => Err(Full),
            },
            (Err(_), None) => Ok(Update::None),
        }
    }

    /// The redirects in one batch of the map, and where the next batch starts.
    pub(super) fn redirects(&self, start: Option<u32>) -> (Vec<FlowKey>, Option<u32>) {
        let (flows, next) = scan::batch(&self.flows, start);
        (flows.into_iter().filter(|(_, flow)| !flow.owner.is_none()).map(|(key, _)| key).collect(), next)
    }

    pub(super) fn take_adopted_redirects(&mut self) -> Vec<FlowKey> {
        std::mem::take(&mut self.adopted_redirects)
    }

    fn is_crowded(&self, count: usize) -> bool {
        count >= self.limits.flows_per_client as usize / 2 || self.entry_count >= self.limits.flows as usize / 4 * 3
    }

    fn has_expired(&self, now: Instant, key: &FlowKey, flow: &Flow, is_crowded: bool) -> bool {
        // From the end of the span that a stamp stands for, so that no flow ends early.
        let idle = |used: RoughStamp| now - Instant::from_nanos(RoughStamp(used.0.saturating_add(1)).stamp());
        // Most flows are settled without the lookup, by assuming the worst of the other direction.
        if idle(flow.used) < expiry::timeout(key, flow.tcp_seen, u8::MAX, is_crowded) {
            return false;
        }
        let inward = self.return_entry(key, flow).unwrap_or_default();
        idle(flow.used.max(inward.used)) >= expiry::timeout(key, flow.tcp_seen, inward.tcp_seen, is_crowded)
    }

    fn owned(&self, key: &FlowKey) -> Option<Flow> {
        self.flows.get(key, 0).ok().filter(|flow| flow.owner.is_none())
    }

    fn return_entry(&self, key: &FlowKey, flow: &Flow) -> Option<Return> {
        let inward = self.returns.get(&ReturnKey::of(key, flow.public_port), 0).ok()?;
        (inward.client == key.client && inward.client_port == key.client_port).then_some(inward)
    }

    fn remove_owned(&mut self, key: &FlowKey, flow: &Flow) {
        let _ = self.flows.remove(key);
        self.free_return(key, flow);
    }

    fn free_return(&mut self, key: &FlowKey, flow: &Flow) {
        if self.return_entry(key, flow).is_some() {
            let _ = self.returns.remove(&ReturnKey::of(key, flow.public_port));
        }
    }
}
