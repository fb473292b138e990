//! Random frames for each program. Most are what some node or client would send, and each field is sometimes wrong.

use baton_model::{
    Content, Discovery, Endpoint, Fragment, Frame, Inner, Maps, Packet, Program, Quote, Quoted, Transport, tcp,
};
use baton_packets::{
    frames::{NO_ADDRESS, v6},
    world::*,
};
use baton_schema::{
    Family, Ip, Link, Mac, NodeId, Reason,
    overlay::{Header, UDP_PORT, flag, kind, overhead},
    protocol,
};
use fastrand::Rng;

use super::{
    Draw, bytes,
    random_maps::{ACCESS_INTERFACES, Conversation, HOST_PORT, NEIGHBOURS, random_node, random_nodes},
};

/// The nodes that encapsulate packets. Each has its own place among a client's sources: of two that share one, the
/// programs' lookup cache decides which is noted last.
const SOURCES: [NodeId; 4] = [HERE, EAST.id, WEST.id, PEER.id];
const LINK_LOCAL: Ip = v6(0xfe80, 0, 0, 9);
const OTHER_MAC: Mac = Mac([2, 0, 0, 0, 9, 9]);
/// The most that follows the Ethernet header in the replay buffer.
const BUFFERED_BYTES: usize = baton_schema::limits::REPLAY_BYTES - 14;
/// A protocol that has no flows.
const GRE: u8 = 47;

#[derive(Debug)]
pub struct Case {
    pub interface: Interface,
    pub frame: Frame,
    /// An overlay packet that is a client's own, and so only data.
    pub is_clients_overlay: bool,
}

impl Case {
    fn new(interface: Interface, frame: Frame) -> Self {
        let is_overheard = !frame.destination.is_group() && frame.destination != interface.mac();
        Self { interface, frame: Frame { is_overheard, ..frame }, is_clients_overlay: false }
    }

    /// The next fragment, if this frame has a first one.
    fn later_fragment(mut self) -> Option<Self> {
        let (Content::Ip(packet) | Content::Overlay { inner: Inner::Ip(packet), .. }) = &mut self.frame.content else {
            return None;
        };
        let Fragment::First(id) = packet.fragment else { return None };
        (packet.fragment, packet.transport) = (Fragment::Later(id), Transport::Other(packet.protocol()));
        Some(self)
    }

    pub fn program(&self) -> Program {
        match self.interface {
            BACKBONE => Program::Backbone,
            SHARED => Program::Shared,
            UPLINK => Program::Uplink,
            TAP => Program::Inject,
            _ => Program::Access,
        }
    }
}

pub fn generate(rng: &mut Rng, maps: &Maps, conversations: &[Conversation], previous: Option<Case>) -> Case {
    if let Some(fragment) = previous.and_then(Case::later_fragment).filter(|_| rng.percent(70)) {
        return fragment;
    }
    let conversation = if rng.percent(90) { rng.pick(conversations) } else { Conversation::generate(rng) };
    let mut generator = Generator { rng, maps, conversation };
    match generator.rng.u8(..100) {
        0..25 => generator.from_client(),
        25..55 => generator.from_neighbour(),
        55..70 => generator.from_uplink(),
        70..87 => generator.from_controller(),
        87..98 => generator.link_traffic(),
        _ => generator.clients_overlay(),
    }
}

struct Generator<'a> {
    rng: &'a mut Rng,
    maps: &'a Maps,
    conversation: Conversation,
}

#[allow(clippy::wrong_self_convention, reason = "these name a frame's sender, and convert nothing")]
impl Generator<'_> {
    fn from_client(&mut self) -> Case {
        let mut packet = self.outward();
        if packet.family() == Family::V6 && self.rng.percent(6) {
            (packet.source, packet.destination) = (LINK_LOCAL, self.rng.pick(&[Ip::ROUTER, packet.destination]));
        }
        self.on_access(Content::Ip(packet))
    }

    fn on_access(&mut self, content: Content) -> Case {
        let (rng, station) = (&mut *self.rng, self.conversation.station);
        let interface = if rng.percent(85) { station.interface } else { rng.pick(&ACCESS_INTERFACES) };
        let gateway = self.maps.ports.get(&interface.index).map_or(GATEWAY_MAC, |port| port.gateway_mac);
        let is_for_group =
            content.packet().is_none_or(|packet| std::net::IpAddr::from(packet.destination).is_multicast());
        let is_for_gateway = rng.percent(if is_for_group { 30 } else { 90 });
        let destination = if is_for_gateway { gateway } else { rng.pick(&[Mac::BROADCAST, OTHER_MAC]) };
        let source =
            if rng.percent(94) { station.mac } else { rng.pick(&[ALICE.mac, OTHER_MAC, gateway, Mac::BROADCAST]) };
        Case::new(interface, Frame::new(destination, source, content))
    }

    fn from_neighbour(&mut self) -> Case {
        use kind::*;
        let neighbour = self.rng.pick(&NEIGHBOURS);
        let kind = match self.rng.u8(..10) {
            0..4 => TO_CLIENT,
            4..8 => self.rng.pick(&[TO_GATEWAY, TO_GATEWAY, TO_OWNER]),
            _ => self.rng.pick(&[FRAGMENT, PING, ECHO_REQUEST, ECHO_REPLY, FROM_UPLINK, FROM_CLIENT, 99]),
        };
        let secret = if self.rng.percent(98) { neighbour.key().secret } else { [1, 2] };
        let (header, inner) = (Header { secret, ..self.header(kind) }, self.inner(kind));
        let ours = neighbour.link();
        let theirs = Link {
            source_ip: ours.destination_ip,
            destination_ip: ours.source_ip,
            source_mac: ours.destination_mac,
            destination_mac: if self.rng.percent(98) { ours.source_mac } else { OTHER_MAC },
            destination_port: UDP_PORT,
            ..ours
        };
        let mut frame = Frame::over(&theirs, header, inner);
        if let Content::Overlay { outer, .. } = &mut frame.content {
            outer.dscp = self.rng.pick(&[outer.dscp, 0x28]);
        }
        let interface = if self.rng.percent(98) { neighbour.interface } else { self.rng.pick(&[BACKBONE, UPLINK]) };
        Case::new(interface, frame)
    }

    fn from_uplink(&mut self) -> Case {
        Case::new(UPLINK, Frame::new(UPLINK.mac(), ROUTER_MAC, Content::Ip(self.inbound())))
    }

    fn from_controller(&mut self) -> Case {
        use kind::*;
        let kind =
            self.rng.pick(&[TO_CLIENT, TO_GATEWAY, TO_OWNER, FROM_UPLINK, FROM_CLIENT, FROM_CLIENT, FRAGMENT, PING]);
        let mut header = self.header(kind);
        if self.rng.percent(30) {
            (header.destinations, header.flags) = ([0; 3], 0);
        }
        header.flags |= self.rng.flag(35, flag::LAST_ATTEMPT);
        Case::new(TAP, baton_model::Arrival::injected(0, header, self.inner(kind)).frame)
    }

    /// What never leaves its link, mostly on an access interface.
    fn link_traffic(&mut self) -> Case {
        let content = match self.rng.u8(..17) {
            0..4 => Content::Arp {
                is_request: self.rng.percent(85),
                sender: self.rng.pick(&[ALICE.ip, ALICE.ip, BOB.ip, NO_ADDRESS]),
                target: self.rng.pick(&[GATEWAY, ALICE.ip, BOB.ip, SERVER]),
            },
            4..9 => Content::Ip(self.discovery()),
            9 | 10 => {
                let udp = Transport::Udp { source: 68, destination: self.rng.pick(&[67, 67, 68]) };
                Content::Ip(Packet::new(NO_ADDRESS, Ip::v4([255; 4]), udp, 328))
            }
            11 | 12 => {
                let udp = Transport::Udp { source: UDP_PORT, destination: UDP_PORT };
                let source = self.rng.pick(&[LINK_LOCAL, LINK_LOCAL, SERVER6]);
                Content::Control(Packet::new(source, v6(0xff02, 0, 0, 1), udp, 100))
            }
            15 => {
                let source = self.conversation.station.ip;
                let group =
                    if source.family() == Family::V4 { Ip::v4([224, 0, 0, 251]) } else { v6(0xff02, 0, 0, 0xfb) };
                Content::Ip(Packet::new(source, group, Transport::Udp { source: 5353, destination: 5353 }, 100))
            }
            13 => Content::Invalid(self.rng.pick(&[Reason::Malformed, Reason::UnsupportedProtocol])),
            14 => Content::Vlan(self.rng.pick(&[0, 0x2000, 5])),
            _ => Content::Other(self.rng.pick(&[0x888e, 0x88c7, 0x890d, 0x88b7, 0x88cc, 0x8864])),
        };
        let case = self.on_access(content);
        if self.rng.percent(25) { Case::new(self.rng.pick(&[BACKBONE, UPLINK]), case.frame) } else { case }
    }

    /// A client that uses the overlay's port, with a real link's secret where it has to be ignored.
    fn clients_overlay(&mut self) -> Case {
        let Conversation { station, remote, .. } = self.conversation;
        let is_inbound = station.ip.family() == Family::V6 && self.rng.bool();
        let (source_ip, destination_ip) = if is_inbound { (SERVER6, station.ip) } else { (station.ip, remote.address) };
        let link = Link { source_ip, destination_ip, destination_port: UDP_PORT, ..Link::default() };
        let header = Header { secret: WEST.key().secret, ..self.header(kind::PING) };
        let content = Frame::over(&link, header, Inner::Opaque(40)).content;
        let case = match is_inbound {
            true => Case::new(UPLINK, Frame::new(UPLINK.mac(), ROUTER_MAC, content)),
            false => self.on_access(content),
        };
        Case { is_clients_overlay: true, ..case }
    }

    fn header(&mut self, kind: u8) -> Header {
        let rng = &mut *self.rng;
        let destinations = match kind {
            kind::TO_GATEWAY | kind::TO_OWNER if rng.percent(90) => {
                [if rng.bool() { HERE } else { random_node(rng) }, NodeId::NONE, NodeId::NONE]
            }
            _ => random_nodes(rng),
        };
        let header = Header::new(kind, rng.pick(&SOURCES), destinations);
        Header {
            version: if rng.percent(99) { header.version } else { 2 },
            flags: if rng.percent(85) { header.flags } else { rng.u8(..) },
            hop_limit: if rng.percent(94) { rng.u8(2..) } else { rng.u8(..2) },
            community: rng.flag(20, 0x0102),
            reserved: rng.flag(20, 0x0304),
            locator: rng.flag(20, 0x0506_0708),
            ..header
        }
    }

    /// What a header of this kind carries.
    fn inner(&mut self, kind: u8) -> Inner {
        let Conversation { station, port, remote, .. } = self.conversation;
        match kind {
            _ if self.rng.percent(2) => Inner::Opaque(60),
            kind::TO_GATEWAY | kind::TO_OWNER => Inner::Ip(self.outward()),
            kind::FROM_CLIENT if self.rng.percent(85) => Inner::Ip(self.outward()),
            kind::TO_CLIENT | kind::FROM_CLIENT => {
                Inner::Ip(self.packet(remote, Endpoint { address: station.ip, port }, false))
            }
            kind::FROM_UPLINK => Inner::Ip(self.inbound()),
            _ => Inner::Opaque(self.rng.pick(&[8, 200, 1400])),
        }
    }

    fn outward(&mut self) -> Packet {
        let Conversation { station, port, remote, .. } = self.conversation;
        self.packet(Endpoint { address: station.ip, port }, remote, true)
    }

    /// As it comes from the uplink: for the flow's public port, or for the client itself where the prefix is routed.
    fn inbound(&mut self) -> Packet {
        let Conversation { station, mut remote, .. } = self.conversation;
        let family = station.ip.family();
        let uplink = self.maps.uplinks[family];
        let flow = self.maps.flows.get(&self.conversation.flow_key(self.maps)).filter(|flow| flow.owner.is_none());
        let port = flow.map_or(self.rng.pick(&[NAT_PORT, NAT_PORT, HOST_PORT, 22]), |flow| flow.public_port);
        let is_routed = uplink.flags & baton_schema::Uplink::ROUTED != 0;
        let address = match self.rng.u8(..20) {
            0 if family == Family::V6 => GATEWAY6,
            1 => station.ip,
            2 => uplink.address,
            _ if is_routed => station.ip,
            _ => uplink.address,
        };
        if family == Family::V6 && self.rng.percent(5) {
            remote.address = LINK_LOCAL;
        }
        self.packet(remote, Endpoint { address, port }, false)
    }

    /// A packet of the conversation's protocol, or an error about one that went the other way.
    fn packet(&mut self, from: Endpoint, to: Endpoint, is_outward: bool) -> Packet {
        let (rng, protocol) = (&mut *self.rng, self.conversation.protocol);
        let (source, destination) = (from.port, to.port);
        let is_request = rng.percent(if is_outward { 90 } else { 10 });
        let transport = match protocol {
            _ if rng.percent(2) => Transport::Other(GRE),
            _ if rng.percent(10) => {
                let (source, destination) = (destination, source);
                let transport = match protocol {
                    protocol::TCP => Quoted::Tcp { source, destination },
                    protocol::UDP => Quoted::Udp { source, destination },
                    _ if is_request => Quoted::EchoReply { id: destination },
                    _ => Quoted::EchoRequest { id: source },
                };
                Transport::Error(Quote { destination: from.address, transport })
            }
            protocol::TCP => {
                use tcp::*;
                let flags = rng.pick(&[SYN, SYN, SYN, SYN | ACK, ACK, ACK, ACK, FIN | ACK, RST]);
                Transport::Tcp { source, destination, flags, mss: rng.pick(&[None, Some(1000), Some(1460)]) }
            }
            protocol::UDP => Transport::Udp { source, destination },
            _ if is_request => Transport::EchoRequest { id: source },
            _ => Transport::EchoReply { id: destination },
        };
        let mut packet = Packet {
            ttl: if rng.percent(94) { 64 } else { rng.u8(..3) },
            dscp: rng.flag(30, 0xb8),
            ..Packet::new(from.address, to.address, transport, 0)
        };
        if matches!(transport, Transport::Error(_)) && rng.percent(30) {
            // Any router may send an error, and the node sends its own as the virtual gateway.
            let routers = if packet.family() == Family::V4 { [GATEWAY, ALICE.ip] } else { [GATEWAY6, LINK_LOCAL] };
            packet.source = rng.pick(&routers);
        }
        match rng.u8(..20) {
            0 | 1 => packet.fragment = Fragment::First(rng.pick(&[1, 1, 1, 2])),
            2 => (packet.fragment, packet.transport) = (Fragment::Later(1), Transport::Other(packet.protocol())),
            _ => {}
        }
        // The largest sizes lie on both sides of each MTU, less either overhead, and of the replay buffer's limit.
        let limit =
            rng.pick(&[1280, 1500, BUFFERED_BYTES]) - rng.pick(&[0, overhead(Family::V4), overhead(Family::V6)]);
        let length = if rng.percent(80) { rng.usize(..300) } else { limit + rng.usize(..2) } as u32;
        Packet { length: length.max(bytes::least_length(&packet)), ..packet }
    }

    fn discovery(&mut self) -> Packet {
        let rng = &mut *self.rng;
        let target = if rng.percent(85) { Ip::ROUTER } else { GATEWAY6 };
        let solicitation = Discovery::NeighbourSolicitation { target };
        let message = if rng.percent(70) { solicitation } else { rng.pick(&[Discovery::FromRouter, Discovery::Other]) };
        let source = if rng.percent(85) { LINK_LOCAL } else { rng.pick(&[Ip::NONE, Ip::ROUTER, v6(0xff02, 0, 0, 1)]) };
        let (destination, length) = (rng.pick(&[Ip::ROUTER, v6(0xff02, 0, 0, 1)]), rng.pick(&[64, 72, 72, 72, 80]));
        let ttl = if rng.percent(92) { 255 } else { 64 };
        Packet { ttl, ..Packet::new(source, destination, Transport::Discovery(message), length) }
    }
}
