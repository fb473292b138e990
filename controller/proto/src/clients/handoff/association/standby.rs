//! The new access point's side of a roam. At the first sign of a client it asks the serving node to let it stand by.
//! Its kernel then keeps the client's packets and delivers none, until the client is authorised.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, Reason};

use crate::{
    Action, Instant, PortId,
    api::time::{millis, seconds},
    clients::handoff::HandoffContext,
    context::Timers,
    wire::{Approach, HandoffMessage},
};

/// How long a node stands by after the last sign. It covers a slow key handshake.
pub(super) const STANDBY_LASTS: Duration = seconds(4);

/// A probe weaker than this is from a client that will not come here.
const GOOD_SIGNAL_DBM: i8 = -67;

/// However many phones probe, a node stands by for so many of them, and for each only once in a while.
const MAX_FOR_PROBES: usize = 4;
const PROBE_REST: Duration = seconds(15);

/// Clients that are remembered at all, those that authenticate included.
const MAX_SIGHTED: usize = 256;

/// A client leaves its old access point shortly before its authentication is reported here.
const LEAVES_EARLY: Duration = millis(20);

/// A packet older than this is of no use to a call, and TCP has sent it again.
const MAX_AGE: Duration = seconds(2);

#[derive(Default)]
pub(super) struct Standby {
    sighted: BTreeMap<Mac, Sighting>,
    timers: Timers<Mac>,
}

#[derive(Default)]
struct Sighting {
    standing_by: bool,
    authenticating_since: Option<Instant>,
}

impl Standby {
    pub fn on_probe(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, signal_dbm: i8, load: usize) {
        if self.sighted.contains_key(&mac) || signal_dbm < GOOD_SIGNAL_DBM && !cx.config.steer_stations {
            return;
        }
        let busy = self.sighted.values().filter(|it| it.standing_by && it.authenticating_since.is_none()).count();
        let stands_by = signal_dbm >= GOOD_SIGNAL_DBM && busy < MAX_FOR_PROBES;
        let bss = cx.access_points.get(&port).copied();
        let approach = Approach::Probed { signal_dbm, stands_by, load: load.try_into().unwrap_or(u16::MAX), bss };
        // Half of the room is kept for clients that really come.
        if self.sighted.len() < MAX_SIGHTED / 2 {
            self.approach(cx, mac, approach, stands_by);
        }
    }

    pub fn on_authenticating(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        if self.sighted.len() >= MAX_SIGHTED && !self.sighted.contains_key(&mac) {
            return cx.base.count_drop(Reason::TableFull);
        }
        if let Some(sighting) = self.approach(cx, mac, Approach::Authenticating, true) {
            sighting.authenticating_since.get_or_insert(cx.now);
        }
    }

    /// Sends an authorised client what was kept for it and not sent yet.
    pub fn replay(&self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        let Some(sighting) = self.sighted.get(&mac).filter(|sighting| sighting.standing_by) else { return };
        // What was kept for a member is not for whoever has its MAC.
        if cx.directory.get(mac).is_some_and(|record| record.community.as_ref() != cx.base.admissions.get(port, mac)) {
            return;
        }
        let age = (cx.now - sighting.authenticating_since.unwrap_or(cx.now) + LEAVES_EARLY).min(MAX_AGE);
        cx.base.act(Action::Replay { port, mac, age });
    }

    /// The client is served here now.
    pub fn forget(&mut self, mac: Mac) {
        self.sighted.remove(&mac);
        self.timers.cancel(mac);
    }

    pub fn stands_by(&self, mac: Mac) -> bool {
        self.sighted.get(&mac).is_some_and(|sighting| sighting.standing_by)
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if self.sighted.remove(&mac).is_some_and(|sighting| sighting.standing_by) {
                cx.directory.set_local(cx.base, mac, |local| local.holds = false);
                cx.directory.leave(cx.base, mac);
                self.sighted.insert(mac, Sighting::default());
                self.timers.set(mac, cx.now + PROBE_REST);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    fn approach(
        &mut self,
        cx: &mut HandoffContext<'_>,
        mac: Mac,
        approach: Approach,
        stands_by: bool,
    ) -> Option<&mut Sighting> {
        let leader = cx.directory.leader(mac).filter(|leader| *leader != cx.me && cx.topology.can_send_to(*leader))?;
        cx.base.send(leader, HandoffMessage::Approach { mac, approach });
        cx.directory.set_local(cx.base, mac, |local| local.holds = stands_by);
        self.timers.set(mac, cx.now + STANDBY_LASTS);
        let sighting = self.sighted.entry(mac).or_default();
        sighting.standing_by = stands_by;
        Some(sighting)
    }
}
