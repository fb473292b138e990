//! A gateway's tables: its uplink, and each flow's owner and translation.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Family, Ip, Mac, NodeId, Prefix, RoughStamp, limits};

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

/// `UPLINK`, by [`Family`]. `NEIGHBOURS` maps an [`Ip`] on the uplink's own network to its [`Mac`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Uplink {
    /// 0 while this node has no usable uplink.
    pub ifindex: u32,
    /// `FLOW_COUNTS` maps a client's [`Ip`] to the flows that it has here. The programs add one for each claim,
    /// and refuse it past this number; the controller writes the true count after flows have expired.
    pub flows_per_client: u32,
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
    /// Padded with 0.
    pub connectionless_ports: [u16; limits::CONNECTIONLESS_PORTS],
    pub padding: u32,
    /// Private networks that clients may reach, padded with [`Prefix::EMPTY`].
    pub allowed: [Prefix; limits::ALLOWED_PREFIXES],
}

impl Uplink {
    /// The clients' prefix is routed to this uplink: nothing is translated, and there are no flows.
    pub const ROUTED: u16 = 0x100;

    /// Whether a client may reach `address` through this uplink.
    #[inline(always)]
    pub fn reaches(&self, address: Ip) -> bool {
        /// `64:ff9b::/96`, where a provider's NAT64 shows the IPv4 Internet (RFC 6052).
        const NAT64: [u32; 3] = [0x0064_ff9b_u32.to_be(), 0, 0];
        let [a, b, c, last] = address.words();
        if address.family() == Family::V4 || a == NAT64[0] && b == NAT64[1] && c == NAT64[2] {
            match last.to_ne_bytes() {
                // "This network", loopback, multicast and reserved.
                [0 | 127 | 224.., ..] => return false,
                // RFC 1918, carrier-grade NAT (RFC 6598) and link-local.
                [10, ..] | [172, 16..=31, ..] | [192, 168, ..] | [100, 64..=127, ..] | [169, 254, ..] => {}
                _ => return true,
            }
        } else {
            match a.to_ne_bytes()[0] {
                // Global unicast, unique local, and all the rest.
                0x20..=0x3f => return true,
                0xfc | 0xfd => {}
                _ => return false,
            }
        }
        self.allowed.iter().any(|prefix| prefix.contains(address))
    }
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, FromBytes, IntoBytes, Immutable)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Flow {
    /// Where the flow's first packet went.
    pub remote: Ip,
    /// [`NodeId::NONE`] for a flow that this node owns.
    pub owner: NodeId,
    pub remote_port: u16,
    pub public_port: u16,
    pub tcp_seen: u8,
    pub padding: [u8; 3],
    pub used: RoughStamp,
}

/// A flow, as the far end sees it. The remote is 0 for all UDP, and the remote port is 0 for ICMP too.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
pub struct ReturnKey {
    pub remote: Ip,
    pub public_port: u16,
    pub remote_port: u16,
    pub protocol: u8,
    /// A [`Family`], since each has ports of its own.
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

/// `RETURNS`, by [`ReturnKey`]: the reverse translation of a flow that this node owns.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Return {
    pub client: Ip,
    pub client_port: u16,
    pub tcp_seen: u8,
    pub padding: u8,
    pub used: RoughStamp,
}

/// An entry of `JOURNAL`, the ring in which the programs record each claim without waking the controller.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct FlowOpened {
    pub key: FlowKey,
    pub remote: Ip,
}
