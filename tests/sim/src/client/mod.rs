//! Clients that behave as stock ones do: they know nothing of the mesh.

mod arp;
mod dhcp;
mod radio;

use baton_proto::{Instant, Tell};
use baton_schema::{Ip, Mac};

use crate::{
    ClientRef, NodeRef, Sim,
    agenda::Step,
    invariants::Service,
    packet::{FromClient, ToClient},
};

/// The ways in which real clients differ.
#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    /// A MAC of the scenario's choosing.
    pub mac: Option<Mac>,
    /// An address that is set by hand, in place of DHCP.
    pub fixed_address: Option<Ip>,
    /// It does not answer an ARP request whose sender hardware address is the broadcast address.
    pub ignores_probes_for_all: bool,
    /// It renews at half of its lease whatever T1 and T2 say, as udhcpc and Android do.
    pub ignores_renewal_times: bool,
    /// It does not ask for the gateway after joining an access point, so only its traffic shows that it has moved.
    pub roams_silently: bool,
    /// It gives its lease up when another MAC claims its address (RFC 5227), as dhcpcd and Apple's systems do.
    pub watches_for_conflicts: bool,
}

pub struct Client {
    pub(crate) mac: Mac,
    pub(crate) habits: Habits,
    pub(crate) in_range: Vec<radio::Contact>,
    pub(crate) dhcp: dhcp::Dhcp,
    pub(crate) gateway: arp::GatewayEntry,
    pub(crate) service: Service,
    /// When its timer fires. The agenda's other timers for this client are stale.
    alarm: Instant,
}

impl Client {
    pub(crate) fn address(&self) -> Option<Ip> {
        self.habits.fixed_address.or(self.dhcp.address())
    }
}

impl Sim {
    /// Adds a client that no node can hear yet.
    pub fn client(&mut self, habits: Habits) -> ClientRef {
        let client = ClientRef(self.clients.len());
        let mac = habits.mac.unwrap_or_else(|| {
            let [.., a, b, c] = client.0.to_be_bytes();
            Mac([0x0a, self.rng.u8(..), self.rng.u8(..), a, b, c])
        });
        self.client_with.insert(mac, client);
        self.clients.push(Client {
            mac,
            habits,
            in_range: Vec::new(),
            dhcp: dhcp::Dhcp::default(),
            gateway: arp::GatewayEntry::default(),
            service: Service::default(),
            alarm: Instant::NEVER,
        });
        client
    }

    /// Adds a client right beside a node.
    pub fn client_at(&mut self, node: NodeRef, habits: Habits) -> ClientRef {
        let client = self.client(habits);
        self.place(client, node);
        client
    }

    pub(crate) fn client_in(&mut self, client: ClientRef, from: Mac, frame: ToClient) {
        let tell = match frame {
            ToClient::Ip(packet) => return self.socket_in(client, packet),
            ToClient::Tell(tell) => *tell,
        };
        let prefix = self.config.prefix;
        let state = &self.clients[client];
        match tell {
            Tell::Steer => self.steered_to(client, from),
            Tell::ArpReply { address, .. } if address == prefix.virtual_gateway() => {
                self.gateway_answered(client, from)
            }
            Tell::ArpReply { address, .. } => {
                if state.habits.watches_for_conflicts && state.dhcp.address() == Some(address) {
                    self.reboot_client(client);
                }
            }
            Tell::Probe { address, for_all } => {
                if state.address() == Some(address) && !(for_all && state.habits.ignores_probes_for_all) {
                    let reply = FromClient::Arp { request: false, sender: address, target: prefix.prober() };
                    self.client_out(client, if for_all { Mac::BROADCAST } else { from }, reply);
                }
            }
            Tell::Dhcp { request, answer } => self.dhcp_answered(client, &request, answer),
        }
    }

    pub(crate) fn client_timer(&mut self, client: ClientRef) {
        if self.clients[client].alarm == self.now {
            self.clients[client].alarm = Instant::NEVER;
            self.dhcp_timer(client);
            self.arp_timer(client);
            self.set_client_alarm(client);
        }
    }

    fn set_client_alarm(&mut self, client: ClientRef) {
        let state = &mut self.clients[client];
        let alarm = state.dhcp.deadline().min(state.gateway.deadline()).max(self.now);
        if alarm < state.alarm {
            state.alarm = alarm;
            self.agenda.push(alarm, Step::ClientTimer(client));
        }
    }
}
