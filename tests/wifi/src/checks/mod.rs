//! The scenarios of the test suite. Each panics unless its outcome is right.

mod backbones;
mod communities;
mod roams;
mod steering;

use std::panic;
use std::process::ExitCode;
use std::time::Instant;

use baton_lab::Stack;
use clap::ValueEnum;

use crate::stock::Security;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Check {
    /// WPA2 roams lose at most a tenth of what batman-adv loses
    Wpa2,
    /// A dual-stack phone roams with 802.11r
    Wpa2Ft,
    /// Roams with WPA3
    Wpa3,
    /// A phone that has only IPv6 roams with WPA2
    Ipv6Only,
    /// A phone that roams and says nothing is found, with nl80211 alone
    Silent,
    /// A failed authentication takes nothing away, and is shown nothing
    WrongPassphrase,
    /// A sticky phone is asked to move (802.11v)
    AskToMove,
    /// Nodes with one ad-hoc radio each hand a walking client over
    Steered,
    /// A roam across a WireGuard backbone
    Wireguard,
    /// A phone's passphrase decides its community, across a roam too
    Communities,
}

impl Check {
    fn run(self) {
        match self {
            Self::Wpa2 => roams::beside_batman(),
            Self::Wpa2Ft => roams::with(Security::Wpa2Ft, Stack::Dual),
            Self::Wpa3 => roams::with(Security::Wpa3, Stack::Ipv4),
            Self::Ipv6Only => roams::with(Security::Wpa2, Stack::Ipv6),
            Self::Silent => roams::silent(),
            Self::WrongPassphrase => roams::wrong_passphrase(),
            Self::AskToMove => steering::ask_to_move(),
            Self::Steered => steering::ad_hoc(),
            Self::Wireguard => backbones::wireguard(),
            Self::Communities => communities::by_passphrase(),
        }
    }
}

/// Runs all of them if none is named.
pub fn run(named: &[Check]) -> ExitCode {
    let mut status = ExitCode::SUCCESS;
    for check in if named.is_empty() { Check::value_variants() } else { named } {
        let name = check.to_possible_value().expect("every check has a name").get_name().to_owned();
        let start = Instant::now();
        let passed = panic::catch_unwind(|| check.run()).is_ok();
        eprintln!("{name} took {:.0?}", start.elapsed());
        println!("{name}: {}", if passed { "ok" } else { "FAILED" });
        if !passed {
            status = ExitCode::FAILURE;
        }
    }
    status
}
