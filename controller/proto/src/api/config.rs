//! What a node is told before it starts: who it is, its keys, and the settings that the protocols read.

use std::{net::SocketAddr, time::Duration};

use baton_schema::{Mac, NodeId};

use crate::{
    ClientPrefix, Ipv6Prefix, Point,
    api::time::{millis, seconds},
};

/// The longest node name or client host name, in bytes: one DNS label.
pub const MAX_NAME_BYTES: usize = 63;

/// Made once, from random bytes, and kept in the state directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    /// Never [`NodeId::NONE`].
    pub id: NodeId,
    /// The secrets of this node's links derive from it, so that they outlast a restart.
    pub secret: [u8; 32],
}

/// The contents of the key file.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    /// Stays the same when the keys change.
    pub mesh_id: [u8; 16],
    pub signing: [u8; 32],
    /// Keys that are accepted too, during a rotation.
    pub also_accepted: Vec<[u8; 32]>,
}

impl Keys {
    /// The virtual gateway's MAC on every access interface where clients choose their node.
    pub fn gateway_mac(&self) -> Mac {
        let [_, b, c, d, e, f, ..] = blake3::derive_key("baton 1 gateway mac", &self.mesh_id);
        Mac([0x02, b, c, d, e, f])
    }
}

macro_rules! debug_without_secrets {
    ($($type:ty),*) => {$(
        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}
debug_without_secrets!(Identity, Keys);

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub name: String,
    pub keys: Keys,
    pub prefix: ClientPrefix,
    /// `None` if clients get no IPv6.
    pub ipv6: Option<Ipv6Prefix>,
    pub routing: Routing,
    pub geography: Geography,
    pub lease: Duration,
    /// How long a client may leave probes unanswered before it is no longer served.
    pub absent_after: Duration,
    pub steering: Steering,
    pub beacon: Beacon,
    /// Whether to ask Wi-Fi clients to move to a better access point.
    pub steer_stations: bool,
    /// Gateways of other islands.
    pub peers: Vec<SocketAddr>,
    /// TCP endpoints that prove the uplink works.
    pub probes: Vec<SocketAddr>,
    /// How long a gateway may be unreachable, or without an uplink, before its flows are given up.
    pub owner_timeout: Duration,
    pub max_nodes: usize,
    pub max_clients: usize,
}

impl Config {
    /// The defaults.
    pub fn new(name: impl Into<String>, keys: Keys) -> Self {
        Self {
            name: name.into(),
            ipv6: Some(Ipv6Prefix::of_mesh(&keys.mesh_id)),
            keys,
            routing: Routing::default(),
            geography: Geography::default(),
            prefix: ClientPrefix::default(),
            lease: seconds(3600),
            absent_after: seconds(30),
            steering: Steering::default(),
            beacon: Beacon::default(),
            steer_stations: false,
            peers: Vec::new(),
            probes: Vec::new(),
            owner_timeout: seconds(5),
            max_nodes: 2048,
            max_clients: 4096,
        }
    }
}

/// Which next hop leads to a node. All nodes of a mesh must agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Routing {
    #[default]
    LinkState,
    OnDemand,
    Geographic,
}

/// As the config file spells it.
impl std::fmt::Display for Routing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::LinkState => "link-state",
            Self::OnDemand => "on-demand",
            Self::Geographic => "geographic",
        })
    }
}

/// The settings of geographic routing. All nodes of a mesh must agree on all but the position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Geography {
    /// The hops within which a node knows the way to every other.
    pub neighbourhood: u8,
    /// How far a backbone radio reaches, roughly.
    pub range_m: u16,
    /// Makes this node an anchor.
    pub position: Option<Point>,
}

impl Default for Geography {
    fn default() -> Self {
        Self { neighbourhood: 4, range_m: 100, position: None }
    }
}

/// The settings of `beacon` handoff.
#[derive(Clone, Debug, PartialEq)]
pub struct Beacon {
    /// The mean time between a node's announcements of the gateway.
    pub interval: Duration,
    /// A node forgets a client that it has not heard for this long.
    pub silence: Duration,
}

impl Default for Beacon {
    fn default() -> Self {
        Self { interval: seconds(1), silence: millis(900) }
    }
}

/// The settings of `steered` handoff.
#[derive(Clone, Debug, PartialEq)]
pub struct Steering {
    /// How often a client is asked to renew its lease by broadcast. Whole seconds, at least two.
    pub heartbeat: Duration,
    /// The time between probes while a handoff is in question; zero for no probes at all. While a candidate is ahead,
    /// they come five times as often.
    pub probe_interval: Duration,
    /// The time in which a heard broadcast loses half of its weight.
    pub half_life: Duration,
    /// By how much a candidate must be better than the serving node.
    pub threshold_percent: u8,
    /// By how many standard deviations, too; zero to go by the threshold alone.
    pub confidence: f32,
}

impl Default for Steering {
    fn default() -> Self {
        Self {
            heartbeat: seconds(10),
            probe_interval: millis(50),
            half_life: millis(700),
            threshold_percent: 15,
            confidence: 3.7,
        }
    }
}
