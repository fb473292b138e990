//! The keys of the config file, with their ranges.

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};
use baton_schema::{Family, limits};

use super::{
    Config, Roles,
    fields::{Field, parse_document},
    values::{self, ATTACHES, HANDOFFS, MEDIA, ROUTINGS, choice},
};

#[rustfmt::skip]
pub const KEYS: &[&str] = &[
    "node", "node.name", "node.key_file", "node.state_dir", "node.run_dir", "node.pin_dir",
    "node.internet", "node.position",
    "mesh", "mesh.routing", "mesh.domain", "mesh.neighbourhood", "mesh.range_m",
    "clients", "clients.ipv4", "clients.ipv6", "clients.dns", "clients.lease_s", "clients.absent_s",
    "steering", "steering.heartbeat_s", "steering.probe_interval_ms", "steering.half_life_ms",
    "steering.threshold_percent", "steering.confidence", "steering.ask_to_move",
    "beacon", "beacon.interval_ms", "beacon.silence_ms",
    "backbone", "backbone.interface", "backbone.kind", "backbone.attach",
    "access", "access.interface", "access.handoff", "access.attach", "access.hostapd_socket",
    "access.community", "access.community_from_keyid",
    "uplink", "uplink.interface", "uplink.attach", "uplink.peers", "uplink.probe", "uplink.connectionless_ports",
    "uplink.nat_ports", "uplink.allow_private", "uplink.owner_timeout_s", "uplink.ipv6", "uplink.routes_prefix",
    "limits", "limits.nodes", "limits.clients", "limits.flows", "limits.flows_per_client",
    "monitor", "monitor.listen",
];

/// Of each family: as many as glibc and Android use.
const MAX_NAME_SERVERS: usize = 3;
const MAX_PEERS: usize = 64;
const MAX_PROBES: usize = 8;

/// Relative paths start at `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Config> {
    let document = parse_document(text)?;
    let mut config = Config::default();
    for section in Field::root(text, &document).fields(KEYS)? {
        let is_repeatable = matches!(section.path.as_str(), "backbone" | "access");
        let tables = if is_repeatable { section.items(limits::PORTS as usize)? } else { vec![section] };
        for table in tables {
            let mut roles = Roles {
                backbone: (table.path == "backbone").then_some(None),
                access: (table.path == "access").then_some(None),
                uplink: table.path == "uplink",
                ..Roles::default()
            };
            for field in table.fields(KEYS)? {
                set(&mut config, &mut roles, &field, folder)?;
            }
            if is_repeatable || roles.uplink {
                if roles.interface.is_empty() {
                    return Err(table.error("it names no interface; add a line such as: interface = \"eth0\""));
                }
                config.add(roles).map_err(|error| table.error(error))?;
            }
        }
    }
    ensure!(
        config.allowed_networks().len() <= limits::ALLOWED_PREFIXES,
        "uplink.allow_private and clients.dns have more than {} entries together; merge some networks",
        limits::ALLOWED_PREFIXES
    );
    Ok(config)
}

fn set(config: &mut Config, roles: &mut Roles, field: &Field<'_>, folder: &Path) -> Result<()> {
    let path = || {
        field.text(|text| {
            ensure!(!text.is_empty() && !text.contains(char::is_control), "{text:?} is not a path");
            ensure!(!text.starts_with('~'), "only a shell knows what ~ means; write the whole path");
            Ok(folder.join(text))
        })
    };
    let seconds = |range| field.integer(range).map(|count| Duration::from_secs(count.into()));
    let millis = |range| field.integer(range).map(|count| Duration::from_millis(count.into()));
    let (steering, uplink) = (&mut config.steering, &mut config.uplink);
    match field.path.as_str() {
        "node.name" => config.name = field.text(values::node_name)?,
        "node.key_file" => config.key_file = path()?,
        "node.state_dir" => config.state_dir = path()?,
        "node.run_dir" => config.run_dir = path()?,
        "node.pin_dir" => config.pin_dir = path()?,
        "node.internet" => config.internet = field.boolean()?,
        "node.position" => {
            let [latitude, longitude] = &field.items(usize::MAX)?[..] else {
                return Err(field.error("write the latitude and the longitude in degrees, such as [45.1934, 5.7685]"));
            };
            config.position = Some([latitude.number(-85.0..=85.0)?, longitude.number(-180.0..=180.0)?]);
        }

        "mesh.routing" => config.routing = field.text(|text| choice(text, ROUTINGS))?,
        "mesh.neighbourhood" => config.neighbourhood = field.integer(1..=8)? as u8,
        "mesh.range_m" => config.range_m = field.integer(1..=50_000)? as u16,
        "mesh.domain" => config.domain = field.text(values::domain)?,

        "clients.ipv4" => config.prefix = field.text(values::client_prefix)?,
        "clients.ipv6" => config.ipv6 = field.text(values::ipv6)?,
        "clients.dns" => {
            config.dns = field.list(2 * MAX_NAME_SERVERS, |item| item.text(values::address))?;
            let count = |family| config.dns.iter().filter(|server| server.family() == family).count();
            if let Some(family) = Family::ALL.into_iter().find(|family| count(*family) > MAX_NAME_SERVERS) {
                return Err(field.error(format!("it has too many {family} addresses; the limit is {MAX_NAME_SERVERS}")));
            }
        }
        "clients.lease_s" => config.lease = seconds(20..=604_800)?,
        "clients.absent_s" => config.absent_after = seconds(1..=86_400)?,

        "steering.heartbeat_s" => steering.heartbeat = seconds(2..=3_600)?,
        "steering.probe_interval_ms" => steering.probe_interval = millis(0..=60_000)?,
        "steering.half_life_ms" => steering.half_life = millis(100..=600_000)?,
        "steering.threshold_percent" => steering.threshold_percent = field.integer(0..=100)? as u8,
        "steering.confidence" => steering.confidence = field.number(0.0..=10.0)? as f32,
        "steering.ask_to_move" => config.ask_to_move = field.boolean()?,

        "beacon.interval_ms" => config.beacon.interval = millis(50..=60_000)?,
        "beacon.silence_ms" => config.beacon.silence = millis(100..=600_000)?,

        "backbone.interface" | "access.interface" | "uplink.interface" => {
            roles.interface = field.text(values::interface)?;
        }
        "backbone.attach" | "access.attach" | "uplink.attach" => {
            roles.attach = field.text(|text| choice(text, ATTACHES))?;
        }
        "backbone.kind" => roles.backbone = Some(Some(field.text(|text| choice(text, MEDIA))?)),
        "access.hostapd_socket" => roles.hostapd_socket = Some(path()?),
        "access.community" => roles.community = Some(field.text(|text| Ok(text.parse()?))?),
        "access.community_from_keyid" => roles.community_from_keyid = field.boolean()?,
        "access.handoff" => roles.access = Some(Some(field.text(|text| choice(text, HANDOFFS))?)),

        "uplink.peers" => uplink.peers = field.list(MAX_PEERS, |item| item.text(values::peer))?,
        "uplink.probe" => uplink.probes = field.list(MAX_PROBES, |item| item.text(values::endpoint))?,
        "uplink.connectionless_ports" => {
            uplink.connectionless_ports =
                field.list(limits::CONNECTIONLESS_PORTS, |item| Ok(item.integer(1..=65_535)? as u16))?;
        }
        "uplink.nat_ports" => uplink.nat_ports = field.text(values::nat_ports)?,
        "uplink.allow_private" => {
            uplink.allow_private = field.list(limits::ALLOWED_PREFIXES, |item| item.text(values::allowed_network))?;
        }
        "uplink.owner_timeout_s" => uplink.owner_timeout = seconds(1..=3_600)?,
        "uplink.ipv6" => uplink.ipv6 = field.boolean()?,
        "uplink.routes_prefix" => uplink.routes_prefix = field.boolean()?,

        "monitor.listen" => config.monitor = field.text(values::listener)?,

        "limits.nodes" => config.limits.nodes = field.integer(2..=65_536)?,
        "limits.clients" => config.limits.clients = field.integer(1..=1_000_000)?,
        "limits.flows" => config.limits.flows = field.integer(2..=16_000_000)?,
        "limits.flows_per_client" => config.limits.flows_per_client = field.integer(1..=16_000_000)?,

        _ => return Err(field.error("this version does not know it")),
    }
    Ok(())
}
