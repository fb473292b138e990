//! Sizes that are compiled into the programs. Table sizes are settings, and are not here.

pub use crate::compat::limits::*;

/// Nodes in a serving set, and so destinations in a header: the old node, the new one, and one more on its way.
pub const SERVING_SET: usize = 3;

/// IPv6 addresses of one client, besides its link-local one.
pub const IPV6_ADDRESSES: usize = 8;

/// Sources of one client that its serving node keeps track of, to find their crossovers when it roams.
pub const SOURCES: usize = 4;

/// Interfaces with a role on one node.
pub const PORTS: u32 = 64;

/// Links of one node, to neighbours and over tunnels.
pub const LINKS: u32 = 256;

/// Hops that an overlay packet may take; a mesh of 10,000 nodes is about 100 across.
pub const HOP_LIMIT: u8 = 160;

/// UDP ports that can be listed as connectionless.
pub const CONNECTIONLESS_PORTS: usize = 8;

/// Private networks behind the uplink that can be opened to clients.
pub const ALLOWED_PREFIXES: usize = 8;

/// Packets in the replay buffer for one Wi-Fi client, which is over a second of a call.
pub const REPLAY_PER_CLIENT: u16 = 64;

/// Packets in the replay buffer for all of a node's clients together.
pub const REPLAY_ENTRIES: usize = 768;

/// Bytes of a frame in the replay buffer: a full packet and its overlay headers.
pub const REPLAY_BYTES: usize = 1_600;

/// Bytes of a packet that an exception carries: a jumbo frame and its overlay headers.
pub const EXCEPTION_BYTES: usize = 9_216;
