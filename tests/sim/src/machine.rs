//! A node's hardware: its interfaces, its clock, and what it keeps on disk and in the kernel.

use std::time::Duration;

use baton_proto::{Config, Event, Handoff, Identity, Instant, Medium, Port, PortId};
use baton_schema::{Ip, Mac, NodeId, PerFamily};

use crate::{
    FlowLimits, LinkSpec, NodeRef, Provider, Sim, Usage, backbone::Receiver, channel::up_to, controller::Controller,
    internet::Modem, kernel::Kernel, queue::Scheduled, wifi::Radio,
};

/// Every node has a backbone radio, which is its access interface too if it steers.
pub(crate) const RADIO: PortId = PortId(1);
pub(crate) const ACCESS_POINTS: [PortId; 2] = [PortId(2), PortId(3)];
pub(crate) const UPLINK: PortId = PortId(4);
pub(crate) const HOST: PortId = PortId(5);
const FIRST_CABLE: u32 = 6;

pub(crate) const ETHERNET_MTU: u16 = 1500;

/// Nodes that are switched on together start within this time.
pub(crate) const BOOT_SPREAD: Duration = Duration::from_millis(100);

/// What a machine's clock shows when its controller first starts.
const BOOT_TIME: Duration = Duration::from_secs(8);

/// What a node is built with.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeSpec {
    access: Option<Handoff>,
    has_wifi: bool,
    uplink: Option<Provider>,
    id: Option<NodeId>,
    image_of: Option<NodeRef>,
}

impl NodeSpec {
    pub fn relay() -> Self {
        Self::default()
    }

    /// A node with two access interfaces for clients that choose. It learns of a client only from its frames, as on a
    /// cable or a bridge, and a client changes between such interfaces in no time.
    pub fn access_point() -> Self {
        Self::with_access(Handoff::Association)
    }

    /// The same with two Wi-Fi access points, which report their stations. A roam between those takes time.
    pub fn wifi() -> Self {
        Self { has_wifi: true, ..Self::access_point() }
    }

    /// A node whose one radio is backbone and access at once.
    pub fn steered() -> Self {
        Self::with_access(Handoff::Steered)
    }

    /// Like [`NodeSpec::steered`], but it announces the gateway and lets clients come.
    pub fn beacon() -> Self {
        Self::with_access(Handoff::Beacon)
    }

    pub fn with_access(handoff: Handoff) -> Self {
        Self { access: Some(handoff), ..Self::default() }
    }

    pub fn gateway(self) -> Self {
        self.gateway_with(Provider::default())
    }

    pub fn gateway_with(self, provider: Provider) -> Self {
        Self { uplink: Some(provider), ..self }
    }

    /// Gives it this id in place of a random one.
    pub fn with_id(self, id: NodeId) -> Self {
        Self { id: Some(id), ..self }
    }

    /// Gives it a copy of another node's state directory.
    pub fn cloned_from(self, original: NodeRef) -> Self {
        Self { image_of: Some(original), ..self }
    }
}

pub struct Machine {
    pub(crate) config: Config,
    pub(crate) flow_limits: FlowLimits,
    pub(crate) identity: Identity,
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) modem: Option<Modem>,
    pub(crate) host_addresses: PerFamily<Option<Ip>>,
    /// When it was switched on; `None` while it is off.
    pub(crate) booted: Option<Instant>,
    pub(crate) controller: Option<Controller>,
    /// `None` while no programs are attached.
    pub(crate) kernel: Option<Kernel>,
    /// Frames pass only between machines on one side of a partition.
    pub(crate) side: u8,
    pub(crate) usage: Usage,
}

pub(crate) struct Interface {
    pub id: PortId,
    pub port: Port,
    pub receivers: Vec<Receiver>,
    /// Set on a Wi-Fi access point.
    pub radio: Option<Radio>,
}

impl Machine {
    /// Its own monotonic clock, which starts again at each boot.
    pub(crate) fn clock(&self, now: Instant) -> Instant {
        Instant::default() + BOOT_TIME + (now - self.booted.unwrap_or(now))
    }

    pub(crate) fn interface(&self, id: PortId) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.id == id)
    }

    pub(crate) fn has_wifi(&self) -> bool {
        self.interfaces.iter().any(|interface| interface.radio.is_some())
    }

    /// Whether it has `steered` handoff.
    pub(crate) fn is_steered(&self) -> bool {
        self.interfaces[0].port.access == Some(Handoff::Steered)
    }

    pub(crate) fn is_beacon(&self) -> bool {
        self.interfaces[0].port.access == Some(Handoff::Beacon)
    }

    /// Whether its backbone radio is its access interface too.
    pub(crate) fn has_shared_radio(&self) -> bool {
        self.interfaces[0].port.access.is_some()
    }

    /// The virtual gateway's MAC on an access interface.
    pub(crate) fn gateway_mac(&self, port: PortId) -> Mac {
        if port == RADIO { self.interfaces[0].port.mac } else { self.interfaces[1].port.mac }
    }
}

impl Sim {
    /// Adds a node with no links, which boots in a moment.
    pub fn node(&mut self, spec: NodeSpec) -> NodeRef {
        let node = NodeRef(self.machines.len());
        let identity = match spec.image_of {
            Some(original) => self.machines[original].identity,
            None => Identity { id: spec.id.unwrap_or(NodeId(self.rng.u32(1..))), secret: self.random_bytes() },
        };
        let steered = spec.access.filter(|handoff| *handoff != Handoff::Association);
        let mut interfaces = vec![interface(RADIO, mac_of(node, RADIO), Some(Medium::Wireless), steered)];
        if spec.access == Some(Handoff::Association) {
            let shared_mac = self.config.keys.gateway_mac();
            interfaces.extend(ACCESS_POINTS.map(|id| Interface {
                radio: spec.has_wifi.then(|| Radio::new(mac_of(node, id))),
                ..interface(id, shared_mac, None, spec.access)
            }));
        }
        let modem = spec.uplink.map(|provider| Modem::new(provider, self.gateways.len()));
        self.gateways.extend(modem.is_some().then_some(node));
        self.machines.push(Machine {
            config: Config { name: format!("{node:?}"), ..self.config.clone() },
            flow_limits: self.flow_limits,
            identity,
            interfaces,
            modem,
            host_addresses: PerFamily::default(),
            booted: None,
            controller: None,
            kernel: None,
            side: 0,
            usage: Usage::default(),
        });
        self.history.outdate();
        let delay = up_to(BOOT_SPREAD, &mut self.rng);
        self.after(delay, Scheduled::Boot(node));
        node
    }

    /// Adds nodes in a row, each in perfect radio range of the next.
    pub fn chain<const N: usize>(&mut self, specs: [NodeSpec; N]) -> [NodeRef; N] {
        let nodes = specs.map(|spec| self.node(spec));
        for pair in nodes.windows(2) {
            self.link(pair[0], pair[1], LinkSpec::RADIO);
        }
        nodes
    }

    /// Changes a node's settings; a running controller reloads them.
    pub fn configure(&mut self, node: NodeRef, change: impl FnOnce(&mut Config)) {
        change(&mut self.machines[node].config);
        self.history.outdate();
        self.raise(node, Event::Reconfigure(Box::new(self.machines[node].config.clone())));
    }

    pub fn set_radio_mtu(&mut self, node: NodeRef, mtu: u16) {
        let radio = &mut self.machines[node].interfaces[0].port;
        radio.mtu = mtu;
        let event = Event::PortUp(RADIO, *radio);
        self.raise(node, event);
    }

    pub(crate) fn add_cable_port(&mut self, node: NodeRef) -> PortId {
        let interfaces = &mut self.machines[node].interfaces;
        let id = PortId(FIRST_CABLE + interfaces.len() as u32);
        let added = interface(id, mac_of(node, id), Some(Medium::Wired), None);
        let port = added.port;
        interfaces.push(added);
        self.raise(node, Event::PortUp(id, port));
        id
    }
}

fn interface(id: PortId, mac: Mac, backbone: Option<Medium>, access: Option<Handoff>) -> Interface {
    Interface { id, port: Port { mac, mtu: ETHERNET_MTU, backbone, access }, receivers: Vec::new(), radio: None }
}

pub(crate) fn mac_of(node: NodeRef, port: PortId) -> Mac {
    let [.., a, b, c] = node.0.to_be_bytes();
    let [.., d, e] = port.0.to_be_bytes();
    Mac([0x06, a, b, c, d, e])
}
