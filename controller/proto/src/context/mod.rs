//! What a protocol is handed: the node's facts to read, and a few ways to ask for something to be done.

mod env;
mod reading;
mod timers;

use std::{ops::Deref, time::Duration};

use baton_schema::{Mac, NodeId, Reason};
pub(crate) use env::{Env, TableWriter, Writer, Writers};
pub(crate) use timers::Timers;

use crate::{Action, ClientReply, Config, Instant, Notice, PortId, api::time::seconds, wire::Unicast};

/// In this time a warning is given once, and at most [`MAX_WARNINGS`] different ones are.
const WARNING_INTERVAL: Duration = seconds(60);
const MAX_WARNINGS: usize = 8;

/// Dereferences to the read-only [`Env`]. Its own methods only add to the outputs, or draw random numbers.
pub(crate) struct Context {
    env: Env,
    outputs: Outputs,
    pub rng: fastrand::Rng,
    entropy: blake3::OutputReader,
}

#[derive(Default)]
struct Outputs {
    actions: Vec<Action>,
    outbox: Vec<(NodeId, Unicast)>,
    recent_warnings: Vec<(Instant, Notice)>,
}

impl Deref for Context {
    type Target = Env;

    fn deref(&self) -> &Env {
        &self.env
    }
}

impl Context {
    pub fn new(now: Instant, me: NodeId, config: Config, seed: [u8; 32]) -> (Self, Writers) {
        let mut context = Self {
            env: Env::new(now, me, config),
            outputs: Outputs::default(),
            rng: fastrand::Rng::with_seed(0),
            entropy: blake3::Hasher::new_keyed(&seed).finalize_xof(),
        };
        context.rng = fastrand::Rng::with_seed(u64::from_le_bytes(context.unguessable()));
        (context, Writers::new())
    }

    pub fn unguessable<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.entropy.fill(&mut bytes);
        bytes
    }

    /// A random time up to `most`, which keeps nodes from acting in step.
    pub fn jitter(&mut self, most: Duration) -> Duration {
        most.mul_f32(self.rng.f32())
    }

    pub fn act(&mut self, action: Action) {
        self.outputs.actions.push(action);
    }

    pub fn notify(&mut self, notice: Notice) {
        self.act(Action::Notify(notice));
    }

    /// Notifies of a lasting fault, which would otherwise repeat with every packet.
    pub fn warn(&mut self, notice: Notice) {
        let (now, recent) = (self.env.now, &mut self.outputs.recent_warnings);
        recent.retain(|(at, _)| now - *at < WARNING_INTERVAL);
        if recent.len() < MAX_WARNINGS && recent.iter().all(|(_, earlier)| *earlier != notice) {
            recent.push((now, notice.clone()));
            self.notify(notice);
        }
    }

    pub fn count_drop(&mut self, reason: Reason) {
        self.act(Action::Dropped(reason));
    }

    /// Sends a frame to a client.
    pub fn reply(&mut self, port: PortId, mac: Mac, what: ClientReply) {
        self.act(Action::Tell { port, mac, what });
    }

    /// Sends a message to any node, which may be this one. It may be lost.
    pub fn send(&mut self, to: NodeId, message: impl Into<Unicast>) {
        self.outputs.outbox.push((to, message.into()));
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.outputs.actions)
    }

    pub fn take_outbox(&mut self) -> Vec<(NodeId, Unicast)> {
        std::mem::take(&mut self.outputs.outbox)
    }
}
