//! A client's IPv6 addresses, which it makes from router advertisements and tests for duplicates (RFC 4862).

use std::time::Duration;

use baton_proto::{Advertisement, Instant};
use baton_schema::{Family, Ip, Mac};

use crate::{ClientRef, Sim, Stack, channel::up_to, millis, packet::FromClient, seconds};

/// The longest wait between link-up and the first solicitation, and the time between those that go unanswered.
const START_DELAY: Duration = millis(500);
const SOLICIT_INTERVAL: Duration = seconds(4);
/// How long an address is tested before it is used.
const TEST_TIME: Duration = seconds(1);
/// A stable one and a temporary one.
const FIRST_ADDRESSES: usize = 2;

#[derive(Default)]
pub(crate) struct Slaac {
    /// The oldest first.
    pub addresses: Vec<Ip>,
    /// Until when it has a default route.
    pub router_until: Instant,
    tentative: Vec<(Ip, Instant)>,
    solicit_at: Option<Instant>,
}

impl Slaac {
    pub(super) fn deadline(&self) -> Instant {
        self.tentative.iter().map(|(_, until)| *until).chain(self.solicit_at).fold(Instant::NEVER, Instant::min)
    }
}

impl Sim {
    pub(super) fn start_slaac(&mut self, client: ClientRef) {
        if self.clients[client].spec.stack != Stack::Ipv4 {
            self.clients[client].slaac.solicit_at = Some(self.now + up_to(START_DELAY, &mut self.rng));
            self.set_client_alarm(client);
        }
    }

    /// The client makes one more temporary address. Its open calls keep theirs.
    pub fn add_address(&mut self, client: ClientRef) {
        let Some(prefix) = self.config.ipv6 else { return };
        let mut address = prefix.as_prefix().network;
        self.rng.fill(&mut address.0[8..]);
        self.try_address(client, address);
    }

    /// The client takes an address of the scenario's choosing, unless it is told that another has it.
    pub fn try_address(&mut self, client: ClientRef, address: Ip) {
        self.clients[client].slaac.tentative.push((address, self.now + TEST_TIME));
        self.client_out(
            client,
            Mac::BROADCAST,
            FromClient::Neighbour { request: true, sender: Ip::NONE, target: address },
        );
        self.set_client_alarm(client);
    }

    pub(super) fn slaac_timer(&mut self, client: ClientRef) {
        let (now, state) = (self.now, &mut self.clients[client]);
        let slaac = &mut state.slaac;
        let tested = slaac.tentative.extract_if(.., |(_, until)| *until <= now);
        slaac.addresses.extend(tested.map(|(address, _)| address));
        if slaac.solicit_at.is_some_and(|at| at <= now) {
            slaac.solicit_at = Some(now + SOLICIT_INTERVAL);
            let source = state.link_local();
            self.client_out(client, Mac::BROADCAST, FromClient::Solicit { source });
        }
    }

    pub(super) fn advertised(&mut self, client: ClientRef, from: Mac, advertisement: Advertisement) {
        if self.clients[client].spec.stack == Stack::Ipv4 {
            return;
        }
        self.trace(format_args!("{client:?} has an IPv6 route for {:?}, from {from}", advertisement.router_lifetime));
        let state = &mut self.clients[client];
        (state.slaac.solicit_at, state.slaac.router_until) = (None, self.now + advertisement.router_lifetime);
        if state.slaac.addresses.is_empty() && state.slaac.tentative.is_empty() {
            for _ in 0..FIRST_ADDRESSES {
                self.add_address(client);
            }
        }
        self.steered_to(client, Family::V6, from);
    }

    /// Only an address that is still being tested is given up.
    pub(super) fn address_is_taken(&mut self, client: ClientRef, address: Ip) {
        self.clients[client].slaac.tentative.retain(|(tested, _)| *tested != address);
    }
}
