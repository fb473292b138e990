//! The packets that a node sends in answer to a fault: ICMP errors, TCP resets and challenge SYNs.

use std::net::{IpAddr, SocketAddr};

use baton_schema::{Family, FlowKey, Ip, overlay, protocol};
use smoltcp::wire::{TcpPacket, TcpSeqNumber};

use super::ip::{self, IPV6_MIN_MTU, Packet};

const TCP_BYTES: usize = 20;
/// RFC 1812, 4.3.2.3.
const IPV4_ERROR_BYTES: usize = 576;
/// RFC 4443, 2.4, less what the overlay may add: an error should not need splitting.
const IPV6_ERROR_BYTES: usize = IPV6_MIN_MTU as usize - overlay::overhead(Family::V6);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Icmp {
    TooBig { mtu: u16 },
    TimeExceeded,
}

/// `None` where RFC 1122, 3.2.2 forbids an error: about an error, a later fragment, or a packet from no one host. IPv6
/// has the same rules (RFC 4443, 2.4), except that its sender hears of any fragment.
pub fn icmp(from: Ip, error: Icmp, offender: Packet<'_>) -> Option<Vec<u8>> {
    let (is_exempt, most) = match (offender.source().into(), offender.icmp()) {
        (IpAddr::V4(source), message) => (
            matches!(message, Some([] | [3 | 4 | 5 | 11 | 12, ..]))
                || offender.is_continuation()
                || matches!(source.octets(), [0 | 127 | 224..=255, ..]),
            IPV4_ERROR_BYTES,
        ),
        (IpAddr::V6(source), message) => (
            matches!(message, Some([] | [0..128 | 137, ..]))
                || source.is_unspecified()
                || source.is_loopback()
                || source.is_multicast(),
            IPV6_ERROR_BYTES,
        ),
    };
    let family = offender.family();
    if is_exempt || from.family() != family {
        return None;
    }
    let (kind, code, mtu) = match (error, family) {
        (Icmp::TooBig { mtu }, Family::V4) => (3, 4, mtu),
        (Icmp::TooBig { mtu }, Family::V6) => (2, 0, mtu.max(IPV6_MIN_MTU)),
        (Icmp::TimeExceeded, Family::V4) => (11, 0, 0),
        (Icmp::TimeExceeded, Family::V6) => (3, 0, 0),
    };
    let mut message = [&[kind, code, 0, 0, 0, 0], &mtu.to_be_bytes()[..], offender.bytes()].concat();
    message.truncate(most - family.header_bytes());
    Some(ip::build(from, offender.source(), ip::icmp_protocol(family), &message))
}

/// The reset that answers a segment (RFC 9293, 3.10.7.1); `None` if that is a reset itself.
pub fn reset(offender: Packet<'_>) -> Option<Vec<u8>> {
    let tcp = offender.tcp().filter(|tcp| !tcp.rst())?;
    let (source, destination) = offender.endpoints()?;
    let missing = offender.length() - offender.bytes().len();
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
pub fn challenge_syn(flow: &FlowKey) -> Vec<u8> {
    segment(ip::endpoint(flow.remote, flow.remote_port), ip::endpoint(flow.client, flow.client_port), |syn| {
        syn.set_syn(true);
        syn.set_seq_number(TcpSeqNumber(0));
    })
}

pub fn segment(from: SocketAddr, to: SocketAddr, fill: impl FnOnce(&mut TcpPacket<[u8; TCP_BYTES]>)) -> Vec<u8> {
    let mut tcp = TcpPacket::new_unchecked([0; TCP_BYTES]);
    tcp.set_src_port(from.port());
    tcp.set_dst_port(to.port());
    tcp.set_header_len(TCP_BYTES as u8);
    fill(&mut tcp);
    ip::build(from.ip().into(), to.ip().into(), protocol::TCP, &tcp.into_inner())
}
