//! Packs messages for the same receiver together, and signs them.

use baton_schema::{Mac, NodeId};

use crate::{
    Action, Endpoint,
    context::Context,
    wire::{self, Envelope, MAX_PAYLOAD_BYTES, Message},
};

#[derive(Debug)]
pub(super) struct Transmitter {
    pub instance: u64,
    counter: u64,
    /// The payload of each packet. It is flushed after every event.
    waiting: Vec<(Endpoint, NodeId, Vec<u8>)>,
}

impl Transmitter {
    pub fn new(instance: u64) -> Self {
        Self { instance, counter: 0, waiting: Vec::new() }
    }

    pub fn send(&mut self, to: Endpoint, receiver: NodeId, message: &Message<'_>) {
        let bytes = message.framed();
        match self.waiting.iter_mut().rfind(|(endpoint, node, _)| (*endpoint, *node) == (to, receiver)) {
            Some((.., payload)) if payload.len() + bytes.len() <= MAX_PAYLOAD_BYTES => payload.extend(bytes),
            _ => self.waiting.push((to, receiver, bytes)),
        }
    }

    pub fn flush(&mut self, cx: &mut Context) {
        for (to, receiver, payload) in self.waiting.drain(..) {
            let sender_mac = match to {
                Endpoint::Backbone(port, _) => cx.ports.get(&port).map_or(Mac::ZERO, |port| port.mac),
                Endpoint::Wire(_) => Mac::ZERO,
            };
            self.counter += 1;
            let envelope = Envelope { sender: cx.me, receiver, instance: self.instance, counter: self.counter };
            cx.act(Action::Send { to, bytes: wire::seal(&cx.config.keys, sender_mac, envelope, &payload) });
        }
    }
}
