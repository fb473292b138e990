//! The settings in force, which a reload replaces as a whole.

use baton_proto::Keys;
use tracing::warn;

use crate::config::{ClientNetworks, Config};

#[derive(Clone)]
pub struct Settings {
    pub config: Config,
    pub keys: Keys,
    pub clients: ClientNetworks,
}

impl Settings {
    pub fn new(config: Config, keys: Keys) -> Self {
        Self { clients: config.client_networks(&keys), config, keys }
    }

    pub fn for_protocols(&self) -> baton_proto::Config {
        self.config.for_protocols(self.keys.clone())
    }

    pub fn log_warnings(&self) {
        for warning in self.config.warnings() {
            warn!("{warning}");
        }
    }
}
