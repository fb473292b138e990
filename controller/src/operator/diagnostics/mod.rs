//! How a node answers its operator. Questions come to the [`Desk`], from the control socket, the monitor and other
//! nodes. They wait in tasks of their own, and borrow the node only for a moment, between two turns of its loop.

mod desk;
mod flows;
mod journal;
mod letter;
mod ping;
mod step;
mod views;
mod waiting;

use baton_proto::{Change, Instant, Node, Notice};
use baton_schema::{NodeId, Reason};
use tokio::task::JoinSet;

pub use self::{
    desk::{Desk, Job},
    flows::FlowListing,
};
use self::{journal::Journal, letter::Parts, ping::Pong, waiting::Waiting};
use crate::{
    config::Config,
    kernel::{counters::Counters, load::Programs},
    operator::report::{Id, Interface, Named},
    os::host::watcher::Snapshot,
    slowpath::frames::overlay::Parcel,
};

/// What the node keeps for its operators.
pub struct Insight {
    desk: Desk,
    pub journal: Journal,
    /// This node's questions to others, and its pings.
    enquiries: Waiting<Vec<u8>, Parts>,
    pings: Waiting<Pong, ()>,
    /// The questions of others that it is answering.
    replies: JoinSet<()>,
    /// When the present spell of observation began, and when it was last renewed.
    observing: Option<(Instant, Instant)>,
}

impl Insight {
    pub fn new(desk: Desk) -> Self {
        let (enquiries, pings) = (Waiting::new(), Waiting::new());
        Self { desk, journal: Journal::new(), enquiries, pings, replies: JoinSet::new(), observing: None }
    }

    pub fn note(&mut self, notice: Notice) {
        self.journal.note(notice);
    }

    pub fn note_change(&mut self, change: Change, node: &Node) {
        self.journal.note_change(change, node);
    }

    /// Takes what another node's operator has posted.
    pub fn take_letter(&mut self, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
        letter::take(self, from, bytes)
    }

    /// Takes a frame of `Cause::Ping`, and returns the answer if it is a request.
    pub fn take_ping(&mut self, me: NodeId, frame: &[u8]) -> Result<Option<Parcel>, Reason> {
        ping::take(self, me, frame)
    }
}

/// The running node, as a [`Job`] sees it.
pub struct Inside<'a> {
    pub node: &'a mut Node,
    pub insight: &'a mut Insight,
    pub config: &'a Config,
    pub programs: &'a Programs,
    pub counters: &'a Counters,
    pub host: &'a Snapshot,
    pub interfaces: Vec<Interface>,
    /// Injected when the job is done.
    pub parcels: Vec<Parcel>,
}

fn named(node: &Node, id: NodeId) -> Named {
    Named { id: Id(id), name: node.name_of(id) }
}
