//! A gateway keeps its nearest working peer, its deputy, told of its TCP connections. If it dies, the deputy knows
//! which connections to reset, even those whose clients are only waiting to receive.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_schema::{Family, FlowKey, NodeId, protocol};

use super::{OwnershipContext, book::Book};
use crate::{
    Instant,
    api::time::millis,
    context::Context,
    wire::{Health, Page, Unicast},
};

const RESEND: Duration = millis(250);

/// Connections that wait to be sent, and that are kept for other gateways. Past it, a connection is reset only when
/// its client next sends.
const MAX_CONNECTIONS: usize = 131_072;

#[derive(Debug, Default)]
pub(super) struct Deputy {
    /// This gateway's deputy and its instance, since a restarted deputy knows nothing.
    chosen: Option<(NodeId, u64)>,
    epoch: u32,
    serial: u32,
    /// True for opened, false for closed.
    unsent: BTreeMap<FlowKey, bool>,
    unacknowledged: Option<(Unicast, Instant)>,
    wards: BTreeMap<NodeId, Ward>,
}

/// A gateway that this one is the deputy of.
#[derive(Debug, Default)]
struct Ward {
    epoch: u32,
    serial: u32,
    connections: BTreeSet<FlowKey>,
}

impl Deputy {
    pub fn note(&mut self, flow: FlowKey, open: bool) {
        if self.chosen.is_some() && flow.protocol == protocol::TCP && self.unsent.len() < MAX_CONNECTIONS {
            self.unsent.insert(flow, open);
        }
    }

    /// A deputy is kept for as long as it works, since a new one must be told everything.
    pub fn on_routes(&mut self, cx: &mut OwnershipContext<'_>, book: &Book) {
        let fit = |node: NodeId| {
            let record = cx.topology.record(node)?;
            record.gateway?.health.0.contains(&Health::Working).then_some((node, record.instance))
        };
        let candidates: Vec<(NodeId, u64)> = cx.other_gateways().filter_map(fit).collect();
        if self.chosen.is_none_or(|chosen| !candidates.contains(&chosen)) {
            (self.chosen, self.epoch) = (candidates.first().copied(), cx.base.rng.u32(..));
            (self.unsent, self.unacknowledged) = (BTreeMap::new(), None);
            if self.chosen.is_some() {
                book.iter().for_each(|flow| self.note(flow, true));
            }
        }
    }

    pub fn on_unicast(&mut self, cx: &mut Context, from: NodeId, unicast: Unicast) {
        match unicast {
            Unicast::Backup { epoch, serial, opened, closed } => {
                let kept: usize = self.wards.values().map(|ward| ward.connections.len()).sum();
                let ward = self.wards.entry(from).or_default();
                if ward.epoch != epoch {
                    *ward = Ward { epoch, ..Ward::default() };
                }
                if serial > ward.serial {
                    ward.serial = serial;
                    closed.iter().for_each(|flow| _ = ward.connections.remove(flow));
                    ward.connections.extend(opened.into_iter().take(MAX_CONNECTIONS.saturating_sub(kept)));
                }
                cx.send(from, Unicast::BackupAck { epoch, serial });
            }
            Unicast::BackupAck { epoch, serial } if (epoch, serial) == (self.epoch, self.serial) => {
                self.unacknowledged = None
            }
            _ => {}
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        let Some((deputy, _)) = self.chosen.filter(|_| self.deadline() <= cx.now) else { return };
        let (unicast, due) = self.unacknowledged.get_or_insert_with(|| {
            let (mut opened, mut closed) = (Vec::new(), Vec::new());
            for (flow, open) in std::iter::from_fn(|| self.unsent.pop_first()).take(Page::MAX_FLOWS) {
                if open { &mut opened } else { &mut closed }.push(flow);
            }
            self.serial = self.serial.wrapping_add(1);
            (Unicast::Backup { epoch: self.epoch, serial: self.serial, opened, closed }, cx.now)
        });
        *due = cx.now + RESEND;
        cx.send(deputy, unicast.clone());
    }

    pub fn deadline(&self) -> Instant {
        match &self.unacknowledged {
            Some((_, due)) => *due,
            None if self.unsent.is_empty() => Instant::NEVER,
            None => Instant::default(),
        }
    }

    pub fn take_wards(&mut self, owner: NodeId, family: Family) -> BTreeSet<FlowKey> {
        let Some(ward) = self.wards.get_mut(&owner) else { return BTreeSet::new() };
        let taken = ward.connections.extract_if(.., |flow| flow.client.family() == family).collect();
        self.wards.retain(|node, ward| *node != owner || !ward.connections.is_empty());
        taken
    }
}
