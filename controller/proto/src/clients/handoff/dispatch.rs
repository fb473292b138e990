//! Hands each event to the modes that a node runs, and does what is the same in every mode.

use std::collections::BTreeMap;

use baton_schema::{Mac, NodeId, limits::SOURCES};

use super::{
    HandoffMode,
    context::HandoffContext,
    mode::{Activity, Frame},
    responder,
    shared_switch::SharedSwitch,
};
use crate::{
    AdoptedClient, ClientMessage, Handoff, Instant, PortId, StationEvent,
    clients::addressing,
    wire::{HandoffMessage, Query},
};

#[derive(Default)]
pub(crate) struct Handoffs {
    /// A mode starts with its first interface. It outlasts its last one, since it may still have clients to release.
    modes: BTreeMap<Handoff, Box<dyn HandoffMode>>,
    shared_switch: SharedSwitch,
}

impl Handoffs {
    /// What the directory must be sure of before a frame is acted on: its sender, and the address that it would get.
    pub fn query_for(cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, message: &ClientMessage) -> Query {
        if cx.mode(port).is_none() || !cx.is_from_client(mac, message) {
            return Query::default();
        }
        Query { mac: Some(mac), address: responder::address_at_stake(cx, mac, message), probe: false }
    }

    /// Probes on every access interface for a client that another node is searching for.
    pub fn on_search(cx: &mut HandoffContext<'_>, query: Query) {
        let Some(address) = query.address.filter(|_| query.probe && !cx.leaving) else { return };
        let holder = cx.directory.holder(address);
        let is_served_here = holder.is_some_and(|mac| cx.directory.leader(mac) == Some(cx.me));
        if !is_served_here && (addressing::is_assignable(&cx.config, address) || address.is_link_local()) {
            cx.probe_everywhere(query.mac.or(holder).unwrap_or(Mac::BROADCAST), address);
        }
    }

    pub fn on_frame(
        &mut self,
        cx: &mut HandoffContext<'_>,
        port: PortId,
        mac: Mac,
        at: Instant,
        message: ClientMessage,
    ) {
        if cx.mode(port).is_none() || cx.leaving && !self.modes.values().any(|mode| mode.hands_over(mac)) {
            return;
        }
        if mac == cx.gateway_mac {
            return self.shared_switch.on_hello(cx, port, &message);
        }
        let is_overheard = self.shared_switch.is_for_other_node(cx, port, mac);
        if let Some(mode) = self.mode_of(cx, port).filter(|_| cx.is_from_client(mac, &message)) {
            mode.on_frame(cx, Frame { port, mac, at, message, is_overheard });
        }
    }

    pub fn on_station(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, event: StationEvent) {
        if let Some(mode) = self.mode_of(cx, port) {
            mode.on_station(cx, port, mac, event);
        }
    }

    pub fn on_unicast(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, message: HandoffMessage) {
        if let HandoffMessage::ProbeRequest(query) = message {
            return Self::on_search(cx, query);
        }
        for mode in self.modes.values_mut() {
            mode.on_message(cx, from, &message);
        }
    }

    pub fn on_activity(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, activity: Activity) {
        for mode in self.modes.values_mut() {
            mode.on_activity(cx, mac, activity);
        }
    }

    pub fn on_sources(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, sources: [NodeId; SOURCES]) {
        let sources: Vec<NodeId> = sources.into_iter().filter(|node| !node.is_none()).collect();
        for mode in self.modes.values_mut() {
            mode.on_sources(cx, mac, &sources);
        }
    }

    /// A client's record has changed, here or elsewhere.
    pub fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        for mode in self.modes.values_mut() {
            mode.on_record(cx, mac);
        }
        let is_listed = cx.directory.is_in_serving_set(mac, cx.me) && !cx.directory.is_node_host(mac);
        if is_listed && !self.modes.values().any(|mode| mode.is_member(mac)) {
            // The record is from before a reboot or a partition. If the client is still here, its answer says so.
            cx.directory.leave(cx.base, mac);
            if let Some(address) = cx.directory.probe_address(mac) {
                cx.probe_everywhere(mac, address);
            }
        }
    }

    pub fn on_routes(&mut self, cx: &mut HandoffContext<'_>) {
        for mode in self.modes.values_mut() {
            mode.on_routes(cx);
        }
    }

    pub fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        for kind in cx.ports.values().filter_map(|port| port.access) {
            self.modes.entry(kind).or_insert_with(kind.implementation().create);
        }
        for mode in self.modes.values_mut() {
            mode.on_ports(cx);
        }
        self.shared_switch.on_ports(cx);
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        for mode in self.modes.values_mut() {
            mode.on_timer(cx);
        }
        self.shared_switch.on_timer(cx);
    }

    pub fn deadline(&self) -> Instant {
        self.modes.values().map(|mode| mode.deadline()).fold(self.shared_switch.deadline(), Instant::min)
    }

    /// Goes on serving a client that the previous run served, unless it has moved since.
    pub fn resume(&mut self, cx: &mut HandoffContext<'_>, AdoptedClient { mac, addresses, port }: AdoptedClient) {
        addressing::restore(cx.base, cx.directory, mac, &addresses);
        let is_unserved = cx.directory.get(mac).is_some_and(|record| record.leader().is_none());
        match self.mode_of(cx, port).filter(|_| is_unserved || cx.directory.is_in_serving_set(mac, cx.me)) {
            Some(mode) => mode.resume(cx, port, mac),
            None => cx.directory.stop_delivering_on(cx.base, mac, port),
        }
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.modes.values().flat_map(|mode| mode.served())
    }

    /// Whether a stopping node should wait, because another may yet take a client over.
    pub fn awaits_takeover(&self) -> bool {
        self.modes.values().any(|mode| mode.awaits_takeover())
    }

    /// Lets go of every client, as the node stops.
    pub fn release_all(&mut self, cx: &mut HandoffContext<'_>) {
        for (kind, mode) in &mut self.modes {
            mode.on_stop(cx);
            *mode = (kind.implementation().create)();
        }
        self.shared_switch = SharedSwitch::default();
    }

    fn mode_of(&mut self, cx: &HandoffContext<'_>, port: PortId) -> Option<&mut Box<dyn HandoffMode>> {
        self.modes.get_mut(&cx.mode(port)?)
    }
}
