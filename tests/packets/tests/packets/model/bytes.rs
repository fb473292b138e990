//! The bytes of the model's packets and frames.
//!
//! Whatever the model leaves out is made from a packet's length, which no rewriting changes. So the bytes of a packet
//! that the model has rewritten, with checksums summed afresh, must equal what the programs make of the original.

use baton_model::{Content, Discovery, Fragment, Inner, Packet, Quote, Quoted, Transport};
use baton_packets::{
    frames::{self, Frame, ROUTING, filler},
    world::{ALICE, SERVER, SERVER6},
};
use baton_schema::{
    Mac, Reason,
    overlay::{CONTROL_MARK, Header},
};
use zerocopy::IntoBytes;

use super::random_frames::Case;

/// The bytes that [`frames::Packet::with_options`] adds.
const OPTION_BYTES: u32 = 40;
/// The MAC inside ARP and neighbour discovery. It is not the frame's, so that an answer shows which it has used.
pub const ANNOUNCED_MAC: Mac = Mac([2, 0, 0, 0, 8, 8]);

pub fn frame(case: &Case) -> Frame {
    let baton_model::Frame { source, destination, content, .. } = case.frame;
    match content {
        Content::Ip(packet) => ip(&packet).frame(source, destination),
        Content::Overlay { outer, header, inner: payload } => {
            udp(&outer, &overlay(&header, &inner(&payload))).frame(source, destination)
        }
        Content::Control(packet) => control(&packet).frame(source, destination),
        Content::Arp { is_request, sender, target } => {
            let operation = if is_request { 1 } else { 2 };
            frames::arp(operation, (ANNOUNCED_MAC, sender), (Mac::ZERO, target), destination).patched(6, &source.0)
        }
        Content::Invalid(Reason::Malformed) => {
            frames::udp((ALICE.ip, 1), (SERVER, 1)).frame(source, destination).resized(50)
        }
        Content::Invalid(_) => {
            let packet = frames::udp((ALICE.v6().ip, 1), (SERVER6, 1));
            frames::Packet { extensions: vec![(ROUTING, 8)], ..packet }.frame(source, destination)
        }
        Content::Vlan(tag) => Frame::new(source, destination, 0x8100, &[&tag.to_be_bytes()[..], &filler(50)].concat()),
        Content::Other(ethertype) => Frame::new(source, destination, ethertype, &filler(50)),
    }
}

/// An overlay header, and what follows it.
pub fn overlay(header: &Header, inner: &[u8]) -> Vec<u8> {
    [header.as_bytes(), inner].concat()
}

pub fn inner(inner: &Inner) -> Vec<u8> {
    match inner {
        Inner::Ip(packet) => ip(packet).bytes(),
        Inner::Opaque(length) => filler(*length as usize),
    }
}

fn control(packet: &Packet) -> frames::Packet {
    udp(packet, &vec![CONTROL_MARK; packet.length as usize - packet.family().header_bytes() - 8])
}

/// A UDP packet with this very payload.
pub fn udp(packet: &Packet, data: &[u8]) -> frames::Packet {
    let (from, to) = ((packet.source, packet.source_port()), (packet.destination, packet.destination_port()));
    frames::Packet { class: packet.dscp, ttl: packet.ttl, ..frames::udp_with(from, to, data) }
}

pub fn least_length(packet: &Packet) -> u32 {
    build(packet, 0).bytes().len() as u32
}

pub fn ip(packet: &Packet) -> frames::Packet {
    let spare = packet.length - least_length(packet);
    if spare >= OPTION_BYTES && spare.is_multiple_of(5) {
        build(packet, spare - OPTION_BYTES).with_options()
    } else {
        build(packet, spare)
    }
}

fn build(packet: &Packet, data_bytes: u32) -> frames::Packet {
    let (from, to, data) = (packet.source, packet.destination, &filler(data_bytes as usize));
    let built = match packet.transport {
        Transport::Tcp { source, destination, flags, mss } => {
            let options = mss.map_or(Vec::new(), |mss| [[2, 4], mss.to_be_bytes()].concat());
            frames::tcp_with((from, source), (to, destination), flags, 1, &options, data)
        }
        Transport::Udp { source, destination } => frames::udp_with((from, source), (to, destination), data),
        Transport::EchoRequest { id } => frames::icmp(from, to, [8, 128], id, data),
        Transport::EchoReply { id } => frames::icmp(from, to, [0, 129], id, data),
        Transport::Error(quote) => frames::icmp(from, to, [3, 1], 0, &[&quoted(packet, quote), &data[..]].concat()),
        Transport::Discovery(message) => {
            let (kind, target) = match message {
                Discovery::NeighbourSolicitation { target } => (135, target),
                Discovery::FromRouter => (134, from),
                Discovery::Other => (133, from),
            };
            frames::icmp(from, to, [0, kind], 0, &[&target.0[..], data].concat())
        }
        Transport::Other(protocol) => frames::Packet::new(from, to, protocol, [&[0; 8][..], data].concat()),
    };
    let (id, fragment) = match packet.fragment {
        Fragment::Whole => (0, 0),
        Fragment::First(id) => (id, 0x2000),
        Fragment::Later(id) => (id, 2),
    };
    let ecn = (packet.length % 4) as u8;
    frames::Packet { class: packet.dscp | ecn, ttl: packet.ttl, id: id as u16, fragment, ..built }
}

fn quoted(error: &Packet, quote: Quote) -> Vec<u8> {
    let (from, to) = (error.destination, quote.destination);
    let packet = match quote.transport {
        Quoted::Tcp { source, destination } => frames::tcp((from, source), (to, destination), frames::ACK),
        Quoted::Udp { source, destination } => frames::udp((from, source), (to, destination)),
        Quoted::EchoRequest { id } => frames::ping((from, id), to),
        Quoted::EchoReply { id } => frames::pong(from, (to, id)),
    };
    packet.bytes()
}
