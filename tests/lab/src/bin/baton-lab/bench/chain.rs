//! The chain that every system is measured on: client, node, gateway and server, joined by veth pairs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use baton_lab::{
    Attach, CONFIG_FILE, Client, Dhcp, Host, Lab, Mac, Node, NodeBuilder, Process, Stack, wait_for, wait_for_mesh,
};
use baton_schema::{Family, PerFamily};

use super::{kernel, rounds, system::System};

pub const SERVER: PerFamily<IpAddr> = PerFamily([
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 10)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xff, 0, 0, 0, 0, 0x10)),
]);
const CLIENT_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

/// Each machine calls its interface towards the server `up0`, and the other `down0`.
pub struct Chain {
    pub system: System,
    pub lab: Lab,
    /// From the client to the server.
    pub hosts: Vec<Host>,
    /// Baton's nodes, from the client's to the gateway.
    pub nodes: Vec<Node>,
    _lease: Option<Client>,
    _controllers: Vec<Process>,
}

/// How a chain of Baton nodes differs from the plainest one.
#[derive(Clone, Copy, Default)]
pub struct Shape<'a> {
    /// A third node in the middle. It also has an access port, `side0`, with a machine on it that ignores what it gets.
    pub has_middle: bool,
    /// A queue for each of two cores on every veth. XDP serves a queue from one core at a time.
    pub has_two_queues: bool,
    pub limits: &'a [(&'a str, u32)],
    /// The path of another `baton`.
    pub other_build: Option<&'a str>,
}

impl Chain {
    pub fn new(system: System) -> Self {
        if let System::Baton(attach) = system {
            return Self::baton(attach, Shape::default());
        }
        let lab = Lab::new();
        let middle = if system == system.baseline() { &[][..] } else { &["node", "gateway"] };
        let hosts: Vec<_> = [&["client"], middle, &["server"]].concat().iter().map(|name| lab.host(name)).collect();
        join(&lab, system, &hosts);
        if let [client, node, gateway, _] = &hosts[..] {
            kernel::route(system, client, node, gateway);
        }
        Self { system, lab, hosts, nodes: Vec::new(), _lease: None, _controllers: Vec::new() }
    }

    pub fn baton(attach: Attach, shape: Shape) -> Self {
        let system = if shape.other_build.is_some() { System::Other(attach) } else { System::Baton(attach) };
        let lab = Lab::with(attach, if shape.other_build.is_some() { Stack::Ipv4 } else { Stack::Dual });
        for (key, value) in shape.limits {
            lab.set(&format!("limits.{key}"), *value);
        }
        let client = lab.client("client").mac(CLIENT_MAC).with_interface("up0");
        let names = if shape.has_middle { &["node", "middle", "gateway"][..] } else { &["node", "gateway"] };
        let builders: Vec<_> = names.iter().map(|name| lab.node(name)).collect();
        let mut hosts = vec![client.host().clone()];
        hosts.extend(builders.iter().map(|builder| builder.host().clone()).chain([lab.host("server")]));
        join(&lab, system, &hosts);
        hosts[0].ip(&format!("link set up0 down\nlink set up0 address {CLIENT_MAC} up"));
        if shape.has_two_queues {
            give_two_queues(&hosts);
        }
        let mut nodes: Vec<_> = builders.into_iter().map(|builder| give_roles(&lab, builder).install()).collect();

        // Another build may answer questions in another way, so only its traffic says that it is ready.
        let mut controllers = Vec::new();
        if let Some(path) = shape.other_build {
            controllers.extend(nodes.drain(..).map(|node| node.spawn(&[path, "run", "--config", CONFIG_FILE])));
        }
        for node in &nodes {
            node.start();
        }
        wait_for_mesh(&nodes.iter().collect::<Vec<_>>());
        let client = client.lease(Dhcp::Udhcpc);
        for node in &nodes {
            node.wait_for_server(&client, &nodes[0]);
        }
        Self { system, lab, hosts, nodes, _lease: Some(client), _controllers: controllers }
    }

    pub fn client(&self) -> &Host {
        &self.hosts[0]
    }

    pub fn server(&self) -> &Host {
        &self.hosts[self.hosts.len() - 1]
    }

    pub fn gateway(&self) -> &Node {
        self.nodes.last().expect("a chain of Baton nodes")
    }

    /// The client's address, as soon as it has one that reaches the server.
    pub fn address(&self, family: Family) -> IpAddr {
        let any = PerFamily(["0.0.0.0:0", "[::]:0"])[family];
        wait_for(&format!("the client of {} has {family}", self.system.name()), || {
            let socket = self.client().enter(|| UdpSocket::bind(any)).ok()?;
            // Connecting a UDP socket only looks up the route.
            socket.connect((SERVER[family], 9)).ok()?;
            Some(socket.local_addr().ok()?.ip())
                .filter(|it| !it.is_loopback() && !baton_schema::Ip::from(*it).is_link_local())
        })
    }

    /// Freezes the controllers, so that they leave alone what a benchmark writes into the maps.
    pub fn pause(&self) {
        for node in &self.nodes {
            node.pause();
        }
    }
}

fn give_roles(lab: &Lab, node: NodeBuilder) -> NodeBuilder {
    let wired = &[("kind", "wired")];
    match node.host().name() {
        "node" => node.interface("access", "down0", &[]).interface("backbone", "up0", wired),
        "middle" => {
            lab.veth((node.host(), "side0"), (&lab.host("side"), "up0"));
            let node = node.interface("backbone", "down0", wired).interface("backbone", "up0", wired);
            node.interface("access", "side0", &[])
        }
        _ => {
            let hook = if lab.attach() == Attach::Xdp { "xdp" } else { "tc" };
            node.interface("backbone", "down0", wired).set("uplink.interface", "up0").set("uplink.attach", hook)
        }
    }
}

/// Joins the hosts in a row. The server is its own router, so that the chain needs no further machine.
fn join(lab: &Lab, system: System, hosts: &[Host]) {
    for host in hosts {
        host.sysctl("net/ipv6/conf/default/accept_dad", "0");
    }
    for pair in hosts.windows(2) {
        lab.veth((&pair[0], "up0"), (&pair[1], "down0"));
    }
    let [.., gateway, server] = hosts else { panic!("a chain has two ends") };
    for (family, network, length) in [(Family::V4, "198.51.100.", 24), (Family::V6, "2001:db8:1::", 64)] {
        server.ip(&format!("address add {network}1/{length} dev down0\naddress add {} dev down0", SERVER[family]));
        gateway.ip(&format!("address add {network}2/{length} dev up0\nroute add default via {network}1"));
    }
    // A burst must enter the chain as single packets. XDP on a veth also sees no offloads, and can redirect only to a
    // peer that polls.
    let for_xdp = if system.baseline() == System::DirectForXdp { "tx off gro on" } else { "" };
    for (host, interface) in [(&hosts[0], "up0"), (server, "down0")] {
        host.run(&format!("ethtool -K {interface} tx-udp-segmentation off {for_xdp}"));
    }
}

/// XDP picks the queue that has its core's number, and the client's stack is told to do the same.
fn give_two_queues(hosts: &[Host]) {
    let cores = &rounds::cores()[..2];
    let ends = || hosts.windows(2).flat_map(|pair| [(&pair[0], "up0"), (&pair[1], "down0")]);
    for side in ["rx", "tx"] {
        for (host, interface) in ends() {
            host.run(&format!("ethtool -L {interface} {side} {}", cores[1] + 1));
        }
    }
    for core in cores {
        let mask = format!("{:x}{}", 1u32 << (core % 32), ",00000000".repeat(core / 32));
        hosts[0].write(&format!("/sys/class/net/up0/queues/tx-{core}/xps_cpus"), &mask);
    }
}
