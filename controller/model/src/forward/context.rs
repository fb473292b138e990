//! What is known about the packet in hand and planned for it, and the ways in which a stage can end it.

use baton_schema::{
    Cause, Client, Family, Ip, Link, Mac, Outcome, Prefix, Reason, Settings,
    overlay::{Header, kind},
};

use crate::{
    decision::{Answer, Decision, Step, Verdict},
    frame::{Arrival, Hook, Inner},
    header,
    maps::{Effect, MapView},
    packet::{Endpoint, Packet},
};

pub struct PacketContext<'a> {
    pub maps: &'a dyn MapView,
    pub settings: &'a Settings,
    pub arrival: &'a Arrival,
    /// The controller has held the packet for as long as it will.
    pub is_last_attempt: bool,
    /// The overlay header that is in the frame, if any, and the bytes that it and the outer headers take up.
    pub encapsulation: Option<(Header, usize)>,
    /// The client's packet, as it came.
    pub inner: Inner,
    /// The same, once a stage has looked at it. A relay never does.
    pub parsed: Option<Packet>,
    pub sender_holds_address: bool,
    pub trust: Trust,
    /// What an outer header is to carry.
    pub dscp: u8,

    /// Where the packet is going.
    pub header: Header,
    pub exit: Option<Exit>,
    pub edits: Edits,
    /// Why some of the destinations get no copy.
    pub partial_drop: Option<Reason>,

    pub copies: Vec<Verdict>,
    pub rewritten: Option<Packet>,
    pub effects: Vec<Effect>,
    pub also_counted: Option<Outcome>,
    /// `None` unless they were asked for.
    pub steps: Option<Vec<Step>>,
}

/// Where a packet comes from and what it is addressed to. It selects the policy rules, and how the packet is routed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path {
    ClientToClient,
    /// For the outside or for the virtual gateway. The header names the nearest gateway, if there is one.
    ClientToGateway,
    UplinkToClient,
    ControllerToClient,
    /// It came with an overlay header that names its destinations.
    Overlay,
}

/// On whose behalf a packet is addressed to a client, which decides whom it may reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// Anybody who sends to a routed address.
    Internet,
    Client {
        community: u32,
    },
    /// A node, or the far end of a translated flow.
    Full,
}

/// How the packet leaves the overlay at this node.
#[derive(Clone, Copy)]
pub enum Exit {
    Client {
        ifindex: u32,
        client: Mac,
        gateway_mac: Mac,
        has_xdp: bool,
        is_buffered: bool,
    },
    /// Only the replay buffer gets it.
    Standby(Mac),
    Uplink {
        ifindex: u32,
        source_mac: Mac,
        next_hop: Option<Mac>,
        has_xdp: bool,
    },
    /// An overlay fragment or a ping, for this node's controller.
    Controller,
    /// The controller holds it, and looks for a way.
    Miss,
}

/// The changes that the stages ask for. None is made unless the packet gets as far as [`emit`](super::emit).
#[derive(Clone, Copy, Default)]
pub struct Edits {
    pub source: Option<Endpoint>,
    pub destination: Option<Endpoint>,
    pub decrements_ttl: bool,
    pub clamps_mss: bool,
}

pub type Stage<T = ()> = Result<T, Stop>;

/// Why a packet goes no further down the stages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Drop(Reason),
    Exception(Cause),
    /// An exception for a packet that is larger than this.
    TooLargeForUplink(u16),
    AnswerArp(Mac),
    AnswerSolicitation(Mac),
    AnswerPing,
    /// The packet goes back over this link, under the header in the context.
    AnswerEcho(Link),
    Host,
    Ignore,
    LeaveToTc,
}

impl From<Reason> for Stop {
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

impl From<Cause> for Stop {
    fn from(cause: Cause) -> Self {
        Self::Exception(cause)
    }
}

pub fn ensure(condition: bool, otherwise: impl Into<Stop>) -> Stage {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

impl<'a> PacketContext<'a> {
    pub fn new(maps: &'a dyn MapView, arrival: &'a Arrival) -> Self {
        Self {
            maps,
            settings: maps.settings(),
            arrival,
            is_last_attempt: false,
            encapsulation: None,
            inner: Inner::Opaque(0),
            parsed: None,
            sender_holds_address: false,
            trust: Trust::Internet,
            dscp: 0,
            header: Header::default(),
            exit: None,
            edits: Edits::default(),
            partial_drop: None,
            copies: Vec::new(),
            rewritten: None,
            effects: Vec::new(),
            also_counted: None,
            steps: None,
        }
    }

    pub fn parse(&mut self) -> Stage<Packet> {
        let packet = self.inner.packet().ok_or(Reason::Malformed)?;
        (self.parsed, self.dscp) = (Some(packet), packet.dscp);
        Ok(packet)
    }

    pub fn is_xdp(&self) -> bool {
        self.arrival.hook == Hook::Xdp
    }

    /// Goes on only under TC.
    pub fn needs_tc(&self) -> Stage {
        ensure(!self.is_xdp(), Stop::LeaveToTc)
    }

    /// Whether an address is in the clients' prefix.
    pub fn is_inside(&self, address: Ip) -> bool {
        self.settings.clients[address.family()].contains(address)
    }

    pub fn is_virtual_gateway(&self, address: Ip) -> bool {
        self.settings.virtual_gateway[address.family()] == address
    }

    pub fn is_family_on(&self, family: Family) -> bool {
        self.settings.clients[family] != Prefix::EMPTY
    }

    pub fn client_at(&self, address: Ip) -> Option<(Mac, Client)> {
        let mac = self.maps.holder(address)?;
        Some((mac, self.maps.client(mac)?))
    }

    pub fn is_for_this_gateway(&self) -> bool {
        matches!(self.header.kind, kind::TO_GATEWAY | kind::TO_OWNER) && self.pending_here() != 0
    }

    /// The bits of the header's pending places that name this node.
    pub fn pending_here(&self) -> u8 {
        header::places_of(&self.header, self.settings.node) & self.header.flags
    }

    /// Whether the controller would hold the packet while it looks for a way.
    pub fn may_wait(&self) -> bool {
        self.settings.flags & Settings::REPORT_MISSES != 0 && !self.is_last_attempt
    }

    pub fn note(&mut self, step: Step) {
        if let Some(steps) = &mut self.steps {
            steps.push(step);
        }
    }

    /// The frame goes to the controller as it is at this moment.
    pub fn exception(&self, cause: Cause, mtu: u16) -> Verdict {
        let header = self.encapsulation.map(|(header, _)| header);
        if self.is_xdp() { Verdict::LeaveToTc } else { Verdict::Exception { cause, header, mtu } }
    }

    pub fn conclude(self, result: Stage<Verdict>) -> Decision {
        let verdict = result.unwrap_or_else(|stop| match stop {
            Stop::Drop(reason) => Verdict::Drop(reason),
            Stop::Exception(cause) => self.exception(cause, 0),
            Stop::TooLargeForUplink(mtu) => self.exception(Cause::OversizeForUplink, mtu),
            Stop::AnswerArp(gateway_mac) => Verdict::Answer(Answer::Arp { gateway_mac }),
            Stop::AnswerSolicitation(gateway_mac) => Verdict::Answer(Answer::Neighbour { gateway_mac }),
            Stop::AnswerPing => Verdict::Answer(Answer::Ping),
            Stop::AnswerEcho(link) => Verdict::Answer(Answer::Echo { link, header: self.header, dscp: self.dscp }),
            Stop::Host => Verdict::Host,
            Stop::Ignore => Verdict::Ignore,
            Stop::LeaveToTc => Verdict::LeaveToTc,
        });
        let is_passed_on = matches!(verdict, Verdict::Host | Verdict::LeaveToTc);
        let also_counted = self.also_counted.filter(|_| !is_passed_on);
        Decision { verdict, copies: self.copies, rewritten: self.rewritten, effects: self.effects, also_counted }
    }
}
