//! Splits a packet that is too large for a link, and rejoins it at its destinations.
//!
//! After the overlay header, a piece has these big-endian fields, and then its share of the packet:
//!
//! ```text
//! version u8 = 1 | the packet's kind u8 | offset u16 | length u16 | the packet's length u16 | id u32
//! ```

use std::{collections::VecDeque, ops::Range, time::Duration};

use baton_proto::Instant;
use baton_schema::{
    NodeId, Reason, limits,
    overlay::{Header, flag, kind},
};

use crate::slowpath::frames::overlay::Parcel;

const VERSION: u8 = 1;
/// The kind of a [relayed multicast](crate::slowpath::frames::multicast), which the programs only ever see in pieces.
pub const MULTICAST: u8 = 0x80;
const HEAD_BYTES: usize = 12;
/// The pieces of a packet are sent back to back.
const JOIN_WAIT: Duration = Duration::from_secs(1);
/// Packets that are being rejoined: 576 KiB at most. The oldest gives way, as it has most likely lost a piece.
pub const MAX_PARTIAL: usize = 64;
/// Bounds the pieces of one packet.
const MIN_MTU: usize = 256;

pub struct Pieces {
    next_id: u32,
    partial: VecDeque<Partial>,
    evicted: usize,
}

#[derive(Clone, Copy)]
struct Piece<'a> {
    whole: Whole,
    offset: usize,
    data: &'a [u8],
}

/// What all pieces of a packet have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Whole {
    source: NodeId,
    id: u32,
    kind: u8,
    length: usize,
}

struct Partial {
    whole: Whole,
    until: Instant,
    bytes: Vec<u8>,
    received: Vec<Range<usize>>,
}

impl Pieces {
    pub fn new(first_id: u32) -> Self {
        Self { next_id: first_id, partial: VecDeque::new(), evicted: 0 }
    }

    pub fn split(&mut self, header: &Header, packet: &[u8], mtu: usize) -> Result<Vec<Parcel>, Reason> {
        self.next_id = self.next_id.wrapping_add(1);
        let whole = Whole { source: source_of(header), id: self.next_id, kind: header.kind, length: packet.len() };
        Piece { whole, offset: 0, data: packet }.cut(header, mtu)
    }

    /// The whole packet, for `node`, once its last piece has come.
    pub fn join(
        &mut self,
        now: Instant,
        node: NodeId,
        header: &Header,
        bytes: &[u8],
    ) -> Result<Option<Parcel>, Reason> {
        let Piece { whole, offset, data } = Piece::parse(header, bytes)?;
        let index = self.partial.iter().position(|partial| partial.whole == whole).unwrap_or_else(|| {
            if self.partial.len() == MAX_PARTIAL {
                self.partial.pop_front();
                self.evicted += 1;
            }
            let bytes = vec![0; whole.length];
            self.partial.push_back(Partial { whole, until: now + JOIN_WAIT, bytes, received: Vec::new() });
            self.partial.len() - 1
        });
        let (partial, range) = (&mut self.partial[index], offset..offset + data.len());
        if partial.received.iter().any(|other| other.start < range.end && range.start < other.end) {
            return Ok(None);
        }
        partial.bytes[range.clone()].copy_from_slice(data);
        partial.received.push(range);
        if partial.received.iter().map(Range::len).sum::<usize>() < whole.length {
            return Ok(None);
        }
        Ok(self.partial.remove(index).map(|partial| Parcel::to_node(whole.kind, whole.source, node, partial.bytes)))
    }

    pub fn deadline(&self) -> Instant {
        self.partial.front().map_or(Instant::NEVER, |partial| partial.until)
    }

    /// Returns how many packets were given up since the last call.
    pub fn expire(&mut self, now: Instant) -> usize {
        let expired = self.partial.iter().take_while(|partial| partial.until <= now).count();
        self.partial.drain(..expired);
        expired + std::mem::take(&mut self.evicted)
    }
}

/// For a piece that has met a still smaller link.
pub fn split_again(header: &Header, bytes: &[u8], mtu: usize) -> Result<Vec<Parcel>, Reason> {
    Piece::parse(header, bytes)?.cut(header, mtu)
}

impl<'a> Piece<'a> {
    fn parse(header: &Header, bytes: &'a [u8]) -> Result<Self, Reason> {
        let (head, rest) = bytes.split_first_chunk::<HEAD_BYTES>().ok_or(Reason::Malformed)?;
        let [VERSION, kind @ (kind::TO_CLIENT | kind::TO_GATEWAY | kind::TO_OWNER | MULTICAST), .., a, b, c, d] = *head
        else {
            return Err(Reason::UnknownVersion);
        };
        let number = |at: usize| usize::from(u16::from_be_bytes([head[at], head[at + 1]]));
        let whole = Whole { source: source_of(header), id: u32::from_be_bytes([a, b, c, d]), kind, length: number(6) };
        let (offset, data) = (number(2), rest.get(..number(4)).ok_or(Reason::Malformed)?);
        let fits = !data.is_empty() && offset + data.len() <= whole.length && whole.length <= limits::EXCEPTION_BYTES;
        fits.then_some(Self { whole, offset, data }).ok_or(Reason::Malformed)
    }

    fn cut(self, header: &Header, mtu: usize) -> Result<Vec<Parcel>, Reason> {
        if mtu < MIN_MTU {
            return Err(Reason::TooBig);
        }
        let header = Header { kind: kind::FRAGMENT, flags: header.flags & flag::PENDING, ..*header };
        let step = self.data.len().div_ceil(self.data.len().div_ceil(mtu - HEAD_BYTES));
        let piece = |(index, data): (usize, &[u8])| {
            let numbers = [self.offset + index * step, data.len(), self.whole.length].map(|n| (n as u16).to_be_bytes());
            let head = [&[VERSION, self.whole.kind], numbers.as_flattened(), &self.whole.id.to_be_bytes()].concat();
            Parcel { header, payload: [&head, data].concat() }
        };
        Ok(self.data.chunks(step).enumerate().map(piece).collect())
    }
}

fn source_of(header: &Header) -> NodeId {
    NodeId(u32::from_be(header.source))
}
