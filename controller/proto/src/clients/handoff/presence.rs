//! Whether a served client is still there. Clients rarely say goodbye.

use std::time::Duration;

use baton_schema::{Family, Mac};

use super::HandoffContext;
use crate::{
    ClientMessage, ClientReply, Handoff, Instant, Notice, PortId,
    api::time::seconds,
    clients::addressing::{leases, slaac},
    context::Context,
};

/// Between looks at a client's stamps and lease.
pub(super) const CHECK: Duration = seconds(2);

/// Between advertisements from a node that is cut off from every gateway. Another node may serve the client by now, and
/// its word must stand.
const ADVERTISE_ALONE_EVERY: Duration = seconds(3600);

/// Between offers of a default route on a shared radio, where a node that was cut off may have withdrawn it unheard.
const OFFER_AGAIN: Duration = seconds(10);

#[derive(Debug)]
pub(super) struct Presence {
    heard: Instant,
    checked: Instant,
    /// How long the client has been silent, adding up only the time in which this controller ran and asked.
    silence: Duration,
    /// It got its lease from this node, as opposed to bringing it along.
    is_newcomer: bool,
    used_address: bool,
    /// When the client was last sent a router advertisement unasked, and whether that had a default route.
    advertised: Option<(Instant, bool)>,
}

impl Presence {
    pub fn new(now: Instant) -> Self {
        Self {
            heard: now,
            checked: now,
            silence: Duration::ZERO,
            is_newcomer: false,
            used_address: false,
            advertised: None,
        }
    }

    pub fn hear_frame(&mut self, at: Instant, said: &ClientMessage) {
        self.is_newcomer |= matches!(said, ClientMessage::Dhcp(request) if request.server.is_some());
        self.used_address |= said.source().is_some_and(|source| !source.is_link_local());
        (self.heard, self.silence) = (self.heard.max(at), Duration::ZERO);
    }

    /// The access point has seen it go. A few probes make sure.
    pub fn hear_goodbye(&mut self, cx: &Context) {
        (self.heard, self.silence) = (cx.now, self.silence.max(cx.config.absent_after.saturating_sub(2 * CHECK)));
    }

    /// Takes the dataplane's stamp, and returns whether it is news.
    pub fn hear_traffic(&mut self, stamp: Option<Instant>) -> bool {
        self.used_address |= stamp.is_some();
        let news = stamp.filter(|at| *at > self.heard);
        if let Some(at) = news {
            (self.heard, self.silence) = (at, Duration::ZERO);
        }
        news.is_some()
    }

    /// Probes a client that has been silent for a while. Returns false, having let it go, if that was too long.
    pub fn check(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) -> bool {
        // A neighbour's own host passes for a client until Baton runs there.
        let is_node = cx.is_node(mac);
        let HandoffContext { base, directory, .. } = cx;
        if is_node {
            directory.edit(base, mac, Some(Duration::ZERO), |record| *record = Default::default());
            base.notify(Notice::Released { mac, why: "it is a node" });
            return false;
        }
        if base.now - self.checked < CHECK.min(base.config.absent_after / 8) {
            return true;
        }
        self.silence += (base.now - self.checked.max(self.heard)).min(2 * CHECK);
        self.checked = base.now;
        if self.silence >= base.config.absent_after {
            directory.leave(base, mac);
            if !self.used_address && self.is_newcomer || directory.addresses(mac).next().is_none() {
                leases::revoke_unused(base, directory, mac);
            }
            base.notify(Notice::Released { mac, why: "it answers no probe" });
            return false;
        }
        let address = directory.contact(mac);
        // A new client is asked once at once, so that its lease counts as used even if it then leaves.
        if let Some(address) =
            address.filter(|_| self.silence >= base.config.absent_after / 2 || self.is_newcomer && !self.used_address)
        {
            base.reply(port, mac, ClientReply::Probe { address, for_all: false });
        }
        leases::tend(base, directory, port, mac);
        self.advertise(cx, port, mac);
        true
    }

    fn advertise(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        let (now, is_exit) = (cx.now, cx.topology.offers(Family::V6, cx.now));
        let is_due = self.advertised.is_none_or(|(at, was_exit)| match cx.has_gateway() {
            true if is_exit && cx.mode(port) == Some(Handoff::Steered) => !was_exit || now - at >= OFFER_AGAIN,
            true => was_exit != is_exit || now - at >= slaac::ADVERTISE_EVERY,
            false => now - at >= ADVERTISE_ALONE_EVERY,
        });
        // Its solicitations are told of the outage, so it must be told of the end.
        self.advertised.iter_mut().for_each(|(_, was_exit)| *was_exit &= is_exit || cx.has_gateway());
        if is_due {
            self.advertised = Some((now, is_exit));
            slaac::advertise(cx.base, port, mac, is_exit);
        }
    }
}
