//! Whether each configured interface can play its role.

use std::{fs, path::Path};

use baton_proto::PortId;
use baton_schema::{Mac, overlay::OVERHEAD};

use super::{Findings, Verdict};
use crate::{
    config::{Config, Roles},
    kernel::plan::{self, Plan},
    os::{
        host::{interfaces::Interface, watcher::Snapshot},
        wifi::Nl80211,
    },
};

/// The largest packet that clients send unless they are told otherwise, in bytes.
const CLIENT_MTU: usize = 1500;

/// The configured interfaces that exist.
pub fn present<'a>(config: &'a Config, host: &'a Snapshot) -> impl Iterator<Item = (&'a Roles, &'a Interface)> {
    config.interfaces.iter().filter_map(|roles| Some((roles, host.interface(&roles.interface)?)))
}

pub fn usable(config: &Config, host: &Snapshot) -> Findings {
    let mut findings = Findings::default();
    for roles in &config.interfaces {
        let (name, described) = (&roles.interface, plan::describe(roles));
        let Some(interface) = host.interface(name) else {
            let fix = format_args!("plug it in, or name one of {}", plan::choices(host));
            findings.problem(format_args!("{described} does not exist"), fix);
            continue;
        };
        if let Err(error) = Plan::new(roles, interface, host, Mac::ZERO) {
            findings.quote(Verdict::Problem, error.context(described));
        } else if let Some(master) = master_of(name) {
            let fix =
                format_args!("unless that is meant, run `ip link set {name} nomaster`, and change what put it there");
            findings.warning(format_args!("{described} is also a part of {master:?}"), fix);
        } else if !interface.is_up {
            findings.warning(
                format_args!("{described} is down"),
                format_args!("start the node, or: ip link set {name} up"),
            );
        } else if !interface.has_carrier {
            let fix = "plug its cable in; on a radio, start hostapd or join the backbone's network";
            findings.warning(format_args!("{described} has no carrier"), fix);
        } else if roles.uplink {
            // Either family is enough.
            if let [Err(ipv4), Err(ipv6)] = &host.uplink.0 {
                let fix = format_args!("run a DHCP client on {name}, or give it an address and a default route");
                findings.problem(format_args!("{described} leads nowhere: in IPv4 {ipv4}, and in IPv6 {ipv6}"), fix);
            }
        } else if roles.backbone.is_some() && Nl80211::open().is_ok_and(|it| it.mesh_forwards(PortId(interface.index)))
        {
            let fix = format_args!("iw dev {name} set mesh_param mesh_fwding=0");
            findings
                .warning(format_args!("802.11s forwards on {name} by itself, so Baton cannot choose the paths"), fix);
        }
    }
    let names: Vec<_> = config.interfaces.iter().map(|roles| roles.interface.as_str()).collect();
    if names.is_empty() { findings } else { findings.or_ok(format_args!("ready: {}", names.join(", "))) }
}

/// The batman-adv mesh, bond or bridge that an interface is a part of.
fn master_of(name: &str) -> Option<String> {
    let link = fs::read_link(Path::new("/sys/class/net").join(name).join("master")).ok()?;
    Some(link.file_name()?.display().to_string())
}

pub fn mtu(config: &Config, host: &Snapshot) -> Findings {
    let (mut findings, needed) = (Findings::default(), CLIENT_MTU + OVERHEAD);
    let mut backbones = present(config, host).filter(|(roles, _)| roles.backbone.is_some()).peekable();
    if backbones.peek().is_none() {
        return findings;
    }
    // A tunnel cannot grow beyond what carries it.
    for (_, Interface { name, mtu, .. }) in backbones.filter(|(_, it)| !it.is_layer_3() && usize::from(it.mtu) < needed)
    {
        findings.warning(
            format_args!(
                "{name} has an MTU of {mtu}, so clients' largest packets are split or refused, which is slower"
            ),
            format_args!("on every node of that link, if its hardware allows: ip link set {name} mtu {needed}"),
        );
    }
    findings.or_ok(format_args!("no Ethernet or radio backbone is too narrow for packets of {CLIENT_MTU} bytes"))
}
