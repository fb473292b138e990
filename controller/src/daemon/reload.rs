//! SIGHUP: applies new settings whole, or keeps the old ones and says why.

use anyhow::{Error, Result, bail};
use baton_proto::{Event, Keys};
use tracing::{info, warn};

use super::{Daemon, End, settings::Settings};
use crate::{
    config::{Config, Source},
    kernel::{load::shapes, plan},
    os::host::system,
};

impl Daemon {
    /// Fails only if the node cannot go on. Settings that are refused are no such failure.
    pub(super) async fn reload(&mut self, source: &Source) -> Result<Option<End>> {
        let refusal = match source.read_with_keys().and_then(|(config, keys)| self.vet(config, keys)) {
            Ok(new) if shapes(&new.config) != shapes(&self.settings.config) => {
                return Ok(Some(End::Rebuild(Box::new(new))));
            }
            Ok(new) => self.switch_to(new).await?,
            Err(error) => Some(error),
        };
        log_outcome(refusal.as_ref());
        Ok(None)
    }

    fn vet(&self, new: Config, keys: Keys) -> Result<Settings> {
        let other_mesh =
            (keys.mesh_id != self.settings.keys.mesh_id).then_some("the mesh that the key file belongs to");
        if let Some(what) = other_mesh.or(self.settings.config.needs_restart(&new)) {
            bail!("{what} cannot change while the node runs; stop it and start it again");
        }
        plan::check(&new, self.interfaces.host(), keys.gateway_mac())?;
        Ok(Settings::new(new, keys))
    }

    /// Returns why an interface refused the new settings, if one did.
    async fn switch_to(&mut self, new: Settings) -> Result<Option<Error>> {
        let attaching = self.interfaces.reattach(&self.settings, &new, self.protocols.id());
        let (attachment, refusal) = self.meanwhile(attaching).await?;
        if refusal.is_none() {
            new.log_warnings();
            self.protocols.feed(Event::Reconfigure(Box::new(new.for_protocols())));
            self.kernel.writer.flows.limits = new.config.limits;
            self.services.configure(&new);
            self.settings = new;
        }
        self.update_ports(attachment);
        self.meanwhile(self.interfaces.detach_unused()).await?;
        system::trim_memory();
        Ok(refusal)
    }
}

pub fn log_outcome(refusal: Option<&Error>) {
    match refusal {
        None => info!("reloaded the settings"),
        Some(error) => warn!("keeping the old settings: {error:#}"),
    }
}
