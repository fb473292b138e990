//! The config file as a whole: from its text to the settings, and back.

use std::{
    fmt::{self, Display, Formatter},
    path::Path,
};

use anyhow::{Result, ensure};
use baton_schema::limits;
use serde::Deserialize;

use super::{
    document::Document,
    keys::{self, Access, Backbone, Beacon, Clients, Limits, Mesh, Monitor, Node, Steering, Uplink},
    settings::{Config, Roles},
    syntax::Key,
    table::{Many, One, Table},
};

const MAX_INTERFACES: usize = limits::PORTS as usize;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    node: Key<One<Node>>,
    mesh: Key<One<Mesh>>,
    clients: Key<One<Clients>>,
    steering: Key<One<Steering>>,
    beacon: Key<One<Beacon>>,
    backbone: Key<Many<Backbone, MAX_INTERFACES>>,
    access: Key<Many<Access, MAX_INTERFACES>>,
    uplink: Key<One<Uplink>>,
    monitor: Key<One<Monitor>>,
    limits: Key<One<Limits>>,
}

/// Relative paths start at `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Config> {
    let document = Document::parse(text)?;
    let file: File = document.deserialize(&keys::all().collect::<Vec<_>>())?;

    let mut config = Config::default();
    file.node.or_empty().apply(&mut config, folder);
    file.mesh.or_empty().apply(&mut config, folder);
    file.clients.or_empty().apply(&mut config, folder);
    file.steering.or_empty().apply(&mut config, folder);
    file.beacon.or_empty().apply(&mut config, folder);
    file.monitor.or_empty().apply(&mut config, folder);
    file.limits.or_empty().apply(&mut config, folder);

    let backbones = file.backbone.or_empty().into_iter().map(|table| {
        let mut roles = Roles { backbone: Some(None), ..Roles::default() };
        table.apply(&mut roles, folder);
        roles
    });
    let accesses = file.access.or_empty().into_iter().map(|table| {
        let mut roles = Roles { access: Some(None), ..Roles::default() };
        table.apply(&mut roles, folder);
        roles
    });
    let uplink = file.uplink.0.map(|table| {
        let mut roles = Roles { uplink: true, ..Roles::default() };
        table.apply(&mut roles, &mut config.uplink, folder);
        roles
    });
    let interfaces = [
        (Backbone::NAME, backbones.collect()),
        (Access::NAME, accesses.collect()),
        (Uplink::NAME, Vec::from_iter(uplink)),
    ];
    add_interfaces(&mut config, &document, interfaces)?;

    ensure!(
        config.allowed_networks().len() <= limits::ALLOWED_PREFIXES,
        "uplink.allow_private and clients.dns have more than {} entries together; merge some networks",
        limits::ALLOWED_PREFIXES
    );
    Ok(config)
}

/// Goes by the file's order, so that a clash is blamed on the later table.
fn add_interfaces(config: &mut Config, document: &Document<'_>, mut tables: [(&str, Vec<Roles>); 3]) -> Result<()> {
    tables.sort_by_key(|(name, _)| document.offsets(name));
    for (name, interfaces) in tables {
        for (roles, offset) in interfaces.into_iter().zip(document.offsets(name)) {
            if roles.interface.is_empty() {
                return Err(document.error(
                    offset,
                    name,
                    "it names no interface; add a line such as: interface = \"eth0\"",
                ));
            }
            config.add(roles).map_err(|error| document.error(offset, name, error))?;
        }
    }
    Ok(())
}

impl Config {
    /// A key that `new` changes, and that a running node cannot change.
    pub fn needs_restart(&self, new: &Self) -> Option<&'static str> {
        let of_interface = |old: &Roles| {
            let roles = new.interfaces.iter().find(|roles| roles.interface == old.interface)?;
            (Backbone::of(old).needs_restart(&Backbone::of(roles)))
                .or(Access::of(old).needs_restart(&Access::of(roles)))
                .or(Uplink::of(old, &self.uplink).needs_restart(&Uplink::of(roles, &new.uplink)))
        };
        (Node::of(self).needs_restart(&Node::of(new)))
            .or(Clients::of(self).needs_restart(&Clients::of(new)))
            .or(Mesh::of(self).needs_restart(&Mesh::of(new)))
            .or(Steering::of(self).needs_restart(&Steering::of(new)))
            .or(Beacon::of(self).needs_restart(&Beacon::of(new)))
            .or(Monitor::of(self).needs_restart(&Monitor::of(new)))
            .or(Limits::of(self).needs_restart(&Limits::of(new)))
            .or_else(|| self.interfaces.iter().find_map(of_interface))
    }
}

/// The settings in force, as a config file that gives the same settings again.
impl Display for Config {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "[node]\n{}", body(Node::of(self))?)?;
        write!(f, "\n[mesh]\n{}", body(Mesh::of(self))?)?;
        write!(f, "\n[clients]\n{}", body(Clients::of(self))?)?;
        write!(f, "\n[steering]\n{}", body(Steering::of(self))?)?;
        write!(f, "\n[beacon]\n{}", body(Beacon::of(self))?)?;
        for roles in &self.interfaces {
            if let Some(kind) = roles.backbone {
                write!(f, "\n[[backbone]]\n{}", body(Backbone::of(roles))?)?;
                if kind.is_none() {
                    writeln!(f, "# kind is detected")?;
                }
            }
            if let Some(handoff) = roles.access {
                write!(f, "\n[[access]]\n{}", body(Access::of(roles))?)?;
                if handoff.is_none() {
                    writeln!(f, "# handoff is detected")?;
                }
                if roles.hostapd_socket.is_none() {
                    writeln!(f, "# hostapd_socket = {:?}", roles.hostapd_socket())?;
                }
            }
            if roles.uplink {
                write!(f, "\n[uplink]\n{}", body(Uplink::of(roles, &self.uplink))?)?;
            }
        }
        write!(f, "\n[monitor]\n{}", body(Monitor::of(self))?)?;
        write!(f, "\n[limits]\n{}", body(Limits::of(self))?)
    }
}

fn body(table: impl Table) -> Result<String, fmt::Error> {
    toml::to_string(&table).map_err(|_| fmt::Error)
}
