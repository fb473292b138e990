//! The chain that every system is measured on: client, node, gateway and server, joined by veth pairs.

use std::net::Ipv4Addr;

use baton_lab::{Attach, Client, Dhcp, Host, Lab, Mac, Node, wait_for_mesh};

pub const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 10);
/// The server is its own router, so that the chain needs no further machine.
const ROUTER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const PUBLIC: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
/// The client's address where no DHCP server gives it one.
const CLIENT: Ipv4Addr = Ipv4Addr::new(10, 224, 0, 2);
const CLIENT_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    /// Client and server on one veth: what sender and sink cost by themselves.
    Direct,
    /// The same with the settings that XDP needs at the ends of its chain.
    DirectForXdp,
    Routing,
    Flowtable,
    Vxlan,
    Baton(Attach),
}

impl System {
    pub const BATONS: [Self; 2] = [Self::Baton(Attach::Tc), Self::Baton(Attach::Xdp)];

    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "Sender and sink alone",
            Self::DirectForXdp => "Sender and sink alone, set up for XDP",
            Self::Routing => "Kernel routing and NAT",
            Self::Flowtable => "The same with a flowtable",
            Self::Vxlan => "VXLAN and NAT",
            Self::Baton(Attach::Tc) => "Baton on TC",
            Self::Baton(Attach::Xdp) => "Baton on XDP",
        }
    }

    /// The system that has the same sender and sink, with nothing between them.
    pub fn baseline(self) -> Self {
        if matches!(self, Self::DirectForXdp | Self::Baton(Attach::Xdp)) { Self::DirectForXdp } else { Self::Direct }
    }

    pub fn is_available(self) -> bool {
        let script = "add table ip probe; add flowtable ip probe fast { hook ingress priority 0; }";
        self != Self::Flowtable || Lab::new().host("probe").try_run(&["nft", script]).status.success()
    }
}

/// Each machine calls its interface towards the server `up0`, and the other `down0`.
pub struct Chain {
    pub system: System,
    pub client: Host,
    pub address: Ipv4Addr,
    pub server: Host,
    /// Baton's nodes, from the client's to the gateway.
    pub nodes: Vec<Node>,
    /// Machines last as long as these handles.
    _hosts: Vec<Host>,
    _lease: Option<Client>,
}

impl Chain {
    pub fn new(system: System) -> Self {
        match system {
            System::Baton(attach) => Self::baton(attach, &["node", "gateway"], &[]),
            _ => Self::kernel(system),
        }
    }

    /// A chain of Baton nodes with the given `[limits]`. A node between the first and the last also has an access
    /// port, `side0`, with a machine on it that ignores what it gets.
    pub fn baton(attach: Attach, names: &[&str], limits: &[(&str, u32)]) -> Self {
        let lab = Lab::attached(attach);
        limits.iter().for_each(|(key, value)| lab.set(&format!("limits.{key}"), *value));
        let (client, server, bystander) =
            (lab.client("client").mac(CLIENT_MAC).with_interface("up0"), lab.host("server"), lab.host("side"));
        let builders: Vec<_> = names.iter().map(|name| lab.node(name)).collect();
        let mut hosts = vec![client.host().clone()];
        hosts.extend(builders.iter().map(|builder| builder.host().clone()).chain([server.clone()]));
        join(&lab, System::Baton(attach), &hosts);
        hosts[0].ip(&format!("link set up0 address {CLIENT_MAC}"));

        let hook = if attach == Attach::Xdp { "xdp" } else { "tc" };
        let wired = &[("kind", "wired")];
        let start = |(index, builder): (usize, baton_lab::NodeBuilder)| {
            let builder = match index {
                0 => builder.interface("access", "down0", &[]),
                _ => builder.interface("backbone", "down0", wired),
            };
            if index == names.len() - 1 {
                return builder.set("uplink.interface", "up0").set("uplink.attach", hook).start();
            }
            if index == 0 {
                return builder.interface("backbone", "up0", wired).start();
            }
            lab.veth((builder.host(), "side0"), (&bystander, &format!("up{index}")));
            builder.interface("backbone", "up0", wired).interface("access", "side0", &[]).start()
        };
        let nodes: Vec<_> = builders.into_iter().enumerate().map(start).collect();
        wait_for_mesh(&nodes.iter().collect::<Vec<_>>());
        let client = client.lease(Dhcp::Udhcpc);
        nodes.iter().for_each(|node| node.wait_for_server(&client, &nodes[0]));
        hosts.push(bystander);
        let (system, address) = (System::Baton(attach), client.address());
        Self { system, client: hosts[0].clone(), address, server, nodes, _hosts: hosts, _lease: Some(client) }
    }

    fn kernel(system: System) -> Self {
        let lab = Lab::new();
        let names = if system == system.baseline() {
            &["client", "server"][..]
        } else {
            &["client", "node", "gateway", "server"]
        };
        let hosts: Vec<_> = names.iter().map(|name| lab.host(name)).collect();
        join(&lab, system, &hosts);
        if let [client, node, gateway, _] = &hosts[..] {
            client.ip(&format!("address add {CLIENT}/24 dev up0\nroute add default via 10.224.0.1"));
            route(system, node, gateway);
        }
        let (client, server) = (hosts[0].clone(), hosts[hosts.len() - 1].clone());
        let address = if system == system.baseline() { PUBLIC } else { CLIENT };
        Self { system, client, address, server, nodes: Vec::new(), _hosts: hosts, _lease: None }
    }

    pub fn gateway(&self) -> &Node {
        self.nodes.last().expect("a chain of Baton nodes")
    }

    /// Freezes the controllers, so that they leave alone what a benchmark writes into the maps.
    pub fn pause(&self) {
        self.nodes.iter().for_each(Node::pause);
    }
}

/// Joins the hosts in a row, and makes the last the router of the one before it.
fn join(lab: &Lab, system: System, hosts: &[Host]) {
    hosts.windows(2).for_each(|pair| lab.veth((&pair[0], "up0"), (&pair[1], "down0")));
    let [.., gateway, server] = hosts else { panic!("a chain has two ends") };
    server.ip(&format!("address add {ROUTER}/24 dev down0\naddress add {SERVER}/32 dev down0"));
    gateway.ip(&format!("address add {PUBLIC}/24 dev up0\nroute add default via {ROUTER}"));
    // A burst must enter the chain as single packets. XDP on a veth also sees no offloads, and can redirect only to a
    // peer that polls.
    let for_xdp = if system.baseline() == System::DirectForXdp { "tx off gro on" } else { "" };
    for (host, interface) in [(&hosts[0], "up0"), (server, "down0")] {
        host.run(&format!("ethtool -K {interface} tx-udp-segmentation off {for_xdp}"));
    }
}

fn route(system: System, node: &Host, gateway: &Host) {
    node.ip("address add 10.224.0.1/24 dev down0\naddress add 10.0.0.1/24 dev up0");
    gateway.ip("address add 10.0.0.2/24 dev down0");
    let mut network = "10.0.0";
    if system == System::Vxlan {
        network = "10.0.1";
        for (host, device, own, other) in [(node, "up0", 1, 2), (gateway, "down0", 2, 1)] {
            host.ip(&format!(
                "link add tunnel0 up type vxlan id 1 remote 10.0.0.{other} dstport 4789 dev {device}
                 address add {network}.{own}/24 dev tunnel0"
            ));
        }
    }
    node.ip(&format!("route add default via {network}.2"));
    gateway.ip(&format!("route add 10.224.0.0/24 via {network}.1"));
    gateway.nft("table ip nat { chain out { type nat hook postrouting priority srcnat; oif up0 masquerade; }; }");
    for host in [node, gateway] {
        host.sysctl("net/ipv4/ip_forward", "1");
        if system == System::Flowtable {
            host.nft(
                "table ip offload {
                    flowtable fast { hook ingress priority 0; devices = { up0, down0 }; }
                    chain through { type filter hook forward priority 0; flow add @fast; }
                }",
            );
        }
    }
}
