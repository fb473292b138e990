//! What became of each packet. `OUTCOMES` and `DROPS` are per-CPU arrays of [`Counter`], indexed by these enums, so new
//! variants go at the end.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// One entry of `OUTCOMES` or `DROPS`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Counter {
    pub packets: u64,
    pub bytes: u64,
}

macro_rules! counters {
    ($(#[$doc:meta])* $type:ident { $($variant:ident $name:literal $meaning:literal,)* }) => {
        $(#[$doc])*
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type {
            $(#[doc = $meaning] $variant,)*
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            /// The size of the map. It leaves room, so that a new variant is not a new layout.
            pub const SLOTS: u32 = 64;

            /// The name that scripts see.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

counters! {
    /// Where a packet went on to.
    Outcome {
        Forwarded "forwarded" "Sent over a link to another node",
        Delivered "delivered" "Delivered to a client",
        SentOut "sent_out" "Translated and sent on the uplink",
        CameIn "came_in" "An IPv4 packet for a client, received on the uplink",
        Redirected "redirected" "Sent on to the gateway that owns its flow",
        Cloned "cloned" "A second copy, made where a bi-cast forks",
        Answered "answered" "An ARP request, neighbour solicitation, ping or link echo that the kernel answered",
        Excepted "excepted" "Handed to the controller",
        Claimed "claimed" "The first packet of a flow that this gateway now owns",
        Held "held" "Kept for a Wi-Fi client that may be about to arrive",
        CameInIpv6 "came_in_ipv6" "An IPv6 packet for a client, received on the uplink",
    }
}

counters! {
    /// Why a packet was dropped, by the programs or by the controller.
    Reason {
        Malformed "malformed" "A header is cut short or contradicts itself",
        UnsupportedProtocol "unsupported_protocol" "Not a protocol that Baton carries or translates",
        NotForGateway "not_for_gateway" "A client's broadcast or multicast, or a frame for another MAC",
        SpoofedSource "spoofed_source" "The source address does not belong to the source MAC",
        UnknownClient "unknown_client" "No client has the destination address",
        ClientAway "client_away" "The client has a lease, but no node serves it",
        NoGateway "no_gateway" "No gateway is reachable, or this one has no uplink",
        NoRoute "no_route" "The destination node is not reachable",
        HopLimit "hop_limit" "The overlay's hop limit, or the packet's time to live, ran out",
        UnknownLink "unknown_link" "An overlay packet without the secret of a link on that interface",
        UnknownVersion "unknown_version" "An overlay packet or control message of a version or kind not known here",
        ForbiddenDestination "forbidden_destination" "For the node itself, a private network or a reserved address",
        NoFlow "no_flow" "It belongs to no flow, and cannot start one",
        NatPortsExhausted "nat_ports_exhausted" "No free port was found for a new flow",
        FlowTableFull "flow_table_full" "The gateway has as many flows as its limit allows",
        ClientFlowLimit "client_flow_limit" "The client has as many flows as its limit allows",
        OrphanFragment "orphan_fragment" "The rest of a fragmented or split packet never came",
        TooBig "too_big" "Too large for the path, and it may not be split; the sender was told",
        RateLimited "rate_limited" "A client asked more of the controller than its share",
        ControllerBusy "controller_busy" "The ring to the controller is full",
        HoldFull "hold_full" "The controller holds as many packets as it may, or this one is too large to hold",
        HoldExpired "hold_expired" "The packet was held for as long as it may be",
        KernelRefused "kernel_refused" "The kernel could not resize, copy or send the packet",
        BadSignature "bad_signature" "A control message that no key of this mesh signed",
        Replayed "replayed" "A control message that was seen before",
        TableFull "table_full" "A table of nodes, links or clients is at its limit",
        NoFreeAddress "no_free_address" "Every address of the client prefix is leased",
        JournalFull "journal_full" "A claim was not noted; the packet went on, and the controller rereads the flows",
        RogueDhcp "rogue_dhcp" "A DHCP server's reply that came in on an access interface",
        RogueRouter "rogue_router" "A router advertisement or redirect that came in on an access interface",
        TooManyAddresses "too_many_addresses" "A client takes new IPv6 addresses faster than it may",
        OtherCommunity "other_community" "For a client that is not in the sender's community",
    }
}
