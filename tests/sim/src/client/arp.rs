//! A client's ARP entry for the virtual gateway, with the states and times of Linux's neighbour table.

use std::{mem, time::Duration};

use baton_proto::Instant;
use baton_schema::Mac;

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
    pub(crate) fn send_via_gateway(&mut self, client: ClientRef, frame: FromClient) {
        let entry = &mut self.clients[client].gateway;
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
        self.clients[client].gateway.asking = Some((self.now, 0));
        self.set_client_alarm(client);
    }

    /// Empties the client's ARP cache, so that it asks by broadcast.
    pub fn flush_arp(&mut self, client: ClientRef) {
        self.clients[client].gateway = GatewayEntry::default();
        self.confirm_gateway(client);
    }

    pub(super) fn arp_timer(&mut self, client: ClientRef) {
        let state = &mut self.clients[client];
        let Some((_, unanswered)) = state.gateway.asking.filter(|(due, _)| *due <= self.now) else { return };
        let Some(sender) = state.address().filter(|_| unanswered < REQUESTS) else {
            state.gateway = GatewayEntry::default();
            return;
        };
        state.gateway.asking = Some((self.now + RETRANSMIT_TIME, unanswered + 1));
        let to = state.gateway.mac.unwrap_or(Mac::BROADCAST);
        let target = self.config.prefix.virtual_gateway();
        self.client_out(client, to, FromClient::Arp { request: true, sender, target });
    }

    pub(super) fn gateway_answered(&mut self, client: ClientRef, mac: Mac) {
        let entry = &self.clients[client].gateway;
        if entry.mac.is_none_or(|known| known == mac) || self.now - entry.updated >= LOCK_TIME {
            self.learn_gateway(client, mac, self.now + REACHABLE_TIME);
        }
    }

    /// A gratuitous ARP changes an entry at once, but neither makes one nor confirms it.
    pub(super) fn steered_to(&mut self, client: ClientRef, mac: Mac) {
        if self.clients[client].gateway.mac != Some(mac) {
            self.learn_gateway(client, mac, self.now);
        }
    }

    fn learn_gateway(&mut self, client: ClientRef, mac: Mac, confirmed_until: Instant) {
        let entry = &mut self.clients[client].gateway;
        if entry.mac.is_some() || entry.asking.is_some() {
            let queue = mem::take(&mut entry.queue);
            *entry = GatewayEntry { mac: Some(mac), updated: self.now, confirmed_until, ..GatewayEntry::default() };
            queue.into_iter().for_each(|frame| self.client_out(client, mac, frame));
        }
    }
}
