//! Who serves a client. Each access interface has one of the modes; this module hands each event to the right one.

mod association;
mod beacon;
mod context;
mod crossed_cables;
mod crossover;
mod presence;
mod steered;

use association::Association;
use baton_schema::{Family, Mac, NodeId, limits::SOURCES};
use beacon::Beacon;
pub(crate) use context::HandoffContext;
use crossed_cables::CrossedCables;
pub(crate) use crossover::Diversions;
use steered::Steered;

use crate::{
    AdoptedClient, ClientMessage, ClientReply, Handoff, Instant, PortId, StationEvent, Why, clients::addressing::slaac,
    wire::HandoffMessage,
};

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
    pub fn on_frame(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, at: Instant, said: ClientMessage) {
        match cx.mode(port) {
            _ if cx.leaving && !self.steered.serves(mac) => {}

            Some(_) if mac == cx.gateway_mac => self.crossed_cables.on_beacon(cx, port, &said),
            _ if !cx.is_from_client(mac, &said) => {}
            Some(Handoff::Association) => {
                let may_take = !self.crossed_cables.defers(cx, port, mac);
                self.association.on_frame(cx, port, mac, may_take.then_some(at), said);
            }
            Some(Handoff::Steered) => self.steered.on_frame(cx, port, mac, said),
            Some(Handoff::Beacon) => self.beacon.on_frame(cx, port, mac, at, said),
            None => {}
        }
    }

    pub fn on_activity(
        &mut self,
        cx: &mut HandoffContext<'_>,
        mac: Mac,
        heard: Option<Instant>,
        delivered: Option<Instant>,
    ) {
        self.association.on_activity(cx, mac, heard, delivered);
        self.steered.on_activity(mac, heard, delivered);
        self.beacon.on_activity(cx, mac, heard, delivered);
    }

    pub fn on_sources(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, sources: [NodeId; SOURCES]) {
        self.association.on_sources(cx, mac, sources);
    }

    pub fn on_station(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, news: StationEvent) {
        match (cx.mode(port), news) {
            (Some(Handoff::Association), _) if !cx.leaving => self.association.on_station(cx, port, mac, news),
            (Some(Handoff::Steered), StationEvent::Measured { signal_dbm, .. }) => {
                self.steered.on_signal(mac, signal_dbm)
            }
            _ => {}
        }
    }

    pub fn on_unicast(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, message: HandoffMessage) {
        match message {
            HandoffMessage::Approach { mac, approach } => self.association.on_approach(cx, from, mac, approach),
            HandoffMessage::ProbeRequest(query) => cx.probe_for(query),
            HandoffMessage::Candidate { .. }
            | HandoffMessage::Report(_)
            | HandoffMessage::LeaveRequest { .. }
            | HandoffMessage::LeaveAck { .. } => self.steered.on_unicast(cx, from, message),
        }
    }

    /// A client's record has changed, here or elsewhere.
    pub fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        self.association.on_record(cx, mac);
        self.steered.on_record(cx, mac);
        self.beacon.on_record(cx, mac);
        let Some(record) = cx.directory.get(mac).filter(|record| !record.is_node) else { return };
        if record.members().any(|node| node == cx.me)
            && !self.association.serves(mac)
            && !self.steered.serves(mac)
            && !self.beacon.serves(mac)
        {
            // The record is from before a reboot or a partition. If the client is still here, its answer says so.
            let probe = record.contact().map(|address| ClientReply::Probe { address, for_all: false });
            cx.directory.leave(cx.base, mac);
            for (port, probe) in cx.ports(|_| true).into_iter().filter_map(|port| Some((port, probe.clone()?))) {
                cx.base.reply(port, mac, probe);
            }
        }
    }

    pub fn on_routes(&mut self, cx: &mut HandoffContext<'_>) {
        self.steered.on_routes(cx);
    }

    pub fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        self.association.on_ports(cx);
        self.steered.on_ports(cx);
        self.beacon.on_ports(cx);
        self.crossed_cables.on_ports(cx);
        self.has_offered = false;
    }

    /// Goes on serving a client that an earlier run served, unless it has moved since.
    pub fn resume(&mut self, cx: &mut HandoffContext<'_>, AdoptedClient { mac, addresses, port }: AdoptedClient) {
        cx.leases.restore(cx.base, cx.directory, mac, &addresses);
        let is_ours = cx
            .directory
            .get(mac)
            .is_some_and(|record| record.leader().is_none() || record.members().any(|node| node == cx.me));
        match cx.mode(port).filter(|_| is_ours) {
            Some(Handoff::Association) => self.association.take(cx, port, mac, Why::RESTARTED),
            Some(Handoff::Steered) => self.steered.resume(cx, port, mac),
            Some(Handoff::Beacon) => self.beacon.take(cx, port, mac, Why::RESTARTED),
            None => cx.directory.stop_delivering_on(cx.base, mac, port),
        }
    }

    /// Whether another node may yet take a client over from this one.
    pub fn is_handing_over(&self) -> bool {
        self.steered.has_contested_clients()
    }

    /// Clients that chose this node stay on record as its own, so that its next run looks for them, idle as they may be.
    pub fn release_all(&mut self, cx: &mut HandoffContext<'_>) {
        let served = self.steered.served().chain(self.beacon.served()).collect::<Vec<Mac>>();
        served.into_iter().for_each(|mac| cx.directory.leave(cx.base, mac));
        *self = Self::default();
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.association.served().chain(self.steered.served()).chain(self.beacon.served())
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        self.association.on_timer(cx);
        self.steered.on_timer(cx);
        self.beacon.on_timer(cx);
        self.crossed_cables.on_timer(cx);
        // A client that came while this node was down is unknown here, and without a route it would never speak.
        let offers = cx.topology.offers(Family::V6, cx.now);
        if !std::mem::replace(&mut self.has_offered, offers) && offers {
            for port in cx.ports(|mode| mode == Handoff::Association) {
                slaac::advertise(cx.base, port, Mac::BROADCAST, true);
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
