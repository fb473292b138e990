//! A gateway copies the list of its TCP connections to its nearest working peer, its backup. If the gateway dies, the
//! backup knows which connections to reset, even those whose clients are only waiting to receive.

use std::collections::{BTreeMap, BTreeSet};

use baton_schema::{Family, FlowKey, NodeId, protocol};

use super::{context::OwnershipContext, owned_flows::OwnedFlows};
use crate::{
    Instant,
    api::time::millis,
    context::Context,
    transport::{Backoff, Due, Reliable},
    wire::{BackupMessage, FlowPage, Health},
};

/// An update is repeated for as long as its backup stays chosen.
const BACKOFF: Backoff = Backoff::constant(millis(250));

/// Connections that wait to be sent, and that are kept for other gateways. Past it, a connection is reset only when
/// its client next sends.
const MAX_CONNECTIONS: usize = 131_072;

#[derive(Debug, Default)]
pub(super) struct Backup {
    /// This gateway's backup and its instance, since a restarted backup knows nothing.
    chosen: Option<(NodeId, u64)>,
    epoch: u32,
    serial: u32,
    /// True for opened, false for closed.
    unsent: BTreeMap<FlowKey, bool>,
    /// By its epoch and serial. Updates go one at a time, since their order matters.
    unacknowledged: Reliable<(u32, u32), BackupMessage, 1>,
    peers: BTreeMap<NodeId, BackedUpPeer>,
}

/// A gateway that this one is the backup of.
#[derive(Debug, Default)]
struct BackedUpPeer {
    epoch: u32,
    serial: u32,
    connections: BTreeSet<FlowKey>,
}

impl Backup {
    pub fn record(&mut self, flow: FlowKey, open: bool) {
        if self.chosen.is_some() && flow.protocol == protocol::TCP && self.unsent.len() < MAX_CONNECTIONS {
            self.unsent.insert(flow, open);
        }
    }

    /// A backup is kept for as long as it works, since a new one must be told everything.
    pub fn on_routes(&mut self, cx: &mut OwnershipContext<'_>, owned: &OwnedFlows) {
        let working = |node: NodeId| {
            let record = cx.topology.record(node)?;
            record.gateway.as_ref()?.health.0.contains(&Health::Working).then_some((node, record.instance))
        };
        let candidates: Vec<(NodeId, u64)> = cx.other_gateways().filter_map(working).collect();
        if self.chosen.is_none_or(|chosen| !candidates.contains(&chosen)) {
            (self.chosen, self.epoch) = (candidates.first().copied(), cx.base.rng.u32(..));
            (self.unsent, self.unacknowledged) = (BTreeMap::new(), Reliable::default());
            if self.chosen.is_some() {
                for flow in owned.iter() {
                    self.record(flow, true);
                }
            }
        }
    }

    pub fn on_unicast(&mut self, cx: &mut Context, from: NodeId, message: BackupMessage) {
        match message {
            BackupMessage::Update { epoch, serial, opened, closed } => {
                let kept: usize = self.peers.values().map(|peer| peer.connections.len()).sum();
                let peer = self.peers.entry(from).or_default();
                if peer.epoch != epoch {
                    *peer = BackedUpPeer { epoch, ..BackedUpPeer::default() };
                }
                if serial > peer.serial {
                    peer.serial = serial;
                    for flow in &closed {
                        peer.connections.remove(flow);
                    }
                    peer.connections.extend(opened.into_iter().take(MAX_CONNECTIONS.saturating_sub(kept)));
                }
                cx.send(from, BackupMessage::Ack { epoch, serial });
            }
            BackupMessage::Ack { epoch, serial } => _ = self.unacknowledged.remove((epoch, serial)),
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        let Some((backup, _)) = self.chosen else { return };
        if self.can_send_update() {
            let update = self.next_update();
            self.unacknowledged.insert(cx.now, (self.epoch, self.serial), update);
        }
        if let Some(Due::Send { payload, .. }) = self.unacknowledged.poll(cx.now, BACKOFF) {
            cx.send(backup, payload.clone());
        }
    }

    pub fn deadline(&self) -> Instant {
        if self.can_send_update() { Instant::default() } else { self.unacknowledged.deadline() }
    }

    fn can_send_update(&self) -> bool {
        !self.unsent.is_empty() && !self.unacknowledged.is_full()
    }

    fn next_update(&mut self) -> BackupMessage {
        let (mut opened, mut closed) = (Vec::new(), Vec::new());
        for (flow, open) in std::iter::from_fn(|| self.unsent.pop_first()).take(FlowPage::MAX_FLOWS) {
            if open { &mut opened } else { &mut closed }.push(flow);
        }
        self.serial = self.serial.wrapping_add(1);
        BackupMessage::Update { epoch: self.epoch, serial: self.serial, opened, closed }
    }

    pub fn take_connections_of(&mut self, owner: NodeId, family: Family) -> BTreeSet<FlowKey> {
        let Some(peer) = self.peers.get_mut(&owner) else { return BTreeSet::new() };
        let taken = peer.connections.extract_if(.., |flow| flow.client.family() == family).collect();
        self.peers.retain(|node, peer| *node != owner || !peer.connections.is_empty());
        taken
    }
}
