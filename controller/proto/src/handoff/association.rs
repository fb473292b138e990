//! `association` handoff: the client picks its access point, and the node that last saw it arrive serves it.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::Mac;

use super::{
    Scene,
    presence::{CHECK, Presence},
};
use crate::{Action, Handoff, Instant, Notice, PortId, Said, Tell, time::seconds, timers::Timers};

/// After losing a client, a node waits this long and probes once. If the winning record was a stale one from across a
/// healed partition, the client answers and is taken back.
const LAST_PROBE: Duration = seconds(1);

#[derive(Default)]
pub(super) struct Association {
    clients: BTreeMap<Mac, Client>,
    timers: Timers<Mac>,
}

struct Client {
    port: PortId,
    presence: Presence,
    served: bool,
}

impl Association {
    /// `arrived` is when the frame reached the kernel; `None` if it may not move the client.
    pub fn on_frame(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, arrived: Option<Instant>, said: Said) {
        if let Said::Dhcp(request) = &said {
            scene.leases.serve(scene.cx, scene.directory, port, mac, request.clone());
        } else if let Some(source) = said.source() {
            scene.leases.adopt(scene.cx, scene.directory, mac, source);
        }
        let Some(listing) = scene.directory.listing(mac).filter(|listing| listing.record.address.is_some()) else {
            return;
        };
        let Some(at) = arrived else { return };
        let is_here = self.clients.get(&mac).is_some_and(|client| client.served && client.port == port);
        // A frame that waited in the ring while the client moved on must not fetch it back.
        let is_stale = at < listing.led_since && listing.record.leader().is_some_and(|leader| leader != scene.cx.me);
        if !is_here && !is_stale {
            self.take(scene, port, mac, "it showed up here");
        }
        if let Some(client) = self.clients.get_mut(&mac) {
            client.presence.hear_frame(at, &said);
        }
    }

    pub fn take(&mut self, scene: &mut Scene<'_>, port: PortId, mac: Mac, why: &'static str) {
        let Scene { cx, directory, topology, .. } = scene;
        let Some(address) = directory.get(mac).and_then(|record| record.address) else { return };
        let (me, from) = (cx.me, directory.leader(mac));
        directory.deliver_on(cx, mac, port);
        directory.edit(cx, mac, None, |record| {
            record.set_members([me]);
            record.steered = false;
        });
        let from = from.filter(|node| *node != me).map(|node| topology.name_of(node));
        cx.notify(Notice::Handoff { mac, address, from, why });
        self.clients.insert(mac, Client { port, presence: Presence::new(cx.now), served: true });
        self.timers.set(mac, cx.now + CHECK.min(cx.config.absent_after / 8));
    }

    pub fn on_record(&mut self, scene: &mut Scene<'_>, mac: Mac) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        let me = scene.cx.me;
        let why = match scene.directory.get(mac).filter(|record| record.address.is_some()) {
            None => "its lease has ended",
            Some(record) if record.leader() == Some(me) && !record.steered => return,
            Some(record) if record.leader().is_some() => "it has moved",
            // The old node let it go at the moment that it arrived here.
            Some(_) => {
                return scene.directory.edit(scene.cx, mac, None, |record| {
                    record.set_members([me]);
                    record.steered = false;
                });
            }
        };
        client.served = false;
        scene.directory.stop_delivering_on(scene.cx, mac, client.port);
        scene.cx.notify(Notice::Released { mac, why });
        self.timers.set(mac, scene.cx.now + LAST_PROBE);
    }

    pub fn on_activity(&mut self, scene: &mut Scene<'_>, mac: Mac, heard: Option<Instant>) {
        let Some(client) = self.clients.get_mut(&mac).filter(|client| client.served) else { return };
        client.presence.hear_traffic(heard);
        if !client.presence.check(scene, client.port, mac) {
            scene.directory.stop_delivering_on(scene.cx, mac, client.port);
            self.clients.remove(&mac);
            self.timers.cancel(mac);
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
        while let Some(mac) = self.timers.pop_due(scene.cx.now) {
            if self.serves(mac) {
                scene.cx.act(Action::ReadClient(mac));
                self.timers.set(mac, scene.cx.now + CHECK.min(scene.cx.config.absent_after / 8));
            } else if let Some((client, address)) = self.clients.remove(&mac).zip(scene.directory.address(mac)) {
                scene.cx.tell(client.port, mac, Tell::Probe { address, for_all: false });
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    pub fn serves(&self, mac: Mac) -> bool {
        self.clients.get(&mac).is_some_and(|client| client.served)
    }

    pub fn served(&self) -> impl Iterator<Item = Mac> {
        self.clients.iter().filter(|(_, client)| client.served).map(|(mac, _)| *mac)
    }
}
