//! Prints the settings in force, as a config file that gives the same settings again.

use std::fmt::{self, Display, Formatter};

use super::{
    Config, Ipv6,
    values::{ATTACHES, HANDOFFS, MEDIA, ROUTINGS, name_of},
};

impl Display for Config {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "[node]")?;
        writeln!(f, "name = {}", quoted(&self.name))?;
        writeln!(f, "key_file = {}", quoted(self.key_file.display()))?;
        writeln!(f, "state_dir = {}", quoted(self.state_dir.display()))?;
        writeln!(f, "run_dir = {}", quoted(self.run_dir.display()))?;
        writeln!(f, "pin_dir = {}", quoted(self.pin_dir.display()))?;
        writeln!(f, "internet = {}", self.internet)?;
        if let Some(position) = self.position {
            writeln!(f, "position = {position:?}")?;
        }

        writeln!(f, "\n[mesh]\nrouting = {}", quoted(name_of(self.routing, ROUTINGS)))?;
        writeln!(f, "neighbourhood = {}", self.neighbourhood)?;
        writeln!(f, "range_m = {}", self.range_m)?;
        writeln!(f, "domain = {}", quoted(self.domain.as_deref().unwrap_or("off")))?;

        writeln!(f, "\n[clients]")?;
        writeln!(f, "ipv4 = {}", quoted(self.prefix))?;
        writeln!(f, "ipv6 = {}", quoted(self.ipv6))?;
        writeln!(f, "dns = {}", list(&self.dns))?;
        writeln!(f, "lease_s = {}", self.lease.as_secs())?;
        writeln!(f, "absent_s = {}", self.absent_after.as_secs())?;

        writeln!(f, "\n[steering]")?;
        writeln!(f, "heartbeat_s = {}", self.steering.heartbeat.as_secs())?;
        writeln!(f, "probe_interval_ms = {}", self.steering.probe_interval.as_millis())?;
        writeln!(f, "half_life_ms = {}", self.steering.half_life.as_millis())?;
        writeln!(f, "threshold_percent = {}", self.steering.threshold_percent)?;
        writeln!(f, "confidence = {:?}", self.steering.confidence)?;
        writeln!(f, "ask_to_move = {}", self.ask_to_move)?;

        writeln!(f, "\n[beacon]")?;
        writeln!(f, "interval_ms = {}", self.beacon.interval.as_millis())?;
        writeln!(f, "silence_ms = {}", self.beacon.silence.as_millis())?;

        for roles in &self.interfaces {
            let (name, attach) = (quoted(&roles.interface), quoted(name_of(roles.attach, ATTACHES)));
            let common = format!("interface = {name}\nattach = {attach}");
            if let Some(kind) = roles.backbone {
                writeln!(f, "\n[[backbone]]\n{common}\n{}", detectable("kind", kind, MEDIA))?;
            }
            if let Some(handoff) = roles.access {
                writeln!(f, "\n[[access]]\n{common}\n{}", detectable("handoff", handoff, HANDOFFS))?;
                let usual = if roles.hostapd_socket.is_none() { "# " } else { "" };
                writeln!(f, "{usual}hostapd_socket = {}", quoted(roles.hostapd_socket().display()))?;
                if let Some(community) = &roles.community {
                    writeln!(f, "community = {}", quoted(community))?;
                }
                writeln!(f, "community_from_keyid = {}", roles.community_from_keyid)?;
            }
            if roles.uplink {
                let uplink = &self.uplink;
                writeln!(f, "\n[uplink]\n{common}")?;
                writeln!(f, "peers = {}", list(&uplink.peers))?;
                writeln!(f, "probe = {}", list(&uplink.probes))?;
                writeln!(f, "connectionless_ports = {:?}", uplink.connectionless_ports)?;
                writeln!(f, "nat_ports = \"{}-{}\"", uplink.nat_ports.start(), uplink.nat_ports.end())?;
                writeln!(f, "allow_private = {}", list(&uplink.allow_private))?;
                writeln!(f, "owner_timeout_s = {}", uplink.owner_timeout.as_secs())?;
                writeln!(f, "ipv6 = {}", uplink.ipv6)?;
                writeln!(f, "routes_prefix = {}", uplink.routes_prefix)?;
            }
        }

        writeln!(f, "\n[monitor]\nlisten = {}", self.monitor.map_or(quoted("off"), quoted))?;

        writeln!(f, "\n[limits]")?;
        writeln!(f, "nodes = {}", self.limits.nodes)?;
        writeln!(f, "clients = {}", self.limits.clients)?;
        writeln!(f, "flows = {}", self.limits.flows)?;
        writeln!(f, "flows_per_client = {}", self.limits.flows_per_client)
    }
}

impl Display for Ipv6 {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Off => f.write_str("off"),
            Self::Prefix(prefix) => prefix.fmt(f),
        }
    }
}

/// Every JSON string is a TOML string.
fn quoted(value: impl Display) -> String {
    serde_json::Value::from(value.to_string()).to_string()
}

fn list(values: &[impl Display]) -> String {
    format!("[{}]", values.iter().map(quoted).collect::<Vec<_>>().join(", "))
}

fn detectable<T: PartialEq>(key: &str, value: Option<T>, choices: &[(&'static str, T)]) -> String {
    match value {
        Some(value) => format!("{key} = {}", quoted(name_of(value, choices))),
        None => format!("# {key} is detected"),
    }
}
