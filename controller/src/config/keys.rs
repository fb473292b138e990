//! Every key of the config file. Reading, printing, the hints for a misspelt key and a reload all follow from its row.

use baton_schema::limits;

use super::{
    domain_syntax::*,
    settings::{self, Config, Roles},
    syntax::{Boolean, Decimal, Integer, List, Milliseconds, Optional, Seconds},
    table::tables,
};

const MAX_PEERS: usize = 64;
const MAX_PROBES: usize = 8;

type Port = Integer<u16, 1, 65_535>;

tables! {
    ["node"] Node(config: Config) {
        name: NodeName => config.name, Reload;
        key_file: FilePath => config.key_file, Reload;
        state_dir: FilePath => config.state_dir, Restart;
        run_dir: FilePath => config.run_dir, Restart;
        pin_dir: FilePath => config.pin_dir, Restart;
        internet: Boolean => config.internet, Reload;
        position: Optional<Position> => config.position, Restart;
    }

    ["mesh"] Mesh(config: Config) {
        routing: RoutingMode => config.routing, Restart;
        neighbourhood: Integer<u8, 1, 8> => config.neighbourhood, Restart;
        range_m: Integer<u16, 1, 50_000> => config.range_m, Restart;
        domain: DomainOrOff => config.domain, Reload;
    }

    ["clients"] Clients(config: Config) {
        ipv4: Ipv4Pool => config.prefix, Restart;
        ipv6: Ipv6Pool => config.ipv6, Restart;
        dns: NameServers => config.dns, Reload;
        lease_s: Seconds<20, 604_800> => config.lease, Reload;
        absent_s: Seconds<1, 86_400> => config.absent_after, Reload;
    }

    ["steering"] Steering(config: Config) {
        heartbeat_s: Seconds<2, 3_600> => config.steering.heartbeat, Reload;
        probe_interval_ms: Milliseconds<0, 60_000> => config.steering.probe_interval, Reload;
        half_life_ms: Milliseconds<100, 600_000> => config.steering.half_life, Reload;
        threshold_percent: Integer<u8, 0, 100> => config.steering.threshold_percent, Reload;
        confidence: Decimal<10> => config.steering.confidence, Reload;
        ask_to_move: Boolean => config.ask_to_move, Reload;
    }

    ["beacon"] Beacon(config: Config) {
        interval_ms: Milliseconds<50, 60_000> => config.beacon.interval, Reload;
        silence_ms: Milliseconds<100, 600_000> => config.beacon.silence, Reload;
    }

    ["backbone"] Backbone(roles: Roles) {
        interface: InterfaceName => roles.interface, Reload;
        attach: AttachMode => roles.attach, Reload;
        kind: Optional<Optional<LinkKind>> => roles.backbone, Reload;
    }

    ["access"] Access(roles: Roles) {
        interface: InterfaceName => roles.interface, Reload;
        attach: AttachMode => roles.attach, Reload;
        handoff: Optional<Optional<HandoffMode>> => roles.access, Reload;
        hostapd_socket: Optional<FilePath> => roles.hostapd_socket, Reload;
        community: Optional<CommunityName> => roles.community, Reload;
        community_from_keyid: Boolean => roles.community_from_keyid, Reload;
    }

    ["uplink"] Uplink(roles: Roles, uplink: settings::Uplink) {
        interface: InterfaceName => roles.interface, Reload;
        attach: AttachMode => roles.attach, Reload;
        peers: List<PeerAddress, MAX_PEERS> => uplink.peers, Reload;
        probe: List<TcpEndpoint, MAX_PROBES> => uplink.probes, Reload;
        connectionless_ports: List<Port, { limits::CONNECTIONLESS_PORTS }> => uplink.connectionless_ports, Reload;
        nat_ports: NatPorts => uplink.nat_ports, Reload;
        allow_private: List<AllowedNetwork, { limits::ALLOWED_PREFIXES }> => uplink.allow_private, Reload;
        owner_timeout_s: Seconds<1, 3_600> => uplink.owner_timeout, Reload;
        ipv6: Boolean => uplink.ipv6, Reload;
        routes_prefix: Boolean => uplink.routes_prefix, Reload;
    }

    ["monitor"] Monitor(config: Config) {
        listen: ListenerOrOff => config.monitor, Reload;
    }

    ["limits"] Limits(config: Config) {
        nodes: Integer<u32, 2, 65_536> => config.limits.nodes, Reload;
        clients: Integer<u32, 1, 1_000_000> => config.limits.clients, Reload;
        flows: Integer<u32, 2, 16_000_000> => config.limits.flows, Reload;
        flows_per_client: Integer<u32, 1, 16_000_000> => config.limits.flows_per_client, Reload;
    }
}
