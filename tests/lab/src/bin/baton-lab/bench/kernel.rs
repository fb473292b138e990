//! The peers: the kernel's own routing and NAT in both families, plain, with a flowtable, or through VXLAN.

use baton_lab::Host;

use super::{chain::Chain, system::System};

/// For each family: the starts of the client's, the cable's and the tunnel's addresses, their prefix length, its name
/// in nftables, and its forwarding switch.
const FAMILIES: [([&str; 3], u8, &str, &str); 2] = [
    (["10.224.0.", "10.0.0.", "10.0.1."], 24, "ip", "net/ipv4/ip_forward"),
    (["fd00:224::", "fd00:0::", "fd00:1::"], 64, "ip6", "net/ipv6/conf/all/forwarding"),
];

pub fn route(system: System, client: &Host, node: &Host, gateway: &Host) {
    let ends = [(node, "up0", 1, 2), (gateway, "down0", 2, 1)];
    for (host, device, _, other) in ends.into_iter().filter(|_| system == System::Vxlan) {
        host.ip(&format!("link add tunnel0 up type vxlan id 1 remote 10.0.0.{other} dstport 4789 dev {device}"));
    }
    for ([clients, cable, tunnel], length, table, forwarding) in FAMILIES {
        client.ip(&format!("address add {clients}2/{length} dev up0\nroute add default via {clients}1"));
        node.ip(&format!("address add {clients}1/{length} dev down0"));
        for (host, device, own, _) in ends {
            host.sysctl(forwarding, "1");
            host.ip(&format!("address add {cable}{own}/{length} dev {device}"));
            if system == System::Vxlan {
                host.ip(&format!("address add {tunnel}{own}/{length} dev tunnel0"));
            }
            if system == System::Flowtable {
                host.nft(&format!(
                    "table {table} offload {{
                        flowtable fast {{ hook ingress priority 0; devices = {{ up0, down0 }}; }}
                        chain through {{ type filter hook forward priority 0; flow add @fast; }}
                    }}"
                ));
            }
        }
        let between = if system == System::Vxlan { tunnel } else { cable };
        node.ip(&format!("route add default via {between}2"));
        gateway.ip(&format!("route add {clients}0/{length} via {between}1"));
        gateway.nft(&format!(
            "table {table} nat {{ chain out {{ type nat hook postrouting priority srcnat; oif up0 masquerade; }}; }}"
        ));
    }
}

/// Routing whose node has a TC filter on what goes to the client. If `clones`, the filter also sends a copy to a
/// machine that ignores it, so the difference is the kernel's own price for one clone and its delivery.
pub fn filtering(clones: bool) -> Chain {
    let chain = Chain::new(System::Routing);
    chain.lab.veth((&chain.hosts[1], "side0"), (&chain.lab.host("side"), "up0"));
    let action = if clones { "action mirred egress mirror dev side0" } else { "flowid 1:1" };
    chain.hosts[1]
        .run(&format!("tc qdisc add dev up0 clsact; tc filter add dev up0 ingress u32 match u32 0 0 {action}"));
    chain
}
