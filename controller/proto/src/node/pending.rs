//! Clients' events that wait while the directory asks the mesh about them. Acting on half of the facts would grant a
//! held address, or write a record that loses to the one that exists.

use std::time::Duration;

use baton_schema::{Mac, Reason};

use super::Node;
use crate::{ClientMessage, Instant, PortId, StationEvent, api::time::millis, clients::handoff::Handoffs, wire::Query};

/// Further events are dropped, and their clients ask again.
const MAX_PENDING: usize = 256;

/// A frame that was this fresh when it began to wait shows where the client is, whatever the first record fetched says.
const FRESH_AGE: Duration = millis(100);

pub(super) struct ClientEvent {
    pub port: PortId,
    pub mac: Mac,
    /// When it reached the kernel.
    pub at: Instant,
    pub kind: ClientEventKind,
}

pub(super) enum ClientEventKind {
    Frame(ClientMessage),
    Station(StationEvent),
}

impl ClientEvent {
    fn supersedes(&self, older: &Self) -> bool {
        (self.port, self.mac) == (older.port, older.mac)
            && match (&self.kind, &older.kind) {
                (ClientEventKind::Frame(new), ClientEventKind::Frame(old)) => new.supersedes(old),
                (ClientEventKind::Station(new), ClientEventKind::Station(old)) => new == old,
                _ => false,
            }
    }
}

pub(super) struct Pending {
    event: ClientEvent,
    /// When it began to wait.
    since: Instant,
    /// The event is fresh and its client's record has not come yet. That record will be dated by its arrival, so the
    /// event's date keeps up until then. A move that is heard of afterwards is newer than the event.
    awaits_record: bool,
}

/// The oldest first.
pub(super) type PendingQueue = Vec<Pending>;

impl Node {
    pub(super) fn on_client_event(&mut self, event: ClientEvent) {
        // Without the directory, any answer could be wrong. Clients ask again.
        if self.cx.restarting {
            return;
        }
        // Unless the medium is shared, a frame shows that the client has left this node's other interfaces. What waits
        // from those must not fetch it back.
        let mode = self.cx.ports.get(&event.port).and_then(|port| port.access);
        if mode.is_some_and(|mode| !mode.policy().shared_medium) && matches!(event.kind, ClientEventKind::Frame(_)) {
            self.pending.retain(|old| old.event.mac != event.mac || old.event.port == event.port);
        }
        let Some(event) = self.handle_or_return(event) else { return };
        self.pending.retain(|old| !event.supersedes(&old.event));
        if self.pending.len() < MAX_PENDING {
            let since = self.cx.now;
            let awaits_record = since - event.at < FRESH_AGE && self.directory.get(event.mac).is_none();
            self.pending.push(Pending { event, since, awaits_record });
        } else {
            self.cx.count_drop(Reason::RateLimited);
        }
    }

    /// Call when the directory may have learnt something.
    pub(super) fn review_pending(&mut self) {
        let now = self.cx.now;
        let limit = self.fabric.properties().lookup_timeout;
        for Pending { event, since, awaits_record } in std::mem::take(&mut self.pending) {
            let at = if awaits_record { now } else { event.at };
            let awaits_record = awaits_record && self.directory.get(event.mac).is_none();
            if now - since > limit {
                self.cx.count_drop(Reason::HoldExpired);
            } else if let Some(event) = self.handle_or_return(ClientEvent { at, ..event }) {
                self.pending.push(Pending { event, since, awaits_record });
            }
        }
    }

    /// Hands an event to handoff, or returns it if it must wait.
    fn handle_or_return(&mut self, event: ClientEvent) -> Option<ClientEvent> {
        let ClientEvent { port, mac, at, .. } = event;
        let query = match &event.kind {
            ClientEventKind::Frame(message) => self.with_handoffs(|_, cx| Handoffs::query_for(cx, port, mac, message)),
            // Any phone that passes by probes, but these are about to be clients.
            ClientEventKind::Station(StationEvent::Authenticating | StationEvent::Authorized) => {
                Query { mac: Some(mac), ..Query::default() }
            }
            ClientEventKind::Station(_) => Query::default(),
        };
        if !self.with_fabric(|fabric, cx| fabric.is_informed(cx, query)) {
            return Some(event);
        }
        self.with_handoffs(|handoffs, cx| match event.kind {
            ClientEventKind::Frame(message) => handoffs.on_frame(cx, port, mac, at, message),
            ClientEventKind::Station(station) => handoffs.on_station(cx, port, mac, station),
        });
        None
    }
}
