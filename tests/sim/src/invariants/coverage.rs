//! How much the safety invariants really check. Each is excused for a while after a fault that could explain a breach,
//! so a run with many faults might otherwise pass with nothing checked.

use std::{fmt, ops::AddAssign};

/// The cases of each invariant that has excuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// A node leaves a client's serving set. Checked: it had to leave the client a server.
    pub client_keeps_server: Cases,
    /// A steering node without a gateway hears another node's client. Checked: it had to leave the client alone.
    pub taker_has_gateway: Cases,
    /// A packet of a known flow reaches its server. Checked: it had to have the flow's source address and port.
    pub source_stays: Cases,
    /// An open TCP connection is due to send. Checked: a reset at that moment would have broken the invariant.
    pub connection_survives: Cases,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cases {
    pub checked: u64,
    pub excused: u64,
}

impl Cases {
    /// Counts a case, and returns `is_checked`.
    pub(super) fn count(&mut self, is_checked: bool) -> bool {
        self.checked += u64::from(is_checked);
        self.excused += u64::from(!is_checked);
        is_checked
    }

    /// Zero if there was no case.
    pub fn checked_percent(self) -> u64 {
        (100 * self.checked).checked_div(self.checked + self.excused).unwrap_or(0)
    }
}

impl AddAssign for Cases {
    fn add_assign(&mut self, other: Self) {
        self.checked += other.checked;
        self.excused += other.excused;
    }
}

impl AddAssign for Coverage {
    fn add_assign(&mut self, other: Self) {
        self.client_keeps_server += other.client_keeps_server;
        self.taker_has_gateway += other.taker_has_gateway;
        self.source_stays += other.source_stays;
        self.connection_survives += other.connection_survives;
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:44}{:>12}{:>12}{:>7}", "Invariant", "Checked", "Excused", "Share")?;
        for (name, cases) in [
            ("A client keeps a server", self.client_keeps_server),
            ("A node that takes a client has a gateway", self.taker_has_gateway),
            ("A flow keeps its source", self.source_stays),
            ("A connection is not reset", self.connection_survives),
        ] {
            writeln!(f, "{name:44}{:12}{:12}{:6}%", cases.checked, cases.excused, cases.checked_percent())?;
        }
        Ok(())
    }
}
