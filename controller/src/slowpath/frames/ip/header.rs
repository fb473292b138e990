//! Reads an IPv4 header, or an IPv6 header and its extension headers, into one form.

use baton_schema::{Family, Ip};
use smoltcp::wire::{Ipv4Packet, Ipv6Packet};

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
pub(super) const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
pub(super) const FRAGMENT_HEADER_BYTES: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub source: Ip,
    pub destination: Ip,
    pub protocol: u8,
    pub hop_limit: u8,
    /// Up to the header of `protocol`. That many are there.
    pub bytes: usize,
    pub packet_bytes: usize,
    pub fragment: Option<Fragment>,
    pub allows_fragments: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// In bytes.
    pub offset: u16,
    pub has_more: bool,
}

impl Fragment {
    /// `None` for the one fragment that is all of its packet (RFC 6946).
    fn new(offset: u16, has_more: bool) -> Option<Self> {
        (offset != 0 || has_more).then_some(Self { offset, has_more })
    }
}

impl Header {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => Self::parse_ipv4(packet),
            6 => Self::parse_ipv6(packet),
            _ => None,
        }
    }

    fn parse_ipv4(packet: &[u8]) -> Option<Self> {
        let fixed = Ipv4Packet::new_unchecked(packet.get(..Family::V4.header_bytes())?);
        let (bytes, packet_bytes) = (usize::from(fixed.header_len()), usize::from(fixed.total_len()));
        (Family::V4.header_bytes()..=packet.len().min(packet_bytes)).contains(&bytes).then(|| Self {
            source: fixed.src_addr().into(),
            destination: fixed.dst_addr().into(),
            protocol: fixed.next_header().into(),
            hop_limit: fixed.hop_limit(),
            bytes,
            packet_bytes,
            fragment: Fragment::new(fixed.frag_offset(), fixed.more_frags()),
            allows_fragments: !fixed.dont_frag(),
        })
    }

    /// The walk ends at an extension header that is cut short, which then counts as the protocol.
    fn parse_ipv6(packet: &[u8]) -> Option<Self> {
        let fixed = Ipv6Packet::new_unchecked(packet.get(..Family::V6.header_bytes())?);
        let mut header = Self {
            source: fixed.src_addr().into(),
            destination: fixed.dst_addr().into(),
            protocol: fixed.next_header().into(),
            hop_limit: fixed.hop_limit(),
            bytes: fixed.header_len(),
            packet_bytes: fixed.total_len(),
            fragment: None,
            allows_fragments: false,
        };
        // A mapped address would pass for an IPv4 client's.
        if header.source.family() != Family::V6 || header.destination.family() != Family::V6 {
            return None;
        }
        let packet = &packet[..packet.len().min(header.packet_bytes)];
        // In a later fragment, data follows the fragment header, whatever that names.
        while header.fragment.is_none_or(|fragment| fragment.offset == 0)
            && let Some(&[next, length, high, low, ..]) = packet[header.bytes..].first_chunk::<8>()
        {
            let bytes = match header.protocol {
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8 + 8 * usize::from(length),
                FRAGMENT if header.fragment.is_none() => {
                    header.fragment = Fragment::new(u16::from_be_bytes([high, low]) & !7, low & 1 != 0);
                    FRAGMENT_HEADER_BYTES
                }
                _ => break,
            };
            if header.bytes + bytes > packet.len() {
                break;
            }
            (header.protocol, header.bytes) = (next, header.bytes + bytes);
        }
        Some(header)
    }
}
