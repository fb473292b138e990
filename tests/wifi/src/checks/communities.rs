//! Communities that phones join by their passphrase, as the real hostapd reports it.

use baton_lab::{CONFIG_FILE, Connection, Lab, Udp, wait_for_mesh, wait_until};

use crate::air::Air;
use crate::phone::Phone;
use crate::stock::{AccessPoint, Security};

/// As the manual has it.
const PASSPHRASES: &str = "\
keyid=staff 00:00:00:00:00:00 the passphrase of the staff
keyid=family 00:00:00:00:00:00 the passphrase of the family
";

pub fn by_passphrase() {
    let (air, lab) = (Air::new(), Lab::new());
    let (internet, cable) = (lab.internet(), lab.cable("eth0"));
    let nodes = [lab.node("hall").uplink(&internet.uplink()), lab.node("roof")].map(|it| it.backbone(&cable).install());
    let access_points = [(&nodes[0], 1), (&nodes[1], 6)].map(|(node, channel)| {
        let access = "[[access]]\ninterface = 'wlan0'\ncommunity_from_keyid = true\n";
        node.write(CONFIG_FILE, &(node.read(CONFIG_FILE) + access));
        node.write("/run/passphrases", PASSPHRASES);
        AccessPoint::start(&air, node, Security::Wpa2, channel, "wpa_psk_file=/run/passphrases")
    });
    for node in &nodes {
        node.start();
    }
    wait_for_mesh(&nodes.each_ref());
    let [ann, bob, child] = [("ann", "staff"), ("bob", "staff"), ("child", "family")].map(|(name, community)| {
        let passphrase = format!("the passphrase of the {community}");
        Phone::of(name, &passphrase, &lab, &air, Security::Wpa2, &access_points[0]).online()
    });

    let refusals = || nodes.iter().map(|node| node.dropped("other_community")).sum::<u64>();
    let (session, stranger) = (Connection::open(&ann, bob.endpoint()), Udp::listen(child.endpoint(), 0));
    ann.scan(&access_points);
    for (access_point, node) in access_points.iter().zip(&nodes).rev() {
        ann.roam(access_point);
        nodes[0].wait_for_server(&ann, node);
        session.exchange(1_000);
        let (before, sender) = (refusals(), Udp::open(&ann));
        wait_until("the kernel has refused a packet", || {
            sender.send(b"let me in", stranger.address());
            refusals() > before
        });
    }
    assert_eq!(stranger.receive_within(std::time::Duration::from_millis(50)), None);
    Connection::open(&child, internet.server()).exchange(1_000);
}
