//! Tells the Wi-Fi thread which of the attached interfaces are radios.

use super::Daemon;
use crate::os::{host::interfaces::Hardware, wifi::Radio};

impl Daemon<'_> {
    pub(super) fn follow_radios(&mut self) {
        let radios = self.ports.attached.iter().filter_map(|(port, attached)| {
            let interface = &attached.interface;
            let roles = self.config.interfaces.iter().find(|roles| roles.interface == interface.name)?;
            (matches!(interface.hardware, Hardware::Radio { .. }) && !roles.uplink).then(|| Radio {
                port: *port,
                name: interface.name.clone(),
                is_backbone: roles.backbone.is_some(),
                community_from_keyid: roles.community_from_keyid,
                hostapd_socket: roles.access.map(|_| roles.hostapd_socket()),
            })
        });
        self.wifi.watch(radios.collect());
    }
}
