//! Traffic: calls over UDP and connections over TCP, with both of their ends, and what became of each packet.

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    time::Duration,
};

use baton_proto::Instant;
use baton_schema::FlowKey;

use crate::{
    CallRef, ClientRef, NodeRef, Sim,
    agenda::Step,
    millis,
    packet::{FromClient, Packet, Segment},
    seconds,
    tally::{Direction, Tally},
};

/// A call sends one packet each way this often.
const PACKET_INTERVAL: Duration = millis(20);
const SYN_INTERVAL: Duration = seconds(1);
/// How long a packet may still arrive after its call has ended: longer than a gateway waits for an owner.
const DRAIN_TIME: Duration = seconds(1);
const FIRST_CLIENT_PORT: u16 = 10_000;

/// What a client exchanges, and with whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// UDP to a server's port. The server sends to wherever it last heard from.
    Udp { port: u16 },
    /// A TCP connection. The server resets a segment from any source but that of the SYN.
    Tcp,
    /// UDP to another client.
    Peer(ClientRef),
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
    client: ClientRef,
    traffic: Traffic,
    state: State,
    muted: bool,
    /// What the server last accepted.
    sighting: Option<Sighting>,
    gateways: Vec<NodeRef>,
    up: Tally,
    down: Tally,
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
pub(crate) struct Sighting {
    pub source: SocketAddrV4,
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

    pub fn open(&mut self, client: ClientRef, traffic: Traffic) -> CallRef {
        let call = CallRef(self.calls.len());
        let state = if traffic == Traffic::Tcp { State::Connecting } else { State::Open };
        let (up, down) = Default::default();
        self.calls.push(Call { client, traffic, state, muted: false, sighting: None, gateways: Vec::new(), up, down });
        self.after(Duration::ZERO, Step::CallTimer(call));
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
        calls.iter().for_each(|call| self.mute(*call, true));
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
        let Call { state, muted, .. } = self.calls[call];
        let interval = match state {
            State::Reset | State::Closed => return,
            State::Connecting => SYN_INTERVAL,
            State::Open => PACKET_INTERVAL,
        };
        self.after(interval, Step::CallTimer(call));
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
            self.send_via_gateway(peer, FromClient::Ip(Packet { number, ..answer }));
        } else if let Some(sighting) = call.sighting {
            let number = Some(call.down.send());
            self.server_out(Packet { number, destination: sighting.source, ..answer });
        }
    }

    /// The client's next packet, if both ends have an address.
    fn outgoing(&self, call: CallRef) -> Option<Packet> {
        let Call { client, traffic, .. } = self.calls[call];
        let own_port = FIRST_CLIENT_PORT + (call.0 % 50_000) as u16;
        let server = |port| SocketAddrV4::new(Ipv4Addr::new(203, 0, 113, (call.0 % 250) as u8 + 1), port);
        let (segment, destination) = match traffic {
            Traffic::Udp { port } => (Segment::Udp, server(port)),
            Traffic::Tcp => (Segment::Ack, server(443)),
            Traffic::Peer(peer) => (Segment::Udp, SocketAddrV4::new(self.address(peer)?.into(), own_port)),
        };
        let source = SocketAddrV4::new(self.address(client)?.into(), own_port);
        Some(Packet { source, destination, segment, call, number: None })
    }

    pub(crate) fn packet_of(&self, flow: FlowKey) -> Option<Packet> {
        (0..self.calls.len()).filter_map(|call| self.outgoing(CallRef(call))).find(|packet| packet.flow() == flow)
    }

    fn socket_out(&mut self, packet: Packet) {
        self.send_via_gateway(self.calls[packet.call].client, FromClient::Ip(packet));
    }

    pub(crate) fn socket_in(&mut self, receiver: ClientRef, packet: Packet) {
        if self.address(receiver) != Some(packet.destination_ip()) {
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
        let sighting = Sighting { source: packet.source, gateway, at: self.now };
        let earlier = self.calls[packet.call].sighting;
        if let Some(earlier) = earlier.filter(|earlier| earlier.source != packet.source) {
            if packet.segment != Segment::Syn && !packet.flow().is_connectionless() {
                self.check_change_of_source(self.calls[packet.call].client, packet.call, earlier, sighting);
            }
            if packet.segment == Segment::Ack {
                return self.server_out(packet.answer(Segment::Reset));
            }
        }
        let call = &mut self.calls[packet.call];
        call.gateways.extend(earlier.is_none_or(|earlier| earlier.source != packet.source).then_some(gateway));
        call.sighting = Some(sighting);
        call.up.receive(packet.number);
        if packet.segment == Segment::Syn {
            self.server_out(packet.answer(Segment::SynAck));
        }
    }
}
