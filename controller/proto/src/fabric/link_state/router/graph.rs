//! The mesh as a graph, and Dijkstra's algorithm on it.

use std::{cmp::Reverse, collections::BinaryHeap};

use baton_schema::NodeId;
use rustc_hash::FxHashMap;

use crate::{
    fabric::{source_tree::SourceTree, topology::Path},
    wire::{Cost, NodeRecord},
};

/// A link counts only if both ends name it, and at the higher of their costs. So paths are the same both ways.
pub(super) struct Graph {
    ids: Vec<NodeId>,
    index: FxHashMap<NodeId, usize>,
    /// The edges of node `i` are `edges[starts[i]..starts[i + 1]]`.
    starts: Vec<usize>,
    edges: Vec<(usize, u64)>,
}

impl Graph {
    pub fn new(records: &FxHashMap<NodeId, NodeRecord>) -> Self {
        let (ids, records): (Vec<NodeId>, Vec<&NodeRecord>) = records.iter().map(|(id, record)| (*id, record)).unzip();
        let index: FxHashMap<NodeId, usize> = ids.iter().copied().zip(0..).collect();
        let (mut starts, mut edges) = (vec![0], Vec::new());
        for (id, record) in ids.iter().zip(&records) {
            edges.extend(record.links.iter().filter_map(|link| {
                let peer = *index.get(&link.peer)?;
                let back = records[peer].links.iter().find(|back| back.peer == *id)?;
                let leaving = record.leaving || records[peer].leaving;
                let penalty = if leaving { Cost::MAX_METRIC.weight() } else { 0 };
                Some((peer, link.cost.max(back.cost).weight() + penalty))
            }));
            starts.push(edges.len());
        }
        Self { ids, index, starts, edges }
    }

    /// The shortest paths from `root`, each `via` its first hop.
    ///
    /// Ties go to the lowest first hop. With that rule at every node, the paths to two destinations never meet again
    /// once they have parted, so no link carries a bi-cast packet twice.
    pub fn paths_from(&self, root: NodeId) -> impl Iterator<Item = (NodeId, Path)> {
        let root = self.index.get(&root).copied();
        let first_hops = root.into_iter().flat_map(|root| self.edges_of(root));
        let first_hops = first_hops.map(|(peer, weight)| (Path { weight, via: self.ids[peer], hops: 1 }, peer));
        self.search(first_hops, root)
    }

    /// Each node's path `via` the nearest of `starts`, which begin at the given weights.
    pub fn nearest_of(
        &self,
        starts: impl Iterator<Item = (NodeId, u64)>,
        avoid: Option<NodeId>,
    ) -> impl Iterator<Item = (NodeId, Path)> {
        let starts = starts.filter_map(|(via, weight)| Some((Path { weight, via, hops: 0 }, *self.index.get(&via)?)));
        self.search(starts, avoid.and_then(|node| self.index.get(&node).copied()))
    }

    /// Each link once, with its weight.
    pub fn links(&self) -> impl Iterator<Item = ([NodeId; 2], u64)> {
        let from = move |node: usize| {
            self.edges_of(node).map(move |(peer, weight)| ([self.ids[node], self.ids[peer]], weight))
        };
        (0..self.ids.len()).flat_map(from).filter(|([a, b], _)| a < b)
    }

    pub fn tree_of(&self, source: NodeId) -> SourceTree {
        SourceTree::new(source, |node| {
            let edges = self.index.get(&node).into_iter().flat_map(|node| self.edges_of(*node));
            edges.map(|(peer, weight)| (self.ids[peer], weight))
        })
    }

    fn search(
        &self,
        starts: impl Iterator<Item = (Path, usize)>,
        avoid: Option<usize>,
    ) -> impl Iterator<Item = (NodeId, Path)> {
        let mut best: Vec<Option<Path>> = vec![None; self.ids.len()];
        let mut frontier = BinaryHeap::new();
        for (path, node) in starts {
            best[node] = Some(path);
            frontier.push(Reverse((path, node)));
        }
        while let Some(Reverse((path, node))) = frontier.pop() {
            if best[node] != Some(path) {
                continue;
            }
            for (peer, weight) in self.edges_of(node) {
                let longer = Path { weight: path.weight + weight, via: path.via, hops: path.hops.saturating_add(1) };
                if Some(peer) != avoid && best[peer].is_none_or(|known| longer < known) {
                    best[peer] = Some(longer);
                    frontier.push(Reverse((longer, peer)));
                }
            }
        }
        self.ids.iter().zip(best).filter_map(|(id, path)| Some((*id, path?)))
    }

    fn edges_of(&self, node: usize) -> impl Iterator<Item = (usize, u64)> {
        self.edges[self.starts[node]..self.starts[node + 1]].iter().copied()
    }
}
