//! A client that this node serves, and so the old access point's side of a roam.

use std::time::Duration;

use baton_schema::{Mac, NodeId};

use super::{bss_transition::BssTransition, standby::STANDBY_DURATION};
use crate::{
    Action, Instant, PortId, StationEvent,
    api::time::{millis, seconds},
    clients::handoff::{context::HandoffContext, mode::Activity, presence::Presence},
    wire::Approach,
};

/// Only a client that was sent something this lately is worth a bi-cast for a mere probe request.
const ACTIVE_TIMEOUT: Duration = seconds(5);

/// A probe request that is this much weaker than the client's signal here is no sign of a roam.
const WEAKER_DB: i8 = 10;

/// Anyone can send an authentication frame, so a client's packets are resent to one node only this often.
const RESEND_INTERVAL: Duration = millis(500);

/// The least time between two changes to a client's list of sources, each of which is published.
const SOURCES_INTERVAL: Duration = seconds(10);

pub(super) struct Client {
    pub port: PortId,
    pub presence: Presence,
    mac: Mac,
    /// As this node's access point hears it.
    signal_dbm: Option<i8>,
    delivered: Option<Instant>,
    sources_recorded: Option<Instant>,
    /// The node that was last sent the packets which the client may have missed, and when.
    resent: Option<(NodeId, Instant)>,
    standbys_until: Option<Instant>,
    /// It has begun to join this same access point again.
    is_rejoining: bool,
    transition: BssTransition,
}

impl Client {
    pub fn new(now: Instant, port: PortId, mac: Mac) -> Self {
        Self {
            port,
            presence: Presence::new(now),
            mac,
            signal_dbm: None,
            delivered: None,
            sources_recorded: None,
            resent: None,
            standbys_until: None,
            is_rejoining: false,
            transition: BssTransition::new(now),
        }
    }

    /// News from the access point that it is served on.
    pub fn on_station(&mut self, cx: &mut HandoffContext<'_>, event: StationEvent) {
        match event {
            StationEvent::Authenticating => self.is_rejoining = true,
            // It missed what was sent while it had no keys.
            StationEvent::Authorized if self.is_rejoining => {
                self.is_rejoining = false;
                self.resend_missed(cx, cx.me);
            }
            StationEvent::Left => self.presence.on_disassociated(cx),
            StationEvent::Measured { signal_dbm, .. } => self.signal_dbm = Some(signal_dbm),
            StationEvent::RefusedToMove => self.transition.on_refusal(),
            StationEvent::Probed { .. } | StationEvent::Authorized => {}
        }
    }

    /// Another node has seen a sign of this client. Only the leader changes the serving set for that, so that no
    /// unauthenticated frame can take a client away. `load` counts this node's other clients.
    pub fn on_approach(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, approach: Approach, load: usize) {
        match approach {
            Approach::Authenticating => {
                self.add_standby(cx, from);
                self.resend_missed(cx, from);
            }
            Approach::Probed { signal_dbm: theirs, stands_by, load: their_load, bss } => {
                if let Some((to, ours)) = bss.zip(self.signal_dbm).filter(|_| cx.config.steer_stations)
                    && self.transition.should_ask(cx.now, (ours, load), (theirs, their_load.into()))
                {
                    cx.base.act(Action::AskToMove { port: self.port, mac: self.mac, to });
                }
                let is_likely = self.signal_dbm.is_none_or(|ours| theirs >= ours.saturating_sub(WEAKER_DB));
                let is_active = cx.within(ACTIVE_TIMEOUT, self.delivered);
                if stands_by && is_likely && is_active && !cx.directory.has_several_servers(self.mac) {
                    self.add_standby(cx, from);
                }
            }
        }
    }

    pub fn on_activity(&mut self, cx: &mut HandoffContext<'_>, activity: Activity) {
        self.delivered = activity.delivered;
        self.presence.on_traffic(activity.heard);
        if self.standbys_until.take_if(|until| *until <= cx.now).is_some() {
            cx.directory.retake(cx.base, self.mac);
        }
    }

    /// Puts the nodes that send to the client on its record, where its next node needs them to find the crossovers.
    pub fn on_sources(&mut self, cx: &mut HandoffContext<'_>, sources: &[NodeId]) {
        let Some(record) = cx.directory.get(self.mac) else { return };
        let has_new = sources.iter().any(|node| !record.sources.contains(node));
        if has_new && !cx.within(SOURCES_INTERVAL, self.sources_recorded) {
            self.sources_recorded = Some(cx.now);
            cx.directory.add_sources(cx.base, self.mac, sources);
        }
    }

    /// Sends a node, which may be this one, the packets that were delivered here after the client may have left.
    pub fn resend_missed(&mut self, cx: &mut HandoffContext<'_>, to: NodeId) {
        let is_buffered = cx.access_points.contains_key(&self.port);
        // What was sent to a member of a community is not for whoever has its MAC.
        let is_same_member = cx.directory.is_admitted_as_recorded(self.port, self.mac);
        if is_buffered && is_same_member && !self.has_resent_within(cx, to, RESEND_INTERVAL) {
            self.resent = Some((to, cx.now));
            cx.base.act(Action::ForwardMissed { mac: self.mac, to });
        }
    }

    pub fn has_resent_within(&self, cx: &HandoffContext<'_>, to: NodeId, span: Duration) -> bool {
        self.resent.is_some_and(|(node, at)| node == to && cx.now - at < span)
    }

    fn add_standby(&mut self, cx: &mut HandoffContext<'_>, node: NodeId) {
        self.standbys_until = Some(cx.now + STANDBY_DURATION);
        cx.directory.add_standby(cx.base, self.mac, node);
    }
}
