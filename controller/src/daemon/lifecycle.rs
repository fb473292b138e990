//! How a node starts, on a clean host or over what an earlier run left, and how it ends.

use std::{fs, io};

use anyhow::{Context, Result};
use baton_proto::{Event, Instant, Keys, Node};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use super::{Daemon, End, control_socket::Listener, gateway::Gateway, reload};
use crate::{
    config::{Config, Source},
    kernel::{
        attach::{self, Hooks},
        counters::Counters,
        load::Programs,
        pins::{self, Pins},
        plan::{self, Plan},
        replay_buffer::ReplayBuffer,
        ring::Ring,
        writer::{self, Writer},
    },
    operator::{
        diagnostics::{ControlHandle, Diagnostics},
        report,
    },
    os::{
        host::{
            netlink::Netlink,
            supervisor::Supervisor,
            system::{self, now, random},
            tap::Tap,
            veth,
            watcher::{Interest, Snapshot, Watcher},
        },
        lock::Lock,
        state::identity,
    },
    slowpath::{
        dns::{Forwarder, Resolvers},
        exceptions::Exceptions,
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
    let pins = Pins::open(&config.pin_dir)?;

    let was_clean = pins.interfaces().is_empty();
    let started = async {
        let listener = Listener::bind(run_dir.dir())?;
        anyhow::Ok((Daemon::start(config, keys, &pins, &netlink, listener.control.clone()).await?, listener))
    };
    let (mut daemon, mut listener) = match started.await {
        Err(error) if was_clean => {
            let _ = remove_all(&pins, &netlink).await.inspect_err(|error| warn!("{error:#}; run `baton unload`"));
            return Err(error);
        }
        started => started?,
    };
    while let End::Rebuild(new) = daemon.serve(source, &mut signals, &mut listener.requests).await? {
        let old = (daemon.config.clone(), daemon.keys.clone());
        drop(daemon);
        let rebuilt = Daemon::start(new.0, new.1, &pins, &netlink, listener.control.clone()).await;
        reload::log_outcome(rebuilt.as_ref().map(drop));
        daemon = match rebuilt {
            Ok(daemon) => daemon,
            Err(_) => Daemon::start(old.0, old.1, &pins, &netlink, listener.control.clone()).await?,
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
        let is_own = host.name_of(index) == Some(veth::PEER);
        if is_own {
            veth::remove(netlink, index).await?;
        }
        attach::detach(pins, netlink, index, host.name_of(index).filter(|_| !is_own)).await?;
        count += usize::from(!is_own);
    }
    pins.remove().map(|()| count)
}

impl<'a> Daemon<'a> {
    /// All that is slow or may fail comes before the swap, while an earlier run's programs still forward.
    async fn start(
        config: Config,
        keys: Keys,
        pins: &'a Pins,
        netlink: &'a Netlink,
        control: ControlHandle,
    ) -> Result<Self> {
        config.warnings().iter().for_each(|warning| warn!("{warning}"));
        let identity = identity::load_or_create(&config.state_dir)?;
        let tap = Tap::create(netlink).await?;
        let (protocols, clients) = (config.for_protocols(keys.clone()), config.client_networks(&keys));
        let settings = writer::first_settings(identity.id, &protocols);
        let mut programs = Programs::load(&config, pins, &settings)?;
        attach::attach_to_tap(&mut programs)?;
        let host = Snapshot::take(netlink, config.uplink_interface()).await?;
        for roles in config.interfaces.iter().chain([&super::host_port::roles()]) {
            match host.interface(&roles.interface) {
                Some(interface) => {
                    Plan::new(roles, interface, &host, keys.gateway_mac())?.hooks.prepare(&mut programs)?
                }
                None => drop(programs.classifier(&format!("{}_tc", Hooks::role_of(roles)))?),
            }
        }
        let interest = Interest { uplink: config.uplink_interface().map(Into::into), ..Interest::default() };
        let kept = ReplayBuffer::new(&programs)?;
        let counters = Counters::new(programs.map("OUTCOMES")?, programs.map("DROPS")?);
        programs.migrate()?;
        let mut daemon = Self {
            node: Node::new(now(), identity, protocols, random()?),
            stop_by: Instant::NEVER,
            pins,
            writer: Writer::new(&programs, &config, settings)?,
            control_ring: Ring::new(programs.map("CONTROL")?)?,
            exception_ring: Ring::new(programs.map("EXCEPTIONS")?)?,
            backlog: Instant::NEVER,
            netlink,
            watcher: Watcher::spawn(host.clone(), interest)?,
            host,
            ports: Default::default(),
            wifi: Default::default(),
            uplink: Default::default(),
            gateway: Gateway::new(config.is_gateway(), &counters),
            own: Default::default(),
            diagnostics: Diagnostics::new(control),
            supervisor: Supervisor::of_process(),
            tap,
            exceptions: Exceptions::new(u32::from_ne_bytes(random()?)),
            dns: Forwarder::new(Resolvers::of_host().without(clients.virtual_gateways.0.map(Into::into))),
            relay: Default::default(),
            errands: Default::default(),
            counters,
            kept,
            programs,
            config,
            keys,
            clients,
        };
        daemon.configure_dns();
        daemon.attach_all().await?;
        daemon.attach_own().await;
        daemon.programs.commit(pins)?;
        if daemon.programs.adopted.is_some() {
            daemon.adopt();
        }
        daemon.follow_host().await;
        system::trim_memory();
        info!("node {} ({}) is running Baton {}", daemon.config.name, identity.id, env!("CARGO_PKG_VERSION"));
        Ok(daemon)
    }

    fn adopt(&mut self) {
        let clients = self.writer.adopted_clients();
        let (client_count, mut flow_count) = (clients.len(), 0);
        self.node.handle(now(), Event::Adopted { clients, used: self.writer.adopted_uses() });
        let counted = self.writer.flows.adopt(|flow| {
            self.node.handle(now(), Event::FlowOpened(flow));
            flow_count += 1;
        });
        counted.into_iter().for_each(|client| self.gateway.recount(client));
        info!("adopted the pinned maps, with {client_count} client(s) and {flow_count} flow(s)");
    }
}
