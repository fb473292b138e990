//! A client that this node serves, from its first packet until it falls silent.
//!
//! The paper's node goes on sending until its silence timer ends. Here a client that is sent packets and says nothing is
//! probed, which keeps a listener served, and if it does not answer the neighbours search for it.

use std::time::Duration;

use baton_schema::Mac;

use crate::{
    ClientMessage, Config, Instant, PortId,
    api::time::millis,
    clients::{
        addressing,
        handoff::{context::HandoffContext, mode::Activity, presence},
    },
    wire::{HandoffMessage, Query},
};

/// The time between checks of a client that has gone quiet.
const CHECK_INTERVAL: Duration = millis(100);

/// A silent client is probed this often at most, and the checks are closer together if fewer would fit its time.
const MAX_PROBES: u32 = 8;

/// A client counts as quiet after this many intervals.
const QUIET_AFTER: u32 = 2;

pub(super) fn check_interval(config: &Config) -> Duration {
    CHECK_INTERVAL.min(config.beacon.silence / MAX_PROBES)
}

pub(super) struct Client {
    heard: Instant,
    /// Since it was last heard.
    probes: u32,
    addresses_maintained: Option<Instant>,
    /// It got its lease here, and has not used the address yet.
    pub has_unused_lease: bool,
}

impl Client {
    pub fn new(now: Instant) -> Self {
        Self { heard: now, probes: 0, addresses_maintained: None, has_unused_lease: false }
    }

    pub fn on_frame(&mut self, at: Instant, message: &ClientMessage) {
        self.has_unused_lease |= matches!(message, ClientMessage::Dhcp(request) if request.server.is_some());
        self.has_unused_lease &= message.source().is_none_or(|source| source.is_link_local());
        (self.heard, self.probes) = (self.heard.max(at), 0);
    }

    /// Takes the dataplane's stamps. Returns when to check again, or `None` if the client has been silent too long.
    pub fn check(
        &mut self,
        cx: &mut HandoffContext<'_>,
        port: PortId,
        mac: Mac,
        activity: Activity,
    ) -> Option<Instant> {
        if let Some(heard) = activity.heard.filter(|at| *at > self.heard) {
            (self.heard, self.probes, self.has_unused_lease) = (heard, 0, false);
        }
        let (now, interval) = (cx.now, check_interval(&cx.config));
        let (quiet_at, silent_at) = (self.heard + interval * QUIET_AFTER, self.heard + cx.config.beacon.silence);
        if now >= silent_at {
            return None;
        }
        if !cx.within(presence::CHECK_INTERVAL, self.addresses_maintained) {
            self.addresses_maintained = Some(now);
            addressing::maintain(cx.base, cx.directory, port, mac);
        }
        if now >= quiet_at && activity.delivered > Some(self.heard) && self.probes < MAX_PROBES {
            self.probe(cx, port, mac);
        }
        Some(quiet_at.max(now + interval).min(silent_at))
    }

    /// The neighbours join in from the second probe on.
    fn probe(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        let Some(address) = cx.directory.probe_address(mac) else { return };
        cx.probe(port, mac, address);
        if self.probes > 0 {
            let query = Query { mac: Some(mac), address: Some(address), probe: true };
            for neighbour in cx.topology.neighbours() {
                cx.base.send(neighbour, HandoffMessage::ProbeRequest(query));
            }
        }
        self.probes += 1;
    }
}
