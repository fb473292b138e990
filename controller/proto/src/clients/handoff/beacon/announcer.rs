//! The announcements of the gateway that a node broadcasts to whoever is in range.

use std::time::Duration;

use baton_schema::{Ip, Mac};

use crate::{
    ClientReply, Handoff, Instant, PortId,
    api::time::seconds,
    clients::{addressing::slaac, handoff::context::HandoffContext},
};

/// An announcement is late by up to the interval divided by this, so that two nodes do not collide every time.
const JITTER_DIVISOR: u32 = 10;

/// The time between router advertisements that offer a default route. It is short, since another node may have
/// withdrawn the route.
const ADVERTISE_INTERVAL: Duration = seconds(5);

/// The time between those that offer only the prefix.
const NO_EXIT_ADVERTISE_INTERVAL: Duration = seconds(60);

/// Broadcasts get lost, so a change to the advertisement goes out with this many announcements in a row.
const REPEATS: u8 = 3;

#[derive(Default)]
pub(super) struct Announcer {
    schedule: Option<Schedule>,
    advertised: Instant,
    /// Whether the last advertisement offered a default route.
    had_exit: bool,
    repeats_left: u8,
}

/// Jitter is added to each slot and never carried to the next, so nodes that announce in turn stay in turn.
struct Schedule {
    interval: Duration,
    slot: Instant,
    due: Instant,
}

impl Announcer {
    pub fn on_ports(&mut self, cx: &HandoffContext<'_>) {
        let (now, interval) = (cx.now, cx.config.beacon.interval);
        let running = self.schedule.take().filter(|schedule| schedule.interval == interval);
        self.schedule = (!ports(cx).is_empty()).then(|| running.unwrap_or(Schedule { interval, slot: now, due: now }));
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        let now = cx.now;
        let Some(schedule) = self.schedule.as_mut().filter(|schedule| schedule.due <= now) else { return };
        schedule.slot = (schedule.slot + schedule.interval).max(now + schedule.interval / 2);
        schedule.due = schedule.slot + cx.base.jitter(schedule.interval / JITTER_DIVISOR);
        // A node that can pass nothing on would only draw clients away from those that can.
        if cx.leaving || !cx.has_gateway() && cx.topology.neighbours().is_empty() {
            return;
        }
        let advertisement = self.next_advertisement(cx);
        for port in ports(cx) {
            cx.base.reply(port, Mac::BROADCAST, ClientReply::Steer(cx.config.prefix.virtual_gateway()));
            if cx.config.ipv6.is_some() {
                cx.base.reply(port, Mac::BROADCAST, ClientReply::Steer(Ip::ROUTER));
            }
            if let Some(has_exit) = advertisement {
                slaac::advertise(cx.base, port, Mac::BROADCAST, has_exit);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.schedule.as_ref().map_or(Instant::NEVER, |schedule| schedule.due)
    }

    /// If a router advertisement goes with this announcement, whether it offers a default route.
    fn next_advertisement(&mut self, cx: &HandoffContext<'_>) -> Option<bool> {
        let (has_gateway, has_exit) = (cx.has_gateway(), cx.has_ipv6_exit());
        let interval = match (has_gateway, has_exit) {
            (true, true) => ADVERTISE_INTERVAL,
            (true, false) => NO_EXIT_ADVERTISE_INTERVAL,
            (false, _) => slaac::ISOLATED_ADVERTISE_INTERVAL,
        };
        if has_gateway && has_exit != self.had_exit {
            self.repeats_left = REPEATS;
        }
        if self.repeats_left == 0 && cx.now - self.advertised < interval {
            return None;
        }
        (self.advertised, self.had_exit, self.repeats_left) = (cx.now, has_exit, self.repeats_left.saturating_sub(1));
        Some(has_exit)
    }
}

fn ports(cx: &HandoffContext<'_>) -> Vec<PortId> {
    cx.access_ports(|mode| mode == Handoff::Beacon)
}
