//! Matches answers from other nodes with the tasks that wait for them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use baton_schema::NodeId;
use tokio::sync::mpsc::Sender;

use crate::os::host::system::now;

const MAX_WAITING: usize = 256;

/// `S` is whatever has come of an answer `T` so far.
pub struct PendingReplies<T, S> {
    next_token: u64,
    tasks: BTreeMap<(NodeId, u64), (Sender<T>, S)>,
}

impl<T, S: Default> PendingReplies<T, S> {
    /// Tokens start at the time, so that no answer to an earlier run is taken.
    pub fn new() -> Self {
        Self { next_token: now().as_nanos(), tasks: BTreeMap::new() }
    }

    /// Returns the token that the answer from `node` must carry.
    pub fn expect(&mut self, node: NodeId, task: Sender<T>) -> Result<u64> {
        self.tasks.retain(|_, (task, _)| !task.is_closed());
        ensure!(self.tasks.len() < MAX_WAITING, "the node is waiting for {MAX_WAITING} answers already; try again");
        self.next_token += 1;
        self.tasks.insert((node, self.next_token), (task, S::default()));
        Ok(self.next_token)
    }

    /// Hands on the answer that `add` returns, if it does. An answer that nobody waits for any more is ignored.
    pub fn receive(&mut self, node: NodeId, token: u64, add: impl FnOnce(&mut S) -> Option<T>) {
        if let Some((task, so_far)) = self.tasks.get_mut(&(node, token))
            && let Some(answer) = add(so_far)
        {
            let _ = task.try_send(answer);
            self.tasks.remove(&(node, token));
        }
    }
}
