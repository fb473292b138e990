//! Attaches the programs to the configured interfaces as these come, change and go. All of this may block, so it runs
//! on a thread of its own.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use baton_proto::PortId;
use baton_schema::{Family, NodeId};
use tokio::sync::Mutex;
use tracing::{info, warn};

use super::{
    host_port,
    ports::{Attached, Ports},
};
use crate::{
    config::Roles,
    daemon::settings::Settings,
    kernel::{
        attach,
        load::Programs,
        pins::Pins,
        plan::{self, Plan, describe},
    },
    os::host::{netlink::Netlink, routes, sockets::FrameSocket, system, veth, watcher::Snapshot},
    slowpath::frames::control::ALL_NODES_MAC,
};

/// The state that `baton status` shows for an interface that does not exist.
const MISSING: &str = "missing";

pub struct Attacher {
    programs: Arc<Mutex<Programs>>,
    pins: Arc<Pins>,
    netlink: Netlink,
    ports: Ports,
    /// The host's veth pair could not be made. It is tried again after a reload.
    has_host_port_failed: bool,
}

/// The attached ports, and the host and node id for which they were attached.
pub struct Attachment {
    pub(super) ports: Ports,
    pub(super) host: Snapshot,
    pub(super) node: NodeId,
}

impl Attacher {
    pub fn new(programs: Arc<Mutex<Programs>>, pins: Arc<Pins>, netlink: Netlink) -> Self {
        Self { programs, pins, netlink, ports: Ports::default(), has_host_port_failed: false }
    }

    /// Attaches every configured interface that exists, or fails at the first that cannot be.
    pub async fn attach_all(&mut self, settings: &Settings, host: &Snapshot) -> Result<()> {
        for roles in &settings.config.interfaces {
            self.attach(roles, settings, host).await.with_context(|| describe(roles))?;
        }
        Ok(())
    }

    /// Attaches every interface that can be used, and logs why each other one cannot, once.
    pub async fn follow(&mut self, settings: &Settings, mut host: Snapshot, node: NodeId) -> Attachment {
        let (mut usable, mut problems) = (Vec::new(), BTreeMap::new());
        for roles in &settings.config.interfaces {
            let problem = match self.attach(roles, settings, &host).await {
                Ok(Some(port)) => {
                    usable.push(port);
                    continue;
                }
                Ok(None) => MISSING.into(),
                Err(error) => format!("{error:#}"),
            };
            match self.ports.problems.get(&roles.interface) {
                Some(known) if *known == problem => {}
                _ if problem == MISSING => {
                    warn!("waiting for {} to appear; this host has {}", describe(roles), plan::choices(&host));
                }
                _ => warn!("cannot use {}: {problem}", describe(roles)),
            }
            problems.insert(roles.interface.clone(), problem);
        }
        self.ports.problems = problems;
        usable.extend(self.attach_host_port(settings, &mut host, node).await);
        self.ports.attached.retain(|port, _| usable.contains(port));
        Attachment { ports: self.ports.clone(), host, node }
    }

    /// Detaches from every interface that is not a port, those of an earlier run included.
    pub async fn detach_unused(&self, host: &Snapshot) {
        for index in self.pins.interfaces().into_iter().filter(|index| !self.ports.has(PortId(*index))) {
            if let Err(error) = attach::detach(&self.pins, &self.netlink, index, host.name_of(index)).await {
                warn!("{error:#}");
            }
        }
    }

    /// Returns the host's port. A node that cannot have one forwards all the same.
    pub async fn attach_host_port(&mut self, settings: &Settings, host: &mut Snapshot, node: NodeId) -> Option<PortId> {
        if self.has_host_port_failed {
            return None;
        }
        let attaching = async {
            host_port::prepare(&self.netlink, host, node).await?;
            self.attach(&host_port::roles(), settings, host).await
        };
        match attaching.await {
            Ok(port) => return port,
            Err(error) => warn!("this node has no address in the mesh: {error:#}"),
        }
        self.has_host_port_failed = true;
        // The pin directory records only what is attached, so nothing else would remove the pair.
        if let Some(peer) = host.interface(veth::NAME).and(host.interface(veth::PEER))
            && let Err(error) = veth::remove(&self.netlink, peer.index).await
        {
            warn!("{error:#}");
        }
        None
    }

    pub fn retry_host_port(&mut self) {
        self.has_host_port_failed = false;
    }

    /// `None` if the interface does not exist.
    async fn attach(&mut self, roles: &Roles, settings: &Settings, host: &Snapshot) -> Result<Option<PortId>> {
        let Some(interface) = host.interface(&roles.interface).cloned() else { return Ok(None) };
        let plan = Plan::new(roles, &interface, host, settings.keys.gateway_mac())?;
        let (id, community) = (PortId(interface.index), roles.community.clone());
        if let Some(port) = self.ports.attached.get_mut(&id).filter(|port| port.plan.hooks == plan.hooks) {
            (port.interface, port.plan, port.community) = (interface, plan, community);
            return Ok(Some(id));
        }
        let socket = FrameSocket::open(&interface).context("cannot open a packet socket; run `modprobe af_packet`")?;
        if roles.backbone.is_some() && !interface.is_layer_3() {
            socket.join(ALL_NODES_MAC).context("cannot receive multicast")?;
        }
        let has_xdp = plan.hooks.apply(&mut *self.programs.lock().await, &self.pins, &self.netlink, &interface).await?;
        if roles.access.is_some()
            && let Err(error) =
                routes::forget_advertisements(&self.netlink, id.0, settings.clients.prefixes[Family::V6]).await
        {
            warn!("cannot remove the host's automatic IPv6 address from {}: {error:#}", describe(roles));
        }
        // A radio that is blocked by rfkill refuses, until the operator or hostapd unblocks it.
        if !interface.is_up
            && let Err(error) = self.netlink.bring_up(interface.index, None).await
        {
            warn!("cannot bring {} up: {error}", describe(roles));
        }
        if roles.interface != veth::PEER {
            info!("attached to {} by {}", describe(roles), if has_xdp { "XDP" } else { "TC" });
        }
        // An interface that comes late may have needed a program loaded.
        if self.ports.problems.contains_key(&roles.interface) {
            system::trim_memory();
        }
        self.ports.attached.insert(id, Attached { interface, plan, has_xdp, community, socket: Arc::new(socket) });
        Ok(Some(id))
    }
}
