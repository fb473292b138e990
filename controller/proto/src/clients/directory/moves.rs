//! The latest handoffs that this node has learnt of, kept for the operator.

use std::collections::VecDeque;

use baton_schema::{Mac, NodeId};

use crate::{Instant, Move, Why};

/// A new move pushes the oldest out.
const MAX_MOVES: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct MoveLog(VecDeque<Move>);

impl MoveLog {
    pub fn push(&mut self, at: Instant, mac: Mac, from: Option<NodeId>, to: NodeId, why: Why) {
        let serial = self.0.back().map_or(1, |last| last.serial + 1);
        if self.0.len() == MAX_MOVES {
            self.0.pop_front();
        }
        self.0.push_back(Move { serial, at, mac, from, to, why });
    }

    /// The oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Move> {
        self.0.iter().copied()
    }
}
