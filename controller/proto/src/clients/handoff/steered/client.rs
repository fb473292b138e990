//! What a node knows of a client in range, whether it is a candidate for it or a server.

use std::time::Duration;

use baton_schema::{Family, Ip, Mac};

use super::meter::Meter;
use crate::{
    AccessPolicy, ClientMessage, ClientReply, DhcpKind, Instant, PortId, Renewal, Why,
    api::time::seconds,
    clients::handoff::{
        context::HandoffContext,
        responder::{self, MAX_HELD_REQUESTS},
    },
};

pub(super) const POLICY: AccessPolicy = AccessPolicy {
    host_mask: true,
    renewal: Renewal::Heartbeat,
    shared_medium: true,
    follows_traffic: false,
    silent_clients: false,
};

/// A request that has waited this long has been sent again, or answered by another node.
const REQUEST_TIMEOUT: Duration = seconds(2);

pub(super) struct Client {
    pub mac: Mac,
    pub port: PortId,
    pub meter: Meter,
    /// The address that it was last seen to use.
    pub source: Option<Ip>,
    /// It is known to answer by broadcast when a probe asks it to.
    pub answers_by_broadcast: bool,
    /// It is known not to. Each node must then probe it, and measure it by its unicast answers.
    pub answers_only_by_unicast: bool,
    /// What only the serving node answers, each with the time at which it came.
    pub requests: Vec<(Instant, ClientMessage)>,
}

/// What a frame means to the measurement.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FrameKind {
    /// The answer to a probe, for every node in range.
    BroadcastAnswer,
    /// The answer to a probe of this node's.
    UnicastAnswer,
    /// Any other broadcast: usually the DHCP heartbeat.
    Broadcast,
    Unicast,
}

/// What a role does next.
pub(super) enum Transition {
    Wait(Instant),
    ToServer,
    ToCandidate,
    Forget,
}

impl Client {
    pub fn new(port: PortId, mac: Mac) -> Self {
        Self {
            mac,
            port,
            meter: Meter::default(),
            source: None,
            answers_by_broadcast: false,
            answers_only_by_unicast: false,
            requests: Vec::new(),
        }
    }

    /// Counts a frame, and holds it if it is a request.
    pub fn on_frame(&mut self, cx: &HandoffContext<'_>, message: &ClientMessage) -> FrameKind {
        let kind = FrameKind::of(cx, message);
        self.answers_by_broadcast |= kind == FrameKind::BroadcastAnswer;
        if message.is_broadcast() || kind == FrameKind::UnicastAnswer && self.answers_only_by_unicast {
            self.meter.count_heard(cx);
        }
        let has_ipv6 = cx.config.ipv6.is_some();
        self.source = message.source().filter(|source| has_ipv6 || source.family() == Family::V4).or(self.source);
        if responder::is_request(cx, message) {
            self.requests.retain(|(_, older)| !message.supersedes(older));
            self.requests.truncate(MAX_HELD_REQUESTS - 1);
            self.requests.push((cx.now, message.clone()));
        }
        kind
    }

    pub fn expire_requests(&mut self, now: Instant) {
        self.requests.retain(|(at, _)| now - *at <= REQUEST_TIMEOUT);
    }

    /// Whether it cannot go on without an answer, as opposed to merely renewing.
    pub fn is_blocked(&self) -> bool {
        self.requests.iter().any(|(_, message)| match message {
            ClientMessage::Dhcp(request) => {
                request.current.is_none() && matches!(request.kind, DhcpKind::Discover | DhcpKind::Request)
            }
            _ => true,
        })
    }

    /// The address that it answers probes for.
    pub fn address(&self, cx: &HandoffContext<'_>) -> Option<Ip> {
        cx.directory.probe_address(self.mac).or(self.source)
    }

    /// Sends a probe whose answer only this node hears.
    pub fn probe(&self, cx: &mut HandoffContext<'_>) {
        if let Some(address) = self.address(cx) {
            cx.probe(self.port, self.mac, address);
        }
    }

    /// Sends a probe whose answer every node in range hears.
    pub fn probe_for_all(&mut self, cx: &mut HandoffContext<'_>, address: Ip) {
        cx.base.reply(self.port, self.mac, ClientReply::Probe { address, for_all: true });
        self.meter.count_expected(cx);
    }

    /// Makes this node the leader of the serving set. The reachable members stay until they ask to leave.
    pub fn join(&self, cx: &mut HandoffContext<'_>, why: Why) {
        cx.directory.deliver_on(cx.base, self.mac, self.port);
        cx.directory.join_as_leader(cx.base, self.mac, why, |member| cx.topology.can_send_to(member));
    }
}

impl FrameKind {
    fn of(cx: &HandoffContext<'_>, message: &ClientMessage) -> Self {
        let is_answer =
            matches!(message, ClientMessage::Neighbour { request: false, target, .. } if cx.is_prober(*target));
        match (is_answer, message.is_broadcast()) {
            (true, true) => Self::BroadcastAnswer,
            (true, false) => Self::UnicastAnswer,
            (false, true) => Self::Broadcast,
            (false, false) => Self::Unicast,
        }
    }
}
