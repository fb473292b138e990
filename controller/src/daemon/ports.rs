//! Keeps the configured interfaces attached, as they come, change and go.

use std::{collections::BTreeMap, io};

use anyhow::{Context, Error, Result};
use baton_proto::{Community, Event, Handoff, PortId};
use baton_schema::{Family, Mac, Port};
use tracing::{info, warn};

use super::Daemon;
use crate::{
    config::Roles,
    kernel::{
        attach,
        plan::{self, Plan, describe},
    },
    os::host::{
        interfaces::Interface,
        routes,
        sockets::FrameSocket,
        system::{self, now},
        veth,
    },
    slowpath::frames::control::ALL_NODES_MAC,
};

#[derive(Default)]
pub struct Ports {
    pub attached: BTreeMap<PortId, Attached>,
    /// Why a configured interface is not attached, by its name. Each is logged once.
    pub troubles: BTreeMap<String, String>,
    /// What the protocols know to be up.
    told: BTreeMap<PortId, baton_proto::Port>,
    told_communities: BTreeMap<PortId, Community>,
}

pub struct Attached {
    pub interface: Interface,
    pub plan: Plan,
    pub has_xdp: bool,
    community: Option<Community>,
    socket: FrameSocket,
}

pub const MISSING: &str = "missing";

impl Ports {
    pub fn has(&self, port: PortId) -> bool {
        self.attached.contains_key(&port)
    }

    pub fn own_mac(&self, port: PortId) -> Mac {
        self.attached.get(&port).map_or(Mac::ZERO, |port| port.interface.mac)
    }

    pub fn gateway_mac(&self, port: PortId) -> Mac {
        self.attached.get(&port).map_or(Mac::ZERO, |port| port.plan.gateway_mac)
    }

    pub fn mtu(&self, port: PortId) -> u16 {
        self.attached.get(&port).map_or(0, |port| port.interface.mtu)
    }

    pub fn send(&self, port: PortId, frame: &[u8]) -> io::Result<()> {
        self.attached.get(&port).ok_or(io::ErrorKind::NetworkDown)?.socket.send(frame)
    }
}

impl Attached {
    fn is_hosts(&self) -> bool {
        self.interface.name == veth::PEER
    }

    fn entry(&self) -> Port {
        let kind = match self.plan.port.access {
            _ if self.is_hosts() => Port::HOST,
            Some(Handoff::Steered) => Port::STEERED,
            Some(Handoff::Beacon) => Port::STEERED | Port::BEACON,
            Some(Handoff::Association) | None => 0,
        };
        Port {
            gateway_mac: self.plan.gateway_mac,
            flags: kind | if self.has_xdp { Port::XDP } else { 0 },
            community: Community::id_of(self.community.as_ref()),
        }
    }
}

impl Daemon<'_> {
    /// Brings everything in line with the settings and the host. An interface that cannot be used is left out.
    pub(super) async fn follow_host(&mut self) {
        let (mut wanted, mut troubles) = (Vec::new(), BTreeMap::new());
        for roles in self.config.interfaces.clone() {
            let trouble = match self.attach(&roles).await {
                Ok(Some(port)) => {
                    wanted.push(port);
                    continue;
                }
                Ok(None) => MISSING.into(),
                Err(error) => format!("{error:#}"),
            };
            match self.ports.troubles.get(&roles.interface) {
                Some(known) if *known == trouble => {}
                _ if trouble == MISSING => {
                    warn!("waiting for {} to appear; this host has {}", describe(&roles), plan::choices(&self.host));
                }
                _ => warn!("cannot use {}: {trouble}", describe(&roles)),
            }
            troubles.insert(roles.interface, trouble);
        }
        self.ports.troubles = troubles;
        let own = self.attach_own().await;
        wanted.extend(own);
        self.ports.attached.retain(|port, _| wanted.contains(port));
        let entries = self.ports.attached.iter().map(|(id, port)| (id.0, (port.interface.mac, port.entry())));
        self.writer.set_ports(entries.collect(), self.node.tables());
        self.tell_communities();
        self.tell_ports();
        self.tell_own_port(own);
        self.follow_radios();
        self.follow_uplink();

        for index in self.pins.interfaces().into_iter().filter(|index| !wanted.contains(&PortId(*index))) {
            if let Err(error) = attach::detach(self.pins, self.netlink, index, self.host.name_of(index)).await {
                warn!("{error:#}");
            }
        }
    }

    /// Attaches every configured interface that exists, or fails at the first that cannot be.
    pub(super) async fn attach_all(&mut self) -> Result<()> {
        for roles in self.config.interfaces.clone() {
            self.attach(&roles).await.with_context(|| describe(&roles))?;
        }
        Ok(())
    }

    /// `None` if the interface does not exist.
    pub(super) async fn attach(&mut self, roles: &Roles) -> Result<Option<PortId>, Error> {
        let Some(interface) = self.host.interface(&roles.interface).cloned() else { return Ok(None) };
        let plan = Plan::new(roles, &interface, &self.host, self.keys.gateway_mac())?;
        let id = PortId(interface.index);
        if let Some(port) = self.ports.attached.get_mut(&id).filter(|port| port.plan.hooks == plan.hooks) {
            (port.interface, port.plan, port.community) = (interface, plan, roles.community.clone());
            return Ok(Some(id));
        }
        let socket = FrameSocket::open(&interface).context("cannot open a packet socket; run `modprobe af_packet`")?;
        if roles.backbone.is_some() && !interface.is_layer_3() {
            socket.join(ALL_NODES_MAC).context("cannot receive multicast")?;
        }
        let has_xdp = plan.hooks.apply(&mut self.programs, self.pins, self.netlink, &interface).await?;
        if roles.access.is_some()
            && let Err(error) =
                routes::forget_advertisements(self.netlink, id.0, self.clients.prefixes[Family::V6]).await
        {
            warn!("cannot remove the host's automatic IPv6 address from {}: {error:#}", describe(roles));
        }
        // A radio that is blocked by rfkill refuses, until the operator or hostapd sees to it.
        if !interface.is_up
            && let Err(error) = self.netlink.bring_up(interface.index, None).await
        {
            warn!("cannot bring {} up: {error}", describe(roles));
        }
        if roles.interface != veth::PEER {
            info!("attached to {} by {}", describe(roles), if has_xdp { "XDP" } else { "TC" });
        }
        if self.ports.troubles.contains_key(&roles.interface) {
            system::trim_memory();
        }
        self.ports
            .attached
            .insert(id, Attached { interface, plan, has_xdp, community: roles.community.clone(), socket });
        Ok(Some(id))
    }

    fn tell_communities(&mut self) {
        let new = self.ports.attached.iter().filter_map(|(id, port)| Some((*id, port.community.clone()?))).collect();
        let old = std::mem::replace(&mut self.ports.told_communities, new);
        let new = &self.ports.told_communities;
        for port in old.keys().chain(new.keys()).filter(|port| old.get(port) != new.get(port)) {
            self.node.handle(now(), Event::Admit { port: *port, station: None, community: new.get(port).cloned() });
        }
    }

    fn tell_ports(&mut self) {
        let up: BTreeMap<_, _> = (self.ports.attached.iter())
            .filter(|(_, port)| port.interface.has_carrier && !port.is_hosts())
            .map(|(id, port)| (*id, port.plan.port))
            .filter(|(_, port)| port.backbone.is_some() || port.access.is_some())
            .collect();
        for id in self.ports.told.keys().filter(|id| !up.contains_key(id)) {
            self.node.handle(now(), Event::PortDown(*id));
        }
        for (id, port) in up.iter().filter(|(id, port)| self.ports.told.get(id) != Some(port)) {
            self.node.handle(now(), Event::PortUp(*id, *port));
        }
        self.ports.told = up;
    }
}
