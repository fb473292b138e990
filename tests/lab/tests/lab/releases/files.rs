//! What an earlier release leaves on a machine opens in today's program: its config, key, identity and pinned maps.

use std::collections::BTreeSet;
use std::fs;

use baton_lab::*;
use serde_json::Value;

use crate::diagnostics::output_of;
use crate::restarts::adoptions;

#[test]
fn a_killed_release_is_succeeded_with_its_files_and_its_connections() {
    for release in Release::all() {
        let lab = Lab::with(Attach::Tc, Stack::Dual);
        let (wifi, internet) = (lab.access_points("wlan0"), lab.internet());
        let node = lab.node("gate").access(&wifi).uplink(&internet.uplink()).binary(&release.binary()).install();
        // A key file has the most in it during a rotation.
        node.run_args(&["rm", KEY_FILE]);
        output_of(&node, &["keygen", KEY_FILE], 0);
        output_of(&node, &["key", "add", KEY_FILE], 0);
        node.start();
        wait_for_mesh(&[&node]);
        let phone = lab.client("phone").near(&wifi, &node).lease(Dhcp::Udhcpc);
        let connection = Connection::open(&phone, internet.server());
        // The addresses are derived from the key and the identity.
        let identity = || ["id", "ipv4", "ipv6"].map(|field| node.query::<Value>(&["status"])[field].clone());
        let files = || [CONFIG_FILE, KEY_FILE, "/var/lib/baton/identity"].map(|path| node.read(path));
        let client = || node.clients().into_iter().map(|row| (row.mac, row.ipv4, row.ipv6)).collect::<Vec<_>>();
        let before = (identity(), files(), client());

        node.kill();
        node.install_binary(&baton_binary());
        node.start();
        wait_until("its graceful restart has ended", || adoptions(&node) == 1);

        assert!(node.runs(&baton_binary()));
        assert_eq!((identity(), files(), client()), before);
        connection.exchange(100_000);
        assert_eq!(node.flows().len(), 1);
        output_of(&node, &["key", "switch", KEY_FILE], 0);
    }
}

/// The settings of a config file, each as `section.key = value`. That of an interface also names the interface.
fn settings(text: &str) -> BTreeSet<String> {
    let mut settings = BTreeSet::new();
    for (section, content) in text.parse::<toml::Table>().expect("TOML") {
        for table in content.as_array().cloned().unwrap_or(vec![content]) {
            let interface = table.get("interface").map_or(String::new(), |name| format!(" on {name}"));
            let keys = table.as_table().expect("a section").iter();
            settings.extend(keys.map(|(key, value)| format!("{section}.{key} = {value}{interface}")));
        }
    }
    settings
}

#[test]
fn every_config_key_keeps_its_meaning() {
    let keys = |settings: BTreeSet<String>| settings.into_iter().map(|it| it.split(' ').next().unwrap().to_owned());
    for release in Release::all() {
        let node = Lab::new().node("node").install();
        let (mut tested, mut known) = (BTreeSet::new(), BTreeSet::new());
        for file in fs::read_dir(release.folder.join("configs")).expect("the release's configs") {
            let path = file.unwrap().path().display().to_string();
            let written = settings(&node.read(&path));
            let [then, now] = [release.binary(), baton_binary()]
                .map(|binary| settings(&node.run_args(&[&binary, "check", "--config", &path])));
            assert_eq!(&written - &then, BTreeSet::new(), "{path} is not written as its release prints it");
            assert_eq!(&written - &now, BTreeSet::new(), "these settings of {path} are not in force");
            tested.extend(keys(written));
            known.extend(keys(then));
        }
        assert!(!known.is_empty());
        assert_eq!(&known - &tested, BTreeSet::new(), "no config of {} has these keys", release.version);
    }
}
