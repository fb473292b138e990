//! Splits a packet that is too large for a link into overlay fragments, and rejoins it at its destinations.
//!
//! After the overlay header, a fragment has these big-endian fields, and then its part of the packet:
//!
//! ```text
//! version u8 = 1 | the packet's kind u8 | offset u16 | length u16 | the packet's length u16 | id u32
//! ```

use std::{collections::VecDeque, ops::Range, time::Duration};

use baton_model::HeaderExt;
use baton_proto::Instant;
use baton_schema::{
    NodeId, Reason, limits,
    overlay::{Header, flag, kind},
};

use crate::slowpath::frames::overlay::OverlayPacket;

const VERSION: u8 = 1;
/// The kind of a [relayed multicast](crate::slowpath::frames::multicast), which always travels in fragments.
pub const MULTICAST: u8 = 0x80;
const HEAD_BYTES: usize = 12;
/// The fragments of a packet are sent back to back, so one that takes longer than this is lost.
const JOIN_WAIT: Duration = Duration::from_secs(1);
/// Packets that are being rejoined: 576 KiB at most. The oldest gives way, as it has most likely lost a fragment.
pub const MAX_REASSEMBLIES: usize = 64;
/// In bytes. A smaller MTU would make too many fragments of one packet.
const MIN_MTU: usize = 256;

pub struct Splitter {
    next_id: u32,
    reassemblies: VecDeque<Reassembly>,
    evicted: usize,
}

#[derive(Clone, Copy)]
struct Fragment<'a> {
    original: Original,
    offset: usize,
    data: &'a [u8],
}

/// What all fragments of a packet have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Original {
    source: NodeId,
    id: u32,
    kind: u8,
    length: usize,
}

struct Reassembly {
    original: Original,
    until: Instant,
    bytes: Vec<u8>,
    received: Vec<Range<usize>>,
}

impl Splitter {
    pub fn new(first_id: u32) -> Self {
        Self { next_id: first_id, reassemblies: VecDeque::new(), evicted: 0 }
    }

    pub fn split(&mut self, header: &Header, packet: &[u8], mtu: usize) -> Result<Vec<OverlayPacket>, Reason> {
        self.next_id = self.next_id.wrapping_add(1);
        let original = Original { source: header.source(), id: self.next_id, kind: header.kind, length: packet.len() };
        Fragment { original, offset: 0, data: packet }.cut(header, mtu)
    }

    /// The whole packet, for `node`, once its last fragment has come.
    pub fn join(
        &mut self,
        now: Instant,
        node: NodeId,
        header: &Header,
        bytes: &[u8],
    ) -> Result<Option<OverlayPacket>, Reason> {
        let Fragment { original, offset, data } = Fragment::parse(header, bytes)?;
        let index =
            self.reassemblies.iter().position(|reassembly| reassembly.original == original).unwrap_or_else(|| {
                if self.reassemblies.len() == MAX_REASSEMBLIES {
                    self.reassemblies.pop_front();
                    self.evicted += 1;
                }
                let bytes = vec![0; original.length];
                self.reassemblies.push_back(Reassembly {
                    original,
                    until: now + JOIN_WAIT,
                    bytes,
                    received: Vec::new(),
                });
                self.reassemblies.len() - 1
            });
        let (reassembly, range) = (&mut self.reassemblies[index], offset..offset + data.len());
        if reassembly.received.iter().any(|other| other.start < range.end && range.start < other.end) {
            return Ok(None);
        }
        reassembly.bytes[range.clone()].copy_from_slice(data);
        reassembly.received.push(range);
        if reassembly.received.iter().map(Range::len).sum::<usize>() < original.length {
            return Ok(None);
        }
        Ok(self
            .reassemblies
            .remove(index)
            .map(|reassembly| OverlayPacket::to_node(original.kind, original.source, node, reassembly.bytes)))
    }

    pub fn deadline(&self) -> Instant {
        self.reassemblies.front().map_or(Instant::NEVER, |reassembly| reassembly.until)
    }

    /// Returns how many packets were given up since the last call.
    pub fn expire(&mut self, now: Instant) -> usize {
        let expired = self.reassemblies.iter().take_while(|reassembly| reassembly.until <= now).count();
        self.reassemblies.drain(..expired);
        expired + std::mem::take(&mut self.evicted)
    }
}

/// For a fragment that has met a still smaller link.
pub fn split_again(header: &Header, bytes: &[u8], mtu: usize) -> Result<Vec<OverlayPacket>, Reason> {
    Fragment::parse(header, bytes)?.cut(header, mtu)
}

impl<'a> Fragment<'a> {
    fn parse(header: &Header, bytes: &'a [u8]) -> Result<Self, Reason> {
        let (head, rest) = bytes.split_first_chunk::<HEAD_BYTES>().ok_or(Reason::Malformed)?;
        let [VERSION, kind @ (kind::TO_CLIENT | kind::TO_GATEWAY | kind::TO_OWNER | MULTICAST), .., a, b, c, d] = *head
        else {
            return Err(Reason::UnknownVersion);
        };
        let number = |at: usize| usize::from(u16::from_be_bytes([head[at], head[at + 1]]));
        let original =
            Original { source: header.source(), id: u32::from_be_bytes([a, b, c, d]), kind, length: number(6) };
        let (offset, data) = (number(2), rest.get(..number(4)).ok_or(Reason::Malformed)?);
        let fits =
            !data.is_empty() && offset + data.len() <= original.length && original.length <= limits::EXCEPTION_BYTES;
        fits.then_some(Self { original, offset, data }).ok_or(Reason::Malformed)
    }

    fn cut(self, header: &Header, mtu: usize) -> Result<Vec<OverlayPacket>, Reason> {
        if mtu < MIN_MTU {
            return Err(Reason::TooBig);
        }
        let header = Header { kind: kind::FRAGMENT, flags: header.flags & flag::PENDING, ..*header };
        let step = self.data.len().div_ceil(self.data.len().div_ceil(mtu - HEAD_BYTES));
        let fragment = |(index, data): (usize, &[u8])| {
            let numbers =
                [self.offset + index * step, data.len(), self.original.length].map(|n| (n as u16).to_be_bytes());
            let head =
                [&[VERSION, self.original.kind], numbers.as_flattened(), &self.original.id.to_be_bytes()].concat();
            OverlayPacket { header, payload: [&head, data].concat() }
        };
        Ok(self.data.chunks(step).enumerate().map(fragment).collect())
    }
}
