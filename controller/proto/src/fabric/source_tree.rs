//! The tree of paths that one source's packets take, and the crossover node between any two destinations in it. It is
//! the source-oriented discovery of Yen, Su, Huang, Tseng and Liao, "Crossover Node Discovery for IEEE 802.11s
//! Wireless Mesh Networks".

use std::{cmp::Reverse, collections::BinaryHeap};

use baton_schema::NodeId;
use rustc_hash::FxHashMap;

#[derive(Debug)]
pub struct SourceTree {
    /// Each reachable node's parent and depth. The source is its own parent.
    parents: FxHashMap<NodeId, (NodeId, u32)>,
}

impl SourceTree {
    /// `links` gives the neighbours that a node can send to, with weights above zero that may differ by direction.
    pub fn new<L: IntoIterator<Item = (NodeId, u64)>>(source: NodeId, links: impl Fn(NodeId) -> L) -> Self {
        let mut distances = FxHashMap::default();
        let mut frontier = BinaryHeap::from([Reverse((0, source))]);
        while let Some(Reverse((distance, node))) = frontier.pop() {
            if let std::collections::hash_map::Entry::Vacant(entry) = distances.entry(node) {
                entry.insert(distance);
                frontier.extend(links(node).into_iter().map(|(peer, weight)| Reverse((distance + weight, peer))));
            }
        }

        // Of equal paths, every relay takes the lowest next hop. A depth-first walk in that order finds the same.
        let mut parents = FxHashMap::default();
        let mut stack = vec![(source, source, 0)];
        while let Some((node, parent, depth)) = stack.pop() {
            if let std::collections::hash_map::Entry::Vacant(entry) = parents.entry(node) {
                entry.insert((parent, depth));
                let onward =
                    links(node).into_iter().filter(|(peer, weight)| distances[&node] + weight == distances[peer]);
                let mut children: Vec<_> = onward.map(|(peer, _)| (peer, node, depth + 1)).collect();
                children.sort_by_key(|child| Reverse(*child));
                stack.extend(children);
            }
        }
        Self { parents }
    }

    /// The last node that the paths to `old` and to `new` share.
    pub fn crossover(&self, mut old: NodeId, mut new: NodeId) -> Option<NodeId> {
        loop {
            let ((old_parent, old_depth), (new_parent, new_depth)) =
                (*self.parents.get(&old)?, *self.parents.get(&new)?);
            if old == new {
                return Some(old);
            }
            if old_depth >= new_depth {
                old = old_parent;
            } else {
                new = new_parent;
            }
        }
    }

    /// The nodes from the source to `destination`, both included; none if it is not reachable.
    pub fn path(&self, destination: NodeId) -> Vec<NodeId> {
        let start = self.parents.contains_key(&destination).then_some(destination);
        let parent_of = |node: &NodeId| Some(self.parents[node].0).filter(|parent| parent != node);
        let mut path: Vec<NodeId> = std::iter::successors(start, parent_of).collect();
        path.reverse();
        path
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const NODES: usize = 7;

    /// Tries every simple path, and keeps the cheapest; of equals, the one with the lowest nodes first.
    fn best_path(weights: &[Vec<Option<u64>>], path: Vec<usize>, cost: u64, to: usize) -> Option<(u64, Vec<usize>)> {
        let here = *path.last()?;
        if here == to {
            return Some((cost, path));
        }
        let onward = (0..NODES).filter(|next| !path.contains(next));
        onward
            .filter_map(|next| best_path(weights, [&path[..], &[next]].concat(), cost + weights[here][next]?, to))
            .min()
    }

    /// Lets each relay choose for itself, as the mesh does.
    fn walk(weights: &[Vec<Option<u64>>], to: usize) -> Option<Vec<usize>> {
        let mut path = vec![0];
        while *path.last()? != to {
            path.push(best_path(weights, vec![*path.last()?], 0, to)?.1[1]);
        }
        Some(path)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_crossover_is_where_forwarding_really_forks(
            weights in prop::collection::vec(prop::collection::vec(prop::option::weighted(0.4, 1..4u64), NODES), NODES)
        ) {
            let id = |index: usize| NodeId(index as u32 + 1);
            let links = |node: NodeId| weights[node.0 as usize - 1].iter().enumerate().filter_map(|(peer, weight)| Some((id(peer), (*weight)?)));
            let tree = SourceTree::new(id(0), links);
            let walks: Vec<_> = (0..NODES).map(|to| walk(&weights, to)).collect();
            for (old, new) in (0..NODES).flat_map(|old| (0..NODES).map(move |new| (old, new))) {
                let shared = walks[old].as_ref().zip(walks[new].as_ref()).and_then(|(a, b)| a.iter().zip(b).take_while(|(a, b)| a == b).last());
                prop_assert_eq!(tree.crossover(id(old), id(new)), shared.map(|(node, _)| id(*node)));
            }
        }
    }
}
