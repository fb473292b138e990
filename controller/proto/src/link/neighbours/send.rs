//! A control message's way out: the ways to send one, and the messages that links send by themselves.

use baton_schema::{LinkKey, Mac, NodeId, limits};

use super::Neighbours;
use crate::{
    Action, Endpoint, Instant,
    context::Context,
    link::{database::Database, state::Link},
    wire::{Extensions, Hello, Key, Message, RouteMessage},
};

impl Neighbours {
    /// Queues the database's record for every neighbour.
    pub fn flood(&mut self, key: Key) {
        for link in self.links.values_mut().filter(|link| link.can_flood()) {
            link.flooding.enqueue(key);
        }
    }

    /// Sends a message that somebody waits for. The link then counts as in use, and is tested if it has been silent.
    pub fn send(&mut self, now: Instant, key: LinkKey, message: &Message<'_>) {
        if let Some(link) = self.links.get_mut(&key) {
            link.liveness.suspect(now);
            link.send(&mut self.transmitter, message);
        }
    }

    /// Sends a message that nobody waits for, and so is no reason to test the link.
    pub fn send_background(&mut self, key: LinkKey, message: &Message<'_>) {
        if let Some(link) = self.links.get(&key) {
            link.send(&mut self.transmitter, message);
        }
    }

    /// Sends to each neighbour by unicast, which radios retry, and only over links that work both ways.
    ///
    /// If two neighbours have the id in `except`, both get the message, so that they learn of the duplicate.
    pub fn broadcast(&mut self, except: Option<NodeId>, message: RouteMessage) {
        let links = || self.links.values().filter(|link| link.is_up());
        let mut instances = links().filter(|link| Some(link.peer) == except).map(|link| link.session.instance);
        let is_duplicate = instances.next().is_some_and(|first| instances.any(|other| other != first));
        let message = Message::Route(message);
        for link in links().filter(|link| Some(link.peer) != except || is_duplicate) {
            link.send(&mut self.transmitter, &message);
        }
    }

    pub fn say_goodbye(&mut self, cx: &mut Context) {
        for link in self.links.values() {
            link.send(&mut self.transmitter, &Message::Goodbye);
        }
        self.transmitter.flush(cx);
    }

    /// Sends all that is due or queued.
    pub fn transmit(&mut self, cx: &mut Context, database: &Database) {
        self.send_hellos(cx);
        self.handshakes.send_due(cx.now, &mut self.transmitter);
        if self.next_poll(cx.now) <= cx.now {
            self.polled = cx.now;
            for key in self.links.keys() {
                cx.act(Action::ReadLink(*key));
            }
        }
        for link in self.links.values_mut().filter(|link| link.can_flood()) {
            while let Some(message) = link.flooding.poll(cx.now, database, link.liveness.round_trip()) {
                link.send(&mut self.transmitter, &message);
            }
        }
        self.transmitter.flush(cx);
    }

    fn send_hellos(&mut self, cx: &mut Context) {
        if std::mem::take(&mut self.destinations_stale) {
            self.discovery.set_destinations(cx.now, &self.hello_destinations(cx));
        }
        while let Some((to, sequence, interval)) = self.discovery.pop_due(cx) {
            let Some(interface) = self.interface(cx, to) else { continue };
            let hears_it =
                |link: &&Link| link.key.ifindex == interface.port.0 && (!link.is_tunnel() || link.endpoint == to);
            let heard = self.links.values().filter(hears_it).map(|link| (link.peer, link.quality.inbound()));
            let hello = Hello {
                sequence,
                interval_ms: interval.as_millis() as u16,
                mtu: interface.mtu,
                heard: heard.take(Hello::MAX_HEARD).collect(),
                extensions: Extensions::default(),
            };
            self.transmitter.send(to, NodeId::NONE, &Message::Hello(hello));
        }
    }

    /// Everyone on each backbone, the far end of each tunnel, and wherever a tunnel is wanted.
    fn hello_destinations(&self, cx: &Context) -> Vec<Endpoint> {
        let backbones = cx.ports.iter().filter(|(_, port)| port.backbone.is_some());
        let backbones = backbones.map(|(id, _)| Endpoint::Backbone(*id, Mac::BROADCAST));
        let tunnels = || self.links.values().filter(|link| link.is_tunnel());
        let wanted =
            self.tunnels.wanted(&cx.config.peers, |node| tunnels().any(|link| link.peer == node && link.is_up()));
        let all = backbones.chain(tunnels().map(|link| link.endpoint)).chain(wanted.into_iter().map(Endpoint::Wire));
        all.take(limits::LINKS as usize).collect()
    }
}
