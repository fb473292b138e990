//! What the programs hand to the controller.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Stamp;

/// The header of an entry of the `EXCEPTIONS` or `CONTROL` ring. The frame follows, from its Ethernet header on.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub struct Exception {
    pub at: Stamp,
    /// Where the frame came in.
    pub ifindex: u32,
    /// The frame's whole length, which is more than follows if it was past the limit of an exception.
    pub length: u32,
    /// For `Oversize`, the largest inner packet that would have fitted.
    pub mtu: u16,
    /// Not 0 for a batch of segments, which cannot be injected again.
    pub segment_size: u16,
    /// A [`Cause`].
    pub cause: u8,
    /// 1 if the frame has overlay headers.
    pub wrapped: u8,
    pub padding: u16,
}

macro_rules! causes {
    ($($(#[$doc:meta])* $variant:ident $(= $number:literal)?,)*) => {
        /// Why a frame goes to the controller.
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Cause {
            $($(#[$doc])* $variant $(= $number)?,)*
        }

        impl Cause {
            pub fn from_number(number: u8) -> Option<Self> {
                [$(Self::$variant),*].into_iter().find(|cause| *cause as u8 == number)
            }
        }
    };
}

causes! {
    /// A control message from a backbone. Uses `CONTROL`, so that no client can crowd it out.
    Control = 1,
    /// The answer to a link echo. Uses `CONTROL`.
    EchoReply,
    /// DHCP, ARP or neighbour discovery, or the first bytes of any frame from a client that was not expected there.
    Client,
    /// A packet for the virtual gateway's DNS port, at the nearest gateway.
    Dns,
    /// A client's packet whose flow has no known owner.
    UnknownFlow,
    /// A fragment from a client whose first fragment has not come yet.
    EarlyFragment,
    /// The same from the uplink. The host gets it too, since it may be the host's.
    EarlyFragmentFromUplink,
    /// Too large for its next link. Always encapsulated, with just that link's destinations pending.
    Oversize,
    /// Too large for the uplink, and not yet translated.
    OversizeForUplink,
    /// A fragment of a packet that another node has split, for this node.
    OverlayFragment,
    /// A client's packet whose time to live ends at this gateway.
    TimeExceeded,
    /// A client's whole frame, from an address of the clients' prefix that no client has yet.
    UnknownSource,
    /// A packet whose client, serving set or route is not known, under [`crate::Settings::REPORT_MISSES`].
    Miss,
    /// An operator's ping, or its answer, for this node.
    Ping,
    /// A multicast DNS message from a client that has a community.
    Multicast,
}
