//! The new access point's side of a roam.
//!
//! At the first sign of a client, a node asks the serving node to let it stand by. Its kernel then buffers the client's
//! packets and delivers none, until the client is authorised.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, Reason};

use super::replay;
use crate::{
    Action, Instant, PortId,
    api::time::seconds,
    clients::handoff::context::HandoffContext,
    context::Timers,
    wire::{Approach, HandoffMessage},
};

/// How long a node stands by after the last sign. It covers a slow key handshake.
pub(super) const STANDBY_DURATION: Duration = seconds(4);

/// A probe request that is weaker than this is from a client that will not come here.
const GOOD_SIGNAL_DBM: i8 = -67;

/// However many phones send probe requests, a node stands by for this many of them at once.
const MAX_STANDBYS_FOR_PROBES: usize = 4;

/// After standing by in vain, a node ignores that client's probe requests for this long.
const PROBE_HOLD_DOWN: Duration = seconds(15);

/// Clients that are remembered at all. Half of the room is kept for those that authenticate.
const MAX_STATIONS: usize = 256;

#[derive(Default)]
pub(super) struct Standby {
    stations: BTreeMap<Mac, Station>,
    timers: Timers<Mac>,
}

/// Another node's client that one of this node's access points has heard.
#[derive(Default)]
struct Station {
    standing_by: bool,
    authenticating_since: Option<Instant>,
}

impl Standby {
    /// The client has sent a probe request. `load` counts this node's clients.
    pub fn on_probe(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac, signal_dbm: i8, load: usize) {
        let is_good = signal_dbm >= GOOD_SIGNAL_DBM;
        // A weak signal may still be better than the serving node's, which could then ask the client to move.
        let is_of_interest = is_good || cx.config.steer_stations;
        if !is_of_interest || self.stations.contains_key(&mac) || self.stations.len() >= MAX_STATIONS / 2 {
            return;
        }
        let for_probes = self.stations.values().filter(|it| it.standing_by && it.authenticating_since.is_none());
        let stands_by = is_good && for_probes.count() < MAX_STANDBYS_FOR_PROBES;
        let bss = cx.access_points.get(&port).copied();
        let approach = Approach::Probed { signal_dbm, stands_by, load: load.try_into().unwrap_or(u16::MAX), bss };
        self.tell_leader(cx, mac, approach, stands_by);
    }

    pub fn on_authenticating(&mut self, cx: &mut HandoffContext<'_>, mac: Mac) {
        if self.stations.len() >= MAX_STATIONS && !self.stations.contains_key(&mac) {
            return cx.base.count_drop(Reason::TableFull);
        }
        if let Some(station) = self.tell_leader(cx, mac, Approach::Authenticating, true) {
            station.authenticating_since.get_or_insert(cx.now);
        }
    }

    /// Sends an authorised client what was held for it and not sent yet.
    pub fn replay(&self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac) {
        // What was held for a member of a community is not for whoever has its MAC.
        if let Some(station) = self.stations.get(&mac).filter(|station| station.standing_by)
            && cx.directory.is_admitted_as_recorded(port, mac)
        {
            cx.base.act(Action::Replay { port, mac, age: replay::held_age(cx.now, station.authenticating_since) });
        }
    }

    /// The client is served here.
    pub fn forget(&mut self, mac: Mac) {
        self.stations.remove(&mac);
        self.timers.cancel(mac);
    }

    pub fn stands_by(&self, mac: Mac) -> bool {
        self.stations.get(&mac).is_some_and(|station| station.standing_by)
    }

    pub fn on_timer(&mut self, cx: &mut HandoffContext<'_>) {
        while let Some(mac) = self.timers.pop_due(cx.now) {
            if self.stations.remove(&mac).is_some_and(|station| station.standing_by) {
                cx.directory.set_standby(cx.base, mac, false);
                cx.directory.leave(cx.base, mac);
                self.stations.insert(mac, Station::default());
                self.timers.set(mac, cx.now + PROBE_HOLD_DOWN);
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    /// Does nothing, and returns `None`, unless another node that this one can reach serves the client.
    fn tell_leader(
        &mut self,
        cx: &mut HandoffContext<'_>,
        mac: Mac,
        approach: Approach,
        stands_by: bool,
    ) -> Option<&mut Station> {
        let leader = cx.directory.leader(mac).filter(|leader| *leader != cx.me && cx.topology.can_send_to(*leader))?;
        cx.base.send(leader, HandoffMessage::Approach { mac, approach });
        cx.directory.set_standby(cx.base, mac, stands_by);
        self.timers.set(mac, cx.now + STANDBY_DURATION);
        let station = self.stations.entry(mac).or_default();
        station.standing_by = stands_by;
        Some(station)
    }
}
