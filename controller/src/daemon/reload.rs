//! SIGHUP: applies new settings whole, or keeps the old ones and says why.

use anyhow::{Result, bail};
use baton_proto::{Event, Keys};
use tracing::{info, warn};

use super::{Daemon, End};
use crate::{
    config::{Config, Source},
    kernel::{load::shapes, plan},
    os::host::system::{self, now},
};

impl Daemon<'_> {
    pub(super) async fn reload(&mut self, source: &Source) -> Option<End> {
        let result = match source.read_with_keys().and_then(|(config, keys)| self.vet(config, keys)) {
            Ok((config, keys)) if shapes(&config) != shapes(&self.config) => {
                return Some(End::Rebuild(Box::new((config, keys))));
            }
            Ok((config, keys)) => self.switch_to(config, keys).await,
            Err(error) => Err(error),
        };
        log_outcome(result.as_ref().map(drop));
        None
    }

    fn vet(&self, new: Config, keys: Keys) -> Result<(Config, Keys)> {
        let other_mesh = (keys.mesh_id != self.keys.mesh_id).then_some("the mesh that the key file belongs to");
        if let Some(what) = other_mesh.or(self.config.needs_restart(&new)) {
            bail!("{what} cannot change while the node runs; stop it and start it again");
        }
        plan::check(&new, &self.host, keys.gateway_mac())?;
        Ok((new, keys))
    }

    async fn switch_to(&mut self, config: Config, keys: Keys) -> Result<()> {
        let old = std::mem::replace(&mut self.config, config);
        let attached = self.attach_all().await;
        if attached.is_ok() {
            self.config.warnings().iter().for_each(|warning| warn!("{warning}"));
            self.node.handle(now(), Event::Reconfigure(Box::new(self.config.for_protocols(keys.clone()))));
            self.writer.flows.limits = self.config.limits;
            self.keys = keys;
            self.configure_dns();
        } else {
            self.config = old;
        }
        self.own.try_again();
        self.follow_host().await;
        system::trim_memory();
        attached
    }
}

pub fn log_outcome(result: Result<(), &anyhow::Error>) {
    match result {
        Ok(()) => info!("reloaded the settings"),
        Err(error) => warn!("keeping the old settings: {error:#}"),
    }
}
