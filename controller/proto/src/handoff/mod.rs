//! Who serves a client. Each access interface has one of the modes; this module hands each event to the right one.

mod association;
mod crossed_cables;
mod crossover;
mod presence;
mod steered;

use association::Association;
use baton_schema::{Family, Ip, Mac, NodeId, limits::SOURCES};
use crossed_cables::CrossedCables;
pub(crate) use crossover::{Diversions, crossovers};
use steered::Steered;

use crate::{
    AdoptedClient, Endpoint, Handoff, Instant, Notice, PortId, Said, StationNews, Tell, Why, context::Context,
    directory::Directory, leases::Leases, routing::Topology, slaac, wire::Letter,
};

/// The parts of a node that handoff works with.
pub(crate) struct Scene<'a> {
    pub cx: &'a mut Context,
    pub directory: &'a mut Directory,
    pub leases: &'a mut Leases,
    pub topology: &'a Topology,
}

impl Scene<'_> {
    fn mode(&self, port: PortId) -> Option<Handoff> {
        self.cx.ports.get(&port)?.access
    }

    fn has_gateway(&self) -> bool {
        self.topology.any_gateway().is_some()
    }

    /// On a shared radio the neighbours' own hosts solicit routers too. And no client may pass for a node's host.
    fn is_node(&self, mac: Mac) -> bool {
        self.directory.get(mac).is_some_and(|record| record.is_node)
            || self
                .cx
                .tables
                .links
                .iter()
                .any(|(_, link)| matches!(link.endpoint, Endpoint::Backbone(_, it) if it == mac))
    }

    /// Learns the client's addresses from a frame, and answers it if it is DHCP, a router solicitation or the test of an
    /// address.
    fn serve(&mut self, port: PortId, mac: Mac, said: &Said) {
        let Self { cx, directory, leases, topology } = self;
        match (said, said.tested(), said.source()) {
            (Said::Dhcp(request), ..) => leases.serve(cx, directory, port, mac, request.clone()),
            (_, Some(address), _) => slaac::test(leases, cx, directory, port, mac, address),
            (_, _, Some(source)) => leases.adopt(cx, directory, mac, source),
            _ => {}
        }
        if matches!(said, Said::Solicit { .. }) {
            slaac::advertise(cx, port, mac, topology.offers(Family::V6, cx.now));
        }
    }

    /// Points a client at this node, in each family that it uses.
    fn steer(&mut self, port: PortId, mac: Mac) {
        self.cx.tell(port, mac, Tell::Steer(self.cx.config.prefix.virtual_gateway()));
        if self.directory.get(mac).is_some_and(|record| record.speaks_ipv6()) {
            self.cx.tell(port, mac, Tell::Steer(Ip::ROUTER));
        }
    }

    fn announce_handoff(&mut self, mac: Mac, from: Option<NodeId>, why: Why) {
        if let Some(address) = self.directory.addresses(mac).next().or(self.directory.contact(mac)) {
            let from = from.filter(|node| *node != self.cx.me).map(|node| self.topology.name_of(node));
            self.cx.notify(Notice::Handoff { mac, address, from, why });
        }
    }
}

#[derive(Default)]
pub(crate) struct Handoffs {
    association: Association,
    steered: Steered,
    crossed_cables: CrossedCables,
}

impl Handoffs {
    pub fn on_frame(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, at: Instant, said: Said) {
        match scene.mode(port) {
            _ if scene.cx.leaving && !self.steered.serves(mac) || mac.is_group() || mac == Mac::ZERO => {}
            _ if scene.is_node(mac) => {}
            Some(_) if mac == scene.cx.gateway_mac => self.crossed_cables.on_beacon(scene, port, &said),
            Some(Handoff::Association) => {
                let may_take = !self.crossed_cables.defers(scene, port, mac);
                self.association.on_frame(scene, port, mac, may_take.then_some(at), said);
            }
            Some(Handoff::Steered) => self.steered.on_frame(scene, port, mac, said),
            Some(Handoff::Beacon) | None => {}
        }
    }

    pub fn on_activity(&mut self, scene: &mut Scene<'_>, mac: Mac, heard: Option<Instant>, delivered: Option<Instant>) {
        self.association.on_activity(scene, mac, heard, delivered);
        self.steered.on_activity(mac, heard, delivered);
    }

    pub fn on_sources(&mut self, scene: &mut Scene<'_>, mac: Mac, sources: [NodeId; SOURCES]) {
        self.association.on_sources(scene, mac, sources);
    }

    pub fn on_station(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, news: StationNews) {
        match (scene.mode(port), news) {
            (Some(Handoff::Association), _) if !scene.cx.leaving => self.association.on_station(scene, port, mac, news),
            (Some(Handoff::Steered), StationNews::Measured { signal_dbm, .. }) => {
                self.steered.on_signal(mac, signal_dbm)
            }
            _ => {}
        }
    }

    pub fn on_letter(&mut self, scene: &mut Scene<'_>, from: NodeId, letter: Letter) {
        match letter {
            Letter::Approach { mac, approach } => self.association.on_approach(scene, from, mac, approach),
            letter => self.steered.on_letter(scene, from, letter),
        }
    }

    /// A client's record has changed, here or elsewhere.
    pub fn on_record(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        self.association.on_record(scene, mac);
        self.steered.on_record(scene, mac);
        let Some(record) = scene.directory.get(mac).filter(|record| !record.is_node) else { return };
        if record.members().any(|node| node == scene.cx.me)
            && !self.association.serves(mac)
            && !self.steered.serves(mac)
        {
            // The record is from before a reboot or a partition. If the client is still here, its answer says so.
            let probe = record.contact().map(|address| Tell::Probe { address, for_all: false });
            scene.directory.leave(scene.cx, mac);
            let ports: Vec<PortId> =
                scene.cx.ports.keys().copied().filter(|port| scene.mode(*port).is_some()).collect();
            for (port, probe) in ports.into_iter().filter_map(|port| Some((port, probe.clone()?))) {
                scene.cx.tell(port, mac, probe);
            }
        }
    }

    pub fn on_routes(&mut self, scene: &mut Scene<'_>) {
        self.steered.on_routes(scene);
    }

    pub fn on_ports(&mut self, scene: &mut Scene<'_>) {
        self.association.on_ports(scene);
        self.steered.on_ports(scene);
        self.crossed_cables.on_ports(scene);
    }

    /// Goes on serving a client that an earlier run served, unless it has moved since.
    pub fn resume(&mut self, scene: &mut Scene<'_>, AdoptedClient { mac, addresses, port }: AdoptedClient) {
        scene.leases.restore(scene.cx, scene.directory, mac, &addresses);
        let is_ours = scene
            .directory
            .get(mac)
            .is_some_and(|record| record.leader().is_none() || record.members().any(|node| node == scene.cx.me));
        match scene.mode(port).filter(|_| is_ours) {
            Some(Handoff::Association) => self.association.take(scene, port, mac, Why::RESTARTED),
            Some(Handoff::Steered) => self.steered.resume(scene, port, mac),
            Some(Handoff::Beacon) | None => scene.directory.stop_delivering_on(scene.cx, mac, port),
        }
    }

    /// Whether another node may yet take a client over from this one.
    pub fn is_handing_over(&self) -> bool {
        self.steered.has_contested_clients()
    }

    /// Clients that chose this node stay on record as its own, so that its next run looks for them, idle as they may be.
    pub fn release_all(&mut self, scene: &mut Scene<'_>) {
        let served = self.steered.served().collect::<Vec<Mac>>();
        served.into_iter().for_each(|mac| scene.directory.leave(scene.cx, mac));
        *self = Self::default();
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.association.served().chain(self.steered.served())
    }

    pub fn on_timer(&mut self, scene: &mut Scene<'_>) {
        self.association.on_timer(scene);
        self.steered.on_timer(scene);
        self.crossed_cables.on_timer(scene);
    }

    pub fn deadline(&self) -> Instant {
        self.association.deadline().min(self.steered.deadline()).min(self.crossed_cables.deadline())
    }
}
