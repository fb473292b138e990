//! How a node starts, on a clean host or over what an earlier run left, and how it ends.

use std::{fs, io, sync::Arc};

use anyhow::{Context, Result};
use baton_proto::{Event, Instant, Keys, Node};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::{
    Daemon, End,
    control_socket::Listener,
    flows::FlowReporter,
    interfaces::{self, Interfaces},
    kernel::Kernel,
    protocols::Protocols,
    reload,
    services::Services,
    settings::Settings,
    shortages::ShortageWarnings,
};
use crate::{
    config::{Config, Source},
    kernel::{
        attach::{self, Hooks},
        load::Programs,
        pins::{self, Pins},
        plan::{self, Plan},
    },
    operator::{diagnostics::ControlHandle, report},
    os::{
        host::{
            netlink::Netlink,
            supervisor::Supervisor,
            system::{self, now, random},
            tap::Tap,
            veth,
            watcher::Snapshot,
        },
        lock::Lock,
        state::identity,
    },
};

pub struct Signals {
    pub hangup: Signal,
    pub terminate: Signal,
    pub interrupt: Signal,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }
}

/// Runs a node until a signal stops it. If it fails over an earlier run's dataplane, that goes on forwarding.
pub async fn run(source: &Source, config: Config, keys: Keys) -> Result<()> {
    system::check_kernel()?;
    system::check_privileges()?;
    let mut signals = Signals::catch()?;
    let netlink = Netlink::open()?;
    plan::check(&config, &Snapshot::take(&netlink, None).await?, keys.gateway_mac())?;
    let run_dir = Lock::take(&config.run_dir, "run_dir")?;
    let pins = Arc::new(Pins::open(&config.pin_dir)?);

    let was_clean = pins.interfaces().is_empty();
    let started = async {
        let listener = Listener::bind(run_dir.dir())?;
        anyhow::Ok((Daemon::start(Settings::new(config, keys), &pins, &netlink, &listener.control).await?, listener))
    };
    let (mut daemon, mut listener) = match started.await {
        Err(error) if was_clean => {
            let _ = remove_all(&pins, &netlink).await.inspect_err(|error| warn!("{error:#}; run `baton unload`"));
            return Err(error);
        }
        started => started?,
    };
    while let End::Rebuild(new) = daemon.serve(source, &mut signals, &mut listener.requests).await? {
        let old = daemon.settings.clone();
        drop(daemon);
        let rebuilt = Daemon::start(*new, &pins, &netlink, &listener.control).await;
        reload::log_outcome(rebuilt.as_ref().err());
        daemon = match rebuilt {
            Ok(daemon) => daemon,
            Err(_) => Daemon::start(old, &pins, &netlink, &listener.control).await?,
        };
    }
    drop(daemon);
    remove_all(&pins, &netlink).await?;
    info!("stopped");
    Ok(())
}

/// Returns how many interfaces it detached from; `None` if nothing was pinned.
pub async fn unload(config: &Config) -> Result<Option<usize>> {
    system::check_privileges()?;
    if config.run_dir.exists() {
        let _lock = Lock::take(&config.run_dir, "run_dir").context("only a node that was killed needs unloading")?;
        if fs::remove_file(config.run_dir.join(report::SOCKET)).is_ok() {
            let _ = fs::remove_dir(&config.run_dir);
        }
    }
    if !config.pin_dir.exists() || !pins::is_on_bpffs(&config.pin_dir) {
        return Ok(None);
    }
    let pins = Pins::open(&config.pin_dir)?;
    remove_all(&pins, &Netlink::open()?).await.map(Some)
}

/// Returns how many of the operator's interfaces it detached from.
async fn remove_all(pins: &Pins, netlink: &Netlink) -> Result<usize> {
    let host = Snapshot::take(netlink, None).await?;
    let mut count = 0;
    for index in pins.interfaces() {
        let is_host_port = host.name_of(index) == Some(veth::PEER);
        if is_host_port {
            veth::remove(netlink, index).await?;
        }
        attach::detach(pins, netlink, index, host.name_of(index).filter(|_| !is_host_port)).await?;
        count += usize::from(!is_host_port);
    }
    pins.remove().map(|()| count)
}

impl Daemon {
    /// All that is slow or may fail comes before the swap, while an earlier run's programs still forward. The loop
    /// takes no turn until the protocols know of the adopted maps and of every port.
    async fn start(settings: Settings, pins: &Arc<Pins>, netlink: &Netlink, control: &ControlHandle) -> Result<Self> {
        settings.log_warnings();
        let (config, protocol_config) = (&settings.config, settings.for_protocols());
        let identity = identity::load_or_create(&config.state_dir)?;
        let tap = Tap::create(netlink).await?;
        let first_settings = baton_model::entries::first_settings(identity.id, &protocol_config);
        let mut programs = Programs::load(config, pins, &first_settings)?;
        attach::attach_to_tap(&mut programs)?;
        let host = Snapshot::take(netlink, config.uplink_interface()).await?;
        verify(&mut programs, &settings, &host)?;

        let has_adopted = programs.adopted.is_some();
        let kernel = Kernel::new(programs, tap, config, first_settings)?;
        let mut daemon = Self {
            protocols: Protocols::new(Node::new(now(), identity, protocol_config, random()?)),
            flows: FlowReporter::new(config.is_gateway(), &kernel),
            interfaces: Interfaces::new(&settings, host, kernel.programs.clone(), pins.clone())?,
            services: Services::new(&settings, control.clone())?,
            shortages: ShortageWarnings::new(now(), &kernel.counters),
            supervisor: Supervisor::of_process(),
            next_housekeeping: now(),
            stop_by: Instant::NEVER,
            kernel,
            settings,
        };
        daemon.interfaces.attach_at_start(&daemon.settings, identity.id).await?;
        daemon.kernel.programs.lock().await.commit(pins)?;
        if has_adopted {
            daemon.adopt();
        }
        let host = daemon.interfaces.host().clone();
        daemon.update_ports(daemon.interfaces.attach(&daemon.settings, host, identity.id).await?);
        daemon.interfaces.detach_unused().await?;
        system::trim_memory();
        info!("node {} ({}) is running Baton {}", daemon.settings.config.name, identity.id, env!("CARGO_PKG_VERSION"));
        Ok(daemon)
    }

    fn adopt(&mut self) {
        let (clients, used) = (self.kernel.writer.adopted_clients(), self.kernel.writer.adopted_uses());
        let client_count = clients.len();
        self.protocols.feed(Event::Adopted { clients, used });
        let flow_count = self.flows.adopt(&mut self.kernel, &mut self.protocols);
        info!("adopted the pinned maps, with {client_count} client(s) and {flow_count} flow(s)");
    }
}

/// Has the kernel verify every program that the interfaces need, so that the swap itself is quick.
fn verify(programs: &mut Programs, settings: &Settings, host: &Snapshot) -> Result<()> {
    for roles in settings.config.interfaces.iter().chain([&interfaces::host_port_roles()]) {
        match host.interface(&roles.interface) {
            Some(interface) => {
                Plan::new(roles, interface, host, settings.keys.gateway_mac())?.hooks.prepare(programs)?
            }
            None => drop(programs.classifier(&format!("{}_tc", Hooks::role_of(roles)))?),
        }
    }
    Ok(())
}
