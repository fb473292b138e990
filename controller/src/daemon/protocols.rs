//! The protocols' state, and the one way in for events.

use std::ops::Deref;

use baton_proto::{Action, Change, Event, Node};

use crate::os::host::system::now;

/// Anyone may read the node, but nobody else can borrow it mutably, so every event passes [`Self::feed`].
pub struct Protocols(Node);

impl Protocols {
    pub fn new(node: Node) -> Self {
        Self(node)
    }

    pub fn feed(&mut self, event: Event<'_>) {
        self.0.handle(now(), event);
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        self.0.take_changes()
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        self.0.take_actions()
    }
}

impl Deref for Protocols {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0
    }
}
