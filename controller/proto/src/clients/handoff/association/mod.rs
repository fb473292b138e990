//! `association` handoff: the client picks its access point, and the node that last saw it arrive serves it.
//!
//! A Wi-Fi client leaves one access point before it joins the next, and three things bridge the gap:
//!
//! - [`standby`]: the new node buffers the client's packets from the first sign of it.
//! - [`replay`]: the old node resends the packets that it delivered too late, and the new one sends what it buffered.
//! - [`reachability`]: the new node starts to deliver only once the client can receive.

mod bss_transition;
mod client;
mod reachability;
mod replay;
mod standby;

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Ip, Mac, NodeId};
use client::Client;
use reachability::{Due, ReachabilityProbes};
pub use replay::MissedPackets;
use standby::{STANDBY_DURATION, Standby};

use super::{
    context::HandoffContext,
    mode::{Activity, Frame, HandoffMode},
    presence::check_interval,
    responder,
};
use crate::{
    AccessPolicy, Action, ClientMessage, ClientReply, Handoff, Instant, PortId, Renewal, StationEvent, Why,
    api::time::seconds, clients::addressing::slaac, context::Timers, wire::HandoffMessage,
};

/// After losing a client, a node waits this long and probes once. If the winning record was a stale one from across a
/// healed partition, the client answers and is taken back.
const LAST_PROBE_DELAY: Duration = seconds(1);

#[derive(Default)]
pub(super) struct Association {
    /// Each has a record in the directory, which bounds them.
    served: BTreeMap<Mac, Client>,
    /// Clients that were lost within the last [`LAST_PROBE_DELAY`], and where they were.
    lost: BTreeMap<Mac, PortId>,
    /// The next check of a served client, or the last probe of a lost one.
    timers: Timers<Mac>,
    standby: Standby,
    reachability: ReachabilityProbes,
    /// Whether the interfaces have been told of the present way out for IPv6.
    has_advertised_exit: bool,
}

impl HandoffMode for Association {
    fn policy() -> AccessPolicy {
        AccessPolicy {
            host_mask: false,
            renewal: Renewal::ByStay,
            shared_medium: false,
            follows_traffic: false,
            silent_clients: false,
        }
    }

    fn on_frame(&mut self, cx: &mut HandoffContext<'_>, Frame { port, mac, at, message, is_overheard }: Frame) {
        responder::answer(cx, Self::policy(), port, mac, &message);
        if is_overheard || cx.directory.get(mac).is_none() {
            return;
        }
        let is_served_here = self.served.get(&mac).is_some_and(|client| client.port == port);
        if !is_served_here && cx.has_moved_since(mac, at) {
            // A frame that waited in the ring while the client moved on must not fetch it back. But the news of the
            // move may be the older of the two, and then the client answers.
            cx.probe_client(port, mac);
        } else if !is_served_here {
            let is_changing_radio = self.served.contains_key(&mac) && cx.access_points.contains_key(&port);
            let has_buffered = self.standby.stands_by(mac) || is_changing_radio;
            if has_buffered && message == (ClientMessage::Other { source: None }) {
                // Linux makes up such a frame in the name of a station that it has just authorised.
                self.reachability.begin(cx.now, port, mac);
            } else if !self.standby.stands_by(mac) {
                self.take_over(cx, port, mac, Why::SHOWED_UP);
            } else {
                self.standby.replay(cx, port, mac);
                self.reachability.on_answer(cx.now, port, mac);
            }
        }
        if let Some(client) = self.served.get_mut(&mac) {
            client.presence.on_frame(at, &message);
        }
    }

    fn on_station(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, event: StationEvent) {
        if cx.leaving {
            return;
        }
        if let Some(client) = self.served.get_mut(&mac).filter(|client| client.port == port) {
            return client.on_station(cx, event);
        }
        match event {
            StationEvent::Probed { signal_dbm } => self.standby.on_probe(cx, port, mac, signal_dbm, self.served.len()),
            StationEvent::Authenticating => self.standby.on_authenticating(cx, mac),
            StationEvent::Authorized if cx.directory.probe_address(mac).is_some() => {
                self.reachability.begin(cx.now, port, mac);
            }
            // An access point lists a station for minutes after it has gone, so only an answer counts.
            StationEvent::Measured { .. } if !cx.directory.leader(mac).is_some_and(|it| cx.topology.reaches(it)) => {
                cx.probe_client(port, mac);
            }
            _ => {}
        }
    }

    fn on_message(&mut self, cx: &mut HandoffContext<'_>, from: NodeId, message: &HandoffMessage) {
        let other_clients = self.served.len().saturating_sub(1);
        if let HandoffMessage::Approach { mac, approach } = *message
            && let Some(client) = self.served.get_mut(&mac)
        {
            client.on_approach(cx, from, approach, other_clients);
        }
    }

    fn on_activity(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, activity: Activity) {
        let Some(client) = self.served.get_mut(&mac) else { return };
        client.on_activity(cx, activity);
        if !client.presence.check(cx, Self::policy(), client.port, mac) {
            cx.directory.stop_delivering_on(cx.base, mac, client.port);
            self.served.remove(&mac);
            self.timers.cancel(mac);
        }
    }

    fn on_sources(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, sources: &[NodeId]) {
        if let Some(client) = self.served.get_mut(&mac) {
            client.on_sources(cx, sources);
        }
    }

    fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        let Some(client) = self.served.get_mut(&mac) else { return };
        let record = cx.directory.get(mac).filter(|record| record.probe_address().is_some());
        let why = match record.map(|record| (record.leader(), record.steered)) {
            None => "its lease has ended",
            Some((Some(leader), false)) if leader == cx.me => match cx.directory.port(mac) {
                Some(port) if port != client.port => "it has moved to another interface",
                _ => return,
            },
            Some((Some(leader), _)) => {
                // If the new node stood by, it has been sent them already.
                if !client.has_resent_within(cx, leader, STANDBY_DURATION) {
                    client.resend_missed(cx, leader);
                }
                "it has moved"
            }
            // The old node let it go at the moment that it arrived here.
            Some((None, _)) => return cx.directory.retake(cx.base, mac),
        };
        cx.directory.stop_delivering_on(cx.base, mac, client.port);
        cx.log_release(mac, why);
        self.lost.insert(mac, client.port);
        self.served.remove(&mac);
        self.timers.set(mac, cx.now + LAST_PROBE_DELAY);
    }

    /// A client whose interface is down stays on record until it turns up elsewhere or counts as absent. Leaving its
    /// serving set at once would race with the node that it has gone to.
    fn on_ports(&mut self, cx: &mut HandoffContext<'_>) {
        for (mac, client) in &self.served {
            if cx.mode(client.port) == Some(Handoff::Association) {
                cx.directory.deliver_on(cx.base, *mac, client.port);
            } else {
                cx.directory.stop_delivering_on(cx.base, *mac, client.port);
            }
        }
        self.has_advertised_exit = false;
    }

    fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some((port, mac, due)) = self.reachability.pop_due(cx.now) {
            match due {
                Due::Probe => cx.probe_client(port, mac),
                Due::Serve { seen } if !cx.has_moved_since(mac, seen) => self.take_over(cx, port, mac, Why::ASSOCIATED),
                Due::Serve { .. } => {}
            }
        }
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if let Some(port) = self.lost.remove(&mac) {
                self.probe_lost(cx, port, mac);
            } else {
                cx.base.act(Action::ReadClient(mac));
                self.timers.set(mac, cx.now + check_interval(&cx.config));
            }
        }
        self.standby.on_timer(cx);
        self.advertise_new_exit(cx);
    }

    fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.standby.deadline()).min(self.reachability.deadline())
    }

    fn resume(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        self.take_over(cx, port, mac, Why::RESTARTED);
    }

    fn served(&self) -> Vec<Mac> {
        self.served.keys().copied().collect()
    }

    fn is_member(&self, mac: Mac) -> bool {
        self.served.contains_key(&mac) || self.standby.stands_by(mac)
    }

    /// The clients stay on record as this node's, so that its next run looks for them, idle as they may be.
    fn on_stop(&mut self, _: &mut HandoffContext<'_>) {}
}

impl Association {
    fn take_over(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, why: Why) {
        if cx.directory.probe_address(mac).is_none() {
            return;
        }
        let from = cx.directory.leader(mac);
        // It has come from another access point of this same node.
        if let Some(client) = self.served.get_mut(&mac) {
            client.resend_missed(cx, cx.me);
        }
        if self.standby.stands_by(mac) {
            answer_lost_gateway_request(cx, port, mac);
            self.standby.replay(cx, port, mac);
        }
        self.standby.forget(mac);
        self.reachability.cancel(mac);

        cx.take_over(port, mac, why);
        cx.log_handoff(mac, from, why);
        self.lost.remove(&mac);
        self.served.insert(mac, Client::new(cx.now, port, mac));
        self.timers.set(mac, cx.now + check_interval(&cx.config));
    }

    fn probe_lost(&self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        let Some(address) = cx.directory.probe_address(mac) else { return };
        cx.probe(port, mac, address);
        // hostapd turns away for a second a WPA3 client that it still lists, and reports nothing of its return.
        if cx.access_points.contains_key(&port) && !self.standby.stands_by(mac) {
            cx.base.act(Action::ForgetStation { port, mac });
        }
    }

    /// A client that came while this node was down is unknown here, and without a default route it would never speak.
    fn advertise_new_exit(&mut self, cx: &mut HandoffContext<'_>) {
        let has_exit = cx.has_ipv6_exit();
        if has_exit && !self.has_advertised_exit {
            for port in cx.access_ports(|mode| mode == Handoff::Association) {
                slaac::advertise(cx.base, port, Mac::BROADCAST, true);
            }
        }
        self.has_advertised_exit = has_exit;
    }
}

/// Linux forgets its gateway's MAC when it loses carrier, asks for it while it has no access point, and holds its
/// packets for a second before it asks again. This answers the request that was lost.
fn answer_lost_gateway_request(cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
    let Some(record) = cx.directory.get(mac) else { return };
    if let Some(asker) = record.ipv4 {
        cx.base.reply(port, mac, ClientReply::Answer { address: cx.base.config.prefix.virtual_gateway(), asker });
    }
    if record.speaks_ipv6() {
        cx.base.reply(port, mac, ClientReply::Steer(Ip::ROUTER));
    }
}
