//! Everything that a node can ask of the world, apart from its tables.

use std::{net::SocketAddrV4, time::Duration};

use baton_schema::{FlowKey, Ip, LinkKey, Mac, NodeId, Reason};

use crate::{Bss, DhcpRequest, Endpoint, Identity, Notice, PortId};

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
        what: Tell,
    },
    /// Send a client, in order and once each, the packets of the last `age` that the kernel kept and did not deliver.
    Replay {
        port: PortId,
        mac: Mac,
        age: Duration,
    },
    /// Send to a node, which may be this one, the packets that the kernel delivered after it last heard the client.
    ForwardMissed {
        mac: Mac,
        to: NodeId,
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
    ReadUplink,
    /// Open a TCP connection over the uplink, wait a second at most, and close it.
    TryConnect(SocketAddrV4),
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
    /// All has been relearned since [`Event::Adopted`](crate::Event::Adopted): remove the adopted entries that the
    /// tables do not have. Flows that this node owns stay.
    Relearned,
    /// Count a message that was dropped.
    Dropped(Reason),
    Notify(Notice),
    /// Nothing depends on this node any more.
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tell {
    /// An ARP reply, by unicast, that names the virtual gateway and its MAC here as both sender and target.
    Steer,
    /// The reply to an ARP request from `asker`: `address` is at the gateway's MAC here.
    ArpReply { address: Ip, asker: Ip },
    /// An ARP request for `address`, by unicast, from the prefix's prober. With `for_all`, its sender hardware address
    /// is the broadcast address, so that every node in range hears the answer.
    Probe { address: Ip, for_all: bool },
    /// A DHCP answer, from the virtual gateway.
    Dhcp { request: DhcpRequest, answer: DhcpAnswer },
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
