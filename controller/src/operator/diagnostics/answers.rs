//! Answers each question about this node, from the module that knows.

use std::time::Duration;

use anyhow::{Result, bail};
use baton_proto::Event;
use tokio::time;

use super::{ControlHandle, DaemonView, Output, flows, ping, trace};
use crate::{
    operator::report::{Answer, Question, Topology},
    os::host::system::now,
};

/// The protocols go on observing for half a minute; an observation that was not renewed for this long counts as over.
const OBSERVATION_LIFETIME: Duration = Duration::from_secs(25);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(3);
/// The time that the mesh gets to describe itself, once a node has begun to observe.
const DISCOVERY_TIME: Duration = Duration::from_secs(1);

impl ControlHandle {
    pub async fn topology(&self) -> Result<Topology> {
        self.observing(|it| it.topology()).await
    }

    /// Runs `work` once the node knows the whole mesh.
    async fn observing<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DaemonView) -> T + Send + 'static,
    ) -> Result<T> {
        time::sleep(self.with(|it| it.observe()).await?).await;
        self.with(work).await
    }

    /// Answers a question about this node. None of them changes a setting, so other nodes may ask them too.
    pub(super) async fn answer(&self, question: Question) -> Result<Answer> {
        match question {
            Question::Topology => self.topology().await.map(Answer::Topology),
            Question::Handoffs(client) => self.observing(|it| Answer::Handoffs(it.handoffs(client))).await,
            Question::Flows { client, owner } => flows::collect(self, client, owner).await.map(Answer::Flows),
            Question::Step(packet, stage) => trace::take(self, packet, stage).await.map(Answer::Step),
            Question::Ping(node) => ping::send(self, node.0).await.map(Answer::Ping),
            question => self.with(|it| it.answer(question)).await?,
        }
    }
}

impl DaemonView<'_> {
    fn answer(&mut self, question: Question) -> Result<Answer> {
        Ok(match question {
            Question::Status => Answer::Status(Box::new(self.status())),
            Question::Nodes => Answer::Nodes(self.nodes()),
            Question::Neighbours => Answer::Neighbours(self.neighbours()),
            Question::Clients => Answer::Clients(self.clients()),
            Question::Drops => Answer::Drops(self.drops()),
            Question::Redirects => Answer::Redirects(self.redirects()),
            Question::News(after) => {
                self.observe();
                Answer::News(self.diagnostics.journal.read(after, self.node))
            }
            _ => bail!("only a command on the node itself may ask that"),
        })
    }

    /// Has a node learn of the whole mesh, if routing does not tell it anyway. Returns the time until it will have.
    fn observe(&mut self) -> Duration {
        if self.node.knows_every_node() {
            return Duration::ZERO;
        }
        let now = now();
        let current = self.diagnostics.observation.filter(|(_, renewed)| now - *renewed < OBSERVATION_LIFETIME);
        let began = current.map_or(now, |(began, _)| began);
        if current.is_none_or(|(_, renewed)| now - renewed >= RENEWAL_INTERVAL) {
            self.outputs.push(Output::Event(Event::Observe));
            self.diagnostics.observation = Some((began, now));
        }
        began + DISCOVERY_TIME - now
    }
}
