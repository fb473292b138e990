//! What the receive stage learns: where a packet came from, how long it is, and who sent it.

use baton_schema::Port;
use zerocopy::{Immutable, IntoBytes};

use crate::{headers::ethernet::Ethernet, packet::Packet};

/// Where a packet comes from and what it is addressed to. The receive stage returns it, and it selects the policy rules
/// and the way in which the packet is routed.
// As wide as a `Stop`, so that a `Step<Path>` has a tag of its own and the compiler drops the paths that a hook lacks.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    ClientToClient,
    /// For the outside or for the virtual gateway. The header names the nearest gateway, if there is one.
    ClientToGateway,
    UplinkToClient,
    ControllerToClient,
    /// It came with an overlay header that names its destinations.
    Overlay,
}

pub struct Ingress {
    pub ifindex: u32,
    /// The frame's length on arrival.
    pub frame_length: u32,
    /// The length of the client's IP packet, and of the longest that it becomes when a batch is segmented.
    pub length: u32,
    pub segment_length: u32,
    /// Where the client's IP packet starts. The emit stage moves it when it encapsulates.
    pub inner: u8,
    /// The DSCP bits, which the outer header repeats so that radios can put calls first.
    pub class: u8,
    pub origin: Origin,
    pub trust: Trust,
}

impl Ingress {
    #[inline(always)]
    pub(super) fn of(packet: &impl Packet) -> Self {
        Self {
            ifindex: packet.ifindex(),
            frame_length: packet.length(),
            length: 0,
            segment_length: 0,
            inner: Ethernet::BYTES,
            class: 0,
            origin: Origin::Interface,
            trust: Trust::Internet,
        }
    }

    #[inline(always)]
    pub fn is_encapsulated(&self) -> bool {
        self.inner != Ethernet::BYTES
    }

    /// Where the client's IP packet ends in the frame.
    #[inline(always)]
    pub fn end(&self) -> u32 {
        u32::from(self.inner) + self.length
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Interface,
    /// The controller has injected it.
    Injected,
    /// Injected for the last time: it may not be held again.
    LastAttempt,
}

/// On whose behalf a packet is addressed to a client, which decides whom it may reach.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, IntoBytes, Immutable)]
pub enum Trust {
    /// Anybody who sends to a routed address.
    Internet,
    /// The client that is the packet's [`Sender`].
    Client,
    /// A node, or the far end of a translated flow.
    Full,
}

/// The sender of a frame on an access interface.
#[repr(align(8))]
#[derive(Clone, Copy, Default)]
pub struct Sender {
    /// The interface, with the sender's community in place of its own.
    pub port: Port,
    /// The frame is for the virtual gateway's MAC.
    pub addresses_gateway: bool,
    /// This node is the newest member of the sender's serving set.
    pub is_served_here: bool,
    /// The controller need not be told that the sender is here.
    pub is_expected: bool,
    pub address_holder: Holder,
}

/// Who holds a packet's source address.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Holder {
    #[default]
    Nobody,
    Sender,
    Another,
}

impl Sender {
    #[inline(always)]
    pub fn port_has(&self, flag: u16) -> bool {
        self.port.flags & flag != 0
    }

    #[inline(always)]
    pub fn holds_address(&self) -> bool {
        self.address_holder == Holder::Sender
    }

    /// On a shared medium an answer steers the client, so only its newest server may give one.
    #[inline(always)]
    pub fn may_be_answered(&self) -> bool {
        self.is_served_here || !self.port_has(Port::STEERED)
    }
}
