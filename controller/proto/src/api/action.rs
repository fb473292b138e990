//! Everything that a node can ask of the world, apart from its tables.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use baton_schema::{FlowKey, Ip, LinkKey, Mac, NodeId, PerFamily, Reason};

use crate::{Bss, DhcpRequest, Endpoint, Identity, Ipv6Prefix, Notice, PortId};

/// The caller writes the [changes](crate::Node::take_changes) to the maps first, and then does these in order.
#[derive(Debug)]
pub enum Action {
    /// Send a control message as a UDP payload.
    Send {
        to: Endpoint,
        bytes: Vec<u8>,
    },
    /// Send an overlay echo over a link of the tables, carrying `token`, in an outer IP packet of at least `size` bytes.
    Echo {
        link: LinkKey,
        token: u64,
        size: u16,
    },
    /// Send a frame to a client, from the gateway's MAC on that interface.
    Tell {
        port: PortId,
        mac: Mac,
        what: ClientReply,
    },
    /// Send a client, in order and once each, the packets of the last `age` that the kernel kept and did not deliver.
    Replay {
        port: PortId,
        mac: Mac,
        age: Duration,
    },
    /// Send to a node, which may be this one, the packets that the kernel delivered after the client may have left.
    /// [`Node::missed_packets`](crate::Node::missed_packets) says exactly which.
    ForwardMissed {
        mac: Mac,
        to: NodeId,
    },
    /// Send a member's multicast DNS packet to these nodes, through the overlay.
    RelayMulticast {
        to: BTreeSet<NodeId>,
        community: u32,
        sender: Mac,
        packet: Vec<u8>,
    },
    /// Send each of these clients a multicast DNS packet, in a frame of its own from the gateway's MAC.
    DeliverMulticast {
        to: Vec<(PortId, Mac)>,
        packet: Vec<u8>,
    },
    /// Send a client a BSS transition request (802.11v).
    AskToMove {
        port: PortId,
        mac: Mac,
        to: Bss,
    },
    /// Have an access point drop a station that has gone to another, unless it was heard just now.
    ForgetStation {
        port: PortId,
        mac: Mac,
    },
    ReadLink(LinkKey),
    ReadClient(Mac),
    ReadRoute(NodeId),
    ReadUplink,
    /// Open a TCP connection over the uplink, wait a second at most, and close it.
    TryConnect(SocketAddr),
    /// Report every flow claimed so far, and then [`Event::FlowsSynced`](crate::Event::FlowsSynced).
    SyncFlows,
    /// Inject this client's packets that were held for an unknown owner.
    Release(Ip),
    /// Answer the held packets of this TCP connection with a reset, and discard them.
    Reset(FlowKey),
    /// Send the client a SYN from this connection's far end. It answers with an ACK (RFC 5961), which can be reset.
    Poke(FlowKey),
    /// Delete a flow that this node owned.
    Disown(FlowKey),
    /// Store this identity and use it in the maps: another node had the old one.
    NewIdentity(Identity),
    /// The graceful restart is over, which began with [`Event::Adopted`](crate::Event::Adopted): remove the adopted entries that the
    /// tables do not have. Flows that this node owns stay.
    Relearned,
    /// Give the host these addresses on its own interface to the mesh, and no others.
    HostAddresses(PerFamily<Option<Ip>>),
    /// What another node's operator sent with [`Event::Post`](crate::Event::Post).
    Deliver {
        from: NodeId,
        bytes: Vec<u8>,
    },
    /// Count a message that was dropped.
    Dropped(Reason),
    Notify(Notice),
    /// Nothing depends on this node any more.
    Stopped,
}

/// A frame for a client. The family of its address decides between ARP and neighbour discovery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ClientReply {
    /// Unasked, that the virtual gateway or [`Ip::ROUTER`] is at the gateway's MAC here: an ARP reply with the same
    /// sender and target, or a router's overriding neighbour advertisement to all nodes.
    Steer(Ip),
    /// The answer to a request from `asker`: `address` is at the gateway's MAC here.
    Answer { address: Ip, asker: Ip },
    /// That an address is taken: an ARP reply about it to itself, or a neighbour advertisement to all nodes.
    Defend(Ip),
    /// A request for `address`, from the prefix's prober or [`Ip::PROBER`]. With `for_all`, the sender's hardware
    /// address in it is the broadcast address, so that every node in range hears the answer.
    Probe { address: Ip, for_all: bool },
    /// A router advertisement to all nodes.
    Advertise(Advertisement),
    /// A DHCP answer, from the virtual gateway.
    Dhcp { request: DhcpRequest, answer: DhcpAnswer },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advertisement {
    /// For addresses and as a route, but not on-link: all traffic goes through the router.
    pub prefix: Ipv6Prefix,
    pub valid: Duration,
    /// Of addresses, and of the route.
    pub preferred: Duration,
    /// Of the default route and of the DNS server. Zero while no gateway has IPv6.
    pub router_lifetime: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DhcpAnswer {
    Offer(Lease),
    Ack(Lease),
    /// The ACK to an INFORM: settings, and no lease.
    Settings {
        mask: Ip,
    },
    Nak,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub address: Ip,
    pub mask: Ip,
    pub duration: Duration,
    /// T1 and T2.
    pub renew_after: Duration,
    pub rebind_after: Duration,
}
