//! Runs an operator's request against a view of the node, and then does what it asks for.

use baton_proto::Event;

use super::Daemon;
use crate::operator::diagnostics::{DaemonView, Output, Request};

impl Daemon {
    /// The programs' lock is free, since no request is taken while interfaces are being attached.
    pub(super) async fn answer(&mut self, request: Request) {
        let outputs = {
            let mut view = DaemonView {
                node: &self.protocols,
                diagnostics: &mut self.services.diagnostics,
                config: &self.settings.config,
                programs: &*self.kernel.programs.lock().await,
                counters: &self.kernel.counters,
                map_health: self.kernel.writer.health(),
                host: self.interfaces.host(),
                interfaces: self.interfaces.ports.report(&self.settings.config),
                outputs: Vec::new(),
            };
            request(&mut view);
            view.outputs
        };
        for output in outputs {
            match output {
                Output::Event(event) => self.protocols.feed(event),
                Output::Send { to, bytes } => self.protocols.feed(Event::Post { to, bytes: &bytes }),
                Output::Inject(packet) => self.kernel.inject(&packet),
            }
        }
    }
}
