//! The decisions of the DHCP server (RFC 2131).
//!
//! An offer reserves nothing. Every node derives the same one from the MAC, and the request is checked again.

use std::time::Duration;

use baton_schema::{Ip, Mac};

use super::pool;
use crate::{
    AccessPolicy, Config, DhcpAnswer, DhcpKind, DhcpRequest, Lease, Renewal,
    api::time::seconds,
    clients::directory::{Directory, Entry, record_lifetime},
    context::Context,
};

/// The shortest T1. Two nodes may grant one address before either hears of the other, so a new client renews soon.
const MIN_RENEW_AFTER: Duration = seconds(2);

/// T1 grows to this. A renewal costs one node one answer, and is the only moment at which a client that has lost its
/// address can be told.
const MAX_RENEW_AFTER: Duration = seconds(120);

/// Some clients insist on 0 < T1 < T2, in whole seconds.
const MIN_HEARTBEAT: Duration = seconds(2);

const HOST_MASK: Ip = Ip::v4([0xff; 4]);

/// Records what a DHCP message changes, and returns the answer if it gets one.
pub(crate) fn serve(
    cx: &mut Context,
    directory: &mut Directory,
    policy: AccessPolicy,
    mac: Mac,
    request: &DhcpRequest,
) -> Option<DhcpAnswer> {
    if request.server.is_some_and(|server| server != cx.config.prefix.virtual_gateway()) {
        return None;
    }
    let named = request.requested.or(request.current);
    let names_own_address = named.is_some() && directory.get(mac).is_some_and(|record| record.ipv4 == named);
    match request.kind {
        DhcpKind::Discover => {
            let address = pool::choose_ipv4(cx, directory, mac)?;
            Some(DhcpAnswer::Offer(lease(cx, policy, address, None)))
        }
        DhcpKind::Request => {
            let address = named?;
            if !directory.ipv4(mac).map_or(pool::is_free_ipv4(cx, directory, address), |own| own == address) {
                return Some(DhcpAnswer::Nak);
            }
            let is_granted = directory.grant_lease(cx, mac, address, request.host_name.clone().map(Into::into));
            is_granted.then(|| DhcpAnswer::Ack(lease(cx, policy, address, directory.entry(mac))))
        }
        DhcpKind::Inform => Some(DhcpAnswer::Settings { mask: mask(&cx.config, policy) }),
        DhcpKind::Decline if names_own_address => {
            directory.decline_lease(cx, mac);
            None
        }
        DhcpKind::Release if names_own_address => {
            directory.release_lease(cx, mac);
            None
        }
        DhcpKind::Decline | DhcpKind::Release => None,
    }
}

fn mask(config: &Config, policy: AccessPolicy) -> Ip {
    if policy.host_mask { HOST_MASK } else { config.prefix.mask() }
}

/// With no `entry`, the terms are those for a client that has just arrived.
fn lease(cx: &Context, policy: AccessPolicy, address: Ip, entry: Option<&Entry>) -> Lease {
    let duration = cx.config.lease;
    let by_age = |age: Option<Duration>| {
        (age.unwrap_or_default().clamp(MIN_RENEW_AFTER, MAX_RENEW_AFTER).min(duration / 2), duration * 7 / 8)
    };
    let (renew_after, rebind_after) = match policy.renewal {
        Renewal::ByStay => by_age(entry.map(|entry| cx.now - entry.leader_since)),
        Renewal::ByRecordAge => {
            by_age(entry.map(|entry| record_lifetime(&cx.config).saturating_sub(entry.expires - cx.now)))
        }
        // It is the broadcast at T2 that every node in range hears.
        Renewal::Heartbeat => {
            let heartbeat = cx.config.steering.heartbeat.min(duration / 2).max(MIN_HEARTBEAT);
            (heartbeat - seconds(1), heartbeat)
        }
    };
    Lease { address, mask: mask(&cx.config, policy), duration, renew_after, rebind_after }
}
