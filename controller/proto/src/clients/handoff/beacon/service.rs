//! A client that this node serves under `beacon` handoff, from its first packet until it falls silent.
//!
//! The paper's node sends into the void until its silence timer ends. Here a client that is sent packets and says
//! nothing is probed, which keeps a listener served, and if it does not answer the neighbours look for it.

use std::time::Duration;

use baton_schema::Mac;

use crate::{
    ClientMessage, ClientReply, Instant, PortId,
    api::time::millis,
    clients::{
        addressing::leases,
        handoff::{HandoffContext, presence::CHECK},
    },
    wire::{HandoffMessage, Query},
};

/// Between looks at a client that has gone quiet, unless the silence is so short that fewer than `LOOKS` would fit.
const STEP: Duration = millis(100);
const LOOKS: u32 = 8;

/// A client counts as quiet after this many steps.
const QUIET_AFTER: u32 = 2;

pub(super) struct Service {
    heard: Instant,
    /// Since it was last heard.
    probes: u32,
    tended: Option<Instant>,
    /// It got its lease here, and has not used the address yet.
    pub is_unproven: bool,
}

impl Service {
    pub fn new(now: Instant) -> Self {
        Self { heard: now, probes: 0, tended: None, is_unproven: false }
    }

    pub fn hear(&mut self, at: Instant, said: &ClientMessage) {
        self.is_unproven |= matches!(said, ClientMessage::Dhcp(request) if request.server.is_some());
        self.is_unproven &= said.source().is_none_or(|source| source.is_link_local());
        (self.heard, self.probes) = (self.heard.max(at), 0);
    }

    /// Takes the dataplane's stamps. Returns when to look again, or `None` if the client has been silent too long.
    pub fn look(
        &mut self,
        cx: &mut HandoffContext<'_>,
        (port, mac): (PortId, Mac),
        heard: Option<Instant>,
        delivered: Option<Instant>,
    ) -> Option<Instant> {
        let (now, silence) = (cx.now, cx.config.beacon.silence);
        if let Some(heard) = heard.filter(|at| *at > self.heard) {
            (self.heard, self.probes, self.is_unproven) = (heard, 0, false);
        }
        if now - self.heard >= silence {
            return None;
        }
        if !cx.within(CHECK, self.tended) {
            self.tended = Some(now);
            leases::tend(cx.base, cx.directory, port, mac);
        }
        let quiet_at = self.heard + step(cx) * QUIET_AFTER;
        let is_awaited = now >= quiet_at && delivered > Some(self.heard) && self.probes < LOOKS;
        if let Some(address) = cx.directory.contact(mac).filter(|_| is_awaited) {
            cx.base.reply(port, mac, ClientReply::Probe { address, for_all: false });
            let query = Query { mac: Some(mac), address: Some(address), probe: true };
            for neighbour in cx.topology.neighbours().into_iter().filter(|_| self.probes > 0) {
                cx.base.send(neighbour, HandoffMessage::ProbeRequest(query));
            }
            self.probes += 1;
        }
        Some(quiet_at.max(now + step(cx)).min(self.heard + silence))
    }
}

pub(super) fn step(cx: &HandoffContext<'_>) -> Duration {
    STEP.min(cx.config.beacon.silence / LOOKS)
}
