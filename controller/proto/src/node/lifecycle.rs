//! The phases of a node's run: a graceful restart, a change of identity, and an orderly stop.

use std::{cmp::Reverse, time::Duration};

use baton_schema::NodeId;

use super::Node;
use crate::{
    Action, AdoptedClient, Identity, Instant, Missing, Notice,
    api::time::{millis, seconds},
    clients::handoff::Handoffs,
    fabric::FabricInput,
};

/// A restarted node waits for its old links for this long at most: a peer behind a NAT can only be heard, at its next
/// hello.
const RESTART_LIMIT: Duration = millis(2500);

/// The neighbours are done with sending the database once it has not changed for this long.
const QUIET: Duration = millis(100);

/// Adopted entries stay this long after that, until the gateways have answered for their flows.
const KEEP_ADOPTED: Duration = seconds(4);

/// Meanwhile the node searches for the adopted entries that were used within this time and that it has not learnt: the kernel reports
/// no miss while they stand. A search may cost a flood, so a round has only a few.
const IN_USE: Duration = seconds(10);
const SEARCH_ROUND: Duration = millis(500);
const SEARCHES_PER_ROUND: usize = 16;

/// A stopping node forwards for this long after it has asked to be avoided, and waits for so long at most for other
/// nodes to take its clients.
const DRAIN: Duration = millis(300);
const HAND_OVER_LIMIT: Duration = millis(1500);

/// Then its last records get this long to be acknowledged.
const LAST_RECORDS_WAIT: Duration = millis(100);

pub(super) enum Phase {
    /// The adopted maps still forward. Nothing is published or routed, until the node has learnt the mesh again.
    GracefulRestart {
        clients: Vec<AdoptedClient>,
        in_use: Vec<Missing>,
        limit: Instant,
        check_at: Instant,
        changes: u64,
    },
    /// The node runs, and the adopted entries still stand beside its own.
    Confirming {
        in_use: Vec<Missing>,
        until: Instant,
        check_at: Instant,
    },
    Running,
    /// The node has been told to stop, and waits for other nodes to take its routes and clients.
    HandingOver {
        since: Instant,
        check_at: Instant,
    },
    /// Its last records are on their way to the neighbours.
    Flushing {
        until: Instant,
    },
    Stopped,
}

impl Phase {
    pub fn deadline(&self) -> Instant {
        match self {
            Self::GracefulRestart { check_at, .. }
            | Self::Confirming { check_at, .. }
            | Self::HandingOver { check_at, .. } => *check_at,
            Self::Flushing { until } => *until,
            Self::Running | Self::Stopped => Instant::NEVER,
        }
    }
}

impl Node {
    pub(super) fn begin_graceful_restart(
        &mut self,
        mut clients: Vec<AdoptedClient>,
        mut used: Vec<(Missing, Instant)>,
    ) {
        clients.retain(|client| client.mac != self.cx.me.mac());
        for client in &clients {
            self.directory.deliver_on(&mut self.cx, client.mac, client.port);
        }
        let now = self.cx.now;
        self.env().restarting = true;
        used.retain(|(_, at)| self.cx.within(IN_USE, Some(*at)));
        used.sort_unstable_by_key(|(entry, at)| (Reverse(*at), *entry));
        let in_use = used.into_iter().map(|(entry, _)| entry).collect();
        self.phase =
            Phase::GracefulRestart { clients, in_use, limit: now + RESTART_LIMIT, check_at: now + QUIET, changes: 0 };
    }

    pub(super) fn begin_leaving(&mut self) {
        if !std::mem::replace(&mut self.env().leaving, true) {
            self.env().restarting = false;
            self.phase = Phase::HandingOver { since: self.cx.now, check_at: self.cx.now + DRAIN };
        }
    }

    pub(super) fn advance_phase(&mut self) {
        let now = self.cx.now;
        if now < self.phase.deadline() {
            return;
        }
        self.phase = match std::mem::replace(&mut self.phase, Phase::Stopped) {
            Phase::GracefulRestart { clients, in_use, limit, changes, .. } => {
                let is_quiet = changes == self.database.changes();
                let is_done = self.with_fabric(|fabric, cx| fabric.has_resynchronized(cx));
                if now < limit && !(is_quiet && is_done) {
                    Phase::GracefulRestart {
                        clients,
                        in_use,
                        limit,
                        check_at: now + QUIET,
                        changes: self.database.changes(),
                    }
                } else {
                    self.env().restarting = false;
                    self.route();
                    for client in clients {
                        self.with_handoffs(|it, cx| it.resume(cx, client));
                    }
                    Phase::Confirming { in_use, until: now + KEEP_ADOPTED, check_at: now + SEARCH_ROUND }
                }
            }
            Phase::Confirming { mut in_use, until, .. } if now < until => {
                self.search_for_missing(&mut in_use);
                Phase::Confirming { in_use, until, check_at: until.min(now + SEARCH_ROUND) }
            }
            Phase::Confirming { .. } => {
                self.cx.act(Action::Relearned);
                Phase::Running
            }
            Phase::Running => Phase::Running,
            Phase::HandingOver { since, .. } if self.handoffs.awaits_takeover() && now - since < HAND_OVER_LIMIT => {
                Phase::HandingOver { since, check_at: now + DRAIN }
            }
            Phase::HandingOver { .. } => {
                self.with_handoffs(Handoffs::release_all);
                Phase::Flushing { until: now + LAST_RECORDS_WAIT }
            }
            Phase::Flushing { .. } | Phase::Stopped => {
                self.neighbours.say_goodbye(&mut self.cx);
                self.cx.act(Action::Stopped);
                Phase::Stopped
            }
        };
    }

    fn search_for_missing(&mut self, in_use: &mut Vec<Missing>) {
        in_use.retain(|entry| match entry {
            Missing::Client(address) => self.directory.holder(*address).is_none(),
            Missing::Route(node) => self.cx.tables.routes.get(node).is_none(),
        });
        for entry in in_use.drain(..in_use.len().min(SEARCHES_PER_ROUND)) {
            self.tell_fabric(FabricInput::Miss(entry));
        }
    }

    pub(super) fn take_new_identity(&mut self) {
        let old = self.cx.me;
        let identity =
            Identity { id: NodeId(u32::from_le_bytes(self.cx.unguessable()).max(1)), secret: self.cx.unguessable() };
        self.neighbours.say_goodbye(&mut self.cx);
        self.env().me = identity.id;
        self.cx.act(Action::NewIdentity(identity));
        self.cx.notify(Notice::Twin { old, new: identity.id });

        self.neighbours.reset(&mut self.cx, identity.secret);
        self.neighbours.set_uplinks(&mut self.cx, self.uplinks.configured());
        self.tell_fabric(FabricInput::NewIdentity { old });
        // The routes over the old links must go with them.
        self.refresh_own_record();
        self.with_fabric(|fabric, cx| fabric.run_router(cx));
        for mac in self.handoffs.served().collect::<Vec<_>>() {
            self.directory.serve_alone(&mut self.cx, mac);
        }
    }
}
