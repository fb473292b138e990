//! What the route stage decides, and the emit stage carries out.

use baton_schema::{Family, Ip, Link, NodeId, limits, overlay};

use super::datagram::Endpoint;
use crate::{headers::ethernet::Ethernet, packet::Hop};

/// The changes to make to the client's IP packet.
pub struct Edits {
    pub source: Option<Endpoint>,
    pub destination: Option<Endpoint>,
    pub decrements_ttl: bool,
    pub clamps_mss: bool,
}

impl Edits {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        let Self { source, destination, decrements_ttl, clamps_mss } = self;
        *source = None;
        *destination = None;
        (*decrements_ttl, *clamps_mss) = (false, false);
    }
}

/// Where the packet and its copies go. The part that few packets use comes last.
#[repr(C)]
pub struct Plan {
    pub exit: Exit,
    /// The link for which the packet is encapsulated next.
    pub egress: Option<Egress>,
    /// A copy goes into the replay buffer of the client that `exit` names.
    pub buffers: bool,
    /// There is more to send than the packet itself.
    pub has_copies: bool,
    pub egresses: Egresses,
}

impl Plan {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        let Self { exit, buffers, has_copies, egress, egresses } = self;
        *exit = Exit::None;
        (*buffers, *has_copies) = (false, false);
        *egress = None;
        egresses.is_begun = false;
    }
}

/// All links of a packet, from the first entry on. A packet with just one reachable destination leaves it empty, and so
/// touches none of the entries' four cache lines.
#[repr(C)]
pub struct Egresses {
    is_begun: bool,
    entries: [Option<Egress>; limits::SERVING_SET],
}

impl Egresses {
    #[inline(always)]
    pub fn begin(&mut self) {
        for entry in &mut self.entries {
            *entry = None;
        }
        self.is_begun = true;
    }

    /// `None` unless this packet has called [`begin`](Self::begin).
    #[inline(always)]
    pub fn entries(&mut self) -> Option<&mut [Option<Egress>; limits::SERVING_SET]> {
        self.is_begun.then_some(&mut self.entries)
    }
}

/// How the packet leaves the overlay at this node, if it does.
// With a gap between the tag and the hop, the compiler would copy both byte by byte.
#[repr(u64)]
#[derive(Clone, Copy)]
pub enum Exit {
    None,
    Client(Hop),
    Uplink(Hop),
    /// This node stands by for the client, and wants only the copy in the replay buffer.
    Standby(Hop),
    /// An overlay fragment or a ping, for this node's controller.
    Controller,
    /// The answer to a link echo, which goes back over [`Plan::egress`].
    Echo,
    /// The controller holds it, and searches for its client or its route.
    Miss,
}

impl Exit {
    #[inline(always)]
    pub fn is_none(&self) -> bool {
        matches!(self, Self::None)
    }
}

/// One link that the packet takes, with all that its outer headers need.
#[derive(Clone, Copy)]
pub struct Egress {
    pub hop: Hop,
    pub source: Ip,
    pub destination: Ip,
    pub secret: [u32; 2],
    pub peer: NodeId,
    /// In network byte order.
    pub destination_port: u16,
    /// The largest inner packet that fits.
    pub mtu: u16,
    /// Of the outer header.
    pub family: Family,
    /// Where the inner packet starts.
    pub inner: u8,
    /// The header's destinations that this copy is for.
    pub pending: u8,
}

impl Egress {
    #[inline(always)]
    pub fn over(link: &Link, ifindex: u32, pending: u8) -> Self {
        let family = link.destination_ip.family();
        let overhead = overlay::overhead(family) as u8;
        Self {
            hop: Hop {
                ifindex,
                destination: link.destination_mac,
                source: link.source_mac,
                xdp: link.flags & Link::XDP != 0,
                resolved: link.flags & Link::UNRESOLVED == 0,
            },
            source: link.source_ip,
            destination: link.destination_ip,
            secret: link.secret,
            peer: link.peer,
            destination_port: link.destination_port.to_be(),
            mtu: link.mtu.saturating_sub(overhead.into()),
            family,
            inner: Ethernet::BYTES + overhead,
            pending,
        }
    }
}
