//! A client's ARP and IPv6 neighbour entries for its gateway, with the states and times of Linux's table.

use std::{mem, time::Duration};

use baton_proto::Instant;
use baton_schema::{Family, Ip, Mac};

use crate::{ClientRef, Sim, packet::FromClient, seconds};

const REACHABLE_TIME: Duration = seconds(30);
/// From the first use of an unconfirmed entry to its first probe.
const FIRST_PROBE_DELAY: Duration = seconds(5);
const RETRANSMIT_TIME: Duration = seconds(1);
/// For this long after an answer, another with a different MAC is ignored.
const LOCK_TIME: Duration = seconds(1);
const REQUESTS: u8 = 3;
const QUEUED_FRAMES: usize = 100;

#[derive(Default)]
pub(crate) struct GatewayEntry {
    pub mac: Option<Mac>,
    updated: Instant,
    confirmed_until: Instant,
    /// When the next request is due, and how many have gone unanswered.
    asking: Option<(Instant, u8)>,
    queue: Vec<FromClient>,
}

impl GatewayEntry {
    pub(super) fn deadline(&self) -> Instant {
        self.asking.map_or(Instant::NEVER, |(due, _)| due)
    }
}

impl Sim {
    /// The address by which clients know their gateway.
    pub(crate) fn router(&self, family: Family) -> Ip {
        match family {
            Family::V4 => self.config.prefix.virtual_gateway(),
            Family::V6 => Ip::ROUTER,
        }
    }

    pub(crate) fn send_via_gateway(&mut self, client: ClientRef, family: Family, frame: FromClient) {
        let entry = &mut self.clients[client].gateway[family];
        match entry.mac {
            Some(mac) => {
                if self.now >= entry.confirmed_until {
                    entry.asking.get_or_insert((self.now + FIRST_PROBE_DELAY, 0));
                }
                self.client_out(client, mac, frame);
            }
            None => {
                entry.queue.extend((entry.queue.len() < QUEUED_FRAMES).then_some(frame));
                entry.asking.get_or_insert((self.now, 0));
            }
        }
        self.set_client_alarm(client);
    }

    /// Asks for the gateway at once: by unicast if its MAC is known.
    pub(super) fn confirm_gateway(&mut self, client: ClientRef) {
        for family in Family::ALL {
            self.clients[client].gateway[family].asking = Some((self.now, 0));
        }
        self.set_client_alarm(client);
    }

    /// Empties the client's neighbour cache, so that it asks by broadcast.
    pub fn flush_arp(&mut self, client: ClientRef) {
        self.clients[client].gateway = Default::default();
        self.confirm_gateway(client);
    }

    pub(super) fn neighbour_timer(&mut self, client: ClientRef, family: Family) {
        let state = &mut self.clients[client];
        let Some((_, unanswered)) = state.gateway[family].asking.filter(|(due, _)| *due <= self.now) else { return };
        let Some(sender) = state.address(family).filter(|_| unanswered < REQUESTS) else {
            state.gateway[family] = GatewayEntry::default();
            return;
        };
        // Linux confirms a known router from its link-local address.
        let to = state.gateway[family].mac;
        let sender = if family == Family::V6 && to.is_some() { state.link_local() } else { sender };
        state.gateway[family].asking = Some((self.now + RETRANSMIT_TIME, unanswered + 1));
        let request = FromClient::Neighbour { request: true, sender, target: self.router(family) };
        self.client_out(client, to.unwrap_or(Mac::BROADCAST), request);
    }

    pub(super) fn gateway_answered(&mut self, client: ClientRef, family: Family, mac: Mac) {
        let entry = &self.clients[client].gateway[family];
        if entry.mac.is_none_or(|known| known == mac) || self.now - entry.updated >= LOCK_TIME {
            self.learn_gateway(client, family, mac, self.now + REACHABLE_TIME);
        }
    }

    /// An unasked announcement changes an entry at once, but neither makes one nor confirms it.
    pub(super) fn steered_to(&mut self, client: ClientRef, family: Family, mac: Mac) {
        if self.clients[client].gateway[family].mac != Some(mac) {
            self.learn_gateway(client, family, mac, self.now);
        }
    }

    fn learn_gateway(&mut self, client: ClientRef, family: Family, mac: Mac, confirmed_until: Instant) {
        let entry = &mut self.clients[client].gateway[family];
        if entry.mac.is_some() || entry.asking.is_some() {
            let queue = mem::take(&mut entry.queue);
            *entry = GatewayEntry { mac: Some(mac), updated: self.now, confirmed_until, ..GatewayEntry::default() };
            for frame in queue {
                self.client_out(client, mac, frame);
            }
        }
    }
}
