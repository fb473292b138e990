//! The experiment of Yen, Su, Huang, Tseng and Liao, "Crossover Node Discovery for IEEE 802.11s Wireless Mesh
//! Networks": how many packets reach the old node after a handoff, under three ways of telling the mesh.
//!
//! Paths and crossovers come from the product's [`SourceTree`]. The rest is the paper's model, since two of its schemes
//! and its one-way weights do not exist in Baton: fixed routes, a fixed delay per hop, and no time to switch links.

use std::time::Duration;

use baton_proto::SourceTree;
use baton_schema::NodeId;
use serde::Serialize;

use crate::millis;

const SIDE: u32 = 4;
const PACKET_INTERVAL: Duration = millis(20);

/// The paper does not give its own. Every loss is proportional to it.
pub const HOP_DELAY: Duration = millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Weights {
    Symmetric,
    /// A link towards the corner weighs 4, less a half for each hop from the corner; any other weighs 1.
    Asymmetric,
    /// Not in the paper, whose asymmetric weights still give the same path both ways: each direction weighs 1 to 4.
    Random,
}

/// Means per handoff, over every place of the source.
#[derive(Debug, Serialize)]
pub struct Report {
    pub weights: Weights,
    pub lost_source_oriented: f64,
    pub lost_mobile_oriented: f64,
    pub lost_without: f64,
    /// The share of mobile-oriented crossovers that the source's packets do not pass.
    pub ineffective_mobile_oriented: f64,
}

/// Walks a client through `handoffs` steps for each place of the source.
pub fn run(weights: Weights, handoffs: u32, seed: u64) -> Report {
    let mut rng = fastrand::Rng::with_seed(seed);
    let nodes = || (0..SIDE * SIDE).map(NodeId);
    let links: Vec<Vec<(NodeId, u64)>> = nodes().map(|node| links(node, weights, &mut rng)).collect();
    let trees: Vec<_> = nodes().map(|root| SourceTree::new(root, |node| links[node.0 as usize].clone())).collect();
    let path = |from: NodeId, to: NodeId| trees[from.0 as usize].path(to);
    let (mut lost, mut ineffective) = ([0; 3], 0);
    for source in nodes() {
        let mut old = NodeId(0);
        for _ in 0..handoffs {
            let around: Vec<NodeId> = nodes().filter(|node| steps(*node, old).into_iter().max() == Some(1)).collect();
            let new = around[rng.usize(..around.len())];
            let (stream, phase) = (path(source, old), PACKET_INTERVAL.mul_f64(rng.f64()));
            // Packets go on arriving while the update travels to a node of their path, and from there to the old node.
            let losses = |reply: NodeId| {
                let onward = stream.iter().rev().position(|node| *node == reply)?;
                let window = HOP_DELAY * (path(new, reply).len() - 1 + onward) as u32;
                Some((window + phase).div_duration_f64(PACKET_INTERVAL) as u64)
            };
            let by_source = trees[source.0 as usize].crossover(old, new).and_then(losses);
            let by_mobile = trees[new.0 as usize].crossover(old, source).and_then(losses);
            let without = losses(source).expect("a stream starts at its source");
            for (sum, packets) in lost.iter_mut().zip([by_source, by_mobile, None]) {
                *sum += packets.unwrap_or(without);
            }
            ineffective += u64::from(by_mobile.is_none());
            old = new;
        }
    }
    let mean = |sum: u64| sum as f64 / f64::from(handoffs) / f64::from(SIDE * SIDE);
    let [lost_source_oriented, lost_mobile_oriented, lost_without] = lost.map(mean);
    Report {
        weights,
        lost_source_oriented,
        lost_mobile_oriented,
        lost_without,
        ineffective_mobile_oriented: mean(ineffective),
    }
}

/// Weights are in halves.
fn links(from: NodeId, weights: Weights, rng: &mut fastrand::Rng) -> Vec<(NodeId, u64)> {
    let hops = |a: NodeId, b: NodeId| steps(a, b).into_iter().sum::<u32>();
    let depth = hops(from, NodeId(0));
    let mut weight = |to: NodeId| match weights {
        Weights::Asymmetric if hops(to, NodeId(0)) < depth => u64::from(8 - depth),
        Weights::Random => rng.u64(2..=8),
        _ => 2,
    };
    (0..SIDE * SIDE).map(NodeId).filter(|to| hops(from, *to) == 1).map(|to| (to, weight(to))).collect()
}

fn steps(a: NodeId, b: NodeId) -> [u32; 2] {
    [(a.0 % SIDE).abs_diff(b.0 % SIDE), (a.0 / SIDE).abs_diff(b.0 / SIDE)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_source_oriented_scheme_loses_least() {
        for weights in [Weights::Symmetric, Weights::Asymmetric, Weights::Random] {
            let found = run(weights, 1000, 1);
            assert!(found.lost_source_oriented < found.lost_mobile_oriented, "{found:?}");
            assert!(found.lost_mobile_oriented < found.lost_without, "{found:?}");
        }
    }
}
