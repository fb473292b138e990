//! A whole running mesh from a one-line plan, for the many scenarios that need no special wiring.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::thread;

use crate::{Client, Dhcp, Endpoint, Internet, Lab, Medium, Node, NodeBuilder, Uplink, Walk, wait_for_mesh};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Handoff {
    /// One radio is backbone and access at once, and the nodes choose.
    Steered,
    /// The backbone has its own radio, and clients choose among access points.
    Association,
}

/// Running nodes, by name: `mesh["roof"]`.
pub struct Mesh {
    nodes: Vec<Node>,
    uplinks: BTreeMap<String, Uplink>,
    pub lab: Lab,
    pub internet: Internet,
    pub backbone: Medium,
    pub access: Medium,
}

impl Mesh {
    /// Starts the nodes of `plan`, and waits until they all know each other.
    ///
    /// A plan is chains of radio links, such as `"gate* - hall - left, hall - right, annex* - shed"`. A star marks a
    /// gateway. A gateway that has no radio path to the first one names that one in `uplink.peers`.
    #[track_caller]
    pub fn new(lab: &Lab, handoff: Handoff, plan: &str) -> Self {
        Self::adjusted(lab, handoff, plan, |_, node| node)
    }

    /// The same, with settings that differ from node to node.
    #[track_caller]
    pub fn adjusted(
        lab: &Lab,
        handoff: Handoff,
        plan: &str,
        adjust: impl Fn(&str, NodeBuilder) -> NodeBuilder,
    ) -> Self {
        match handoff {
            Handoff::Steered => {
                let air = lab.radio("wlan0");
                Self::build(lab, air.clone(), air, plan, adjust)
            }
            Handoff::Association => Self::build(lab, lab.radio("mesh0"), lab.access_points("wlan0"), plan, adjust),
        }
    }

    /// The same, on media of the scenario's choice.
    #[track_caller]
    pub fn on(lab: &Lab, backbone: Medium, access: Medium, plan: &str) -> Self {
        Self::build(lab, backbone, access, plan, |_, node| node)
    }

    #[track_caller]
    fn build(
        lab: &Lab,
        backbone: Medium,
        access: Medium,
        plan: &str,
        adjust: impl Fn(&str, NodeBuilder) -> NodeBuilder,
    ) -> Self {
        let (plan, internet) = (Plan::parse(plan), lab.internet());
        let uplinks: BTreeMap<_, _> = plan.gateways.iter().map(|&name| (name.to_owned(), internet.uplink())).collect();
        let nodes = plan.names.iter().map(|&name| {
            let node = adjust(name, lab.node(name).backbone(&backbone).access(&access));
            let Some(uplink) = uplinks.get(name) else { return node.install() };
            let (node, first) = (node.uplink(uplink), plan.gateways[0]);
            if plan.island_of(first).contains(name) {
                return node.install();
            }
            node.set("uplink.peers", vec![uplinks[first].public().to_string()]).install()
        });
        let mesh = Self { nodes: nodes.collect(), uplinks, lab: lab.clone(), internet, backbone, access };
        for &(a, b) in &plan.links {
            mesh.backbone.link(&mesh[a], &mesh[b]);
        }
        thread::scope(|scope| {
            for node in &mesh.nodes {
                scope.spawn(|| node.start());
            }
        });
        wait_for_mesh(&mesh.nodes());
        mesh
    }

    /// Every node, in the order of the plan.
    pub fn nodes(&self) -> Vec<&Node> {
        self.nodes.iter().collect()
    }

    pub fn uplink(&self, gateway: &str) -> &Uplink {
        self.uplinks.get(gateway).unwrap_or_else(|| panic!("{gateway} is no gateway"))
    }

    /// The gateway that the server knows by the address of `source`.
    pub fn gateway_of(&self, source: std::net::SocketAddr) -> &str {
        let gateway =
            self.uplinks.iter().find(|(_, uplink)| uplink.address() == source.ip() || uplink.ipv6() == source.ip());
        gateway.unwrap_or_else(|| panic!("{source} is not the address of a gateway")).0
    }

    pub fn server(&self) -> Endpoint<'_> {
        self.internet.server()
    }

    /// A client in clear range of the node `near`, with a lease.
    #[track_caller]
    pub fn client(&self, name: &str, near: &str, dhcp: Dhcp) -> Client {
        self.lab.client(name).near(&self.access, &self[near]).lease(dhcp)
    }

    /// Takes a client from one node to another: a [`Walk::STROLL`] on a radio, a jump among access points.
    pub fn walk(&self, client: &Client, from: &str, to: &str) {
        Walk::STROLL.go(&self.access, client, &self[from], &self[to]);
    }
}

impl Index<&str> for Mesh {
    type Output = Node;

    fn index(&self, name: &str) -> &Node {
        self.nodes.iter().find(|node| node.name() == name).unwrap_or_else(|| panic!("the plan has no node {name}"))
    }
}

#[derive(Default)]
struct Plan<'a> {
    names: Vec<&'a str>,
    gateways: Vec<&'a str>,
    links: Vec<(&'a str, &'a str)>,
}

impl<'a> Plan<'a> {
    fn parse(text: &'a str) -> Self {
        let mut plan = Self::default();
        for chain in text.split(',') {
            let mut previous = None;
            for word in chain.split(" - ").map(str::trim) {
                let name = word.trim_end_matches('*');
                if !plan.names.contains(&name) {
                    plan.names.push(name);
                }
                if name != word && !plan.gateways.contains(&name) {
                    plan.gateways.push(name);
                }
                plan.links.extend(previous.replace(name).map(|previous| (previous, name)));
            }
        }
        plan
    }

    /// The nodes that `name` reaches by radio alone.
    fn island_of(&self, name: &'a str) -> BTreeSet<&'a str> {
        let mut island = BTreeSet::from([name]);
        while let Some(&(a, b)) = self.links.iter().find(|(a, b)| island.contains(a) != island.contains(b)) {
            island.extend([a, b]);
        }
        island
    }
}
