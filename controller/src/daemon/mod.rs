//! The running node: one loop that owns all state. Each turn feeds the protocols what has happened, writes the maps,
//! and then does what they ask.

mod actions;
mod control_socket;
mod gateway;
mod host_port;
mod inputs;
mod lifecycle;
mod ports;
mod radios;
mod reload;
mod replay;
mod requests;
mod services;
mod uplink;

use std::time::Duration;

use anyhow::{Result, bail};
use baton_proto::{Event, Instant, Keys, Node};
pub use lifecycle::{run, unload};
use tokio::{sync::mpsc, task::JoinSet, time};
use tracing::info;

use self::{gateway::Gateway, host_port::Own, lifecycle::Signals, ports::Ports, services::Relay, uplink::Uplink};
use crate::{
    config::{ClientNetworks, Config, Source},
    kernel::{counters::Counters, load::Programs, pins::Pins, replay_buffer::ReplayBuffer, ring::Ring, writer::Writer},
    operator::diagnostics::{Diagnostics, Request},
    os::{
        host::{
            netlink::Netlink,
            supervisor::Supervisor,
            system::now,
            tap::Tap,
            watcher::{Snapshot, Watcher},
        },
        wifi::Wifi,
    },
    slowpath::{
        dns::{self, Forwarder},
        exceptions::{Context, Exceptions},
        frames::overlay::Parcel,
    },
};

/// A second more than the protocols promise for a hand-over.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

struct Daemon<'a> {
    config: Config,
    keys: Keys,
    clients: ClientNetworks,
    node: Node,
    /// When the node stops, whether or not it has handed everything over.
    stop_by: Instant,

    pins: &'a Pins,
    programs: Programs,
    writer: Writer,
    counters: Counters,
    kept: ReplayBuffer,
    control_ring: Ring,
    exception_ring: Ring,
    /// When to go on with a ring that was not emptied.
    backlog: Instant,

    netlink: &'a Netlink,
    watcher: Watcher,
    host: Snapshot,
    ports: Ports,
    wifi: Wifi,
    uplink: Uplink,
    gateway: Gateway,
    own: Own,
    diagnostics: Diagnostics,
    supervisor: Supervisor,

    tap: Tap,
    exceptions: Exceptions,
    dns: Forwarder,
    relay: Relay,
    /// Work that takes a while and ends in an event.
    errands: JoinSet<Event<'static>>,
}

/// Why the loop ended.
enum End {
    Stopped,
    /// These settings need maps of other sizes.
    Rebuild(Box<(Config, Keys)>),
}

impl Daemon<'_> {
    async fn serve(
        &mut self,
        source: &Source,
        signals: &mut Signals,
        requests: &mut mpsc::Receiver<Request>,
    ) -> Result<End> {
        self.turn();
        self.report_ready();
        loop {
            self.turn();
            self.supervisor.ping_watchdog(now());
            if self.stop_by <= now() {
                return Ok(End::Stopped);
            }
            let (wait, is_running) = (self.deadline() - now(), self.stop_by == Instant::NEVER);
            tokio::select! {
                () = self.control_ring.ready() => {}
                () = self.exception_ring.ready() => {}
                () = self.uplink.ready() => {}
                () = pause(wait) => {}
                output = self.dns.next() => match output {
                    dns::Output::Reply(packet) => self.inject(&Parcel::to_client(self.node.id(), packet)),
                    dns::Output::Lookup(lookup) => self.look_up(lookup),
                },
                event = self.wifi.next() => self.node.handle(now(), event),
                Some(Ok(event)) = self.errands.join_next() => self.node.handle(now(), event),
                Some(request) = requests.recv() => self.answer(request),
                changed = self.watcher.snapshots.changed() => {
                    if changed.is_err() {
                        bail!("lost track of the host's interfaces; the kernel still forwards, so start the node again");
                    }
                    self.host = self.watcher.snapshots.borrow_and_update().clone();
                    self.follow_host().await;
                }
                _ = signals.hangup.recv(), if is_running => {
                    self.supervisor.reloading(now());
                    if let Some(end) = self.reload(source).await {
                        return Ok(end);
                    }
                    self.report_ready();
                }
                _ = signals.terminate.recv() => self.stop(),
                _ = signals.interrupt.recv() => self.stop(),
            }
        }
    }

    /// Messages come before timers: after a stall, what is waiting in the rings proves that the neighbours lived.
    fn turn(&mut self) {
        let has_control_backlog = self.read_inputs();
        let now = now();
        self.exceptions.handle_timer(now);
        self.tend_gateway(now);
        self.settle();
        if self.node.deadline() <= now && !has_control_backlog {
            self.node.handle(crate::os::host::system::now(), Event::Timer);
            self.settle();
        }
    }

    fn deadline(&self) -> Instant {
        let gateway = self.gateway.deadline().min(self.writer.flows.deadline());
        let process = self.supervisor.deadline().min(self.stop_by);
        self.node.deadline().min(self.exceptions.deadline()).min(gateway).min(self.backlog).min(process)
    }

    fn report_ready(&self) {
        self.supervisor.ready(&format!("node {} is running Baton {}", self.config.name, env!("CARGO_PKG_VERSION")));
    }

    /// The exception path, and what it must know.
    fn exception_path(&mut self) -> (&mut Exceptions, Context<'_>) {
        let (node, tables, mtu) = (self.node.id(), self.node.tables(), self.writer.mesh_mtu());
        (&mut self.exceptions, Context { now: now(), node, clients: &self.clients, tables, mtu })
    }

    /// A second signal does not wait for the hand-over.
    fn stop(&mut self) {
        if self.stop_by == Instant::NEVER {
            info!("handing over, and stopping");
            self.supervisor.stopping();
            self.stop_by = now() + STOP_TIMEOUT;
            self.node.handle(now(), Event::Stop);
        } else {
            self.stop_by = now();
        }
    }
}

/// The runtime's timers round up to a millisecond, which work that is due need not wait for.
async fn pause(wait: Duration) {
    if wait.is_zero() { tokio::task::yield_now().await } else { time::sleep(wait).await }
}
