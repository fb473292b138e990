use std::path::Path;

use proptest::prelude::*;

use super::{file::KEYS, *};
use crate::damage::*;

const EXAMPLE: &str = include_str!("../../../deploy/baton.toml");
const MANUAL: &str = include_str!("../../../docs/configuration.md");

const FULL: &str = r#"
[node]
name = "küche"
key_file = "mesh.key"
[clients]
ipv4 = "10.7.0.0/16"
dns = ["192.168.1.1"]
lease_s = 600
[steering]
confidence = 2
[[backbone]]
interface = "mesh0"
kind = "wireless"
[[access]]
interface = "mesh0"
handoff = "steered"
attach = "tc"
[uplink]
interface = "eth0"
peers = ["198.51.100.7", "198.51.100.8:9000"]
probe = "198.51.100.1:443"
nat_ports = "20000-20099"
allow_private = ["172.16.0.0/12"]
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
    let shared = Roles {
        interface: "mesh0".into(),
        backbone: Some(Some(Medium::Wireless)),
        access: Some(Some(Handoff::Steered)),
        attach: Attach::Tc,
        ..Roles::default()
    };
    assert_eq!(config.interfaces, [shared, Roles { interface: "eth0".into(), uplink: true, ..Roles::default() }]);
    assert_eq!(format!("{:?}", config.uplink.peers), "[198.51.100.7:7647, 198.51.100.8:9000]");
    assert_eq!(format!("{:?}", config.uplink.probes), "[198.51.100.1:443]");
    assert_eq!((config.steering.confidence, config.limits.flows), (2.0, 1_000_000));
    assert_eq!(config.uplink.nat_ports, 20_000..=20_099);
    let allowed: Vec<_> = config.allowed_networks().iter().map(Network::to_string).collect();
    assert_eq!(allowed, ["172.16.0.0/12", "192.168.1.1/32"]);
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
        ("[clients]\nipv6 = 'fd00::/64'", "line 2: clients.ipv6: IPv6 for clients is not supported yet"),
        ("[monitor]\nlisten = '127.0.0.1:9477'", "line 2: monitor.listen: this is not supported yet"),
        ("[mesh]\nrouting = 'geographic'", "\"geographic\" is not supported yet; use \"link-state\""),
        ("[[access]]\ninterface = 'a'\nhandoff = 'beacon'", "line 3: access.handoff: \"beacon\" is not supported yet"),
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
            "line 4: uplink.peers: \"gate.example\" is not an IPv4",
        ),
        ("[uplink]\nnat_ports = '2000-9000'", "port 7647 is Baton's own"),
        ("[uplink]\nconnectionless_ports = [1,2,3,4,5,6,7,8,9]", "the limit is 8"),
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
fn the_example_shows_the_true_defaults() {
    let is_default = |line: &&str| line.contains(" = ") && !line.contains("for example");
    let uncommented = EXAMPLE.lines().map(|line| line.strip_prefix("# ").filter(is_default).unwrap_or(line));
    assert_eq!(parse(&uncommented.collect::<Vec<_>>().join("\n")).unwrap(), parse(EXAMPLE).unwrap());
}

#[test]
fn the_manual_names_every_key() {
    for key in KEYS.iter().filter(|key| key.contains('.')) {
        assert!(MANUAL.contains(&format!("`{key}`")), "docs/configuration.md lacks {key}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_file_is_refused_or_understood(edits in edits()) {
        if let Ok(config) = text::decode(&damage(FULL.as_bytes(), &edits)).and_then(|text| parse(&text)) {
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
