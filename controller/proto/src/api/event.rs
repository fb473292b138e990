//! Everything that can happen to a node.

use std::{net::SocketAddr, time::Duration};

use baton_schema::{Family, FlowKey, FlowOpened, Ip, LinkKey, Mac, NodeId, PerFamily, limits::SOURCES};

use crate::{Community, Config, Instant};

/// An interface, by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u32);

#[derive(Debug)]
pub enum Event<'a> {
    /// The time that [`Node::deadline`](crate::Node::deadline) named has come.
    Timer,
    /// A backbone or access interface has carrier, or has changed.
    PortUp(PortId, Port),
    PortDown(PortId),
    /// The host's view of the uplink, for both families at the start, and on each change. Only a gateway gets it.
    Uplink(Family, Result<Uplink, UplinkFault>),
    /// The interface behind which the node's own host is a client, under [`NodeId::mac`]; `None` while there is none.
    HostPort(Option<PortId>),
    /// Pass up to [`MAX_OPERATOR_BYTES`] to another node's controller. They may be lost.
    Post {
        to: NodeId,
        bytes: &'a [u8],
    },
    /// An operator is looking: for half a minute, learn of every node, link, client and move, even if routing needs none
    /// of it.
    Observe,
    /// A packet is held because the tables lack this. See [`Exit::reports_misses`](crate::Exit::reports_misses).
    Miss(Missing),
    /// Answers [`Action::ReadRoute`](crate::Action::ReadRoute) with the route's stamp.
    RouteActivity {
        node: NodeId,
        used: Option<Instant>,
    },
    /// The clients of an access interface belong to this community; or one station does, whatever the others do.
    Admit {
        port: PortId,
        station: Option<Mac>,
        community: Option<Community>,
    },
    /// Find these records, unless they come by themselves.
    Seek(Subject),
    /// The UDP payload of a control message.
    Datagram {
        from: Endpoint,
        bytes: &'a [u8],
        /// How long it has lain in the kernel.
        waited: Duration,
    },
    /// An [`Action::Echo`](crate::Action::Echo) came back.
    EchoReply {
        link: LinkKey,
        token: u64,
    },
    /// A client sent a frame, which reached the kernel at `at`.
    Client {
        port: PortId,
        mac: Mac,
        at: Instant,
        said: ClientMessage,
    },
    /// A client sent this IP packet, which is multicast DNS.
    Multicast {
        port: PortId,
        sender: Mac,
        packet: &'a [u8],
    },
    /// What another node sent with [`Action::RelayMulticast`](crate::Action::RelayMulticast).
    RelayedMulticast {
        from: NodeId,
        community: u32,
        sender: Mac,
        packet: &'a [u8],
    },
    /// A radio has news of a client, or of a neighbour on a backbone.
    Station {
        port: PortId,
        mac: Mac,
        news: StationEvent,
    },
    /// An access interface is an access point whose stations are reported, or no longer is.
    AccessPoint {
        port: PortId,
        bss: Option<Bss>,
    },
    /// Follows [`Event::ClientActivity`] with the nodes that have sent to the client, filled up with [`NodeId::NONE`].
    ClientSources {
        mac: Mac,
        sources: [NodeId; SOURCES],
    },
    /// Answers [`Action::ReadLink`](crate::Action::ReadLink) with the link's stamps.
    LinkActivity {
        link: LinkKey,
        sent: Option<Instant>,
        heard: Option<Instant>,
    },
    /// Answers [`Action::ReadClient`](crate::Action::ReadClient) with the client's stamps.
    ClientActivity {
        mac: Mac,
        heard: Option<Instant>,
        delivered: Option<Instant>,
    },
    /// Answers [`Action::ReadUplink`](crate::Action::ReadUplink) with the count of packets that came in.
    UplinkActivity {
        came_in: PerFamily<u64>,
    },
    /// Answers [`Action::TryConnect`](crate::Action::TryConnect). A refusal is an answer too.
    Connected {
        remote: SocketAddr,
        answered: bool,
    },
    /// The dataplane claimed a flow, or it was found in adopted maps. A repeat does no harm.
    FlowOpened(FlowOpened),
    /// A flow that this node owned has expired.
    FlowClosed(FlowKey),
    /// Answers [`Action::SyncFlows`](crate::Action::SyncFlows).
    FlowsSynced,
    /// A packet is held because its flow has no known owner.
    UnknownFlow(FlowKey),
    /// The maps of an earlier run were adopted. Comes first, if at all.
    Adopted {
        /// Those on this node's interfaces.
        clients: Vec<AdoptedClient>,
        /// Each route that packets have taken, and the addresses that it leads to, with the time of the last packet.
        used: Vec<(Missing, Instant)>,
    },
    /// New settings. The prefixes, the routing and the mesh id must be the same.
    Reconfigure(Box<Config>),
    /// Hand clients and routes over; [`Action::Stopped`](crate::Action::Stopped) follows within two seconds.
    Stop,
}

/// The most that [`Event::Post`] carries.
pub const MAX_OPERATOR_BYTES: usize = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Missing {
    /// The client that has this address, or its serving set.
    Client(Ip),
    Route(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    /// The interface's own; [`Mac::ZERO`] on a layer-3 tunnel.
    pub mac: Mac,
    pub mtu: u16,
    pub backbone: Option<Medium>,
    pub access: Option<Handoff>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Wired,
    Wireless,
}

/// Who chooses the serving node. Other code goes by the mode's [`policy`](Self::policy).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Handoff {
    /// The client does, by joining an access point.
    Association,
    /// The nodes do, by comparing how well they hear it.
    Steered,
    /// Every node announces the gateway, and the client follows the last one that it heard.
    Beacon,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StationEvent {
    Probed {
        signal_dbm: i8,
    },
    /// It has begun to join. Nothing is proved yet: anyone can send that frame in its name.
    Authenticating,
    /// Its keys are in place.
    Authorized,
    Left,
    /// Comes every few seconds for each station that the radio lists.
    Measured {
        signal_dbm: i8,
        bit_rate_kbps: Option<u32>,
    },
    RefusedToMove,
}

/// What a client needs to find an access point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Bss {
    pub bssid: Mac,
    pub operating_class: u8,
    pub channel: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uplink {
    pub port: PortId,
    pub address: Ip,
    pub mtu: u16,
    /// Whether clients of this family may leave by it. If not, it carries only tunnels.
    pub is_exit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UplinkFault {
    #[error("it has no carrier")]
    NoCarrier,
    #[error("it has no address")]
    NoAddress,
    #[error("it has no default route")]
    NoRoute,
    #[error("its router does not answer")]
    NoNextHop,
    #[error("no probe endpoint answers")]
    ProbesFail,
    #[error("several remotes do not answer, and nothing comes in")]
    NoAnswers,
    #[error("its settings keep clients off it")]
    NoExit,
}

/// The other end of a control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Endpoint {
    /// On a backbone. [`Mac::BROADCAST`] sends to every neighbour there; on a layer-3 tunnel all are [`Mac::ZERO`].
    Backbone(PortId, Mac),
    /// A tunnel, across the uplink.
    Wire(SocketAddr),
}

impl Endpoint {
    /// The family of the outer header on a link to it.
    pub fn outer_family(self) -> Family {
        match self {
            Self::Wire(SocketAddr::V6(_)) => Family::V6,
            _ => Family::V4,
        }
    }
}

/// What a client's frame held.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientMessage {
    /// ARP, or a neighbour solicitation or advertisement. A request is from `sender`, which is unspecified while the
    /// client tests an address, and asks for `target`. An answer is about `sender` and goes to `target`.
    Neighbour {
        request: bool,
        /// Whether the frame went to a group of MACs.
        broadcast: bool,
        sender: Ip,
        target: Ip,
    },
    Dhcp(DhcpRequest),
    /// A router solicitation.
    Solicit {
        source: Ip,
    },
    /// Anything else, with its source if it is IP.
    Other {
        source: Option<Ip>,
    },
}

impl ClientMessage {
    /// The address that the client used as its own.
    pub(crate) fn source(&self) -> Option<Ip> {
        let source = match self {
            Self::Neighbour { sender, .. } | Self::Solicit { source: sender } => Some(*sender),
            Self::Dhcp(request) => request.current,
            Self::Other { source } => *source,
        };
        source.filter(|address| !address.is_unspecified())
    }

    /// Whether every node in range has heard it. The kernel reports other frames only to the node that they are for.
    pub(crate) fn is_broadcast(&self) -> bool {
        match self {
            Self::Neighbour { broadcast, .. } | Self::Dhcp(DhcpRequest { broadcast, .. }) => *broadcast,
            Self::Solicit { .. } => true,
            Self::Other { .. } => false,
        }
    }

    /// Whether an older message of the same client needs no answer any more. DHCP awaits one only to its latest.
    pub(crate) fn supersedes(&self, older: &Self) -> bool {
        self == older || matches!((self, older), (Self::Dhcp(_), Self::Dhcp(_)))
    }

    /// The IPv6 address that the client is testing for a duplicate.
    pub(crate) fn tested(&self) -> Option<Ip> {
        match self {
            Self::Neighbour { request: true, sender, target, .. } if sender.is_unspecified() => {
                Some(*target).filter(|target| target.family() == Family::V6)
            }
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhcpRequest {
    pub kind: DhcpKind,
    /// Whether the frame was broadcast.
    pub broadcast: bool,
    /// `ciaddr`, unless it is zero.
    pub current: Option<Ip>,
    /// Option 50.
    pub requested: Option<Ip>,
    /// Option 54.
    pub server: Option<Ip>,
    /// Option 12.
    pub host_name: Option<String>,
    /// `xid`, the broadcast flag and option 61: the answer repeats them.
    pub transaction: u32,
    pub wants_broadcast: bool,
    pub client_id: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DhcpKind {
    Discover,
    Request,
    Decline,
    Release,
    Inform,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdoptedClient {
    pub mac: Mac,
    pub addresses: Vec<Ip>,
    pub port: PortId,
}

/// What the services may need to have found, where not every node knows every client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The clients that may answer to this DNS label.
    Name(String),
    Address(Ip),
    /// The members of the community with this [id](Community::id).
    Community(u32),
}
