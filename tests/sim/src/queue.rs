//! The one queue of everything that is going to happen, in order of time and then of scheduling.

use std::{cmp::Reverse, collections::BinaryHeap, rc::Rc};

use baton_model::hold::Raised;
use baton_proto::{Endpoint, Event, Instant, PortId};
use baton_schema::Mac;

use crate::{
    CallRef, ClientRef, NodeRef,
    packet::{FromClient, Overlay, Packet, ToClient},
    wifi::Phase,
};

pub(crate) enum Scheduled {
    Boot(NodeRef),
    NodeTimer(NodeRef),
    Input(NodeRef, Input),
    Overlay { node: NodeRef, port: PortId, overlay: Overlay },
    FromClient { node: NodeRef, port: PortId, client: ClientRef, to: Mac, frame: FromClient },
    ToClient { client: ClientRef, from: Mac, frame: ToClient },
    ClientTimer(ClientRef),
    Roam { client: ClientRef, serial: u64, phase: Phase },
    CallTimer(CallRef),
    AtServer { gateway: NodeRef, packet: Packet },
    FromServer(Packet),
}

/// What a controller reads from its rings and sockets. It owns its bytes, so that it can wait.
pub(crate) enum Input {
    Control(Endpoint, Rc<[u8]>),
    Event(Box<Event<'static>>),
    /// A packet for the hold queue.
    Exception(Box<Raised<Packet>>),
}

/// The events lie still in `slots` while the heap moves their keys.
#[derive(Default)]
pub(crate) struct EventQueue {
    heap: BinaryHeap<Reverse<(Instant, u64, usize)>>,
    slots: Vec<Option<Scheduled>>,
    vacant: Vec<usize>,
    scheduled: u64,
}

impl EventQueue {
    pub fn push(&mut self, at: Instant, event: Scheduled) {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.heap.push(Reverse((at, self.scheduled, slot)));
        self.scheduled += 1;
    }

    pub fn pop_until(&mut self, end: Instant) -> Option<(Instant, Scheduled)> {
        let &Reverse((at, _, slot)) = self.heap.peek().filter(|next| next.0.0 <= end)?;
        self.heap.pop();
        self.vacant.push(slot);
        Some((at, self.slots[slot].take()?))
    }

    pub fn events_taken(&self) -> u64 {
        self.scheduled - self.heap.len() as u64
    }
}
