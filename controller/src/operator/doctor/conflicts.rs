//! Other programs that want what Baton wants: its interfaces, its port, or to answer its clients.

use std::fs;

use baton_schema::overlay::UDP_PORT;

use super::{
    Findings,
    interfaces::present,
    processes::{Process, on_udp_port},
};
use crate::{
    config::Config,
    os::host::{system, watcher::Snapshot},
};

const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENTS: [&str; 3] = ["dhclient", "dhcpcd", "udhcpc"];
const ROUTER_ADVERTISERS: [&str; 2] = ["radvd", "odhcpd"];
const OTHER_MESHES: [&str; 4] = ["babeld", "olsrd", "bmx6", "bmx7"];

pub fn services(config: &Config, host: &Snapshot, processes: &[Process]) -> Findings {
    let mut findings = Findings::default();
    let named =
        |names: &[&str]| processes.iter().map(|process| process.name.as_str()).find(|name| names.contains(name));

    // Only root sees whose socket it is, and it may be the running node's.
    if config.is_gateway()
        && system::check_privileges().is_ok()
        && let Some(name) = on_udp_port(processes, UDP_PORT)
    {
        let finding = format_args!("{name} has UDP port {UDP_PORT}, which gateways need to reach each other");
        findings.problem(finding, format_args!("stop {name}, or give it another port"));
    }
    let access: Vec<_> = config.interfaces.iter().filter(|it| it.access.is_some()).map(|it| &*it.interface).collect();
    if !access.is_empty() {
        let others = [
            (on_udp_port(processes, DHCP_SERVER_PORT), "serves DHCP"),
            (named(&ROUTER_ADVERTISERS), "advertises IPv6 routers"),
        ];
        for (name, service) in others.into_iter().filter_map(|(name, service)| Some((name?, service))) {
            let fix = format_args!("stop {name}, or make sure that it leaves {} alone", access.join(" and "));
            findings.warning(format_args!("{name} {service} on this machine, as Baton does for its clients"), fix);
        }
    }
    for (_, interface) in present(config, host).filter(|(roles, _)| !roles.uplink) {
        let name = &interface.name;
        let state = fs::read_to_string(format!("/run/NetworkManager/devices/{}", interface.index)).unwrap_or_default();
        if state.lines().any(|line| line == "managed=true") {
            let fix =
                format_args!("nmcli device set {name} managed no; to make that last, list it in unmanaged-devices");
            findings.warning(format_args!("NetworkManager manages {name}, and may take it down or retune it"), fix);
        }
        for Process { name: program, .. } in processes.iter().filter(|process| process.arguments.contains(name)) {
            let fix = format_args!("stop {program} on {name}, which needs no address and no routes");
            if DHCP_CLIENTS.contains(&program.as_str()) {
                findings.warning(format_args!("{program} asks for an address on {name}"), fix);
            } else if OTHER_MESHES.contains(&program.as_str()) {
                findings.warning(format_args!("{program} runs another mesh on {name}"), fix);
            }
        }
    }
    findings.or_ok("no other program is seen to clash with Baton")
}
