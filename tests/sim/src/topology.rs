//! Shapes of a mesh: a grid, a random one, or a real one from a NetJSON NetworkGraph.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde::Deserialize;

/// Every node keeps a route to every other, so memory grows with the square of this.
pub const MAX_NODES: usize = 4096;

/// The neighbours that a node of a random mesh has on average.
const MEAN_DEGREE: f64 = 5.0;
/// The broadcast loss at the edge of a random mesh's radio range.
const LOSS_AT_FULL_RANGE: f64 = 0.3;

#[derive(Clone, Debug, PartialEq)]
pub struct Topology {
    pub nodes: usize,
    pub links: Vec<Link>,
    /// The nodes that a file marks as gateways.
    pub gateways: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub ends: [usize; 2],
    /// The share of broadcasts lost in each direction.
    pub loss: f64,
    pub wired: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum TopologyError {
    #[error("it is not a NetJSON NetworkGraph: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("its type is {0:?}; export a NetworkGraph")]
    OtherType(String),
    #[error("it has {0} nodes; the simulator takes from 2 to {MAX_NODES}")]
    Size(usize),
    #[error("two nodes have the id {0:?}")]
    RepeatedNode(String),
    #[error("a link names {0:?}, which is not among the nodes")]
    UnknownNode(String),
}

impl Topology {
    /// A square of perfect radio links, with a shorter last row if need be.
    pub fn grid(nodes: usize) -> Self {
        let width = (nodes as f64).sqrt().ceil() as usize;
        let to_the_left = (0..nodes).filter(|node| node % width > 0).map(|node| [node - 1, node]);
        let above = (width..nodes).map(|node| [node - width, node]);
        let links = to_the_left.chain(above).map(|ends| Link { ends, loss: 0.0, wired: false }).collect();
        Self { nodes, links, gateways: Vec::new() }
    }

    /// Nodes scattered over a square, linked to those in range with a loss that grows with distance. Each is linked to
    /// the nearest of those before it too, so that the mesh is whole.
    pub fn random(nodes: usize, rng: &mut Rng) -> Self {
        let places: Vec<_> = (0..nodes).map(|_| (rng.f64(), rng.f64())).collect();
        let range = (MEAN_DEGREE / std::f64::consts::PI / nodes as f64).sqrt();
        let distance = |a: usize, b: usize| (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
        let mut links = Vec::new();
        for node in 0..nodes {
            let nearest = (0..node).min_by(|a, b| distance(node, *a).total_cmp(&distance(node, *b)));
            for other in (0..node).filter(|other| Some(*other) == nearest || distance(node, *other) < range) {
                let loss = LOSS_AT_FULL_RANGE * (distance(node, other) / range).min(1.0).powi(2);
                links.push(Link { ends: [other, node], loss, wired: false });
            }
        }
        Self { nodes, links, gateways: Vec::new() }
    }

    /// Reads a NetworkGraph. Costs count only where its metric is ETX. A node with the property `"gateway": true` has
    /// an uplink, and a link with `"type": "ethernet"` or `"wired"` is a cable.
    pub fn from_netjson(text: &str) -> Result<Self, TopologyError> {
        let graph: Graph = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        if graph.r#type != "NetworkGraph" {
            return Err(TopologyError::OtherType(graph.r#type));
        }
        if !(2..=MAX_NODES).contains(&graph.nodes.len()) {
            return Err(TopologyError::Size(graph.nodes.len()));
        }
        let mut numbers = BTreeMap::new();
        for (number, node) in graph.nodes.iter().enumerate() {
            if numbers.insert(&node.id, number).is_some() {
                return Err(TopologyError::RepeatedNode(node.id.clone()));
            }
        }
        let number = |id: &String| numbers.get(id).copied().ok_or_else(|| TopologyError::UnknownNode(id.clone()));
        let is_etx = graph.metric.is_some_and(|metric| metric.eq_ignore_ascii_case("etx"));
        // Exporters often list a link once from each end.
        let mut links = BTreeMap::new();
        for link in &graph.links {
            let (source, target) = (number(&link.source)?, number(&link.target)?);
            let ends = [source.min(target), source.max(target)];
            // ETX is 1 / (forward delivery × reverse delivery).
            let loss = link.cost.filter(|_| is_etx).map_or(0.0, |etx| 1.0 - etx.max(1.0).sqrt().recip());
            let wired = matches!(link.properties["type"].as_str(), Some("ethernet" | "wired"));
            links.extend((source != target).then_some(((ends, wired), Link { ends, loss, wired })));
        }
        let gateways = (0..graph.nodes.len()).filter(|node| graph.nodes[*node].properties["gateway"] == true).collect();
        Ok(Self { nodes: graph.nodes.len(), links: links.into_values().collect(), gateways })
    }

    pub(crate) fn neighbours(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.nodes];
        for &Link { ends: [a, b], .. } in &self.links {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        neighbours
    }
}

#[derive(Deserialize)]
struct Graph {
    r#type: String,
    metric: Option<String>,
    #[serde(default)]
    nodes: Vec<GraphNode>,
    #[serde(default)]
    links: Vec<GraphLink>,
}

#[derive(Deserialize)]
struct GraphNode {
    id: String,
    #[serde(default)]
    properties: serde_json::Value,
}

#[derive(Deserialize)]
struct GraphLink {
    source: String,
    target: String,
    cost: Option<f64>,
    #[serde(default)]
    properties: serde_json::Value,
}
