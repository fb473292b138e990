//! The running node: one event loop, and the parts that it drives.
//!
//! Each turn of the loop feeds the [`Protocols`] what has happened (`inputs`), writes the tables that they want to the
//! [`Kernel`], and then carries out their actions (`actions`). No turn waits for anything: attaching to an interface
//! takes the verifier and netlink, so [`Interfaces`] does that on another thread while the loop goes on.

mod actions;
mod control_socket;
mod flows;
mod inputs;
mod interfaces;
mod kernel;
mod lifecycle;
mod protocols;
mod reload;
mod replay;
mod requests;
mod services;
mod settings;
mod shortages;

use std::{pin::pin, time::Duration};

use anyhow::{Context, Result};
use baton_proto::{Event, Instant};
pub use lifecycle::{run, unload};
use tokio::{sync::mpsc, time};
use tracing::info;

use self::{
    flows::FlowReporter,
    interfaces::{Attachment, Interfaces},
    kernel::Kernel,
    lifecycle::Signals,
    protocols::Protocols,
    services::Services,
    settings::Settings,
    shortages::ShortageWarnings,
};
use crate::{
    config::Source,
    operator::diagnostics::Request,
    os::host::{supervisor::Supervisor, system::now, watcher::Snapshot},
};

/// A second more than the protocols take to hand their clients over.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
/// For warnings and expiry that need no exact time.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

struct Daemon {
    settings: Settings,
    protocols: Protocols,
    kernel: Kernel,
    flows: FlowReporter,
    interfaces: Interfaces,
    services: Services,
    shortages: ShortageWarnings,
    supervisor: Supervisor,
    next_housekeeping: Instant,
    /// When the node stops, whether or not it has handed everything over.
    stop_by: Instant,
}

/// Why the loop ended.
enum End {
    Stopped,
    /// These settings need maps of other sizes.
    Rebuild(Box<Settings>),
}

impl Daemon {
    /// Runs the node, and between its turns takes one thing at a time from the operator and from the host.
    async fn serve(
        &mut self,
        source: &Source,
        signals: &mut Signals,
        requests: &mut mpsc::Receiver<Request>,
    ) -> Result<End> {
        let mut snapshots = self.interfaces.snapshots();
        self.turn();
        self.report_ready();
        loop {
            self.turn();
            if self.stop_by <= now() {
                return Ok(End::Stopped);
            }
            if self.interfaces.is_host_port_outdated(self.protocols.id()) {
                snapshots.mark_changed();
            }
            let (is_running, until_stop) = (self.stop_by == Instant::NEVER, self.stop_by - now());
            tokio::select! {
                () = self.wait_for_input() => {}
                () = pause(until_stop), if !is_running => {}
                Some(request) = requests.recv() => self.answer(request).await,
                changed = snapshots.changed() => {
                    changed.ok().context(interfaces::LOST)?;
                    let host = snapshots.borrow_and_update().clone();
                    self.follow_host(host).await?;
                }
                _ = signals.hangup.recv(), if is_running => {
                    self.supervisor.reloading(now());
                    if let Some(end) = self.reload(source).await? {
                        return Ok(end);
                    }
                    self.report_ready();
                }
                _ = signals.terminate.recv() => self.stop(),
                _ = signals.interrupt.recv() => self.stop(),
            }
        }
    }

    /// Keeps the node running until `work` is done.
    async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            self.turn();
            tokio::select! {
                biased;
                result = &mut work => return result,
                () = self.wait_for_input() => {}
            }
        }
    }

    /// Returns when there is work for a turn. Cancelling the wait loses nothing.
    async fn wait_for_input(&mut self) {
        let until_deadline = self.deadline() - now();
        tokio::select! {
            () = self.kernel.readable() => {}
            () = pause(until_deadline) => {}
            event = self.interfaces.next() => {
                if let Some(event) = event {
                    self.protocols.feed(event);
                }
            }
            output = self.services.dns.next() => self.on_dns_output(output),
        }
    }

    /// Messages come before timers: after a stall, what is waiting in the rings proves that the neighbours lived.
    fn turn(&mut self) {
        let has_control_backlog = self.read_inputs();
        let now = now();
        self.run_timers(now);
        self.settle();
        if self.protocols.deadline() <= now && !has_control_backlog {
            self.protocols.feed(Event::Timer);
            self.settle();
        }
        // Last, since the maps can be compared only with tables whose changes have all been written.
        self.kernel.writer.on_timer(now, self.protocols.tables());
    }

    /// The timers that may lead to events. Each has its line in [`Self::deadline`].
    fn run_timers(&mut self, now: Instant) {
        self.services.exceptions.handle_timer(now);
        self.flows.on_timer(now, &mut self.kernel, &mut self.interfaces, &mut self.protocols);
        if self.next_housekeeping <= now {
            self.next_housekeeping = now + HOUSEKEEPING_INTERVAL;
            self.shortages.check(now, &self.kernel.counters);
            if self.interfaces.expire_neighbours(now, self.protocols.tables()) {
                self.update_uplink();
            }
        }
        self.supervisor.ping_watchdog(now);
    }

    fn deadline(&self) -> Instant {
        let deadlines = [
            self.protocols.deadline(),
            self.kernel.deadline(),
            self.services.exceptions.deadline(),
            self.flows.deadline(&self.kernel),
            self.supervisor.deadline(),
        ];
        deadlines.into_iter().fold(self.next_housekeeping, Instant::min)
    }

    /// Attaches to the interfaces that have come, and detaches from those that can no longer be used.
    async fn follow_host(&mut self, host: Snapshot) -> Result<()> {
        let attaching = self.interfaces.attach(&self.settings, host, self.protocols.id());
        let attachment = self.meanwhile(attaching).await?;
        self.update_ports(attachment);
        self.meanwhile(self.interfaces.detach_unused()).await
    }

    fn update_ports(&mut self, attachment: Attachment) {
        self.interfaces.update_ports(attachment, &self.settings, &mut self.kernel.writer, &mut self.protocols);
        self.update_uplink();
    }

    fn update_uplink(&mut self) {
        // A new address ends every flow of the old one, the latest claims included.
        self.flows.read_journal(&mut self.kernel, &mut self.interfaces, &mut self.protocols);
        self.interfaces.update_uplink(&self.settings, &mut self.kernel.writer, &mut self.protocols);
    }

    fn report_ready(&self) {
        let (name, version) = (&self.settings.config.name, env!("CARGO_PKG_VERSION"));
        self.supervisor.ready(&format!("node {name} is running Baton {version}"));
    }

    /// A second signal does not wait for the hand-over.
    fn stop(&mut self) {
        if self.stop_by == Instant::NEVER {
            info!("handing over, and stopping");
            self.supervisor.stopping();
            self.stop_by = now() + STOP_TIMEOUT;
            self.protocols.feed(Event::Stop);
        } else {
            self.stop_by = now();
        }
    }
}

/// The runtime's timers round up to a millisecond, which work that is due need not wait for.
async fn pause(wait: Duration) {
    if wait.is_zero() { tokio::task::yield_now().await } else { time::sleep(wait).await }
}
