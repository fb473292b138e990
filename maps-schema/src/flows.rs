//! A gateway's tables: its uplink, and each flow's owner and translation.

use crate::{Ip, Mac, NodeId, Prefix, Stamp, limits};

/// IP protocol numbers.
pub mod protocol {
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMPV6: u8 = 58;
}

/// What one direction of a TCP connection has shown since its last SYN. These are TCP's own flag bits.
pub mod tcp_seen {
    pub const FIN: u8 = 0x01;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

/// `UPLINK`, by [`Family`](crate::Family). `NEIGHBOURS` leads from an [`Ip`] on the uplink's own network to its [`Mac`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uplink {
    /// 0 while this node has no usable uplink.
    pub ifindex: u32,
    pub address: Ip,
    /// The addresses that are reached without the router.
    pub on_link: Prefix,
    pub mac: Mac,
    /// The default route's next hop; [`Mac::ZERO`] while the kernel must resolve it.
    pub router_mac: Mac,
    pub mtu: u16,
    /// [`Port::XDP`](crate::Port::XDP) and [`Uplink::ROUTED`].
    pub flags: u16,
    /// The ports that translation may use.
    pub first_port: u16,
    pub port_count: u16,
    /// `FLOW_COUNTS` leads from a client's [`Ip`] to the flows that it has here. The programs add one for each claim,
    /// and refuse it past this number; the controller writes the true count after flows have expired.
    pub flows_per_client: u32,
    /// Filled up with 0.
    pub connectionless_ports: [u16; limits::CONNECTIONLESS_PORTS],
    /// Private networks that clients may reach, filled up with [`Prefix::EMPTY`].
    pub allowed: [Prefix; limits::ALLOWED_PREFIXES],
}

impl Uplink {
    /// The clients' prefix is routed to this uplink: nothing is translated, and there are no flows.
    pub const ROUTED: u16 = 0x100;
}

/// A flow, as its client sees it.
///
/// | Flow | `client_port` | `remote` | `remote_port` |
/// | --- | --- | --- | --- |
/// | TCP | port | address | port |
/// | UDP | port | 0 | 0 |
/// | UDP to a connectionless port | port | 0 | port |
/// | ICMP echo | identifier | address | 0 |
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct FlowKey {
    pub client: Ip,
    pub remote: Ip,
    pub client_port: u16,
    pub remote_port: u16,
    pub protocol: u8,
    #[cfg_attr(feature = "serde", serde(skip))]
    pub padding: [u8; 3],
}

impl FlowKey {
    /// Whether every gateway translates the flow for itself, with no owner.
    #[inline(always)]
    pub const fn is_connectionless(&self) -> bool {
        self.protocol == protocol::UDP && self.remote_port != 0
    }
}

/// `FLOWS`, by [`FlowKey`]. The programs write those that this node owns; the controller writes the redirects.
///
/// A TCP SYN and a connectionless packet are claimed at once. Other UDP and ICMP echo are claimed only for a client
/// whose [`Ip`] is in `HOMES`: there the controller lists the clients all of whose flows it knows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// [`NodeId::NONE`] for a flow that this node owns.
    pub owner: NodeId,
    /// Where the flow's first packet went.
    pub remote: Ip,
    pub remote_port: u16,
    pub public_port: u16,
    pub tcp_seen: u8,
    pub padding: [u8; 7],
    pub used: Stamp,
}

/// A flow, as the far end sees it. The remote is 0 for all UDP, and the remote port is 0 for ICMP too.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReturnKey {
    pub remote: Ip,
    pub public_port: u16,
    pub remote_port: u16,
    pub protocol: u8,
    /// A [`Family`](crate::Family), since each has ports of its own.
    pub family: u8,
    pub padding: [u8; 2],
}

impl ReturnKey {
    #[inline(always)]
    pub const fn of(flow: &FlowKey, public_port: u16) -> Self {
        let remote_port = if flow.protocol == protocol::TCP { flow.remote_port } else { 0 };
        let family = flow.client.family() as u8;
        Self { remote: flow.remote, public_port, remote_port, protocol: flow.protocol, family, padding: [0; 2] }
    }
}

/// `RETURNS`, by [`ReturnKey`]: the way back for a flow that this node owns.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Return {
    pub client: Ip,
    pub client_port: u16,
    pub tcp_seen: u8,
    pub padding: [u8; 5],
    pub used: Stamp,
}

/// An entry of `JOURNAL`, the ring in which the programs note each claim without waking the controller.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowOpened {
    pub key: FlowKey,
    pub remote: Ip,
}
