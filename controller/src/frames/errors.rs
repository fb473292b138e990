//! The packets that tell a sender to stop or to change: ICMP errors and TCP resets.

use std::net::SocketAddrV4;

use baton_schema::{FlowKey, Ip, protocol};
use smoltcp::wire::{Icmpv4Packet, TcpPacket, TcpSeqNumber};

use super::ip::{self, Packet};

/// As much of the offender as fits an error of 576 bytes (RFC 1812, 4.3.2.3).
const QUOTED_BYTES: usize = 576 - ip::HEADER_BYTES - 8;
const TCP_BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Icmp {
    FragmentationNeeded { mtu: u16 },
    TimeExceeded,
}

/// `None` where RFC 1122, 3.2.2 forbids an error: about an error, a later fragment, or a packet from no one host.
pub fn icmp(from: Ip, error: Icmp, offender: Packet<'_>) -> Option<Vec<u8>> {
    let is_error = matches!(offender.transport(protocol::ICMP), Some([] | [3 | 4 | 5 | 11 | 12, ..]));
    if is_error || offender.header().frag_offset() != 0 || matches!(offender.source().0, [0 | 127 | 224..=255, ..]) {
        return None;
    }
    let head = match error {
        Icmp::FragmentationNeeded { mtu } => [3, 4, 0, 0, 0, 0, (mtu >> 8) as u8, mtu as u8],
        Icmp::TimeExceeded => [11, 0, 0, 0, 0, 0, 0, 0],
    };
    let quoted = &offender.bytes()[..offender.bytes().len().min(QUOTED_BYTES)];
    let mut message = Icmpv4Packet::new_unchecked([&head, quoted].concat());
    message.fill_checksum();
    Some(ip::build(from.into(), offender.source().into(), protocol::ICMP, &message.into_inner()))
}

/// The reset that answers a segment (RFC 9293, 3.10.7.1); `None` if that is a reset itself.
pub fn reset(offender: Packet<'_>) -> Option<Vec<u8>> {
    let tcp = offender.tcp().filter(|tcp| !tcp.rst())?;
    let (source, destination) = offender.endpoints()?;
    let missing = usize::from(offender.header().total_len()) - offender.bytes().len();
    Some(segment(destination, source, |reset| {
        reset.set_rst(true);
        if tcp.ack() {
            reset.set_seq_number(tcp.ack_number());
        } else {
            reset.set_ack(true);
            reset.set_ack_number(tcp.seq_number() + tcp.segment_len() + missing);
        }
    }))
}

/// A SYN from the far end of a connection, which makes the client show its sequence numbers (RFC 5961, 4.2).
pub fn poke(flow: &FlowKey) -> Vec<u8> {
    let remote = SocketAddrV4::new(flow.remote.into(), flow.remote_port);
    segment(remote, SocketAddrV4::new(flow.client.into(), flow.client_port), |syn| {
        syn.set_syn(true);
        syn.set_seq_number(TcpSeqNumber(0));
    })
}

pub fn segment(from: SocketAddrV4, to: SocketAddrV4, fill: impl FnOnce(&mut TcpPacket<[u8; TCP_BYTES]>)) -> Vec<u8> {
    let mut tcp = TcpPacket::new_unchecked([0; TCP_BYTES]);
    tcp.set_src_port(from.port());
    tcp.set_dst_port(to.port());
    tcp.set_header_len(TCP_BYTES as u8);
    fill(&mut tcp);
    tcp.fill_checksum(&(*from.ip()).into(), &(*to.ip()).into());
    ip::build(*from.ip(), *to.ip(), protocol::TCP, &tcp.into_inner())
}
