//! The model's input: a parsed frame, and where it has come in.

use baton_schema::{
    Ip, Link, Mac, Reason, Stamp,
    overlay::{self, Header, UDP_PORT},
};

use crate::packet::{Packet, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub program: Program,
    pub hook: Hook,
    pub ifindex: u32,
    pub now: Stamp,
    pub frame: Frame,
}

/// The program that an interface runs, which follows from its role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    Access,
    Backbone,
    /// Backbone and access at once.
    Shared,
    /// Tunnels arrive here too.
    Uplink,
    /// The controller's tap, which has only TC.
    Inject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Tc,
    /// Cannot copy a frame or hand it to the controller, and leaves such frames to TC.
    Xdp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub destination: Mac,
    pub source: Mac,
    /// It is for another interface's MAC. Only TC can tell.
    pub is_overheard: bool,
    pub content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Ip(Packet),
    /// Where no overlay packet is expected, it is just the UDP packet `outer`.
    Overlay {
        outer: Packet,
        header: Header,
        inner: Inner,
    },
    /// A UDP packet for the overlay's port that is marked as a control message.
    Control(Packet),
    Arp {
        is_request: bool,
        sender: Ip,
        target: Ip,
    },
    /// An IP packet that the programs' parser refuses, for this reason.
    Invalid(Reason),
    /// A frame with this 802.1Q tag.
    Vlan(u16),
    /// A frame of this EtherType.
    Other(u16),
}

/// What follows an overlay header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inner {
    Ip(Packet),
    /// This many bytes that are no IP packet: an echo, a ping or an overlay fragment.
    Opaque(u32),
}

impl Arrival {
    /// A packet that the controller writes to its tap.
    pub fn injected(now: Stamp, header: Header, inner: Inner) -> Self {
        let nobody = Ip::v4([0; 4]);
        let link = Link { source_ip: nobody, destination_ip: nobody, destination_port: UDP_PORT, ..Link::default() };
        Self { program: Program::Inject, hook: Hook::Tc, ifindex: 0, now, frame: Frame::over(&link, header, inner) }
    }
}

impl Frame {
    pub fn new(destination: Mac, source: Mac, content: Content) -> Self {
        Self { destination, source, is_overheard: false, content }
    }

    /// The frame that the other end of a link receives.
    pub fn over(link: &Link, header: Header, inner: Inner) -> Self {
        let family = link.destination_ip.family();
        let udp = Transport::Udp { source: UDP_PORT, destination: link.destination_port };
        let length = overlay::overhead(family) as u32 + inner.length();
        let dscp = inner.packet().map_or(0, |packet| packet.dscp);
        let outer = Packet { dscp, ..Packet::new(link.source_ip, link.destination_ip, udp, length) };
        Self::new(link.destination_mac, link.source_mac, Content::Overlay { outer, header, inner })
    }
}

impl Content {
    /// The outermost IP packet.
    pub fn packet(&self) -> Option<Packet> {
        match *self {
            Self::Ip(packet) | Self::Control(packet) | Self::Overlay { outer: packet, .. } => Some(packet),
            Self::Arp { .. } | Self::Invalid(_) | Self::Vlan(_) | Self::Other(_) => None,
        }
    }
}

impl Inner {
    pub fn packet(&self) -> Option<Packet> {
        if let Self::Ip(packet) = *self { Some(packet) } else { None }
    }

    pub fn length(&self) -> u32 {
        match *self {
            Self::Ip(packet) => packet.length,
            Self::Opaque(length) => length,
        }
    }

    pub(crate) fn is_batch(&self) -> bool {
        matches!(self, Self::Ip(Packet { segment_length: Some(_), .. }))
    }

    /// What must fit the next link.
    pub(crate) fn segment_length(&self) -> u32 {
        self.packet().and_then(|packet| packet.segment_length).unwrap_or(self.length())
    }
}
