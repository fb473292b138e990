//! Clients that behave as stock ones do: they know nothing of the mesh.

mod dhcp;
mod neighbour;
mod radio;
mod slaac;

use baton_proto::{ClientReply, Instant};
use baton_schema::{Family, Ip, Mac, PerFamily};
use serde::{Deserialize, Serialize};

pub(crate) use radio::Contact;

use crate::{
    ClientRef, NodeRef, Sim,
    invariants::Service,
    packet::{FromClient, ToClient},
    queue::Scheduled,
    wifi::Roam,
};

/// The versions of IP that a client speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stack {
    #[default]
    Ipv4,
    Dual,
    Ipv6,
}

/// The ways in which real clients differ.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClientSpec {
    pub stack: Stack,
    /// A MAC of the scenario's choosing.
    pub mac: Option<Mac>,
    /// An address that is set by hand, in place of DHCP.
    pub fixed_address: Option<Ip>,
    /// It does not answer an ARP request whose sender hardware address is the broadcast address.
    pub ignores_probes_for_all: bool,
    /// It renews at half of its lease whatever T1 and T2 say, as udhcpc and Android do.
    pub ignores_renewal_times: bool,
    /// It does not ask for the gateway after joining a network, so only its traffic shows that it has come.
    pub roams_silently: bool,
    /// It gives its lease up when another MAC claims its address (RFC 5227), as dhcpcd and Apple's systems do.
    pub watches_for_conflicts: bool,
    /// It refuses a BSS transition request.
    pub refuses_to_move: bool,
    /// Its Wi-Fi passphrase admits it to the [`community`](crate::community) of this number.
    pub community: Option<u8>,
}

pub struct Client {
    pub(crate) mac: Mac,
    pub(crate) spec: ClientSpec,
    pub(crate) in_range: Vec<Contact>,
    /// Set while it is between two Wi-Fi access points.
    pub(crate) roam: Option<Roam>,
    pub(crate) dhcp: dhcp::Dhcp,
    pub(crate) slaac: slaac::Slaac,
    pub(crate) gateway: PerFamily<neighbour::GatewayEntry>,
    /// When it last sent a packet of a call, and from which address.
    pub(crate) last_sent: Option<(Instant, Ip)>,
    pub(crate) service: Service,
    /// When its timer fires. The queue's other timers for this client are stale.
    alarm: Instant,
}

impl Client {
    /// The address that it would open a new flow from.
    pub(crate) fn address(&self, family: Family) -> Option<Ip> {
        match family {
            Family::V4 => self.spec.fixed_address.or(self.dhcp.address()),
            Family::V6 => self.slaac.addresses.last().copied(),
        }
    }

    /// IPv4, unless it has none.
    pub(crate) fn main_family(&self) -> Family {
        if self.spec.stack == Stack::Ipv6 { Family::V6 } else { Family::V4 }
    }

    pub(crate) fn has(&self, address: Ip) -> bool {
        let is_link_local = self.spec.stack != Stack::Ipv4 && address == self.link_local();
        self.address(Family::V4) == Some(address) || self.slaac.addresses.contains(&address) || is_link_local
    }

    fn link_local(&self) -> Ip {
        let mut address = Ip::ROUTER;
        address.0[10..].copy_from_slice(&self.mac.0);
        address
    }
}

impl Sim {
    /// Adds a client that no node can hear yet.
    pub fn client(&mut self, spec: ClientSpec) -> ClientRef {
        let client = ClientRef(self.clients.len());
        let mac = spec.mac.unwrap_or_else(|| {
            let [.., a, b, c] = client.0.to_be_bytes();
            Mac([0x0a, self.rng.u8(..), self.rng.u8(..), a, b, c])
        });
        self.client_with.insert(mac, client);
        self.clients.push(Client {
            mac,
            spec,
            in_range: Vec::new(),
            roam: None,
            dhcp: dhcp::Dhcp::default(),
            slaac: slaac::Slaac::default(),
            gateway: PerFamily::default(),
            last_sent: None,
            service: Service::default(),
            alarm: Instant::NEVER,
        });
        client
    }

    /// Adds a client right beside a node.
    pub fn client_at(&mut self, node: NodeRef, spec: ClientSpec) -> ClientRef {
        let client = self.client(spec);
        self.place(client, node);
        client
    }

    /// The client forgets its addresses and its neighbour cache, and starts anew.
    pub fn reboot_client(&mut self, client: ClientRef) {
        self.trace(format_args!("* {client:?} reboots"));
        let state = &mut self.clients[client];
        if !state.slaac.addresses.is_empty() {
            state.service.renumbered_at = Some(self.now);
        }
        (state.dhcp, state.slaac, state.gateway) = Default::default();
        self.come_online(client);
    }

    pub(crate) fn come_online(&mut self, client: ClientRef) {
        match self.clients[client].spec {
            ClientSpec { stack: Stack::Ipv6, .. } | ClientSpec { fixed_address: Some(_), roams_silently: true, .. } => {
            }
            ClientSpec { fixed_address: Some(_), .. } => self.confirm_gateway(client),
            _ => self.start_dhcp(client),
        }
        self.start_slaac(client);
    }

    pub(crate) fn client_in(&mut self, client: ClientRef, from: Mac, frame: ToClient) {
        let reply = match frame {
            ToClient::Ip(packet) => return self.socket_in(client, packet),
            ToClient::Reply(reply) => *reply,
        };
        let prefix = self.config.prefix;
        let state = &self.clients[client];
        match reply {
            ClientReply::Steer(router) => self.steered_to(client, router.family(), from),
            ClientReply::Answer { address, .. } if address == self.router(address.family()) => {
                self.gateway_answered(client, address.family(), from)
            }
            ClientReply::Answer { .. } => {}
            ClientReply::Defend(address)
                if state.spec.watches_for_conflicts && state.dhcp.address() == Some(address) =>
            {
                self.drop_lease(client);
            }
            ClientReply::Defend(address) => self.address_is_taken(client, address),
            ClientReply::Probe { address, for_all } => {
                if state.has(address) && !(for_all && state.spec.ignores_probes_for_all) {
                    let target = if address.family() == Family::V4 { prefix.prober() } else { Ip::PROBER };
                    let reply = FromClient::Neighbour { request: false, sender: address, target };
                    self.client_out(client, if for_all { Mac::BROADCAST } else { from }, reply);
                }
            }
            ClientReply::Advertise(advertisement) => self.advertised(client, from, advertisement),
            ClientReply::Dhcp { request, answer } => self.dhcp_answered(client, &request, answer),
        }
    }

    pub(crate) fn client_timer(&mut self, client: ClientRef) {
        if self.clients[client].alarm == self.now {
            self.clients[client].alarm = Instant::NEVER;
            self.dhcp_timer(client);
            self.slaac_timer(client);
            for family in Family::ALL {
                self.neighbour_timer(client, family);
            }
            self.set_client_alarm(client);
        }
    }

    fn set_client_alarm(&mut self, client: ClientRef) {
        let state = &mut self.clients[client];
        let entries = state.gateway.0.iter().map(neighbour::GatewayEntry::deadline);
        let alarm = entries.fold(state.dhcp.deadline().min(state.slaac.deadline()), Instant::min).max(self.now);
        if alarm < state.alarm {
            state.alarm = alarm;
            self.queue.push(alarm, Scheduled::ClientTimer(client));
        }
    }
}
