//! Traffic: calls over UDP and connections over TCP, with both of their ends, and what became of each packet.

use std::{net::SocketAddr, time::Duration};

use baton_proto::Instant;
use baton_schema::{Family, FlowKey, Ip};
use serde::{Deserialize, Serialize};

use crate::{
    CallRef, ClientRef, NodeRef, Sim,
    internet::in_family,
    millis,
    packet::{FromClient, Packet, Segment},
    packet_counts::{Direction, PacketCounts},
    queue::Scheduled,
    seconds,
};

/// A call sends one packet each way this often.
const PACKET_INTERVAL: Duration = millis(20);
const SYN_INTERVAL: Duration = seconds(1);
/// How long a packet may still arrive after its call has ended: longer than a gateway waits for an owner.
const DRAIN_TIME: Duration = seconds(1);
const FIRST_CLIENT_PORT: u16 = 10_000;

/// What a client exchanges, and with whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Traffic {
    /// UDP to a server's port. The server sends to wherever it last heard from.
    Udp { port: u16 },
    /// A TCP connection. The server resets a segment from any source but that of the SYN.
    Tcp,
    /// UDP to another client.
    Peer(ClientRef),
    /// The same, but the other client only listens.
    Stream(ClientRef),
}

#[derive(Clone, Debug)]
pub struct CallReport {
    /// From the client.
    pub up: Direction,
    pub down: Direction,
    /// The gateway that the server saw first, and the one after each change of source address or port.
    pub gateways: Vec<NodeRef>,
    pub was_reset: bool,
}

impl CallReport {
    pub fn lost(&self) -> usize {
        self.up.lost + self.down.lost
    }

    pub fn duplicates(&self) -> usize {
        self.up.duplicates + self.down.duplicates
    }

    pub fn longest_gap(&self) -> Duration {
        self.up.longest_gap.max(self.down.longest_gap)
    }
}

pub struct Call {
    pub(crate) client: ClientRef,
    traffic: Traffic,
    family: Family,
    /// The addresses that its client and its peer keep to for as long as they have them.
    ends: [Option<Ip>; 2],
    state: State,
    muted: bool,
    /// What the server last accepted.
    pub(crate) accepted: Option<Accepted>,
    gateways: Vec<NodeRef>,
    up: PacketCounts,
    down: PacketCounts,
}

impl Call {
    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub(crate) fn client_address(&self) -> Option<Ip> {
        self.ends[0]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Connecting,
    Open,
    Reset,
    Closed,
}

/// A client's packet, as the far end saw it.
#[derive(Clone, Copy)]
pub(crate) struct Accepted {
    pub source: SocketAddr,
    /// The address that the client sent from.
    pub client_address: Option<Ip>,
    pub gateway: NodeRef,
    pub at: Instant,
}

impl Sim {
    /// Starts a call with a server: a UDP packet every 20 ms each way.
    pub fn call(&mut self, client: ClientRef) -> CallRef {
        self.open(client, Traffic::Udp { port: 5004 })
    }

    /// Opens a TCP connection that is as busy as a call.
    pub fn connect(&mut self, client: ClientRef) -> CallRef {
        self.open(client, Traffic::Tcp)
    }

    /// Over IPv4, unless the client has none.
    pub fn open(&mut self, client: ClientRef, traffic: Traffic) -> CallRef {
        self.open_over(self.clients[client].main_family(), client, traffic)
    }

    pub fn open_over(&mut self, family: Family, client: ClientRef, traffic: Traffic) -> CallRef {
        let call = CallRef(self.calls.len());
        self.trace(format_args!("* {client:?} opens {call:?}: {traffic:?} over {family}"));
        let state = if traffic == Traffic::Tcp { State::Connecting } else { State::Open };
        let (up, down, ends, gateways) = Default::default();
        self.calls.push(Call {
            client,
            traffic,
            family,
            ends,
            state,
            muted: false,
            accepted: None,
            gateways,
            up,
            down,
        });
        self.after(Duration::ZERO, Scheduled::CallTimer(call));
        call
    }

    /// Both ends fall silent, or speak again.
    pub fn mute(&mut self, call: CallRef, muted: bool) {
        self.calls[call].muted = muted;
    }

    /// Ends a call, and runs until its last packets have had time to arrive.
    pub fn hang_up(&mut self, call: CallRef) -> CallReport {
        let [report] = self.hang_up_all([call]);
        report
    }

    pub fn hang_up_all<const N: usize>(&mut self, calls: [CallRef; N]) -> [CallReport; N] {
        self.close(&calls);
        calls.map(|call| self.report(call))
    }

    pub(crate) fn close(&mut self, calls: &[CallRef]) {
        for &call in calls {
            self.mute(call, true);
        }
        self.run(DRAIN_TIME);
        for &call in calls {
            if self.calls[call].state != State::Reset {
                self.calls[call].state = State::Closed;
            }
        }
    }

    /// The call so far. Packets that are on their way count as lost.
    pub fn report(&self, call: CallRef) -> CallReport {
        let call = &self.calls[call];
        CallReport {
            up: call.up.summary(PACKET_INTERVAL),
            down: call.down.summary(PACKET_INTERVAL),
            gateways: call.gateways.clone(),
            was_reset: call.state == State::Reset,
        }
    }

    pub(crate) fn call_timer(&mut self, call: CallRef) {
        let Call { state, muted, traffic, .. } = self.calls[call];
        let interval = match state {
            State::Reset | State::Closed => return,
            State::Connecting => SYN_INTERVAL,
            State::Open => PACKET_INTERVAL,
        };
        self.after(interval, Scheduled::CallTimer(call));
        self.choose_addresses(call);
        if (traffic, state) == (Traffic::Tcp, State::Open) {
            self.count_open_connection(call);
        }
        match self.outgoing(call) {
            Some(packet) if state == State::Connecting => self.socket_out(Packet { segment: Segment::Syn, ..packet }),
            Some(packet) if !muted => self.speak(packet),
            _ => {}
        }
    }

    /// Each end sends its next packet.
    fn speak(&mut self, packet: Packet) {
        let call = &mut self.calls[packet.call];
        let number = Some(call.up.send());
        self.socket_out(Packet { number, ..packet });

        let (call, answer) = (&mut self.calls[packet.call], packet.answer(packet.segment));
        if let Traffic::Peer(peer) = call.traffic {
            let number = Some(call.down.send());
            self.send_packet(peer, Packet { number, ..answer });
        } else if let Some(accepted) = call.accepted {
            let number = Some(call.down.send());
            self.server_out(Packet { number, destination: accepted.source, ..answer });
        }
    }

    fn choose_addresses(&mut self, call: CallRef) {
        let Call { client, traffic, family, ends, .. } = &mut self.calls[call];
        let peer = if let Traffic::Peer(peer) | Traffic::Stream(peer) = *traffic { peer } else { *client };
        for (end, client) in ends.iter_mut().zip([&self.clients[*client], &self.clients[peer]]) {
            *end = end.filter(|address| client.has(*address)).or(client.address(*family));
        }
    }

    /// The client's next packet, if both ends have an address and the client has a route.
    fn outgoing(&self, call: CallRef) -> Option<Packet> {
        let Call { client, traffic, family, ends: [own, peer], .. } = self.calls[call];
        let own_port = FIRST_CLIENT_PORT + (call.0 % 50_000) as u16;
        let has_route = family == Family::V4 || self.now < self.clients[client].slaac.router_until;
        let server = in_family([203, 0, 113, (call.0 % 250) as u8 + 1].into(), family);
        let server = |port| has_route.then_some(SocketAddr::new(server, port));
        let (segment, destination) = match traffic {
            Traffic::Udp { port } => (Segment::Udp, server(port)?),
            Traffic::Tcp => (Segment::Ack, server(443)?),
            Traffic::Peer(_) | Traffic::Stream(_) => (Segment::Udp, SocketAddr::new(peer?.into(), own_port)),
        };
        Some(Packet { source: SocketAddr::new(own?.into(), own_port), destination, segment, call, number: None })
    }

    pub(crate) fn packet_of(&self, flow: FlowKey) -> Option<Packet> {
        (0..self.calls.len()).filter_map(|call| self.outgoing(CallRef(call))).find(|packet| packet.flow() == flow)
    }

    fn socket_out(&mut self, packet: Packet) {
        self.send_packet(self.calls[packet.call].client, packet);
    }

    fn send_packet(&mut self, client: ClientRef, packet: Packet) {
        self.clients[client].last_sent = Some((self.now, packet.source_ip()));
        self.send_via_gateway(client, packet.family(), FromClient::Ip(packet));
    }

    pub(crate) fn socket_in(&mut self, receiver: ClientRef, packet: Packet) {
        if !self.clients[receiver].has(packet.destination_ip()) {
            return;
        }
        let call = &mut self.calls[packet.call];
        match (packet.segment, call.state) {
            (Segment::SynAck, State::Connecting) => {
                call.state = State::Open;
                self.socket_out(packet.answer(Segment::Ack));
            }
            (Segment::Syn, State::Open) => self.socket_out(packet.answer(Segment::Ack)),
            (Segment::Reset, State::Open) => call.state = State::Reset,
            _ if receiver == call.client => call.down.receive(packet.number),
            _ => call.up.receive(packet.number),
        }
    }

    pub(crate) fn server_in(&mut self, gateway: NodeRef, packet: Packet) {
        let accepted = Accepted {
            source: packet.source,
            client_address: self.calls[packet.call].client_address(),
            gateway,
            at: self.now,
        };
        let earlier = self.calls[packet.call].accepted;
        if let Some(earlier) = earlier {
            if packet.segment != Segment::Syn && !packet.flow().is_connectionless() {
                self.check_source(packet.call, earlier, accepted);
            }
            if packet.segment == Segment::Ack && earlier.source != packet.source {
                return self.server_out(packet.answer(Segment::Reset));
            }
        }
        let call = &mut self.calls[packet.call];
        call.gateways.extend(earlier.is_none_or(|earlier| earlier.source != packet.source).then_some(gateway));
        call.accepted = Some(accepted);
        call.up.receive(packet.number);
        if packet.segment == Segment::Syn {
            self.server_out(packet.answer(Segment::SynAck));
        }
    }
}
