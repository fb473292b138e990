//! How a node answers its operator. Questions come from the control socket, the monitor and other nodes. Each waits in
//! a task of its own, and reads the node through a [`ControlHandle`], between two turns of the event loop.

mod answers;
mod flows;
mod handle;
mod journal;
mod pending;
mod ping;
mod remote;
mod trace;
mod views;

use anyhow::Result;
use baton_proto::{Change, Event, Instant, Node, Notice, transport::Reassembly};
use baton_schema::{NodeId, Reason};
use tokio::task::JoinSet;

pub use self::{
    flows::FlowListing,
    handle::{ControlHandle, Request},
};
use self::{journal::Journal, pending::PendingReplies, ping::EchoReply};
use crate::{
    config::Config,
    kernel::{counters::Counters, load::Programs, writer},
    operator::report::{Answer, Id, Interface, Named, Question},
    os::host::watcher::Snapshot,
    slowpath::frames::overlay::OverlayPacket,
};

/// What the node keeps for its operators.
pub struct Diagnostics {
    control: ControlHandle,
    pub journal: Journal,
    /// This node's questions to others, and its pings.
    queries: PendingReplies<Vec<u8>, Reassembly>,
    pings: PendingReplies<EchoReply, ()>,
    /// The questions of others that it is answering.
    replies: JoinSet<()>,
    /// When the present observation began, and when it was last renewed.
    observation: Option<(Instant, Instant)>,
}

impl Diagnostics {
    pub fn new(control: ControlHandle) -> Self {
        let (queries, pings) = (PendingReplies::new(), PendingReplies::new());
        Self { control, journal: Journal::new(), queries, pings, replies: JoinSet::new(), observation: None }
    }

    pub fn note(&mut self, notice: Notice) {
        self.journal.note(notice);
    }

    pub fn note_change(&mut self, change: Change, node: &Node) {
        self.journal.note_change(change, node);
    }

    /// Takes a question or an answer from another node.
    pub fn take_message(&mut self, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
        remote::take(self, from, bytes)
    }

    /// Takes a frame of `Cause::Ping`, and returns the answer if it is a request.
    pub fn take_ping(&mut self, me: NodeId, frame: &[u8]) -> Result<Option<OverlayPacket>, Reason> {
        ping::take(self, me, frame)
    }
}

/// The running node, as a [`Request`] sees it. A request acts on the node only through its outputs.
pub struct DaemonView<'a> {
    pub(crate) node: &'a Node,
    pub(crate) diagnostics: &'a mut Diagnostics,
    pub(crate) config: &'a Config,
    pub(crate) programs: &'a Programs,
    pub(crate) counters: &'a Counters,
    pub(crate) map_health: writer::Health,
    pub(crate) host: &'a Snapshot,
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) outputs: Vec<Output>,
}

/// What the event loop does for a [`Request`], as soon as that has run.
pub(crate) enum Output {
    Event(Event<'static>),
    /// A message for another node's diagnostics.
    Send {
        to: NodeId,
        bytes: Vec<u8>,
    },
    Inject(OverlayPacket),
}

impl ControlHandle {
    /// Answers a question that may be for another node.
    pub async fn ask(&self, question: Question) -> Result<Answer> {
        match question {
            Question::At(node, question) if node.0 == self.with(|it| it.node.id()).await? => {
                self.answer(*question).await
            }
            Question::At(node, question) => remote::ask(self, node.0, &question).await,
            question => self.answer(question).await,
        }
    }
}

fn named(node: &Node, id: NodeId) -> Named {
    Named { id: Id(id), name: node.name_of(id) }
}
