//! Who serves a client. Each access interface has one of the modes; this module hands each event to the right one.

mod association;
mod beacon;
mod crossed_cables;
mod crossover;
mod presence;
mod scene;
mod steered;

use association::Association;
use baton_schema::{Family, Mac, NodeId, limits::SOURCES};
use beacon::Beacon;
use crossed_cables::CrossedCables;
pub(crate) use crossover::Diversions;
pub(crate) use scene::Scene;
use steered::Steered;

use crate::{AdoptedClient, Handoff, Instant, PortId, Said, StationNews, Tell, Why, slaac, wire::Letter};

#[derive(Default)]
pub(crate) struct Handoffs {
    association: Association,
    steered: Steered,
    beacon: Beacon,
    crossed_cables: CrossedCables,
    /// Whether the `association` interfaces have been told of the present way out for IPv6.
    has_offered: bool,
}

impl Handoffs {
    pub fn on_frame(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, at: Instant, said: Said) {
        match scene.mode(port) {
            _ if scene.cx.leaving && !self.steered.serves(mac) => {}

            Some(_) if mac == scene.cx.gateway_mac => self.crossed_cables.on_beacon(scene, port, &said),
            _ if !scene.is_from_client(mac, &said) => {}
            Some(Handoff::Association) => {
                let may_take = !self.crossed_cables.defers(scene, port, mac);
                self.association.on_frame(scene, port, mac, may_take.then_some(at), said);
            }
            Some(Handoff::Steered) => self.steered.on_frame(scene, port, mac, said),
            Some(Handoff::Beacon) => self.beacon.on_frame(scene, port, mac, at, said),
            None => {}
        }
    }

    pub fn on_activity(&mut self, scene: &mut Scene<'_>, mac: Mac, heard: Option<Instant>, delivered: Option<Instant>) {
        self.association.on_activity(scene, mac, heard, delivered);
        self.steered.on_activity(mac, heard, delivered);
        self.beacon.on_activity(scene, mac, heard, delivered);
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
            Letter::Seek(query) => scene.probe_for(query),
            letter => self.steered.on_letter(scene, from, letter),
        }
    }

    /// A client's record has changed, here or elsewhere.
    pub fn on_record(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        self.association.on_record(scene, mac);
        self.steered.on_record(scene, mac);
        self.beacon.on_record(scene, mac);
        let Some(record) = scene.directory.get(mac).filter(|record| !record.is_node) else { return };
        if record.members().any(|node| node == scene.cx.me)
            && !self.association.serves(mac)
            && !self.steered.serves(mac)
            && !self.beacon.serves(mac)
        {
            // The record is from before a reboot or a partition. If the client is still here, its answer says so.
            let probe = record.contact().map(|address| Tell::Probe { address, for_all: false });
            scene.directory.leave(scene.cx, mac);
            for (port, probe) in scene.ports(|_| true).into_iter().filter_map(|port| Some((port, probe.clone()?))) {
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
        self.beacon.on_ports(scene);
        self.crossed_cables.on_ports(scene);
        self.has_offered = false;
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
            Some(Handoff::Beacon) => self.beacon.take(scene, port, mac, Why::RESTARTED),
            None => scene.directory.stop_delivering_on(scene.cx, mac, port),
        }
    }

    /// Whether another node may yet take a client over from this one.
    pub fn is_handing_over(&self) -> bool {
        self.steered.has_contested_clients()
    }

    /// Clients that chose this node stay on record as its own, so that its next run looks for them, idle as they may be.
    pub fn release_all(&mut self, scene: &mut Scene<'_>) {
        let served = self.steered.served().chain(self.beacon.served()).collect::<Vec<Mac>>();
        served.into_iter().for_each(|mac| scene.directory.leave(scene.cx, mac));
        *self = Self::default();
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.association.served().chain(self.steered.served()).chain(self.beacon.served())
    }

    pub fn on_timer(&mut self, scene: &mut Scene<'_>) {
        self.association.on_timer(scene);
        self.steered.on_timer(scene);
        self.beacon.on_timer(scene);
        self.crossed_cables.on_timer(scene);
        // A client that came while this node was down is unknown here, and without a route it would never speak.
        let offers = scene.topology.offers(Family::V6, scene.cx.now);
        if !std::mem::replace(&mut self.has_offered, offers) && offers {
            for port in scene.ports(|mode| mode == Handoff::Association) {
                slaac::advertise(scene.cx, port, Mac::BROADCAST, true);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.association
            .deadline()
            .min(self.steered.deadline())
            .min(self.beacon.deadline())
            .min(self.crossed_cables.deadline())
    }
}
