use std::path::Path;

use anyhow::Result;
use baton_proto::{Handoff, Keys, Medium, Routing};
use baton_schema::Family;
use proptest::prelude::*;

use super::*;
use crate::mutators::*;

const EXAMPLE: &str = include_str!("../../../deploy/baton.toml");
const MANUAL: &str = include_str!("../../../docs/reference/configuration.md");

const FULL: &str = r#"
[node]
name = "küche"
key_file = "mesh.key"
internet = true
position = [-33.856784, 151]
[mesh]
routing = "geographic"
neighbourhood = 2
range_m = 250
domain = "Camp.Example."
[clients]
ipv4 = "10.7.0.0/16"
ipv6 = "2001:DB8:7::/64"
dns = ["192.168.1.1", "fd00:1::53"]
lease_s = 600
[steering]
confidence = 2
[beacon]
interval_ms = 200
silence_ms = 700
[[backbone]]
interface = "mesh0"
kind = "wireless"
[[access]]
interface = "mesh0"
handoff = "steered"
attach = "tc"
community = "Staff"
community_from_keyid = true
[uplink]
interface = "eth0"
peers = ["198.51.100.7", "198.51.100.8:9000", "2001:db8::7", "[2001:db8::8]", "[2001:db8::9]:9000"]
routes_prefix = true
probe = "198.51.100.1:443"
nat_ports = "20000-20099"
allow_private = ["172.16.0.0/12", "fd00:1::/48"]
[monitor]
listen = "[::1]:9477"
[limits]
flows = 1_000_000
"#;

fn parse(text: &str) -> Result<Config> {
    file::parse(text, Path::new("/etc/baton"))
}

#[test]
fn every_value_reaches_its_setting() {
    let config = parse(FULL).unwrap();
    assert_eq!((config.name.as_str(), config.key_file.to_str()), ("küche", Some("/etc/baton/mesh.key")));
    assert_eq!((config.prefix.to_string().as_str(), config.lease.as_secs()), ("10.7.0.0/16", 600));
    assert_eq!(config.domain.as_deref(), Some("camp.example"));
    assert_eq!((config.position, config.neighbourhood, config.range_m), (Some([-33.856784, 151.0]), 2, 250));
    let shared = Roles {
        interface: "mesh0".into(),
        backbone: Some(Some(Medium::Wireless)),
        access: Some(Some(Handoff::Steered)),
        attach: Attach::Tc,
        community: "staff".parse().ok(),
        community_from_keyid: true,
        ..Roles::default()
    };
    assert_eq!(config.interfaces, [shared, Roles { interface: "eth0".into(), uplink: true, ..Roles::default() }]);
    assert_eq!(
        format!("{:?}", config.uplink.peers),
        "[198.51.100.7:7647, 198.51.100.8:9000, [2001:db8::7]:7647, [2001:db8::8]:7647, [2001:db8::9]:9000]"
    );
    assert_eq!((config.internet, config.routing, config.uplink.routes_prefix), (true, Routing::Geographic, true));
    assert_eq!((config.beacon.interval.as_millis(), config.beacon.silence.as_millis()), (200, 700));
    assert_eq!((config.ipv6.to_string(), config.monitor), ("2001:db8:7::/64".into(), "[::1]:9477".parse().ok()));
    assert_eq!(format!("{:?}", config.uplink.probes), "[198.51.100.1:443]");
    assert_eq!((config.steering.confidence, config.limits.flows), (2.0, 1_000_000));
    assert_eq!(config.uplink.nat_ports, 20_000..=20_099);
    let allowed: Vec<_> = config.allowed_networks().iter().map(Network::to_string).collect();
    assert_eq!(allowed, ["172.16.0.0/12", "fd00:1::/48", "192.168.1.1/32"]);
}

#[test]
fn ipv6_leaves_only_where_its_source_is_translated_or_routed() {
    let keys = Keys { mesh_id: [1; 16], signing: [0; 32], also_accepted: Vec::new() };
    for (prefix, uplink, is_exit, warns) in [
        ("auto", "", true, false),
        ("auto", "ipv6 = false", false, false),
        ("auto", "ipv6 = false\npeers = '2001:db8::7'", false, true),
        ("Off", "", false, false),
        ("fd00::/64", "routes_prefix = true", true, true),
        ("2001:db8::/64", "", false, false),
        ("2001:db8::/64", "routes_prefix = true", true, false),
    ] {
        let config = parse(&format!("clients.ipv6 = '{prefix}'\n[uplink]\ninterface = 'a'\n{uplink}")).unwrap();
        let is_warned = config.warnings().iter().any(|warning| warning.contains("ipv6"));
        assert_eq!((config.is_exit(Family::V6, &keys), is_warned), (is_exit, warns), "{prefix} {uplink}");
    }
}

#[test]
fn what_check_prints_gives_the_same_settings() {
    let config = parse(FULL).unwrap();
    assert_eq!(parse(&config.to_string()).unwrap(), config);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let windows = FULL.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let sloppy = FULL.replace("\"steered\"", "\" Steered \"").replace("\"tc\"", "\"TC\"").replace(" = ", "\u{a0}=\t");
    for (how, bytes) in [
        ("with a byte-order mark", format!("\u{feff}{FULL}").into_bytes()),
        ("with CRLF", windows.clone().into_bytes()),
        ("with CR", FULL.replace('\n', "\r").into_bytes()),
        ("by Notepad", utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes)),
        ("as big-endian UTF-16", utf16(&format!("\u{feff}{FULL}"), u16::to_be_bytes)),
        ("as UTF-16 without a mark", utf16(FULL, u16::to_le_bytes)),
        ("with stray spaces and capitals", sloppy.into_bytes()),
    ] {
        assert_eq!(parse(&text::decode(&bytes).unwrap()).unwrap(), parse(FULL).unwrap(), "{how}");
    }
    let latin_1 = text::decode(b"[node]\nname = \"k\xfcche\"\n").unwrap_err();
    assert_eq!(latin_1.to_string(), "line 2: not UTF-8; save the file as UTF-8");
}

#[test]
fn a_mistake_is_named_with_its_line_and_its_fix() {
    for (text, expected) in [
        ("[node]\nkeyfile = 'x'", "line 2: unknown key \"node.keyfile\"; the nearest known key is \"node.key_file\""),
        ("\n[[backbones]]", "line 2: unknown key \"backbones\"; the nearest known key is \"backbone\""),
        ("[node]\nlease_s = 60", "the nearest known key is \"clients.lease_s\""),
        ("[node]\nname = “roof”", "use straight quotes"),
        ("[node]\nname = 'a'\nname = 'b'", "line 3: duplicate key"),
        (
            "[clients]\nipv4 = '10.224.0.1/12'",
            "line 2: clients.ipv4: \"10.224.0.1/12\" has host bits set; write \"10.224.0.0/12\"",
        ),
        ("[clients]\nipv4 = '10.0.0.0/27'", "must be from 8 to 26"),
        ("[clients]\nlease_s = '1h'", "line 2: clients.lease_s: expected a whole number from 20 to 604800"),
        ("[clients]\nlease_s = -5", "it must be a whole number from 20 to 604800"),
        ("[clients]\ndns = ['127.0.0.53']", "not the address of another machine"),
        ("[clients]\nipv6 = 'fd00::/48'", "line 2: clients.ipv6: \"fd00::/48\": the prefix length must be 64"),
        ("[clients]\nipv6 = 'fd00::1/64'", "has host bits set; write \"fd00::/64\""),
        ("[clients]\nipv6 = 'fe80::/64'", "link-local"),
        ("[clients]\nipv6 = '10.0.0.0/8'", "goes in clients.ipv4"),
        ("[clients]\nipv4 = 'fd00::/64'", "goes in clients.ipv6"),
        ("[clients]\nipv6 = 'on'", "use \"auto\" or \"off\", or a prefix such as"),
        ("[clients]\ndns = ['fd00::1', 'fd00::2', 'fd00::3', 'fd00::4']", "too many IPv6 addresses; the limit is 3"),
        ("[monitor]\nlisten = ':9000'", "line 2: monitor.listen: \":9000\" needs an address, as in \"127.0.0.1:9000\""),
        ("[monitor]\nlisten = '::1'", "needs a port, as in \"[::1]:9477\""),
        ("[mesh]\nrouting = 'aodv'", "\"aodv\" is not known; use \"link-state\" or \"on-demand\" or \"geographic\""),
        ("[node]\nposition = [45,1934, 5,7685]", "line 2: node.position: write the latitude and the longitude"),
        ("[node]\nposition = '45.1, 5.7'", "such as [45.1934, 5.7685]"),
        ("[node]\nposition = [151.2, -33.8]", "it must be a number from -85 to 85"),
        ("[uplink]\nprobe = '2001:db8::1'", "needs a port, as in \"[2001:db8::1]:443\""),
        ("[mesh]\ndomain = 'my mesh'", "line 2: mesh.domain: \"my mesh\" is not a domain"),
        ("[mesh]\ndomain = 'mesh.local'", "clients ask no name server for .local"),
        ("[[access]]\ncommunity = 'a b'", "line 2: access.community: a community's name has 1 to 31 letters"),
        ("[uplink]\npeers = 'fe80::1'", "is link-local"),
        ("[uplink]\npeers = '::ffff:127.0.0.1'", "127.0.0.1 is not the address of another machine"),
        ("[uplink]\nallow_private = '::/0'", "is too wide"),
        ("[[access]]\ninterface = 'baton0'", "an interface that Baton makes for itself"),
        ("[[access]]\nhandoff = 'steered'", "line 1: access: it names no interface"),
        (
            "[[access]]\ninterface = 'a'\n[[access]]\ninterface = 'a'",
            "line 3: access: \"a\" is an access interface already",
        ),
        ("[[access]]\ninterface = 'a'\n[uplink]\ninterface = 'a'", "the uplink \"a\" can have no other role"),
        ("[[uplink]]\ninterface = 'a'", "expected one [uplink]"),
        ("[uplink]\nprobe = ['198.51.100.1']", "needs a port"),
        (
            "[uplink]\npeers = [\n'198.51.100.1',\n'gate.example']",
            "line 4: uplink.peers: \"gate.example\" is not an IP address",
        ),
        ("[uplink]\nnat_ports = '2000-9000'", "port 7647 is Baton's own"),
        ("[uplink]\nconnectionless_ports = [1,2,3,4,5,6,7,8,9]", "the limit is 8"),
        ("node = 5", "line 1: node: expected one [node], but this is of type integer"),
        ("node = 2026-12-24", "line 1: node: expected one [node], but this is of type datetime"),
        ("access = ['wlan0']", "line 1: access: expected one [access], but this is of type string"),
        ("[node]\nname.first = 'a'", "line 2: node.name: expected a string in quotes, but this is of type table"),
        ("[node]\nname = ['a']", "line 2: node.name: expected a string in quotes, but this is of type array"),
        ("[node]\nname = 2026-12-24", "line 2: node.name: expected a string in quotes, but this is of type datetime"),
        ("[node]\ninternet = 'yes'", "line 2: node.internet: expected true or false, without quotes"),
        (
            "\nclients.leas_s = 60",
            "line 2: unknown key \"clients.leas_s\"; the nearest known key is \"clients.lease_s\"",
        ),
        ("'node.name' = 'a'", "line 1: unknown key \"node\\\\.name\""),
        ("[limits]\nnodes = 99999999999999999999", "line 2: limits.nodes: it must be a whole number from 2 to 65536"),
        ("[node]\ninternet = 1\n[clients]\nlease_s = 1", "line 2: node.internet"),
        ("[uplink]\ninterface = 'a'\n[backbone]\ninterface = 'a'", "line 3: backbone: the uplink \"a\" can have no"),
        ("[steering]\nconfidence = nan", "it must be a number from 0 to 10"),
    ] {
        let message = format!("{:#}", parse(text).unwrap_err());
        assert!(message.contains(expected), "{text:?} gave: {message}");
    }
}

#[test]
fn flags_add_interfaces_and_override_the_rest() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[node]\nname = 'file'\n[[backbone]]\ninterface = 'mesh0'").unwrap();
    let (config, name) = (Some(file.path().into()), Some("flag".into()));
    let config =
        Source { config, name, access: vec!["mesh0".into(), "eth1".into()], ..Source::default() }.read().unwrap();
    let roles: Vec<_> = config.interfaces.iter().map(|it| (it.backbone.is_some(), it.access.is_some())).collect();
    assert_eq!((config.name.as_str(), roles), ("flag", vec![(true, true), (false, true)]));
}

#[test]
fn a_reload_refuses_the_keys_that_need_a_restart_and_no_other() {
    let old = parse("").unwrap();
    for (key, value, needs_restart) in [
        ("node.state_dir", "'/a'", true),
        ("node.run_dir", "'/a'", true),
        ("node.pin_dir", "'/a'", true),
        ("node.position", "[1, 2]", true),
        ("clients.ipv4", "'10.7.0.0/16'", true),
        ("clients.ipv6", "'off'", true),
        ("mesh.routing", "'on-demand'", true),
        ("mesh.neighbourhood", "2", true),
        ("mesh.range_m", "7", true),
        ("mesh.domain", "'off'", false),
        ("clients.lease_s", "60", false),
        ("limits.flows", "60", false),
    ] {
        let new = parse(&format!("{key} = {value}")).unwrap();
        assert_eq!(old.needs_restart(&new), needs_restart.then_some(key));
    }
}

#[test]
fn the_example_shows_the_true_defaults() {
    let is_default = |line: &&str| line.contains(" = ") && !line.contains("for example");
    let uncommented = EXAMPLE.lines().map(|line| line.strip_prefix("# ").filter(is_default).unwrap_or(line));
    assert_eq!(parse(&uncommented.collect::<Vec<_>>().join("\n")).unwrap(), parse(EXAMPLE).unwrap());
}

#[test]
fn the_manual_names_every_key() {
    for key in keys::all().filter(|key| key.contains('.')) {
        assert!(MANUAL.contains(&format!("`{key}`")), "docs/reference/configuration.md lacks {key}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_file_is_refused_or_understood(edits in edits()) {
        if let Ok(config) = text::decode(&mutate(FULL.as_bytes(), &edits)).and_then(|text| parse(&text)) {
            let shown = config.to_string();
            prop_assert_eq!(parse(&shown).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn any_text_survives_utf16(text in "[a-z][^\r\u{feff}\u{200b}\u{a0}\u{1a}\0]{0,40}") {
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        prop_assert_eq!(text::decode(&bytes).unwrap(), text);
    }
}
