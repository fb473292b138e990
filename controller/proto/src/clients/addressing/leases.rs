//! Who gets which address: the decisions of the DHCP server (RFC 2131), and clients that bring their own.
//!
//! An offer reserves nothing. Every node derives the same one from the MAC, and the request is checked again.

use std::time::Duration;

use baton_schema::{Family, Ip, Mac, Reason};

use crate::{
    ClientReply, DhcpAnswer, DhcpKind, DhcpRequest, Handoff, Instant, Lease, PortId,
    api::time::{millis, seconds},
    clients::{
        addressing::slaac,
        directory::{Directory, Listing},
    },
    context::Context,
};

/// T1 where no heartbeat is wanted. A renewal costs one node one answer, and is the only moment at which a client that
/// has lost its address can be told.
const RENEW_AFTER: Duration = seconds(120);

/// Two nodes may grant one address before either hears of the other. So T1 starts at this, and grows with the stay.
const FIRST_RENEW_AFTER: Duration = seconds(2);

/// A node admits one new client in this time, after a first rush, so that made-up MACs cannot fill the directory.
const ADMISSION_INTERVAL: Duration = millis(50);
const ADMISSION_RUSH: u32 = 256;

#[derive(Debug, Default)]
pub(crate) struct Leases {
    /// When the admissions so far will have been paid off.
    admitted_until: Instant,
}

impl Leases {
    /// Whether the client has a record, or may have one.
    pub fn admit(&mut self, cx: &mut Context, directory: &Directory, mac: Mac) -> bool {
        if directory.get(mac).is_some() {
            return true;
        }
        if directory.iter().len() >= cx.config.max_clients {
            cx.count_drop(Reason::TableFull);
            return false;
        }
        if self.admitted_until - cx.now > ADMISSION_INTERVAL * ADMISSION_RUSH {
            cx.count_drop(Reason::RateLimited);
            return false;
        }
        self.admitted_until = self.admitted_until.max(cx.now) + ADMISSION_INTERVAL;
        true
    }

    /// Records what a DHCP message changes, and answers it.
    pub fn serve(&mut self, cx: &mut Context, directory: &mut Directory, port: PortId, mac: Mac, request: DhcpRequest) {
        if request.server.is_some_and(|server| server != cx.config.prefix.virtual_gateway()) {
            return;
        }
        let handoff = cx.ports.get(&port).and_then(|port| port.access).unwrap_or(Handoff::Association);
        let answer = match request.kind {
            DhcpKind::Discover => {
                offer(cx, directory, mac).map(|address| DhcpAnswer::Offer(lease(cx, handoff, address, Duration::ZERO)))
            }
            DhcpKind::Request => self.grant(cx, directory, mac, &request, handoff),
            DhcpKind::Inform => Some(DhcpAnswer::Settings { mask: mask(cx, handoff) }),
            DhcpKind::Decline | DhcpKind::Release => {
                let named = request.requested.or(request.current);
                if directory.get(mac).is_some_and(|record| named.is_some() && record.ipv4 == named) {
                    let declined = named.filter(|_| request.kind == DhcpKind::Decline);
                    // A declined address is remembered for as long as the lease would have been.
                    let lifetime = declined.is_none().then_some(Duration::ZERO);
                    directory.edit(cx, mac, lifetime, |record| (record.ipv4, record.declined) = (None, declined));
                }
                None
            }
        };
        if let Some(answer) = answer {
            cx.reply(port, mac, ClientReply::Dhcp { request, answer });
        }
    }

    /// Lets a client keep an address that it uses without a lease, if that is free. It may be a printer with a fixed
    /// one, or hold a lease that the mesh forgot in a power cut.
    pub fn adopt(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac, address: Ip) {
        if address.family() == Family::V6 {
            return slaac::adopt(self, cx, directory, mac, address);
        }
        let has_lease = directory.get(mac).is_some_and(|record| record.leased) && directory.ipv4(mac).is_some();
        if !has_lease && is_free(cx, address) && self.admit(cx, directory, mac) {
            directory.edit(cx, mac, Some(lifetime(cx)), |record| (record.ipv4, record.leased) = (Some(address), false));
        }
    }

    /// Puts back the addresses of a client in adopted maps, if no other node remembers it.
    pub fn restore(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac, addresses: &[Ip]) {
        let ipv4 = addresses.iter().copied().find(|address| is_free(cx, *address));
        let ipv6: Vec<Ip> = addresses.iter().copied().filter(|address| slaac::is_free(cx, *address)).collect();
        if directory.get(mac).is_none() && (ipv4.is_some() || !ipv6.is_empty()) {
            directory.edit(cx, mac, Some(lifetime(cx)), |record| {
                (record.ipv4, record.leased, record.ipv6) = (ipv4, ipv4.is_some(), ipv6);
            });
        }
    }

    fn grant(
        &mut self,
        cx: &mut Context,
        directory: &mut Directory,
        mac: Mac,
        request: &DhcpRequest,
        handoff: Handoff,
    ) -> Option<DhcpAnswer> {
        let address = request.requested.or(request.current)?;
        if !directory.ipv4(mac).map_or(is_free(cx, address), |own| own == address) {
            return Some(DhcpAnswer::Nak);
        }
        if !self.admit(cx, directory, mac) {
            return None;
        }
        // The record outlasts the lease by a margin, so that most renewals flood nothing.
        let outlasts_lease = directory.listing(mac).is_some_and(|listing| listing.expires - cx.now > cx.config.lease);
        directory.edit(cx, mac, (!outlasts_lease).then(|| lifetime(cx)), |record| {
            (record.ipv4, record.leased) = (Some(address), true);
            record.host_name = request.host_name.clone().map(Into::into).or(record.host_name.take());
        });
        let stay = directory.listing(mac).map_or(Duration::ZERO, |listing| match handoff {
            // Such a client is taken anew at every renewal, so the age of its record must do.
            Handoff::Beacon => lifetime(cx).saturating_sub(listing.expires - cx.now),
            _ => cx.now - listing.led_since,
        });
        Some(DhcpAnswer::Ack(lease(cx, handoff, address, stay)))
    }
}

/// Looks after the addresses of a client that is served here and present. Call it every few seconds.
pub(crate) fn tend(cx: &mut Context, directory: &mut Directory, port: PortId, mac: Mac) {
    let Some(Listing { record, expires, .. }) = directory.listing(mac) else { return };
    let lost: Vec<Ip> = record.addresses().filter(|address| directory.has_lost(mac, *address)).collect();
    // DHCP cannot call a client, but one that watches for conflicts (RFC 5227) asks again when it sees this.
    lost.iter().for_each(|address| cx.reply(port, mac, ClientReply::Defend(*address)));
    let is_due = record.contact().is_some() && *expires - cx.now < cx.config.lease / 4;
    directory.edit(cx, mac, is_due.then(|| lifetime(cx)), |record| record.ipv6.retain(|it| !lost.contains(it)));
}

/// Ends the lease of a client that left without ever using it, as made-up MACs do.
pub(crate) fn revoke_unused(cx: &mut Context, directory: &mut Directory, mac: Mac) {
    directory.edit(cx, mac, Some(Duration::ZERO), |record| (record.ipv4, record.link_local) = (None, None));
}

/// The client's address, or else the first free one in its order.
pub(crate) fn offer(cx: &mut Context, directory: &Directory, mac: Mac) -> Option<Ip> {
    let addresses = cx.config.prefix.addresses_for(mac);
    // Going on from a declined address, and not merely past it, gets a client beyond several silent squatters.
    let declined = directory.get(mac).and_then(|record| record.declined);
    let skipped =
        declined.and_then(|declined| addresses.clone().take(cx.config.max_clients).position(|it| it == declined));
    let candidates = addresses.clone().skip(skipped.map_or(0, |place| place + 1)).chain(addresses);
    let free = || candidates.filter(|address| Some(*address) != declined).find(|address| is_free(cx, *address));
    let address = directory.ipv4(mac).or_else(free);
    if address.is_none() {
        cx.count_drop(Reason::NoFreeAddress);
    }
    address
}

fn is_free(cx: &Context, address: Ip) -> bool {
    cx.config.prefix.is_assignable(address) && cx.tables.addresses.get(&address).is_none()
}

/// How long a record lasts from its last renewal.
pub(crate) fn lifetime(cx: &Context) -> Duration {
    cx.config.lease * 3 / 2
}

/// A steered client gets a host mask, so that the one ARP entry of its gateway carries all of its traffic.
fn mask(cx: &Context, handoff: Handoff) -> Ip {
    match handoff {
        Handoff::Association => cx.config.prefix.mask(),
        Handoff::Steered | Handoff::Beacon => Ip::v4([0xff; 4]),
    }
}

fn lease(cx: &Context, handoff: Handoff, address: Ip, stay: Duration) -> Lease {
    let duration = cx.config.lease;
    let (renew_after, rebind_after) = match handoff {
        Handoff::Association | Handoff::Beacon => {
            (stay.clamp(FIRST_RENEW_AFTER, RENEW_AFTER).min(duration / 2), duration * 7 / 8)
        }
        // Some clients insist on T1 < T2. It is the broadcast at T2 that every node in range hears.
        Handoff::Steered => {
            let heartbeat = cx.config.steering.heartbeat.min(duration / 2).max(seconds(2));
            (heartbeat - seconds(1), heartbeat)
        }
    };
    Lease { address, mask: mask(cx, handoff), duration, renew_after, rebind_after }
}
