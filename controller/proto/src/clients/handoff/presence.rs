//! Whether a served client is still there, and its upkeep while it is. Clients rarely say that they are leaving.

use std::time::Duration;

use baton_schema::Mac;

use super::context::HandoffContext;
use crate::{
    AccessPolicy, ClientMessage, Config, Instant, PortId,
    api::time::seconds,
    clients::addressing::{self, slaac},
    context::Context,
};

/// The time between looks at a client's stamps and lease.
pub(super) const CHECK_INTERVAL: Duration = seconds(2);

/// The time between offers of a default route on a shared medium, where a node that was cut off from the gateways may
/// have withdrawn it unheard.
const SHARED_MEDIUM_ADVERTISE_INTERVAL: Duration = seconds(10);

/// [`CHECK_INTERVAL`], or less if a client would otherwise count as absent after fewer than eight checks.
pub(super) fn check_interval(config: &Config) -> Duration {
    CHECK_INTERVAL.min(config.absent_after / 8)
}

#[derive(Debug)]
pub(super) struct Presence {
    heard: Instant,
    checked: Instant,
    /// How long the client has been silent, adding up only the time in which this controller ran and asked.
    silence: Duration,
    /// It got its lease from this node, as opposed to bringing it along.
    leased_here: bool,
    used_address: bool,
    advertised: Option<LastAdvertisement>,
}

/// The last router advertisement that the client was sent unasked.
#[derive(Clone, Copy, Debug)]
struct LastAdvertisement {
    at: Instant,
    had_exit: bool,
}

impl Presence {
    pub fn new(now: Instant) -> Self {
        Self {
            heard: now,
            checked: now,
            silence: Duration::ZERO,
            leased_here: false,
            used_address: false,
            advertised: None,
        }
    }

    pub fn on_frame(&mut self, at: Instant, message: &ClientMessage) {
        self.leased_here |= matches!(message, ClientMessage::Dhcp(request) if request.server.is_some());
        self.used_address |= message.source().is_some_and(|source| !source.is_link_local());
        (self.heard, self.silence) = (self.heard.max(at), Duration::ZERO);
    }

    /// The access point has seen it go. Two more probes make sure.
    pub fn on_disassociated(&mut self, cx: &Context) {
        self.heard = cx.now;
        self.silence = self.silence.max(cx.config.absent_after.saturating_sub(2 * CHECK_INTERVAL));
    }

    /// Takes the dataplane's stamp, and returns whether the client has sent anything since it was last heard.
    pub fn on_traffic(&mut self, stamp: Option<Instant>) -> bool {
        self.used_address |= stamp.is_some();
        let newer = stamp.filter(|at| *at > self.heard);
        if let Some(at) = newer {
            (self.heard, self.silence) = (at, Duration::ZERO);
        }
        newer.is_some()
    }

    /// Probes a client that has been silent for a while. Returns false, having let it go, if that was too long.
    pub fn check(&mut self, cx: &mut HandoffContext<'_>, policy: AccessPolicy, port: PortId, mac: Mac) -> bool {
        // A neighbour's own kernel passes for a client until Baton runs there.
        if cx.belongs_to_node(mac) {
            cx.directory.erase(cx.base, mac);
            cx.log_release(mac, "it is a node");
            return false;
        }
        if cx.now - self.checked < check_interval(&cx.config) {
            return true;
        }
        self.silence += (cx.now - self.checked.max(self.heard)).min(2 * CHECK_INTERVAL);
        self.checked = cx.now;
        let has_unused_lease = self.leased_here && !self.used_address;
        if self.silence >= cx.config.absent_after {
            cx.directory.leave(cx.base, mac);
            if has_unused_lease || cx.directory.addresses(mac).next().is_none() {
                cx.directory.revoke_lease(cx.base, mac);
            }
            cx.log_release(mac, "it answers no probe");
            return false;
        }
        // A new client is probed at once, so that its lease counts as used even if it then leaves.
        if has_unused_lease || self.silence >= cx.config.absent_after / 2 {
            cx.probe_client(port, mac);
        }
        addressing::maintain(cx.base, cx.directory, port, mac);
        self.advertise_if_due(cx, policy, port, mac);
        true
    }

    fn advertise_if_due(&mut self, cx: &mut HandoffContext<'_>, policy: AccessPolicy, port: PortId, mac: Mac) {
        let (has_gateway, has_exit) = (cx.has_gateway(), cx.has_ipv6_exit());
        let interval = if !has_gateway {
            slaac::ISOLATED_ADVERTISE_INTERVAL
        } else if has_exit && policy.shared_medium {
            SHARED_MEDIUM_ADVERTISE_INTERVAL
        } else {
            slaac::ADVERTISE_INTERVAL
        };
        let is_due =
            self.advertised.is_none_or(|last| has_gateway && last.had_exit != has_exit || cx.now - last.at >= interval);
        if is_due {
            self.advertised = Some(LastAdvertisement { at: cx.now, had_exit: has_exit });
            slaac::advertise(cx.base, port, mac, has_exit);
        } else if let Some(last) = self.advertised.as_mut().filter(|_| !has_gateway && !has_exit) {
            // The client may solicit during the outage and lose its route, so it must be told when the outage ends.
            last.had_exit = false;
        }
    }
}
