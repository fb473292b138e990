//! Which nodes a client can hear, how it moves, and the frames between them.

use std::time::Duration;

use baton_proto::{ClientReply, Instant, PortId};
use baton_schema::Mac;

use crate::{
    ClientRef, NodeRef, Signal, Sim,
    machine::{ACCESS_POINTS, RADIO},
    packet::{FromClient, ToClient},
    queue::Scheduled,
    wifi::USUAL_GAP,
};

const AIR_TIME: Duration = Duration::from_micros(500);

/// An access interface in range of a client. The signal is the same both ways.
#[derive(Clone, Copy)]
pub(crate) struct Contact {
    pub node: NodeRef,
    pub port: PortId,
    pub signal: Signal,
    /// Since when the signal has been good.
    pub good_since: Option<Instant>,
}

impl Sim {
    /// Puts a client right beside one node, and out of range of all others.
    pub fn place(&mut self, client: ClientRef, node: NodeRef) {
        if self.machines[node].has_shared_radio() {
            self.set_signal(client, node, Signal::PERFECT);
            self.clients[client].in_range.retain(|contact| contact.node == node);
        } else {
            self.associate(client, node);
        }
    }

    /// The client joins a node's access point, or its other one if it is on the first already.
    pub fn associate(&mut self, client: ClientRef, node: NodeRef) {
        if self.machines[node].has_wifi() {
            return self.roam(client, node, USUAL_GAP);
        }
        let was_away = self.clients[client].in_range.is_empty();
        self.join(client, node, self.next_access_point(client, node), was_away);
    }

    pub(crate) fn next_access_point(&self, client: ClientRef, node: NodeRef) -> PortId {
        let on_first = self.clients[client].in_range.iter().any(|it| (it.node, it.port) == (node, ACCESS_POINTS[0]));
        let port = ACCESS_POINTS[usize::from(on_first)];
        assert!(self.machines[node].interface(port).is_some(), "{node:?} has no access point");
        port
    }

    /// From this moment the client can send and receive on an access point, and on no other.
    pub(crate) fn join(&mut self, client: ClientRef, node: NodeRef, port: PortId, was_away: bool) {
        self.trace(format_args!("* {client:?} joins {node:?} on interface {}", port.0));
        let state = &mut self.clients[client];
        state.roam = None;
        state.in_range = vec![Contact { node, port, signal: Signal::PERFECT, good_since: Some(self.now) }];
        if was_away {
            self.come_online(client);
        } else if !state.spec.roams_silently {
            self.confirm_gateway(client);
        }
    }

    /// Sets how well a client and a steering node hear each other.
    pub fn set_signal(&mut self, client: ClientRef, node: NodeRef, signal: Signal) {
        assert!(self.machines[node].has_shared_radio(), "{node:?} has no shared radio");
        let in_range = &mut self.clients[client].in_range;
        let was_away = in_range.is_empty();
        let before = in_range.extract_if(.., |contact| contact.node == node).last();
        if signal != Signal::NONE {
            let good_since = signal.is_good().then(|| before.and_then(|it| it.good_since).unwrap_or(self.now));
            in_range.push(Contact { node, port: RADIO, signal, good_since });
            if was_away {
                self.come_online(client);
            }
        }
    }

    /// The client goes out of everybody's range in silence.
    pub fn vanish(&mut self, client: ClientRef) {
        self.trace(format_args!("* {client:?} vanishes"));
        self.clients[client].in_range.clear();
        self.clients[client].roam = None;
    }

    pub(super) fn client_out(&mut self, client: ClientRef, to: Mac, frame: FromClient) {
        for &Contact { node, port, signal, .. } in &self.clients[client].in_range {
            let addressed = to.is_group() || to == self.machines[node].gateway_mac(port);
            if addressed && signal.carries(to.is_group(), &mut self.rng) {
                self.queue
                    .push(self.now + AIR_TIME, Scheduled::FromClient { node, port, client, to, frame: frame.clone() });
            }
        }
    }

    pub(crate) fn access_out(&mut self, node: NodeRef, port: PortId, mac: Mac, frame: ToClient) {
        if let Some(&client) = self.client_with.get(&mac) {
            self.reach_client(node, port, client, frame, false);
        } else if mac == Mac::BROADCAST {
            let is_near = |client: &ClientRef| self.clients[*client].in_range.iter().any(|it| it.node == node);
            for client in (0..self.clients.len()).map(ClientRef).filter(is_near).collect::<Vec<_>>() {
                self.reach_client(node, port, client, frame.clone(), true);
            }
        }
    }

    fn reach_client(&mut self, node: NodeRef, port: PortId, client: ClientRef, frame: ToClient, broadcast: bool) {
        if let ToClient::Reply(reply) = &frame {
            self.seen.note_reply(node, client, reply);
            if matches!(**reply, ClientReply::Steer(_)) {
                self.trace(format_args!("{node:?} steers {client:?}"));
            }
        }
        let contact = self.clients[client].in_range.iter().find(|contact| (contact.node, contact.port) == (node, port));
        if contact.is_some_and(|contact| contact.signal.carries(broadcast, &mut self.rng)) {
            self.after(AIR_TIME, Scheduled::ToClient { client, from: self.machines[node].gateway_mac(port), frame });
        }
    }
}
