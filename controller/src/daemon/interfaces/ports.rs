//! The attached interfaces at one moment, and what the maps, the protocols, the radios and the operator are told of
//! them.

use std::{collections::BTreeMap, io, sync::Arc};

use baton_proto::{Community, Event, PortId};
use baton_schema::{Mac, Port};

use crate::{
    config::{
        Config, Roles,
        values::{HANDOFFS, MEDIA, name_of},
    },
    kernel::plan::{self, Plan},
    operator::report,
    os::{
        host::{
            interfaces::{Hardware, Interface},
            sockets::FrameSocket,
            veth,
        },
        wifi::Radio,
    },
};

#[derive(Clone, Default)]
pub struct Ports {
    pub(super) attached: BTreeMap<PortId, Attached>,
    /// Why a configured interface is not attached, by its name.
    pub(super) problems: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Attached {
    pub interface: Interface,
    pub plan: Plan,
    pub has_xdp: bool,
    pub community: Option<Community>,
    pub socket: Arc<FrameSocket>,
}

impl Ports {
    pub fn has(&self, port: PortId) -> bool {
        self.attached.contains_key(&port)
    }

    /// The interface's own.
    pub fn mac(&self, port: PortId) -> Mac {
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

    /// For the map writer: by index, each interface's own MAC and its entry.
    pub(super) fn entries(&self) -> BTreeMap<u32, (Mac, Port)> {
        self.attached.iter().map(|(id, port)| (id.0, (port.interface.mac, port.entry()))).collect()
    }

    /// What protocols that know of the `old` ports must be told. A port has its community before it comes up.
    pub(super) fn events_since(&self, old: &Self) -> Vec<Event<'static>> {
        let mut events = Vec::new();
        let (was, is) = (old.communities(), self.communities());
        for port in was.keys().chain(is.keys()).filter(|port| was.get(port) != is.get(port)) {
            events.push(Event::Admit { port: *port, station: None, community: is.get(port).cloned() });
        }
        let (was, is) = (old.up(), self.up());
        events.extend(was.keys().filter(|id| !is.contains_key(id)).map(|id| Event::PortDown(*id)));
        let changed = is.into_iter().filter(|(id, port)| was.get(id) != Some(port));
        events.extend(changed.map(|(id, port)| Event::PortUp(id, port)));
        if self.host_port() != old.host_port() {
            events.push(Event::HostPort(self.host_port()));
        }
        events
    }

    /// The backbone and access interfaces that are radios.
    pub(super) fn radios(&self, config: &Config) -> Vec<Radio> {
        let radios = self.attached.iter().filter_map(|(port, Attached { interface, .. })| {
            let roles = config.interfaces.iter().find(|roles| roles.interface == interface.name)?;
            (matches!(interface.hardware, Hardware::Radio { .. }) && !roles.uplink).then(|| Radio {
                port: *port,
                name: interface.name.clone(),
                is_backbone: roles.backbone.is_some(),
                community_from_keyid: roles.community_from_keyid,
                hostapd_socket: roles.access.map(|_| roles.hostapd_socket()),
            })
        });
        radios.collect()
    }

    /// A row of `baton status` for each configured interface.
    pub fn report(&self, config: &Config) -> Vec<report::Interface> {
        let row = |roles: &Roles| {
            let port = self.attached.values().find(|port| port.interface.name == roles.interface);
            let carrier = if port.is_some_and(|port| port.interface.has_carrier) { "up" } else { "no carrier" };
            report::Interface {
                name: roles.interface.clone(),
                roles: plan::role_names(roles),
                kind: port.and_then(|port| port.plan.port.backbone).map(|kind| name_of(kind, MEDIA).into()),
                handoff: port.and_then(|port| port.plan.port.access).map(|handoff| name_of(handoff, HANDOFFS).into()),
                attach: port.map(|port| if port.has_xdp { "xdp" } else { "tc" }.into()),
                state: self.problems.get(&roles.interface).map_or(carrier, String::as_str).into(),
            }
        };
        config.interfaces.iter().map(row).collect()
    }

    fn communities(&self) -> BTreeMap<PortId, Community> {
        self.attached.iter().filter_map(|(id, port)| Some((*id, port.community.clone()?))).collect()
    }

    /// The backbone and access interfaces that have carrier.
    fn up(&self) -> BTreeMap<PortId, baton_proto::Port> {
        (self.attached.iter())
            .filter(|(_, port)| port.interface.has_carrier && !port.is_host_port())
            .map(|(id, port)| (*id, port.plan.port))
            .filter(|(_, port)| port.backbone.is_some() || port.access.is_some())
            .collect()
    }

    fn host_port(&self) -> Option<PortId> {
        self.attached.iter().find(|(_, port)| port.is_host_port()).map(|(id, _)| *id)
    }
}

impl Attached {
    fn is_host_port(&self) -> bool {
        self.interface.name == veth::PEER
    }

    fn entry(&self) -> Port {
        let kind = match self.plan.port.access {
            _ if self.is_host_port() => Port::HOST,
            Some(mode) => mode.policy().port_flags(),
            None => 0,
        };
        Port {
            gateway_mac: self.plan.gateway_mac,
            flags: kind | if self.has_xdp { Port::XDP } else { 0 },
            community: Community::id_of(self.community.as_ref()),
        }
    }
}
