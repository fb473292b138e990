//! The operator's settings: their types and defaults, and what follows from them.

use std::{
    fmt,
    net::SocketAddr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use baton_proto::{
    Beacon, ClientPrefix, Community, Geography, Handoff, Ipv6Prefix, Keys, MAX_NAME_BYTES, Medium, Point, Routing,
    Steering,
};
use baton_schema::{Family, Ip, PerFamily, Prefix, limits};

use crate::os::{host::system, network::Network};

pub const DEFAULT_RUN_DIR: &str = "/run/baton";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub name: String,
    pub key_file: PathBuf,
    pub state_dir: PathBuf,
    pub run_dir: PathBuf,
    pub pin_dir: PathBuf,
    /// Whether the host itself may reach the Internet through the mesh.
    pub internet: bool,
    /// Latitude and longitude, in degrees.
    pub position: Option<[f64; 2]>,
    pub routing: Routing,
    pub neighbourhood: u8,
    pub range_m: u16,
    /// Of the nodes' and clients' names: in lower case, with no dot at its end.
    pub domain: Option<String>,
    pub prefix: ClientPrefix,
    pub ipv6: Ipv6,
    /// The name servers that clients are told; the virtual gateway in a family that has none.
    pub dns: Vec<Ip>,
    pub lease: Duration,
    pub absent_after: Duration,
    pub steering: Steering,
    /// Whether sticky Wi-Fi clients are asked to move.
    pub ask_to_move: bool,
    pub beacon: Beacon,
    pub interfaces: Vec<Roles>,
    pub uplink: Uplink,
    pub limits: Limits,
    /// Where the metrics and the map are served.
    pub monitor: Option<SocketAddr>,
}

/// The clients' IPv6 network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ipv6 {
    /// The one that follows from the key file.
    Auto,
    Off,
    Prefix(Ipv6Prefix),
}

impl fmt::Display for Ipv6 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Off => f.write_str("off"),
            Self::Prefix(prefix) => prefix.fmt(f),
        }
    }
}

/// A family that is off has [`Prefix::EMPTY`] and [`Ip::NONE`].
#[derive(Clone, Copy, Debug)]
pub struct ClientNetworks {
    pub prefixes: PerFamily<Prefix>,
    pub virtual_gateways: PerFamily<Ip>,
}

impl ClientNetworks {
    pub fn new(ipv4: ClientPrefix, ipv6: Option<Ipv6Prefix>) -> Self {
        Self {
            prefixes: PerFamily([ipv4.as_prefix(), ipv6.map_or(Prefix::EMPTY, Ipv6Prefix::as_prefix)]),
            virtual_gateways: PerFamily([ipv4.virtual_gateway(), ipv6.map_or(Ip::NONE, Ipv6Prefix::virtual_gateway)]),
        }
    }
}

/// What one interface is used for. An inner `None` is left to detection.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roles {
    pub interface: String,
    pub backbone: Option<Option<Medium>>,
    pub access: Option<Option<Handoff>>,
    pub uplink: bool,
    pub attach: Attach,
    /// `None` for hostapd's usual place.
    pub hostapd_socket: Option<PathBuf>,
    /// What its clients are members of, unless their passphrase says otherwise.
    pub community: Option<Community>,
    pub community_from_keyid: bool,
}

impl Roles {
    pub fn hostapd_socket(&self) -> PathBuf {
        self.hostapd_socket.clone().unwrap_or_else(|| Path::new("/run/hostapd").join(&self.interface))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Attach {
    #[default]
    Auto,
    Xdp,
    Tc,
}

/// The settings that matter on a gateway.
#[derive(Clone, Debug, PartialEq)]
pub struct Uplink {
    pub peers: Vec<SocketAddr>,
    pub probes: Vec<SocketAddr>,
    pub connectionless_ports: Vec<u16>,
    pub nat_ports: RangeInclusive<u16>,
    pub allow_private: Vec<Network>,
    pub owner_timeout: Duration,
    pub ipv6: bool,
    /// Whether the clients' IPv6 prefix is routed to this uplink.
    pub routes_prefix: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub nodes: u32,
    pub clients: u32,
    pub flows: u32,
    pub flows_per_client: u32,
}

impl Default for Config {
    fn default() -> Self {
        let no_keys = Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() };
        let protocols = baton_proto::Config::new("", no_keys);
        Self {
            name: Some(system::host_name()).filter(|name| is_node_name(name)).unwrap_or_else(|| "baton".into()),
            key_file: "/etc/baton/mesh.key".into(),
            state_dir: "/var/lib/baton".into(),
            run_dir: DEFAULT_RUN_DIR.into(),
            pin_dir: "/sys/fs/bpf/baton".into(),
            internet: false,
            position: None,
            routing: protocols.routing,
            neighbourhood: protocols.geography.neighbourhood,
            range_m: protocols.geography.range_m,
            // ICANN has set .internal aside for private use.
            domain: Some("mesh.internal".into()),
            prefix: protocols.prefix,
            ipv6: Ipv6::Auto,
            dns: Vec::new(),
            lease: protocols.lease,
            absent_after: protocols.absent_after,
            steering: protocols.steering,
            ask_to_move: protocols.steer_stations,
            beacon: protocols.beacon,
            monitor: None,
            interfaces: Vec::new(),
            uplink: Uplink {
                peers: Vec::new(),
                probes: Vec::new(),
                connectionless_ports: vec![53, 123],
                // Below the ports from which Linux picks the host's own.
                nat_ports: 10_240..=32_767,
                allow_private: Vec::new(),
                owner_timeout: protocols.owner_timeout,
                ipv6: true,
                routes_prefix: false,
            },
            limits: Limits {
                nodes: protocols.max_nodes as u32,
                // These two keep the maps within 16 MB.
                clients: 2_048,
                flows: 32_768,
                flows_per_client: 2_048,
            },
        }
    }
}

/// The kernel lets a host be called anything.
fn is_node_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control)
}

impl Config {
    pub fn uplink_interface(&self) -> Option<&str> {
        self.interfaces.iter().find(|roles| roles.uplink).map(|roles| roles.interface.as_str())
    }

    pub fn is_gateway(&self) -> bool {
        self.uplink_interface().is_some()
    }

    pub fn ipv6_prefix(&self, keys: &Keys) -> Option<Ipv6Prefix> {
        match self.ipv6 {
            Ipv6::Auto => Some(Ipv6Prefix::of_mesh(&keys.mesh_id)),
            Ipv6::Off => None,
            Ipv6::Prefix(prefix) => Some(prefix),
        }
    }

    pub fn client_networks(&self, keys: &Keys) -> ClientNetworks {
        ClientNetworks::new(self.prefix, self.ipv6_prefix(keys))
    }

    /// Whether clients of this family may leave by the uplink: translated, or with a source that it may use.
    pub fn is_exit(&self, family: Family, keys: &Keys) -> bool {
        let may_leave = |prefix: Ipv6Prefix| prefix.is_unique_local() || self.uplink.routes_prefix;
        family == Family::V4 || (self.uplink.ipv6 && self.ipv6_prefix(keys).is_some_and(may_leave))
    }

    /// The private networks that clients may reach, their name servers included.
    pub fn allowed_networks(&self) -> Vec<Network> {
        let listed = &self.uplink.allow_private;
        let is_listed = |server: Ip| listed.iter().any(|network| network.as_prefix().contains(server));
        let servers = self.dns.iter().filter(|server| !is_listed(**server)).map(|server| Network::host(*server));
        listed.iter().copied().chain(servers).collect()
    }

    pub fn for_protocols(&self, keys: Keys) -> baton_proto::Config {
        let mut config = baton_proto::Config::new(&self.name, keys);
        config.ipv6 = self.ipv6_prefix(&config.keys);
        config.routing = self.routing;
        let position = self.position.map(|[latitude, longitude]| Point::of_degrees(latitude, longitude));
        config.geography = Geography { neighbourhood: self.neighbourhood, range_m: self.range_m, position };
        config.beacon = self.beacon.clone();
        config.prefix = self.prefix;
        config.lease = self.lease;
        config.absent_after = self.absent_after;
        config.steering = self.steering.clone();
        config.steer_stations = self.ask_to_move;
        config.peers = self.uplink.peers.clone();
        config.probes = self.uplink.probes.clone();
        config.owner_timeout = self.uplink.owner_timeout;
        config.max_nodes = self.limits.nodes as usize;
        config.max_clients = self.limits.clients as usize;
        config
    }

    /// Gives an interface one more role.
    pub(super) fn add(&mut self, new: Roles) -> Result<()> {
        let name = &new.interface;
        if let Some(other) = self.uplink_interface().filter(|_| new.uplink) {
            return Err(anyhow!("a node has one uplink, and {other:?} is that already"));
        }
        let Some(old) = self.interfaces.iter_mut().find(|old| old.interface == *name) else {
            ensure!(self.interfaces.len() < limits::PORTS as usize, "a node has {} interfaces at most", limits::PORTS);
            self.interfaces.push(new);
            return Ok(());
        };
        ensure!(!old.uplink && !new.uplink, "the uplink {name:?} can have no other role; give that one a VLAN");
        ensure!(old.backbone.and(new.backbone).is_none(), "{name:?} is a backbone interface already");
        ensure!(old.access.and(new.access).is_none(), "{name:?} is an access interface already");
        old.attach = match (old.attach, new.attach) {
            (Attach::Auto, attach) | (attach, Attach::Auto) => attach,
            (first, second) if first == second => first,
            _ => return Err(anyhow!("{name:?} has another `attach` in its other role; use the same in both")),
        };
        old.backbone = old.backbone.or(new.backbone);
        old.access = old.access.or(new.access);
        old.hostapd_socket = old.hostapd_socket.take().or(new.hostapd_socket);
        old.community = old.community.take().or(new.community);
        old.community_from_keyid |= new.community_from_keyid;
        Ok(())
    }
}
