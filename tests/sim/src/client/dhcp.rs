//! A DHCP client after RFC 2131: it renews by unicast from T1 and by broadcast from T2.

use std::time::Duration;

use baton_proto::{DhcpAnswer, DhcpKind, DhcpRequest, Instant, Lease};
use baton_schema::{Family, Ip, Mac};

use crate::{ClientRef, Sim, channel::up_to, millis, packet::FromClient, seconds};

/// Between tries, and up to half as much again. Stock clients start near this, and some back off from it.
const RETRY: Duration = seconds(2);
/// The longest wait between link-up and the first message.
const START_DELAY: Duration = millis(500);
/// Requests for an offered address before it starts again.
const REQUESTS: u8 = 3;

#[derive(Default)]
pub(crate) struct Dhcp {
    state: State,
    transaction: u32,
    next_message: Option<Instant>,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Selecting,
    Requesting {
        offered: Ip,
        tries: u8,
    },
    /// Back on the network with a lease, which it wants confirmed.
    Rebooting(Term),
    Bound(Term),
}

#[derive(Clone, Copy)]
struct Term {
    address: Ip,
    rebinds: Instant,
    expires: Instant,
}

impl Dhcp {
    pub fn address(&self) -> Option<Ip> {
        match self.state {
            State::Rebooting(term) | State::Bound(term) => Some(term.address),
            State::Selecting | State::Requesting { .. } => None,
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.next_message.unwrap_or(Instant::NEVER)
    }
}

impl Sim {
    pub(super) fn start_dhcp(&mut self, client: ClientRef) {
        let dhcp = &mut self.clients[client].dhcp;
        if let State::Bound(term) = dhcp.state {
            dhcp.state = State::Rebooting(term);
        }
        dhcp.next_message = Some(self.now + up_to(START_DELAY, &mut self.rng));
        self.set_client_alarm(client);
    }

    pub(super) fn drop_lease(&mut self, client: ClientRef) {
        let state = &mut self.clients[client];
        (state.dhcp, state.gateway[Family::V4]) = Default::default();
        self.start_dhcp(client);
    }

    pub(super) fn dhcp_timer(&mut self, client: ClientRef) {
        let (now, dhcp) = (self.now, &mut self.clients[client].dhcp);
        if now < dhcp.deadline() {
            return;
        }
        dhcp.state = match dhcp.state {
            State::Requesting { tries: REQUESTS, .. } => State::Selecting,
            State::Requesting { offered, tries } => State::Requesting { offered, tries: tries + 1 },
            State::Rebooting(term) | State::Bound(term) if now >= term.expires => State::Selecting,
            unchanged => unchanged,
        };
        if !matches!(dhcp.state, State::Requesting { .. }) {
            dhcp.transaction = self.rng.u32(..);
        }
        let mut retry = now + RETRY + up_to(RETRY / 2, &mut self.rng);
        let mut request = DhcpRequest {
            kind: DhcpKind::Request,
            broadcast: true,
            current: None,
            requested: None,
            server: None,
            host_name: None,
            transaction: dhcp.transaction,
            wants_broadcast: false,
            client_id: None,
        };
        match dhcp.state {
            State::Selecting => request.kind = DhcpKind::Discover,
            State::Requesting { offered, .. } => {
                (request.requested, request.server) = (Some(offered), Some(self.config.prefix.virtual_gateway()));
            }
            State::Rebooting(term) => request.requested = Some(term.address),
            State::Bound(term) => {
                (request.current, request.broadcast) = (Some(term.address), now >= term.rebinds);
                retry = retry.min(if request.broadcast { term.expires } else { term.rebinds });
            }
        }
        dhcp.next_message = Some(retry);
        match request.broadcast {
            true => self.client_out(client, Mac::BROADCAST, FromClient::Dhcp(Box::new(request))),
            false => self.send_via_gateway(client, Family::V4, FromClient::Dhcp(Box::new(request))),
        }
    }

    pub(super) fn dhcp_answered(&mut self, client: ClientRef, request: &DhcpRequest, answer: DhcpAnswer) {
        let dhcp = &mut self.clients[client].dhcp;
        if request.transaction != dhcp.transaction {
            return;
        }
        match (dhcp.state, answer) {
            (State::Selecting, DhcpAnswer::Offer(lease)) => {
                dhcp.state = State::Requesting { offered: lease.address, tries: 0 };
                dhcp.next_message = Some(self.now);
            }
            (State::Selecting, _) | (_, DhcpAnswer::Offer(_) | DhcpAnswer::Settings { .. }) => {}
            (_, DhcpAnswer::Ack(lease)) => self.bind(client, lease),
            (_, DhcpAnswer::Nak) => {
                self.trace(format_args!("{client:?} is refused its address"));
                self.drop_lease(client);
            }
        }
        self.set_client_alarm(client);
    }

    fn bind(&mut self, client: ClientRef, lease: Lease) {
        let state = &mut self.clients[client];
        let (renew_after, rebind_after) = match state.spec.ignores_renewal_times {
            true => (lease.duration / 2, lease.duration * 7 / 8),
            false => (lease.renew_after, lease.rebind_after),
        };
        let is_renewal = matches!(state.dhcp.state, State::Bound(_));
        let term =
            Term { address: lease.address, rebinds: self.now + rebind_after, expires: self.now + lease.duration };
        state.dhcp = Dhcp {
            state: State::Bound(term),
            transaction: self.rng.u32(..),
            next_message: Some(self.now + renew_after),
        };
        if !is_renewal {
            self.trace(format_args!("{client:?} ({}) has {}", self.clients[client].mac, lease.address));
            self.note_lease(client, lease.address);
            self.confirm_gateway(client);
        }
    }
}
