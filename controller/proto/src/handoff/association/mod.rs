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
    Scene, crossover,
    presence::{CHECK, Presence},
};
use crate::{
    Action, Handoff, Instant, Notice, PortId, Routing, Said, StationNews, Tell, Why,
    time::{millis, seconds},
    timers::Timers,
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
    pub fn on_frame(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, arrived: Option<Instant>, said: Said) {
        scene.serve(port, mac, &said);
        answer_for_unknown(scene, port, mac, &said);
        let Some(at) = arrived.filter(|_| scene.directory.get(mac).is_some()) else { return };
        // A frame that waited in the ring while the client moved on must not fetch it back.
        if self.port_of(mac) != Some(port) && !scene.has_moved_since(mac, at) {
            match (self.standby.stands_by(mac), &said) {
                (false, _) => self.take(scene, port, mac, Why::SHOWED_UP),
                // Linux makes up such a frame in the name of a station that it has just authorised.
                (true, Said::Other { source: None }) => self.knocks.begin(scene.cx.now, port, mac),
                (true, _) => {
                    self.standby.replay(scene, port, mac);
                    self.knocks.answered(scene.cx.now, port, mac);
                }
            }
        }
        if let Some(client) = self.clients.get_mut(&mac) {
            client.presence.hear_frame(at, &said);
        }
    }

    pub fn on_station(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, news: StationNews) {
        let load = self.served().count();
        let here = self.clients.get_mut(&mac).filter(|client| client.served && client.port == port);
        match (news, here) {
            (StationNews::Probed { signal_dbm }, None) => self.standby.on_probe(scene, port, mac, signal_dbm, load),
            (StationNews::Authenticating, None) => self.standby.on_authenticating(scene, mac),
            (StationNews::Authorized, None) if scene.directory.contact(mac).is_some() => {
                self.knocks.begin(scene.cx.now, port, mac);
            }
            (StationNews::Authenticating, Some(client)) => client.is_rejoining = true,
            // It missed what was sent while it had no keys.
            (StationNews::Authorized, Some(client)) if client.is_rejoining => {
                client.is_rejoining = false;
                client.forward_missed(scene, mac, scene.cx.me);
            }
            (StationNews::Left, Some(client)) => client.presence.hear_goodbye(scene.cx),
            (StationNews::Measured { signal_dbm, .. }, Some(client)) => client.nudge.signal_dbm = Some(signal_dbm),
            (StationNews::RefusedToMove, Some(client)) => client.nudge.refused(),
            // An access point lists a station for minutes after it has gone, so only an answer counts.
            (StationNews::Measured { .. }, None) => {
                let is_served = scene.directory.leader(mac).is_some_and(|leader| scene.topology.reaches(leader));
                if let Some(address) = scene.directory.contact(mac).filter(|_| !is_served) {
                    scene.cx.tell(port, mac, Tell::Probe { address, for_all: false });
                }
            }
            _ => {}
        }
    }

    /// Another node has seen a sign of a client that this one serves. Only the leader changes the serving set for
    /// that, so that no sign can take a client away.
    pub fn on_approach(&mut self, scene: &mut Scene<'_>, from: NodeId, mac: Mac, approach: Approach) {
        let other_clients = self.served().count().saturating_sub(1);
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        let (now, me) = (scene.cx.now, scene.cx.me);
        let is_shared = scene.directory.get(mac).is_some_and(|record| record.members().count() > 1);
        let admits = match approach {
            Approach::Authenticating => true,
            Approach::Probed { signal_dbm, stands_by, load, bss } => {
                if let Some(to) = bss.filter(|_| scene.cx.config.steer_stations)
                    && client.nudge.asks(now, other_clients, signal_dbm, load.into())
                {
                    scene.cx.act(Action::AskToMove { port: client.port, mac, to });
                }
                let is_likely = client.nudge.signal_dbm.is_none_or(|ours| signal_dbm >= ours.saturating_sub(WEAKER_DB));
                stands_by && is_likely && !is_shared && scene.cx.within(ACTIVE_LASTS, client.delivered)
            }
        };
        if admits {
            client.standbys_until = Some(now + STANDBY_LASTS);
            scene.directory.edit(scene.cx, mac, None, |record| {
                let others = record.members().filter(|node| ![me, from].contains(node));
                record.set_members([me, from].into_iter().chain(others));
            });
        }
        if approach == Approach::Authenticating {
            client.forward_missed(scene, mac, from);
        }
    }

    pub fn take(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, why: Why) {
        let Some(record) = scene.directory.get(mac).filter(|record| record.contact().is_some()) else { return };
        let (ipv4, speaks_ipv6, from) = (record.ipv4, record.speaks_ipv6(), record.leader());
        if let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) {
            client.forward_missed(scene, mac, scene.cx.me);
        }
        if self.standby.stands_by(mac) {
            // Linux forgets its gateway's MAC when it loses carrier, asks while it has no access point, and holds its
            // packets for a second before it asks again. This answers the request that was lost.
            let gateway = scene.cx.config.prefix.virtual_gateway();
            let answers = [
                ipv4.map(|asker| Tell::Answer { address: gateway, asker }),
                speaks_ipv6.then_some(Tell::Steer(Ip::ROUTER)),
            ];
            answers.into_iter().flatten().for_each(|answer| scene.cx.tell(port, mac, answer));
        }
        self.standby.replay(scene, port, mac);
        self.standby.forget(mac);
        self.knocks.end(mac);

        scene.associate(port, mac, why);
        scene.announce_handoff(mac, from, why);
        self.clients.insert(mac, Client::new(scene.cx.now, port));
        self.timers.set(mac, scene.cx.now + check_interval(scene));
    }

    pub fn on_record(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        let me = scene.cx.me;
        let record = scene.directory.get(mac).filter(|record| record.contact().is_some());
        let why = match record.map(|record| (record.leader(), record.steered)) {
            None => "its lease has ended",
            Some((Some(leader), false)) if leader == me => match scene.directory.port(mac) {
                Some(port) if port != client.port => "it has moved to another interface",
                _ => return,
            },
            Some((Some(leader), _)) => {
                if client.forwarded.is_none_or(|(node, at)| node != leader || scene.cx.now - at > STANDBY_LASTS) {
                    client.forward_missed(scene, mac, leader);
                }
                "it has moved"
            }
            // The old node let it go at the moment that it arrived here.
            Some((None, _)) => return scene.directory.edit(scene.cx, mac, None, |record| record.associate(me)),
        };
        client.served = false;
        scene.directory.stop_delivering_on(scene.cx, mac, client.port);
        scene.cx.notify(Notice::Released { mac, why });
        self.timers.set(mac, scene.cx.now + LAST_PROBE);
    }

    pub fn on_activity(&mut self, scene: &mut Scene<'_>, mac: Mac, heard: Option<Instant>, delivered: Option<Instant>) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        client.delivered = delivered;
        client.presence.hear_traffic(heard);
        if client.standbys_until.take_if(|until| *until <= scene.cx.now).is_some() {
            let me = scene.cx.me;
            scene.directory.edit(scene.cx, mac, None, |record| record.associate(me));
        }
        if !client.presence.check(scene, client.port, mac) {
            scene.directory.stop_delivering_on(scene.cx, mac, client.port);
            self.clients.remove(&mac);
            self.timers.cancel(mac);
        }
    }

    pub fn on_sources(&mut self, scene: &mut Scene<'_>, mac: Mac, sources: [NodeId; SOURCES]) {
        if let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) {
            crossover::note_sources(scene, mac, sources, &mut client.sources_noted);
        }
    }

    /// A client whose interface is down stays listed until it turns up elsewhere or counts as absent. Delisting it at
    /// once would race with the node that it has gone to.
    pub fn on_ports(&mut self, scene: &mut Scene<'_>) {
        for (mac, client) in self.clients.iter().filter(|(_, client)| client.served) {
            match scene.mode(client.port) {
                Some(Handoff::Association) => scene.directory.deliver_on(scene.cx, *mac, client.port),
                _ => scene.directory.stop_delivering_on(scene.cx, *mac, client.port),
            }
        }
    }

    pub fn on_timer(&mut self, scene: &mut Scene<'_>) {
        while let Some((port, mac, step)) = self.knocks.pop_due(scene.cx.now) {
            match (step, scene.directory.contact(mac)) {
                (Step::Knock, Some(address)) => scene.cx.tell(port, mac, Tell::Probe { address, for_all: false }),
                (Step::Enter { seen }, _) if !scene.has_moved_since(mac, seen) => {
                    self.take(scene, port, mac, Why::ASSOCIATED);
                }
                _ => {}
            }
        }
        while let Some(mac) = self.timers.pop_due(scene.cx.now) {
            if self.port_of(mac).is_some() {
                scene.cx.act(Action::ReadClient(mac));
                self.timers.set(mac, scene.cx.now + check_interval(scene));
            } else if let Some((client, address)) = self.clients.remove(&mac).zip(scene.directory.contact(mac)) {
                scene.cx.tell(client.port, mac, Tell::Probe { address, for_all: false });
                // hostapd turns away for a second a WPA3 client that it still lists, and reports nothing of its return.
                if scene.cx.access_points.contains_key(&client.port) && !self.standby.stands_by(mac) {
                    scene.cx.act(Action::ForgetStation { port: client.port, mac });
                }
            }
        }
        self.standby.on_timer(scene);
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

    fn forward_missed(&mut self, scene: &mut Scene<'_>, mac: Mac, to: NodeId) {
        let just_did = self.forwarded.is_some_and(|(node, at)| node == to && scene.cx.now - at < FORWARD_REST);
        let admitted = scene.cx.admissions.get(self.port, mac);
        let is_same_member = scene.directory.get(mac).is_some_and(|record| record.community.as_ref() == admitted);
        if scene.cx.access_points.contains_key(&self.port) && !just_did && is_same_member {
            self.forwarded = Some((to, scene.cx.now));
            scene.cx.act(Action::ForwardMissed { mac, to });
        }
    }
}

/// Clients here share a subnet, and ask for each other by ARP. The kernel answers for those that it knows. Where that
/// is not all of them, this answers for the rest, so that the asker sends the packet that starts the search.
fn answer_for_unknown(scene: &mut Scene<'_>, port: PortId, mac: Mac, said: &Said) {
    let cx = &mut *scene.cx;
    if let Said::Neighbour { request: true, sender, target, .. } = *said
        && cx.config.routing != Routing::LinkState
        && cx.config.prefix.is_assignable(target)
        && cx.tables.addresses.get(&sender) == Some(mac)
        && cx.tables.addresses.get(&target) != Some(mac)
    {
        cx.tell(port, mac, Tell::Answer { address: target, asker: sender });
    }
}

fn check_interval(scene: &Scene<'_>) -> Duration {
    CHECK.min(scene.cx.config.absent_after / 8)
}
