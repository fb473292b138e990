//! What the rig must observe if the programs do as the model has decided.

use baton_model::{Answer, Arrival, Content, Decision, Effect, Hook, Inner, Transport, Verdict};
use baton_packets::{
    Raised, Trace,
    frames::{self, Frame},
};
use baton_schema::{Cause, Ip, Link, Mac, overlay::Header};

use super::{
    bytes::{self, ANNOUNCED_MAC},
    random_frames::Case,
};

/// The bytes of a frame that a notice or an echo reply hands to the controller.
const HEAD_BYTES: usize = 128;

/// A packet in the replay buffer: its client, whether it was delivered, and its bytes.
pub type BufferedPacket = (Mac, bool, Vec<u8>);

#[derive(Default)]
pub struct Expected {
    pub trace: Trace,
    /// The frames of the trace, each with its interface.
    pub egresses: Vec<(u32, Frame)>,
    /// Something is sent, and none of it depends on the kernel's own neighbours or stack.
    pub can_be_transmitted: bool,
    pub buffered: Vec<BufferedPacket>,
    /// For each exception, whether it is encapsulated. Its outer headers then mean nothing, and are not compared.
    is_encapsulated: Vec<bool>,
}

impl Expected {
    pub fn of(case: &Case, decisions: &[(Arrival, Decision)]) -> Self {
        let mut expected = Self { can_be_transmitted: true, ..Self::default() };
        for (arrival, decision) in decisions {
            expected.trace.needed_tc = arrival.hook == Hook::Tc;
            expected.trace.reached_host = decision.verdict == Verdict::Host;
            expected.trace.outcomes.extend(decision.outcomes());
            expected.trace.drops.extend(decision.drops());
            for verdict in decision.verdicts() {
                expected.add(case, decision, verdict);
            }
            for effect in &decision.effects {
                if let Effect::Buffer { client, is_delivered } = *effect {
                    expected.buffered.push((client, is_delivered, carried(case, decision)));
                }
            }
        }
        expected.trace.outcomes.sort();
        expected.trace.drops.sort();
        expected.egresses.sort_by(|a, b| (&a.1.0, a.0).cmp(&(&b.1.0, b.0)));
        expected.trace.sent = expected.egresses.iter().map(|(_, frame)| frame.clone()).collect();
        expected.can_be_transmitted &= !expected.egresses.is_empty();
        expected
    }

    /// Puts an observed trace into the form of the expected one.
    pub fn normalise(&self, trace: &mut Trace) {
        trace.sent.sort_by(|a, b| a.0.cmp(&b.0));
        for (raised, is_encapsulated) in trace.raised.iter_mut().zip(&self.is_encapsulated) {
            if *is_encapsulated {
                raised.frame = without_outer_headers(&raised.frame);
            }
        }
    }

    fn add(&mut self, case: &Case, decision: &Decision, verdict: Verdict) {
        let bare = |source, destination| {
            let packet = carried(case, decision);
            Frame::new(source, destination, if packet[0] >> 4 == 4 { 0x0800 } else { 0x86dd }, &packet)
        };
        match verdict {
            Verdict::Forward { ifindex, link, header, dscp } => {
                self.can_be_transmitted &= link.flags & Link::UNRESOLVED == 0;
                self.egresses.push((ifindex, encapsulated(&link, &header, dscp, &carried(case, decision))));
            }
            Verdict::Deliver { ifindex, client, gateway_mac } => {
                self.egresses.push((ifindex, bare(gateway_mac, client)))
            }
            Verdict::SendOut { ifindex, source_mac, next_hop } => {
                self.can_be_transmitted &= next_hop.is_some();
                self.egresses.push((ifindex, bare(source_mac, next_hop.unwrap_or(Mac::ZERO))));
            }
            Verdict::Answer(answer) => {
                let frame = match answer {
                    Answer::Arp { gateway_mac } | Answer::Neighbour { gateway_mac } => resolution(case, gateway_mac),
                    Answer::Ping => bare(case.frame.destination, case.frame.source),
                    Answer::Echo { link, header, dscp } => encapsulated(&link, &header, dscp, &carried(case, decision)),
                };
                self.egresses.push((case.interface.index, frame));
            }
            Verdict::Exception { cause: Cause::EchoReply, .. } => self.raise(Cause::EchoReply, 0, head(case), false),
            Verdict::Exception { cause, header: Some(header), mtu } => {
                self.raise(cause, mtu, Frame(bytes::overlay(&header, &carried(case, decision))), true);
            }
            Verdict::Exception { cause, header: None, mtu } => self.raise(cause, mtu, bytes::frame(case), false),
            Verdict::Notice => self.raise(Cause::Client, 0, head(case), false),
            Verdict::Buffered | Verdict::Drop(_) | Verdict::Host | Verdict::Ignore | Verdict::LeaveToTc => {}
        }
    }

    fn raise(&mut self, cause: Cause, mtu: u16, frame: Frame, is_encapsulated: bool) {
        self.trace.raised.push(Raised { cause, mtu, frame });
        self.is_encapsulated.push(is_encapsulated);
    }
}

/// The client's packet as the verdicts carry it, or whatever else follows the overlay header.
fn carried(case: &Case, decision: &Decision) -> Vec<u8> {
    let original = match case.frame.content {
        Content::Overlay { outer, header, inner } if case.is_clients_overlay => {
            let data = bytes::overlay(&header, &bytes::inner(&inner));
            return bytes::udp(&decision.rewritten.unwrap_or(outer), &data).bytes();
        }
        Content::Overlay { inner, .. } => inner,
        Content::Ip(packet) => Inner::Ip(packet),
        other => panic!("the model sends on {other:?}"),
    };
    let Some(rewritten) = decision.rewritten else { return bytes::inner(&original) };
    let mut packet = bytes::ip(&rewritten);
    let was_request = original.packet().is_some_and(|it| matches!(it.transport, Transport::EchoRequest { .. }));
    if was_request && matches!(rewritten.transport, Transport::EchoReply { .. }) && packet.payload[2..4] == [0; 2] {
        // Of the two forms of zero, the programs give the answer to a ping the one that is always valid.
        packet.payload[2..4].fill(0xff);
    }
    packet.bytes()
}

fn encapsulated(link: &Link, header: &Header, dscp: u8, inner: &[u8]) -> Frame {
    let outer = frames::overlay(link.source_ip, (link.destination_ip, link.destination_port), header, inner);
    frames::Packet { class: dscp, ..outer }.frame(link.source_mac, link.destination_mac)
}

fn without_outer_headers(frame: &Frame) -> Frame {
    let ip_bytes = if frame.0[12..14] == [0x08, 0x00] { 20 } else { 40 };
    Frame(frame.0[14 + ip_bytes + 8..].to_vec())
}

fn head(case: &Case) -> Frame {
    let mut frame = bytes::frame(case);
    frame.0.truncate(HEAD_BYTES);
    frame
}

/// The answer to an ARP request or a neighbour solicitation.
fn resolution(case: &Case, gateway_mac: Mac) -> Frame {
    match case.frame.content {
        Content::Arp { sender, target, .. } => {
            frames::arp(2, (gateway_mac, target), (ANNOUNCED_MAC, sender), case.frame.source)
        }
        Content::Ip(solicitation) => {
            let option = (solicitation.length > 64).then_some((2, gateway_mac));
            let answer = frames::discovery(Ip::ROUTER, solicitation.source, (136, 0xe0), Ip::ROUTER, option);
            answer.frame(gateway_mac, case.frame.source)
        }
        other => panic!("the model answers {other:?}"),
    }
}
