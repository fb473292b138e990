//! The settings of the hostapd that runs each access point. Its socket does not tell them, so they come from its files.

use std::{
    fs,
    os::unix::net::UnixDatagram,
    path::{Path, PathBuf},
};

use super::{Findings, interfaces::present, processes::Process};
use crate::{
    config::{Config, Roles, text},
    os::host::{interfaces::Hardware, watcher::Snapshot},
};

/// OpenWrt writes a `hostapd-RADIO.conf` here, and names none on hostapd's command line.
const OPENWRT_DIRECTORY: &str = "/var/run";

pub fn access_points(config: &Config, host: &Snapshot, processes: &[Process]) -> Findings {
    let (mut findings, mut examined) = (Findings::default(), Vec::new());
    let daemons: Vec<_> = processes.iter().filter(|process| process.name == "hostapd").collect();
    let files = config_files(&daemons);
    for (roles, interface) in present(config, host).filter(|(roles, _)| roles.access.is_some()) {
        let name = interface.name.as_str();
        if let Some((path, lines)) = files.iter().find_map(|(path, text)| Some((path, section(text, name)?))) {
            check_settings(&mut findings, config, roles, path, &lines);
        } else if interface.hardware != (Hardware::Radio { ad_hoc: false }) {
            continue;
        } else if daemons.is_empty() {
            let fix = "start hostapd with one of the files in deploy/hostapd";
            findings.warning(format_args!("no hostapd runs, so {name} is probably no access point"), fix);
        } else {
            let fix = "give hostapd the full path of its file, or check it against docs/guides/wifi.md";
            findings.warning(format_args!("cannot find hostapd's settings for {name}"), fix);
        }
        examined.push(name);
    }
    if examined.is_empty() {
        findings
    } else {
        findings.or_ok(format_args!("set up for Baton: {}", examined.join(", ")))
    }
}

fn config_files(daemons: &[&Process]) -> Vec<(PathBuf, String)> {
    let named = daemons.iter().flat_map(|daemon| daemon.arguments.iter().map(|word| daemon.resolve(word)));
    let generated = fs::read_dir(OPENWRT_DIRECTORY).into_iter().flatten().flatten().filter(|entry| {
        !daemons.is_empty()
            && entry.file_name().to_str().is_some_and(|it| it.starts_with("hostapd-") && it.ends_with(".conf"))
    });
    let paths = named.chain(generated.map(|entry| entry.path())).filter(|path| path.is_file());
    paths.filter_map(|path| Some((text::read(&path).ok()?, path))).map(|(text, path)| (path, text)).collect()
}

/// The settings of one network. A file's first is named by `interface=`, and each `bss=` starts another.
fn section<'a>(text: &'a str, interface: &str) -> Option<Vec<(&'a str, &'a str)>> {
    let lines: Vec<_> = text.lines().filter_map(|line| line.trim_end().split_once('=')).collect();
    let mut sections = lines.chunk_by(|_, (key, _)| *key != "bss");
    sections.find(|lines| lines.contains(&("interface", interface)) || lines[0] == ("bss", interface)).map(Vec::from)
}

fn check_settings(findings: &mut Findings, config: &Config, roles: &Roles, path: &Path, lines: &[(&str, &str)]) {
    let value = |wanted: &str| lines.iter().rfind(|(key, _)| *key == wanted).map(|(_, value)| *value);
    let edit = |change: &str| format!("{change} in {}, and restart hostapd", path.display());
    let (name, socket) = (&roles.interface, roles.hostapd_socket());

    if let Some(bridge) = value("bridge") {
        findings
            .problem(format_args!("hostapd puts {name} into the bridge {bridge:?}"), edit("remove the bridge= line"));
    }
    if value("ap_isolate") != Some("1") {
        findings
            .warning(format_args!("phones on {name} reach each other past Baton's checks"), edit("set ap_isolate=1"));
    }
    if config.ask_to_move && value("bss_transition") != Some("1") {
        findings.warning(format_args!("phones on {name} cannot be asked to move"), edit("set bss_transition=1"));
    }
    if let Err(error) = UnixDatagram::unbound().and_then(|ours| ours.connect(&socket)) {
        let fix = match value("ctrl_interface").map(|directory| Path::new(directory).join(name)) {
            Some(actual) if actual != socket => format!("set access.hostapd_socket = {actual:?}"),
            _ => edit(&format!("set ctrl_interface={}", socket.parent().unwrap_or(&socket).display())),
        };
        findings.warning(format_args!("cannot open {}, so roams are noticed later: {error}", socket.display()), fix);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_network_of_a_file_has_its_own_settings() {
        let file = "driver=nl80211\r\ninterface=wlan0\r\n#bss=old\nap_isolate=1\n\nbss=guests\nbridge=br0\n";
        assert!(section(file, "wlan0").is_some_and(|it| it.ends_with(&[("ap_isolate", "1")])));
        assert_eq!(section(file, "guests"), Some(vec![("bss", "guests"), ("bridge", "br0")]));
        assert_eq!((section(file, "old"), section("", "wlan0")), (None, None));
    }
}
