//! How a config file and the command line combine into the settings.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use baton_proto::Keys;

use super::{
    file,
    settings::{Config, Ipv6, Roles},
    values,
};
use crate::os::text;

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
        let mut config = self.read()?;
        ensure!(
            !config.interfaces.is_empty(),
            "no interface is configured; name one with --backbone, --access or --uplink, or in a --config file under \
             [[backbone]], [[access]] or [uplink]"
        );
        let keys = crate::os::state::KeyFile::read(&config.key_file)?.keys();
        config.ipv6 = config.ipv6_prefix(&keys).map_or(Ipv6::Off, Ipv6::Prefix);
        Ok((config, keys))
    }
}
