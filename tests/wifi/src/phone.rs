//! A client with one radio, stock wpa_supplicant and a stock DHCP client.

use std::ops::Deref;
use std::os::unix::net::UnixDatagram;
use std::time::Instant;

use baton_lab::{Client, Dhcp, Host, Lab, Mac, Process, TIMEOUT, wait_for, wait_until};
use socket2::{SockAddr, SockRef};

use crate::air::{Air, Radio};
use crate::stock::{self, AccessPoint, PASSPHRASE, Security};

pub struct Phone {
    pub radio: Radio,
    pub supplicant: Supplicant,
    client: Client,
}

impl Phone {
    /// A phone that looks for the network on the channel of `first`.
    pub fn switch_on(lab: &Lab, air: &Air, security: Security, first: &AccessPoint) -> Self {
        Self::of("phone", PASSPHRASE, lab, air, security, first)
    }

    /// The same, with a name and a passphrase of its own.
    pub fn of(name: &str, passphrase: &str, lab: &Lab, air: &Air, security: Security, first: &AccessPoint) -> Self {
        let (client, radio) = client_with_radio(lab, air, name, None);
        Self { radio, supplicant: Supplicant::start(&client, security, passphrase, first), client }
    }

    /// Waits until it has joined, and has its addresses.
    pub fn online(mut self) -> Self {
        wait_until("the phone has joined", || self.supplicant.log().contains("CTRL-EVENT-CONNECTED"));
        self.client.go_online(Dhcp::Udhcpc);
        self
    }

    /// Leaves its channel to probe on those of `access_points`, and stays with the one it has.
    pub fn scan<'a>(&self, access_points: impl IntoIterator<Item = &'a AccessPoint>) {
        let frequencies: Vec<_> = access_points.into_iter().map(|it| it.megahertz.to_string()).collect();
        self.command(&format!("SCAN TYPE=ONLY freq={}", frequencies.join(",")), "CTRL-EVENT-SCAN-RESULTS");
    }

    /// Moves to an access point that a scan of the last 30 seconds has found.
    pub fn roam(&self, to: &AccessPoint) {
        let bssid = to.radio.mac;
        self.command(&format!("ROAM {bssid}"), &format!("CTRL-EVENT-CONNECTED - Connection to {bssid}"));
    }

    /// Does what `wpa_cli` does, without the cost of starting a program, and waits for `event`.
    #[track_caller]
    pub fn command(&self, command: &str, event: &str) {
        let socket = self.enter(UnixDatagram::unbound).expect("a socket");
        SockRef::from(&socket).bind(&SockAddr::unix("").expect("an address")).expect("a name for a socket");
        wait_for("wpa_supplicant listens", || self.enter(|| socket.connect("/run/wpa_supplicant/wlan0")).ok());
        socket.set_read_timeout(Some(TIMEOUT)).expect("a read timeout");
        for line in ["ATTACH", command] {
            socket.send(line.as_bytes()).expect("a command to wpa_supplicant");
        }
        let (start, mut buffer) = (Instant::now(), [0; 4096]);
        loop {
            let length = socket.recv(&mut buffer).ok().filter(|_| start.elapsed() < TIMEOUT);
            let length = length.unwrap_or_else(|| panic!("{command} did not lead to {event}"));
            let message = String::from_utf8_lossy(&buffer[..length]);
            assert!(!message.starts_with("FAIL"), "wpa_supplicant answers {command} with {message}");
            if message.contains(event) {
                socket.send(b"DETACH").ok();
                return;
            }
        }
    }
}

impl Deref for Phone {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// A client with a radio called `wlan0`. In a lab without IPv6 it has none, so that it speaks only when a
/// scenario wants it to.
pub fn client_with_radio(lab: &Lab, air: &Air, name: &str, mac: Option<Mac>) -> (Client, Radio) {
    let builder = lab.client(name);
    if !lab.stack().has_ipv6() {
        builder.host().sysctl("net/ipv6/conf/default/disable_ipv6", "1");
    }
    let radio = match mac {
        Some(mac) => air.radio_as(builder.host(), "wlan0", mac),
        None => air.radio(builder.host(), "wlan0"),
    };
    (builder.mac(radio.mac).with_interface("wlan0").without_dhcp(), radio)
}

pub struct Supplicant(Process);

impl Supplicant {
    pub fn start(host: &Host, security: Security, passphrase: &str, first: &AccessPoint) -> Self {
        let method = match security {
            Security::Wpa2 => "key_mgmt=WPA-PSK",
            Security::Wpa2Ft => "key_mgmt=FT-PSK",
            Security::Wpa3 => "key_mgmt=SAE\nieee80211w=2",
        };
        let network = format!("ssid=\"baton\"\npsk=\"{passphrase}\"\n{method}\nscan_freq={}", first.megahertz);
        let config = format!("ctrl_interface=/run/wpa_supplicant\np2p_disabled=1\nnetwork={{\n{network}\n}}\n");
        host.write("/run/phone.conf", &config);
        Self(host.spawn(&["wpa_supplicant", stock::verbosity(), "-i", "wlan0", "-c", "/run/phone.conf"]))
    }

    pub fn log(&self) -> String {
        self.0.log()
    }
}
