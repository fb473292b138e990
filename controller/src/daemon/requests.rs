//! Lends the node to an operator's question for a moment.

use baton_proto::Event;

use super::Daemon;
use crate::{
    config::{
        Roles,
        values::{HANDOFFS, MEDIA, name_of},
    },
    kernel::plan,
    operator::{
        diagnostics::{DaemonView, Output, Request},
        report::Interface,
    },
    os::host::system::now,
};

impl Daemon<'_> {
    pub(super) fn answer(&mut self, request: Request) {
        let mut view = DaemonView {
            interfaces: self.config.interfaces.iter().map(|roles| self.interface(roles)).collect(),
            node: &self.node,
            diagnostics: &mut self.diagnostics,
            config: &self.config,
            programs: &self.programs,
            counters: &self.counters,
            host: &self.host,
            outputs: Vec::new(),
        };
        request(&mut view);
        for output in view.outputs {
            match output {
                Output::Event(event) => self.node.handle(now(), event),
                Output::Send { to, bytes } => self.node.handle(now(), Event::Post { to, bytes: &bytes }),
                Output::Inject(packet) => self.inject(&packet),
            }
        }
    }

    fn interface(&self, roles: &Roles) -> Interface {
        let port = self.ports.attached.values().find(|port| port.interface.name == roles.interface);
        let carrier = if port.is_some_and(|port| port.interface.has_carrier) { "up" } else { "no carrier" };
        Interface {
            name: roles.interface.clone(),
            roles: plan::role_names(roles),
            kind: port.and_then(|port| port.plan.port.backbone).map(|kind| name_of(kind, MEDIA).into()),
            handoff: port.and_then(|port| port.plan.port.access).map(|handoff| name_of(handoff, HANDOFFS).into()),
            attach: port.map(|port| if port.has_xdp { "xdp" } else { "tc" }.into()),
            state: self.ports.troubles.get(&roles.interface).map_or(carrier, String::as_str).into(),
        }
    }
}
