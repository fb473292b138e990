//! The operator's settings: their types and defaults, and how a file and the command line combine into them.

mod fields;
mod file;
mod show;
#[cfg(test)]
mod tests;
pub mod text;
pub mod values;

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use baton_proto::{ClientPrefix, Handoff, Keys, Medium, Steering};
use baton_schema::limits;
pub use values::Network;

use crate::host::system;

pub const DEFAULT_RUN_DIR: &str = "/run/baton";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub name: String,
    pub key_file: PathBuf,
    pub state_dir: PathBuf,
    pub run_dir: PathBuf,
    pub pin_dir: PathBuf,
    pub prefix: ClientPrefix,
    /// The name servers that clients are told; the virtual gateway if empty.
    pub dns: Vec<Ipv4Addr>,
    pub lease: Duration,
    pub absent_after: Duration,
    pub steering: Steering,
    /// Whether sticky Wi-Fi clients are asked to move.
    pub ask_to_move: bool,
    pub interfaces: Vec<Roles>,
    pub uplink: Uplink,
    pub limits: Limits,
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
    pub peers: Vec<SocketAddrV4>,
    pub probes: Vec<SocketAddrV4>,
    pub connectionless_ports: Vec<u16>,
    pub nat_ports: RangeInclusive<u16>,
    pub allow_private: Vec<Network>,
    pub owner_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub nodes: u32,
    pub clients: u32,
    pub flows: u32,
    pub flows_per_client: u32,
}

/// Where the settings come from. Flags add interfaces to those of the file, and override its other keys.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Source {
    /// Read settings from this file
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// An interface that leads to other nodes; may be repeated
    #[arg(long, value_name = "IF", value_parser = values::interface)]
    pub backbone: Vec<String>,
    /// An interface that leads to clients; may be repeated
    #[arg(long, value_name = "IF", value_parser = values::interface)]
    pub access: Vec<String>,
    /// The interface that leads to the Internet, which makes this node a gateway
    #[arg(long, value_name = "IF", value_parser = values::interface)]
    pub uplink: Option<String>,
    /// The mesh key [default: /etc/baton/mesh.key]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The node's name [default: the host name]
    #[arg(long, value_parser = values::node_name)]
    pub name: Option<String>,
    /// Where the node keeps its identity [default: /var/lib/baton]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Where maps and attachments are pinned [default: /sys/fs/bpf/baton]
    #[arg(long, value_name = "DIR")]
    pub pin_dir: Option<PathBuf>,
    #[arg(skip)]
    pub run_dir: Option<PathBuf>,
}

impl Source {
    pub fn read(&self) -> Result<Config> {
        let mut config = match &self.config {
            Some(path) => text::read(path)
                .and_then(|text| file::parse(&text, std::path::absolute(path)?.parent().unwrap_or(Path::new("/"))))
                .with_context(|| format!("config file {}", path.display()))?,
            None => Config::default(),
        };
        let named = |name: &String| Roles { interface: name.clone(), ..Roles::default() };
        let backbones = self.backbone.iter().map(|name| Roles { backbone: Some(None), ..named(name) });
        let accesses = self.access.iter().map(|name| Roles { access: Some(None), ..named(name) });
        let uplinks = self.uplink.iter().map(|name| Roles { uplink: true, ..named(name) });
        backbones.chain(accesses).chain(uplinks).try_for_each(|roles| config.add(roles))?;

        config.name = self.name.clone().unwrap_or(config.name);
        config.key_file = self.key_file.clone().unwrap_or(config.key_file);
        config.state_dir = self.state_dir.clone().unwrap_or(config.state_dir);
        config.run_dir = self.run_dir.clone().unwrap_or(config.run_dir);
        config.pin_dir = self.pin_dir.clone().unwrap_or(config.pin_dir);
        Ok(config)
    }

    /// Everything that a node needs in order to run.
    pub fn read_with_keys(&self) -> Result<(Config, Keys)> {
        let config = self.read()?;
        ensure!(
            !config.interfaces.is_empty(),
            "no interface is configured; name one with --backbone, --access or --uplink, or in a --config file under \
             [[backbone]], [[access]] or [uplink]"
        );
        let keys = crate::state::KeyFile::read(&config.key_file)?.keys();
        Ok((config, keys))
    }
}

impl Default for Config {
    fn default() -> Self {
        let no_keys = Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() };
        let protocols = baton_proto::Config::new("", no_keys);
        Self {
            name: values::node_name(&system::host_name()).unwrap_or_else(|_| "baton".into()),
            key_file: "/etc/baton/mesh.key".into(),
            state_dir: "/var/lib/baton".into(),
            run_dir: DEFAULT_RUN_DIR.into(),
            pin_dir: "/sys/fs/bpf/baton".into(),
            prefix: protocols.prefix,
            dns: Vec::new(),
            lease: protocols.lease,
            absent_after: protocols.absent_after,
            steering: protocols.steering,
            ask_to_move: protocols.steer_stations,
            interfaces: Vec::new(),
            uplink: Uplink {
                peers: Vec::new(),
                probes: Vec::new(),
                connectionless_ports: vec![53, 123],
                // Below the ports from which Linux picks the host's own.
                nat_ports: 10_240..=32_767,
                allow_private: Vec::new(),
                owner_timeout: protocols.owner_timeout,
            },
            limits: Limits {
                nodes: protocols.max_nodes as u32,
                clients: protocols.max_clients as u32,
                flows: 50_000,
                flows_per_client: 2_048,
            },
        }
    }
}

impl Config {
    pub fn uplink_interface(&self) -> Option<&str> {
        self.interfaces.iter().find(|roles| roles.uplink).map(|roles| roles.interface.as_str())
    }

    pub fn is_gateway(&self) -> bool {
        self.uplink_interface().is_some()
    }

    /// The private networks that clients may reach, their name servers included.
    pub fn allowed_networks(&self) -> Vec<Network> {
        let listed = &self.uplink.allow_private;
        let is_listed = |server: Ipv4Addr| listed.iter().any(|network| network.as_prefix().contains(server.into()));
        let servers = self.dns.iter().filter(|server| !is_listed(**server)).map(|server| Network::host(*server));
        listed.iter().copied().chain(servers).collect()
    }

    pub fn for_protocols(&self, keys: Keys) -> baton_proto::Config {
        let mut config = baton_proto::Config::new(&self.name, keys);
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

    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let nat = &self.uplink.nat_ports;
        let overlap = system::ephemeral_ports()
            .filter(|host| self.is_gateway() && host.start() <= nat.end() && nat.start() <= host.end())
            .map(|host| {
                format!(
                    "uplink.nat_ports overlaps the ports that this host picks for its own connections ({}-{}), which \
                     may then fail; change it, or the sysctl net.ipv4.ip_local_port_range",
                    host.start(),
                    host.end()
                )
            });
        let exposed = crate::state::is_exposed(&self.key_file)
            .then(|| format!("other users can read the mesh key; run: chmod 600 {}", self.key_file.display()));
        overlap.into_iter().chain(exposed).collect()
    }

    /// Gives an interface one more role.
    fn add(&mut self, new: Roles) -> Result<()> {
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
        Ok(())
    }
}
