//! Finds `association` interfaces of two nodes that are plugged into one switch. Both would hear every broadcast and
//! take the client from each other without end, so the node with the higher id leaves the other's clients alone.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId};

use super::HandoffContext;
use crate::{ClientMessage, ClientReply, Handoff, Instant, Notice, PortId, api::time::seconds};

/// Beacons start quickly after a change of interfaces, and slow down to this.
const SLOWEST: Duration = seconds(16);

/// A crossing is forgotten after this long without a beacon.
const MEMORY: Duration = seconds(40);
const MAX_CROSSINGS: usize = 64;

#[derive(Default)]
pub(super) struct CrossedCables {
    next: Option<(Instant, Duration)>,
    heard: BTreeMap<(PortId, NodeId), Instant>,
}

impl CrossedCables {
    pub fn on_ports(&mut self, cx: &HandoffContext<'_>) {
        self.next = cx.ports(is_association).first().map(|_| (cx.now, seconds(1)));
    }

    /// The beacon is an ARP request that nobody answers, with the node's id in the place of the address.
    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        let Some((_, interval)) = self.next.filter(|(due, _)| *due <= cx.now) else { return };
        self.next = Some((cx.now + interval, SLOWEST.min(2 * interval)));
        let beacon = ClientReply::Probe { address: Ip::v4(cx.me.0.to_be_bytes()), for_all: false };
        for port in cx.ports(is_association) {
            cx.base.reply(port, Mac::BROADCAST, beacon.clone());
        }
    }

    pub fn on_beacon(&mut self, cx: &mut HandoffContext<'_>, port: PortId, said: &ClientMessage) {
        let ClientMessage::Neighbour { request: true, target, .. } = said else { return };
        let Some(other) = target.as_v4().map(|id| NodeId(id.to_bits())) else { return };
        self.heard.retain(|_, at| cx.now - *at < MEMORY);
        // The search for a silent client looks the same, but asks for a client's address.
        let is_node = cx.topology.record(other).is_some() || !cx.config.prefix.is_assignable(*target);
        if other != cx.me && is_node && cx.topology.reaches(other) && self.heard.len() < MAX_CROSSINGS {
            self.heard.insert((port, other), cx.now);
            let (here, there) = (cx.config.name.clone(), cx.topology.name_of(other));
            cx.base.warn(Notice::CrossedCables { here, there });
        }
    }

    pub fn defers(&self, cx: &HandoffContext<'_>, port: PortId, mac: Mac) -> bool {
        let leader = cx.directory.leader(mac).filter(|leader| *leader < cx.me && cx.topology.reaches(*leader));
        leader.is_some_and(|leader| cx.within(MEMORY, self.heard.get(&(port, leader)).copied()))
    }

    pub fn deadline(&self) -> Instant {
        self.next.map_or(Instant::NEVER, |(due, _)| due)
    }
}

fn is_association(mode: Handoff) -> bool {
    mode == Handoff::Association
}
