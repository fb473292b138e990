//! Clients' events that wait while the directory asks the mesh about them. Acting on half of the facts would grant a
//! held address, or write a record that loses to the one that exists.

use std::time::Duration;

use baton_schema::{Mac, Reason};

use super::Node;
use crate::{
    ClientMessage, Handoff, Instant, PortId, Routing, StationEvent,
    api::time::{millis, seconds},
    wire::Query,
};

const MAX_WAITING: usize = 256;

/// By then the client has asked again.
const MAX_WAIT: Duration = seconds(2);

/// The hash table of a mesh that has just started takes longer, and a client with a fixed address may not speak again.
const MAX_WAIT_FOR_TABLE: Duration = seconds(8);

/// A frame that was this fresh when it began to wait shows where the client is, whatever record is fetched for it.
const FRESH: Duration = millis(100);

#[derive(PartialEq)]
pub(super) enum Sign {
    Frame(ClientMessage),
    Station(StationEvent),
}

impl Sign {
    /// A DHCP client awaits an answer only to its latest message.
    fn replaces(&self, older: &Self) -> bool {
        self == older
            || matches!((self, older), (Self::Frame(ClientMessage::Dhcp(_)), Self::Frame(ClientMessage::Dhcp(_))))
    }
}

pub(super) struct Visit {
    pub port: PortId,
    pub mac: Mac,
    pub at: Instant,
    pub sign: Sign,
}

/// Each visit with the time at which it began to wait.
pub(super) type PendingQueue = Vec<(Instant, Visit)>;

impl Node {
    pub(super) fn on_visit(&mut self, visit: Visit) {
        // Without the directory, any answer could be wrong. Clients ask again.
        if self.cx.restarting {
            return;
        }
        // The client has joined another of this node's access points, and what waits from the first must not fetch it back.
        let mode = self.cx.ports.get(&visit.port).and_then(|port| port.access);
        if mode == Some(Handoff::Association) && matches!(visit.sign, Sign::Frame(_)) {
            self.pending.retain(|(_, old)| old.mac != visit.mac || old.port == visit.port);
        }
        let Some(visit) = self.admit(visit) else { return };
        self.pending
            .retain(|(_, old)| (old.port, old.mac) != (visit.port, visit.mac) || !visit.sign.replaces(&old.sign));
        match self.pending.len() < MAX_WAITING {
            true => self.pending.push((self.cx.now, visit)),
            false => self.cx.count_drop(Reason::RateLimited),
        }
    }

    /// Call when the directory may have learnt something.
    pub(super) fn review_pending(&mut self) {
        let now = self.cx.now;
        let limit = if self.cx.config.routing == Routing::Geographic { MAX_WAIT_FOR_TABLE } else { MAX_WAIT };
        for (since, visit) in std::mem::take(&mut self.pending) {
            let at = if since - visit.at < FRESH { now } else { visit.at };
            if now - since > limit {
                self.cx.count_drop(Reason::HoldExpired);
            } else if let Some(visit) = self.admit(Visit { at, ..visit }) {
                self.pending.push((since, visit));
            }
        }
    }

    /// Hands a visit to handoff, or back if it must wait.
    fn admit(&mut self, visit: Visit) -> Option<Visit> {
        let Visit { port, mac, at, .. } = visit;
        let query = match &visit.sign {
            Sign::Frame(said) => self.with_handoffs(|_, cx| cx.needs_for(port, mac, said)),
            // Any phone that passes by probes, but these are about to be clients.
            Sign::Station(StationEvent::Authenticating | StationEvent::Authorized) => {
                Query { mac: Some(mac), ..Query::default() }
            }
            Sign::Station(_) => Query::default(),
        };
        if !self.with_courier(|courier, cx| courier.is_informed(cx, query)) {
            return Some(visit);
        }
        self.with_handoffs(|handoffs, cx| match visit.sign {
            Sign::Frame(said) => handoffs.on_frame(cx, port, mac, at, said),
            Sign::Station(news) => handoffs.on_station(cx, port, mac, news),
        });
        None
    }
}
