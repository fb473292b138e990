//! Whether this gateway's uplink works, in each family.
//!
//! Carrier, address, route and next hop are known from the host. Beyond the modem, the operator's probe endpoints decide;
//! without any, clients' own TCP connections and DNS queries do. Nothing depends on ICMP, which providers drop.

mod monitor;

use std::{net::SocketAddr, time::Duration};

use baton_schema::{Family, FlowOpened, Ip, PerFamily, overlay::UDP_PORT};
use monitor::Monitor;

use crate::{
    Action, Instant, Uplink, UplinkFault,
    api::time::millis,
    context::Context,
    wire::{Extensions, GatewayRecord, Health},
};

/// Between looks at the count of packets that came in.
const POLL: Duration = millis(250);

#[derive(Debug, Default)]
pub(crate) struct Uplinks {
    monitors: PerFamily<Option<Monitor>>,
    next_poll: Instant,
}

impl Uplinks {
    /// Whether this node is a gateway.
    pub fn exist(&self) -> bool {
        self.monitors.0.iter().any(Option::is_some)
    }

    /// Returns whether the family's address has changed.
    pub fn on_host(&mut self, cx: &mut Context, family: Family, host: Result<Uplink, UplinkFault>) -> bool {
        self.monitors[family].get_or_insert_with(|| Monitor::new(cx, family, host)).on_host(cx, host)
    }

    pub fn on_flow(&mut self, now: Instant, flow: FlowOpened) {
        if let Some(monitor) = &mut self.monitors[flow.key.client.family()] {
            monitor.on_flow(now, flow);
        }
    }

    pub fn on_activity(&mut self, cx: &mut Context, came_in: PerFamily<u64>) {
        for monitor in self.monitors.0.iter_mut().flatten() {
            monitor.on_activity(cx, came_in[monitor.family]);
        }
    }

    pub fn on_connected(&mut self, remote: SocketAddr, answered: bool) {
        if let Some(monitor) = &mut self.monitors[Ip::from(remote.ip()).family()] {
            monitor.on_connected(answered);
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        if self.deadline() <= cx.now {
            self.next_poll = cx.now + POLL;
            cx.act(Action::ReadUplink);
        }
    }

    pub fn deadline(&self) -> Instant {
        if self.exist() { self.next_poll } else { Instant::NEVER }
    }

    pub fn verdicts(&self) -> Option<PerFamily<Result<(), UplinkFault>>> {
        let verdict = |family| self.monitors[family].as_ref().map_or(Err(UplinkFault::NoAddress), Monitor::verdict);
        self.exist().then(|| PerFamily::from_fn(verdict))
    }

    /// What the host has, whether or not anything answers beyond it.
    pub fn configured(&self) -> PerFamily<Option<Uplink>> {
        PerFamily::from_fn(|family| self.monitors[family].as_ref()?.host.ok())
    }

    pub fn record(&self, leaving: bool) -> Option<GatewayRecord> {
        let health = self.verdicts()?.0.map(|verdict| match verdict {
            Ok(()) if !leaving => Health::Working,
            Err(UplinkFault::NoAnswers) if !leaving => Health::Doubtful,
            _ => Health::Down,
        });
        let tunnel_endpoints =
            self.configured().0.map(|uplink| Some(SocketAddr::new(uplink?.address.into(), UDP_PORT)));
        Some(GatewayRecord {
            health: PerFamily(health),
            tunnel_endpoints: PerFamily(tunnel_endpoints),
            extensions: Extensions::default(),
        })
    }
}
