//! The overlay's wire format: Ethernet, IP, UDP, [`Header`], and then whatever its `kind` says.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Family, NodeId, limits};

/// The UDP port of overlay packets and of control messages. They share it so that they share a provider's NAT mapping.
pub const UDP_PORT: u16 = 7647;

/// The first byte of an overlay packet.
pub const VERSION: u8 = 0x01;

/// Set in the first byte of a control message, whatever its version, and clear in that of an overlay packet.
pub const CONTROL_MARK: u8 = 0x80;

/// Bytes that the overlay adds to a client's IP packet on a backbone, where the outer header is IPv4.
pub const OVERHEAD: usize = overhead(Family::V4);

/// The same for either outer header: IP, UDP and [`Header`].
#[inline(always)]
pub const fn overhead(outer: Family) -> usize {
    outer.header_bytes() + 8 + size_of::<Header>()
}

/// What an overlay packet holds, and what its destinations do with it.
pub mod kind {
    pub use crate::compat::kind::*;

    /// An IP packet for a client that the destinations serve.
    pub const TO_CLIENT: u8 = 1;
    /// A client's IP packet for the outside, on its way to the nearest gateway.
    pub const TO_GATEWAY: u8 = 2;
    /// The same, sent on by a gateway to the owner of the flow.
    pub const TO_OWNER: u8 = 3;
    /// A fragment of an oversize packet. The controllers split and reassemble these, and own what follows the header.
    pub const FRAGMENT: u8 = 4;
    /// Asks the dataplane at the other end of this link to send the packet back as an `ECHO_REPLY`.
    pub const ECHO_REQUEST: u8 = 5;
    pub const ECHO_REPLY: u8 = 6;
    /// An IP packet from the uplink that was held, not yet translated. Only the controller may inject it.
    pub const FROM_UPLINK: u8 = 7;
    /// An operator's ping or its answer. Relayed like a fragment, and what follows the header is the controllers'.
    pub const PING: u8 = 8;
    /// A client's IP packet that was held before it had destinations. Only the controller may inject it.
    pub const FROM_CLIENT: u8 = 9;
}

/// Bits of [`Header::flags`].
pub mod flag {
    pub use crate::compat::flag::*;

    /// Bit `i` says that this copy of the packet is still to reach destination `i`. A fork splits the bits and keeps
    /// the list, so every node can tell who else was sent a copy.
    pub const PENDING: u8 = (1 << crate::limits::SERVING_SET) - 1;
    /// This node's controller injects the packet for the last time: it is dropped rather than held again. Never sent.
    pub const LAST_ATTEMPT: u8 = 0x80;
}

/// The overlay header. Numbers are big-endian.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Header {
    pub version: u8,
    pub kind: u8,
    pub hop_limit: u8,
    pub flags: u8,
    /// What the receiving end of this link told the sender to put here.
    pub secret: [u32; 2],
    /// The node that encapsulated the packet.
    pub source: u32,
    pub destinations: [u32; limits::SERVING_SET],
    /// Sent as zero and relayed unchanged, like the two that follow.
    pub community: u16,
    pub reserved: u16,
    pub locator: u32,
}

impl Header {
    /// The header of a new packet, pending for every destination that is not [`NodeId::NONE`].
    #[inline(always)]
    pub fn new(kind: u8, source: NodeId, destinations: [NodeId; limits::SERVING_SET]) -> Self {
        let [a, b, c] = destinations;
        Self {
            version: VERSION,
            kind,
            hop_limit: limits::HOP_LIMIT,
            flags: u8::from(!a.is_none()) | u8::from(!b.is_none()) << 1 | u8::from(!c.is_none()) << 2,
            source: source.0.to_be(),
            destinations: [a.0.to_be(), b.0.to_be(), c.0.to_be()],
            ..Self::default()
        }
    }
}
