//! The announcements of the gateway that a node broadcasts to whoever is in range.

use std::time::Duration;

use baton_schema::{Family, Ip, Mac};

use crate::{
    ClientReply, Handoff, Instant,
    api::time::seconds,
    clients::{addressing::slaac, handoff::HandoffContext},
};

/// An announcement is late by up to this part of the interval, so that two nodes do not collide every time.
const JITTER: u32 = 10;

/// Between router advertisements that offer a default route, since another node may have withdrawn it, and between
/// those that do not.
const OFFER_EVERY: Duration = seconds(5);
const ADVERTISE_EVERY: Duration = seconds(60);

/// Broadcasts get lost, so a change goes out with this many announcements in a row.
const REPEATS: u8 = 3;

/// Between those of a node without a gateway, whose word would take the default route from other nodes' clients.
const ADVERTISE_ALONE_EVERY: Duration = seconds(3600);

#[derive(Default)]
pub(super) struct Announcer {
    schedule: Option<Schedule>,
    advertised: Instant,
    is_exit: bool,
    repeats: u8,
}

/// Jitter is added to each slot and never to the next, so nodes that announce in turn stay in turn.
struct Schedule {
    interval: Duration,
    slot: Instant,
    due: Instant,
}

impl Announcer {
    pub fn on_ports(&mut self, cx: &HandoffContext<'_>) {
        let (now, interval) = (cx.now, cx.config.beacon.interval);
        let kept = self.schedule.take().filter(|schedule| schedule.interval == interval);
        let has_port = !cx.ports(|mode| mode == Handoff::Beacon).is_empty();
        self.schedule = has_port.then(|| kept.unwrap_or(Schedule { interval, slot: now, due: now }));
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        let now = cx.now;
        let Some(schedule) = self.schedule.as_mut().filter(|schedule| schedule.due <= now) else { return };
        schedule.slot = (schedule.slot + schedule.interval).max(now + schedule.interval / 2);
        schedule.due = schedule.slot + cx.base.jitter(schedule.interval / JITTER);
        // A node that can pass nothing on would only draw clients away from those that can.
        if cx.leaving || !cx.has_gateway() && cx.topology.neighbours().is_empty() {
            return;
        }
        let advertises = self.advertises(cx);
        for port in cx.ports(|mode| mode == Handoff::Beacon) {
            cx.base.reply(port, Mac::BROADCAST, ClientReply::Steer(cx.config.prefix.virtual_gateway()));
            if cx.config.ipv6.is_some() {
                cx.base.reply(port, Mac::BROADCAST, ClientReply::Steer(Ip::ROUTER));
            }
            if advertises {
                slaac::advertise(cx.base, port, Mac::BROADCAST, self.is_exit);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.schedule.as_ref().map_or(Instant::NEVER, |schedule| schedule.due)
    }

    fn advertises(&mut self, cx: &HandoffContext<'_>) -> bool {
        let (now, is_exit) = (cx.now, cx.topology.offers(Family::V6, cx.now));
        let interval = match cx.has_gateway() {
            true if is_exit => OFFER_EVERY,
            true => ADVERTISE_EVERY,
            false => ADVERTISE_ALONE_EVERY,
        };
        if is_exit != self.is_exit && cx.has_gateway() {
            self.repeats = REPEATS;
        }
        let is_due = self.repeats > 0 || now - self.advertised >= interval;
        if is_due {
            (self.advertised, self.is_exit, self.repeats) = (now, is_exit, self.repeats.saturating_sub(1));
        }
        is_due
    }
}
