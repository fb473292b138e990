//! Finds access interfaces of two nodes that are plugged into one switch, though their mode expects no shared medium.
//!
//! Both nodes would hear every broadcast and take the client from each other without end. So each sends hellos to its
//! clients' side, and the node with the higher id leaves the other's clients alone.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId};

use super::context::HandoffContext;
use crate::{ClientMessage, Instant, Notice, PortId, api::time::seconds};

/// The time between hellos starts short after a change of interfaces, and doubles up to the longest.
const MIN_INTERVAL: Duration = seconds(1);
const MAX_INTERVAL: Duration = seconds(16);

/// Another node is forgotten after this long without a hello, which allows for one lost hello.
const HOLD_TIME: Duration = seconds(40);
const MAX_NODES: usize = 64;

#[derive(Default)]
pub(super) struct SharedSwitch {
    /// When the next hello is due, and the wait after that one.
    next_hello: Option<(Instant, Duration)>,
    heard: BTreeMap<(PortId, NodeId), Instant>,
}

impl SharedSwitch {
    pub fn on_ports(&mut self, cx: &HandoffContext<'_>) {
        self.next_hello = (!unshared_ports(cx).is_empty()).then_some((cx.now, MIN_INTERVAL));
    }

    /// A hello is an ARP request that nobody answers, with the node's id in the place of the address.
    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        let Some((_, interval)) = self.next_hello.filter(|(due, _)| *due <= cx.now) else { return };
        self.next_hello = Some((cx.now + interval, MAX_INTERVAL.min(2 * interval)));
        for port in unshared_ports(cx) {
            cx.probe(port, Mac::BROADCAST, Ip::v4(cx.me.0.to_be_bytes()));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.next_hello.map_or(Instant::NEVER, |(due, _)| due)
    }

    /// Takes a frame that came from the mesh's own gateway MAC.
    pub fn on_hello(&mut self, cx: &mut HandoffContext<'_>, port: PortId, message: &ClientMessage) {
        let ClientMessage::Neighbour { request: true, target, .. } = message else { return };
        let Some(other) = target.as_v4().map(|id| NodeId(id.to_bits())) else { return };
        self.heard.retain(|_, at| cx.now - *at < HOLD_TIME);
        // The search for a silent client looks the same, but asks for a client's address.
        let is_hello = cx.topology.record(other).is_some() || !cx.config.prefix.is_assignable(*target);
        if other != cx.me && is_hello && cx.topology.reaches(other) && self.heard.len() < MAX_NODES {
            self.heard.insert((port, other), cx.now);
            let (here, there) = (cx.config.name.clone(), cx.topology.name_of(other));
            cx.base.warn(Notice::CrossedCables { here, there });
        }
    }

    /// Whether the client's leader is on the same switch as this port, and has the lower id.
    pub fn is_for_other_node(&self, cx: &HandoffContext<'_>, port: PortId, mac: Mac) -> bool {
        cx.directory.leader(mac).is_some_and(|leader| {
            leader < cx.me
                && cx.within(HOLD_TIME, self.heard.get(&(port, leader)).copied())
                && cx.topology.reaches(leader)
        })
    }
}

fn unshared_ports(cx: &HandoffContext<'_>) -> Vec<PortId> {
    cx.access_ports(|mode| !mode.policy().shared_medium)
}
