//! The stock programs of a node, run from the files in `deploy/` as the manual says.

use std::env;

use baton_lab::{Host, Process, wait_until};

use crate::air::{Air, Radio};

pub const PASSPHRASE: &str = "change this passphrase";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Security {
    Wpa2,
    /// WPA2 with fast transition (802.11r)
    Wpa2Ft,
    Wpa3,
}

impl Security {
    fn hostapd_file(self) -> &'static str {
        match self {
            Self::Wpa2 => include_str!("../../../deploy/hostapd/wpa2.conf"),
            Self::Wpa2Ft => include_str!("../../../deploy/hostapd/wpa2-ft.conf"),
            Self::Wpa3 => include_str!("../../../deploy/hostapd/wpa3.conf"),
        }
    }
}

/// hostapd on `wlan0`.
pub struct AccessPoint {
    pub radio: Radio,
    pub megahertz: u16,
    host: Host,
    hostapd: Option<Process>,
}

impl AccessPoint {
    /// A line of `extra` takes the place of the file's line for the same key.
    pub fn start(air: &Air, host: &Host, security: Security, channel: u16, extra: &str) -> Self {
        let own = format!("channel={channel}\nnas_identifier={}\n{extra}\n", host.name());
        host.write("/run/hostapd.conf", &[security.hostapd_file(), &own].concat());
        let radio = air.radio(host, "wlan0");
        let mut access_point = Self { radio, megahertz: 2407 + 5 * channel, host: host.clone(), hostapd: None };
        access_point.restart();
        access_point
    }

    /// Kills hostapd if it runs, and starts it.
    pub fn restart(&mut self) {
        self.hostapd = None;
        let hostapd = self.host.spawn(&["hostapd", verbosity(), "/run/hostapd.conf"]);
        wait_until("hostapd is ready", || hostapd.log().contains("AP-ENABLED"));
        self.hostapd = Some(hostapd);
    }

    pub fn log(&self) -> String {
        self.hostapd.as_ref().map(Process::log).unwrap_or_default()
    }
}

/// Puts `mesh0` on the 802.11s backbone, for as long as the process runs.
pub fn join_802_11s(host: &Host) -> Process {
    host.write("/run/802.11s.conf", include_str!("../../../deploy/backbone/802.11s.conf"));
    host.ip("link set mesh0 mtu 1600");
    host.spawn(&["wpa_supplicant", verbosity(), "-i", "mesh0", "-c", "/run/802.11s.conf"])
}

pub fn join_ad_hoc(host: &Host, interface: &str) {
    host.write("/run/ad-hoc.sh", include_str!("../../../deploy/backbone/ad-hoc.sh"));
    host.run_args(&["sh", "/run/ad-hoc.sh", interface]);
}

/// Makes `wg0` between two hosts, which reach each other at the given addresses.
pub fn join_by_wireguard(ends: [(&Host, &str); 2]) {
    let private_keys = ends.map(|(host, _)| host.run("umask 077; wg genkey | tee /run/wg.key"));
    let public_keys = ends.map(|(host, _)| host.run("wg pubkey </run/wg.key"));
    for (near, far) in [(0, 1), (1, 0)] {
        let config = include_str!("../../../deploy/backbone/wg0.conf")
            .replace("THIS_NODES_PRIVATE_KEY", private_keys[near].trim())
            .replace("OTHER_NODES_PUBLIC_KEY", public_keys[far].trim())
            .replace("OTHER_NODES_ADDRESS", ends[far].1);
        ends[near].0.write("/run/wg0.conf", &config);
        ends[near].0.run_args(&["wg-quick", "up", "/run/wg0.conf"]);
    }
}

/// hostapd and wpa_supplicant stamp their logs, and say all they know along with Baton.
pub fn verbosity() -> &'static str {
    if env::var("BATON_LOG").is_ok_and(|level| level == "trace") { "-td" } else { "-t" }
}
