//! `association` handoff: the client picks its access point, and the node that last saw it arrive serves it.
//!
//! A Wi-Fi client leaves one access point before it joins the next. So the kernel of each keeps the last packets that
//! it sent, the old node forwards those that came too late, and the new one holds them while it [stands by](standby).

mod knock;
mod nudge;
mod standby;

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId, limits::SOURCES};
use knock::{Knocks, Step};
use nudge::Nudge;
use standby::{STANDBY_LASTS, Standby};

use super::{
    HandoffContext, crossover,
    presence::{CHECK, Presence},
};
use crate::{
    Action, ClientMessage, ClientReply, Handoff, Instant, Notice, PortId, Routing, StationEvent, Why,
    api::time::{millis, seconds},
    context::Timers,
    wire::Approach,
};

/// After losing a client, a node waits this long and probes once. If the winning record was a stale one from across a
/// healed partition, the client answers and is taken back.
const LAST_PROBE: Duration = seconds(1);

/// Only a client that was sent something this lately is worth a bi-cast for a mere probe.
const ACTIVE_LASTS: Duration = seconds(5);

/// A probe this much weaker than the client's signal here is no sign of a roam.
const WEAKER_DB: i8 = 10;

/// Anyone can send an authentication frame, so it makes this node forward a client's packets only this often.
const FORWARD_REST: Duration = millis(500);

#[derive(Default)]
pub(super) struct Association {
    clients: BTreeMap<Mac, Client>,
    timers: Timers<Mac>,
    standby: Standby,
    knocks: Knocks,
}

struct Client {
    port: PortId,
    presence: Presence,
    served: bool,
    delivered: Option<Instant>,
    sources_noted: Option<Instant>,
    /// The node that was last sent the packets which the client may have missed.
    forwarded: Option<(NodeId, Instant)>,
    standbys_until: Option<Instant>,
    /// It has begun to join this same access point again.
    is_rejoining: bool,
    nudge: Nudge,
}

impl Association {
    /// `arrived` is when the frame reached the kernel; `None` if it may not move the client.
    pub fn on_frame(
        &mut self,
        cx: &mut HandoffContext<'_>,
        port: PortId,
        mac: Mac,
        arrived: Option<Instant>,
        said: ClientMessage,
    ) {
        cx.serve(port, mac, &said);
        answer_for_unknown(cx, port, mac, &said);
        let Some(at) = arrived.filter(|_| cx.directory.get(mac).is_some()) else { return };
        // A frame that waited in the ring while the client moved on must not fetch it back.
        if self.port_of(mac) != Some(port) && !cx.has_moved_since(mac, at) {
            match (self.standby.stands_by(mac), &said) {
                (false, _) => self.take(cx, port, mac, Why::SHOWED_UP),
                // Linux makes up such a frame in the name of a station that it has just authorised.
                (true, ClientMessage::Other { source: None }) => self.knocks.begin(cx.now, port, mac),
                (true, _) => {
                    self.standby.replay(cx, port, mac);
                    self.knocks.answered(cx.now, port, mac);
                }
            }
        }
        if let Some(client) = self.clients.get_mut(&mac) {
            client.presence.hear_frame(at, &said);
        }
    }

    pub fn on_station(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, news: StationEvent) {
        let load = self.served().count();
        let here = self.clients.get_mut(&mac).filter(|client| client.served && client.port == port);
        match (news, here) {
            (StationEvent::Probed { signal_dbm }, None) => self.standby.on_probe(cx, port, mac, signal_dbm, load),
            (StationEvent::Authenticating, None) => self.standby.on_authenticating(cx, mac),
            (StationEvent::Authorized, None) if cx.directory.contact(mac).is_some() => {
                self.knocks.begin(cx.now, port, mac);
            }
            (StationEvent::Authenticating, Some(client)) => client.is_rejoining = true,
            // It missed what was sent while it had no keys.
            (StationEvent::Authorized, Some(client)) if client.is_rejoining => {
                client.is_rejoining = false;
                client.forward_missed(cx, mac, cx.me);
            }
            (StationEvent::Left, Some(client)) => client.presence.hear_goodbye(cx.base),
            (StationEvent::Measured { signal_dbm, .. }, Some(client)) => client.nudge.signal_dbm = Some(signal_dbm),
            (StationEvent::RefusedToMove, Some(client)) => client.nudge.refused(),
            // An access point lists a station for minutes after it has gone, so only an answer counts.
            (StationEvent::Measured { .. }, None) => {
                let is_served = cx.directory.leader(mac).is_some_and(|leader| cx.topology.reaches(leader));
                if let Some(address) = cx.directory.contact(mac).filter(|_| !is_served) {
                    cx.base.reply(port, mac, ClientReply::Probe { address, for_all: false });
                }
            }
            _ => {}
        }
    }

    /// Another node has seen a sign of a client that this one serves. Only the leader changes the serving set for
    /// that, so that no sign can take a client away.
    pub fn on_approach(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, mac: Mac, approach: Approach) {
        let other_clients = self.served().count().saturating_sub(1);
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        let (now, me) = (cx.now, cx.me);
        let is_shared = cx.directory.get(mac).is_some_and(|record| record.members().count() > 1);
        let admits = match approach {
            Approach::Authenticating => true,
            Approach::Probed { signal_dbm, stands_by, load, bss } => {
                if let Some(to) = bss.filter(|_| cx.config.steer_stations)
                    && client.nudge.asks(now, other_clients, signal_dbm, load.into())
                {
                    cx.base.act(Action::AskToMove { port: client.port, mac, to });
                }
                let is_likely = client.nudge.signal_dbm.is_none_or(|ours| signal_dbm >= ours.saturating_sub(WEAKER_DB));
                stands_by && is_likely && !is_shared && cx.within(ACTIVE_LASTS, client.delivered)
            }
        };
        if admits {
            client.standbys_until = Some(now + STANDBY_LASTS);
            cx.directory.edit(cx.base, mac, None, |record| {
                let others = record.members().filter(|node| ![me, from].contains(node));
                record.set_members([me, from].into_iter().chain(others));
            });
        }
        if approach == Approach::Authenticating {
            client.forward_missed(cx, mac, from);
        }
    }

    pub fn take(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, why: Why) {
        let Some(record) = cx.directory.get(mac).filter(|record| record.contact().is_some()) else { return };
        let (ipv4, speaks_ipv6, from) = (record.ipv4, record.speaks_ipv6(), record.leader());
        if let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) {
            client.forward_missed(cx, mac, cx.me);
        }
        if self.standby.stands_by(mac) {
            // Linux forgets its gateway's MAC when it loses carrier, asks while it has no access point, and holds its
            // packets for a second before it asks again. This answers the request that was lost.
            let gateway = cx.config.prefix.virtual_gateway();
            let answers = [
                ipv4.map(|asker| ClientReply::Answer { address: gateway, asker }),
                speaks_ipv6.then_some(ClientReply::Steer(Ip::ROUTER)),
            ];
            answers.into_iter().flatten().for_each(|answer| cx.base.reply(port, mac, answer));
        }
        self.standby.replay(cx, port, mac);
        self.standby.forget(mac);
        self.knocks.end(mac);

        cx.associate(port, mac, why);
        cx.announce_handoff(mac, from, why);
        self.clients.insert(mac, Client::new(cx.now, port));
        self.timers.set(mac, cx.now + check_interval(cx));
    }

    pub fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        let me = cx.me;
        let record = cx.directory.get(mac).filter(|record| record.contact().is_some());
        let why = match record.map(|record| (record.leader(), record.steered)) {
            None => "its lease has ended",
            Some((Some(leader), false)) if leader == me => match cx.directory.port(mac) {
                Some(port) if port != client.port => "it has moved to another interface",
                _ => return,
            },
            Some((Some(leader), _)) => {
                if client.forwarded.is_none_or(|(node, at)| node != leader || cx.now - at > STANDBY_LASTS) {
                    client.forward_missed(cx, mac, leader);
                }
                "it has moved"
            }
            // The old node let it go at the moment that it arrived here.
            Some((None, _)) => return cx.directory.edit(cx.base, mac, None, |record| record.associate(me)),
        };
        client.served = false;
        cx.directory.stop_delivering_on(cx.base, mac, client.port);
        cx.base.notify(Notice::Released { mac, why });
        self.timers.set(mac, cx.now + LAST_PROBE);
    }

    pub fn on_activity(
        &mut self,
        cx: &mut HandoffContext<'_>,
        mac: Mac,
        heard: Option<Instant>,
        delivered: Option<Instant>,
    ) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        client.delivered = delivered;
        client.presence.hear_traffic(heard);
        if client.standbys_until.take_if(|until| *until <= cx.now).is_some() {
            let me = cx.me;
            cx.directory.edit(cx.base, mac, None, |record| record.associate(me));
        }
        if !client.presence.check(cx, client.port, mac) {
            cx.directory.stop_delivering_on(cx.base, mac, client.port);
            self.clients.remove(&mac);
            self.timers.cancel(mac);
        }
    }

    pub fn on_sources(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, sources: [NodeId; SOURCES]) {
        if let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) {
            crossover::note_sources(cx, mac, sources, &mut client.sources_noted);
        }
    }

    /// A client whose interface is down stays listed until it turns up elsewhere or counts as absent. Delisting it at
    /// once would race with the node that it has gone to.
    pub fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        for (mac, client) in self.clients.iter().filter(|(_, client)| client.served) {
            match cx.mode(client.port) {
                Some(Handoff::Association) => cx.directory.deliver_on(cx.base, *mac, client.port),
                _ => cx.directory.stop_delivering_on(cx.base, *mac, client.port),
            }
        }
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some((port, mac, step)) = self.knocks.pop_due(cx.now) {
            match (step, cx.directory.contact(mac)) {
                (Step::Knock, Some(address)) => {
                    cx.base.reply(port, mac, ClientReply::Probe { address, for_all: false })
                }
                (Step::Enter { seen }, _) if !cx.has_moved_since(mac, seen) => {
                    self.take(cx, port, mac, Why::ASSOCIATED);
                }
                _ => {}
            }
        }
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if self.port_of(mac).is_some() {
                cx.base.act(Action::ReadClient(mac));
                self.timers.set(mac, cx.now + check_interval(cx));
            } else if let Some((client, address)) = self.clients.remove(&mac).zip(cx.directory.contact(mac)) {
                cx.base.reply(client.port, mac, ClientReply::Probe { address, for_all: false });
                // hostapd turns away for a second a WPA3 client that it still lists, and reports nothing of its return.
                if cx.access_points.contains_key(&client.port) && !self.standby.stands_by(mac) {
                    cx.base.act(Action::ForgetStation { port: client.port, mac });
                }
            }
        }
        self.standby.on_timer(cx);
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.standby.deadline()).min(self.knocks.deadline())
    }

    /// Whether this node is in the client's serving set on purpose.
    pub fn serves(&self, mac: Mac) -> bool {
        self.port_of(mac).is_some() || self.standby.stands_by(mac)
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.clients.iter().filter(|(_, client)| client.served).map(|(mac, _)| *mac)
    }

    fn port_of(&self, mac: Mac) -> Option<PortId> {
        self.clients.get(&mac).filter(|client| client.served).map(|client| client.port)
    }
}

impl Client {
    fn new(now: Instant, port: PortId) -> Self {
        Self {
            port,
            presence: Presence::new(now),
            served: true,
            delivered: None,
            sources_noted: None,
            forwarded: None,
            standbys_until: None,
            is_rejoining: false,
            nudge: Nudge::new(now),
        }
    }

    fn forward_missed(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, to: NodeId) {
        let just_did = self.forwarded.is_some_and(|(node, at)| node == to && cx.now - at < FORWARD_REST);
        let admitted = cx.base.admissions.get(self.port, mac);
        let is_same_member = cx.directory.get(mac).is_some_and(|record| record.community.as_ref() == admitted);
        if cx.access_points.contains_key(&self.port) && !just_did && is_same_member {
            self.forwarded = Some((to, cx.now));
            cx.base.act(Action::ForwardMissed { mac, to });
        }
    }
}

/// Clients here share a subnet, and ask for each other by ARP. The kernel answers for those that it knows. Where that
/// is not all of them, this answers for the rest, so that the asker sends the packet that starts the search.
fn answer_for_unknown(cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, said: &ClientMessage) {
    let base = &mut *cx.base;
    if let ClientMessage::Neighbour { request: true, sender, target, .. } = *said
        && base.config.routing != Routing::LinkState
        && base.config.prefix.is_assignable(target)
        && base.tables.addresses.get(&sender) == Some(mac)
        && base.tables.addresses.get(&target) != Some(mac)
    {
        base.reply(port, mac, ClientReply::Answer { address: target, asker: sender });
    }
}

fn check_interval(cx: &HandoffContext<'_>) -> Duration {
    CHECK.min(cx.config.absent_after / 8)
}
