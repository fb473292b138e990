//! What every protocol of a node reads and writes: the time, the settings, and the outputs.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, NodeId, Reason};

use crate::{
    Action, Bss, Config, Instant, Notice, Port, PortId, Tables, Tell, services::Admissions, time::seconds, wire::Letter,
};

/// In this time a warning is given once, and only so many different ones are.
const WARNING_REST: Duration = seconds(60);
const MAX_WARNINGS: usize = 8;

pub(crate) struct Context {
    pub now: Instant,
    pub started: Instant,
    /// How long the datagram in hand has lain in the kernel.
    pub waited: Duration,
    pub me: NodeId,
    pub config: Config,
    pub gateway_mac: Mac,
    pub ports: BTreeMap<PortId, Port>,
    pub access_points: BTreeMap<PortId, Bss>,
    /// The node has been told to stop.
    pub leaving: bool,
    /// The node has restarted, and its adopted maps know more than it does.
    pub relearning: bool,
    pub admissions: Admissions,
    pub tables: Tables,
    pub actions: Vec<Action>,
    pub mail: Vec<(NodeId, Letter)>,
    pub dice: fastrand::Rng,
    entropy: blake3::OutputReader,
    warned: Vec<(Instant, Notice)>,
}

impl Context {
    pub fn new(now: Instant, me: NodeId, config: Config, seed: [u8; 32]) -> Self {
        let mut context = Self {
            now,
            started: now,
            waited: Duration::ZERO,
            me,
            gateway_mac: config.keys.gateway_mac(),
            config,
            ports: BTreeMap::new(),
            access_points: BTreeMap::new(),
            leaving: false,
            relearning: false,
            admissions: Admissions::default(),
            tables: Tables::default(),
            actions: Vec::new(),
            mail: Vec::new(),
            dice: fastrand::Rng::with_seed(0),
            entropy: blake3::Hasher::new_keyed(&seed).finalize_xof(),
            warned: Vec::new(),
        };
        context.dice = fastrand::Rng::with_seed(u64::from_le_bytes(context.unguessable()));
        context
    }

    pub fn unguessable<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.entropy.fill(&mut bytes);
        bytes
    }

    /// A random time up to `most`, which keeps nodes from acting in step.
    pub fn jitter(&mut self, most: Duration) -> Duration {
        most.mul_f32(self.dice.f32())
    }

    /// Whether a stamp lies within the last `span`.
    pub fn within(&self, span: Duration, stamp: Option<Instant>) -> bool {
        stamp.is_some_and(|at| self.now - at < span)
    }

    pub fn act(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn notify(&mut self, notice: Notice) {
        self.act(Action::Notify(notice));
    }

    /// Notifies of a lasting fault, which would otherwise repeat with every packet.
    pub fn warn(&mut self, notice: Notice) {
        self.warned.retain(|(at, _)| self.now - *at < WARNING_REST);
        if self.warned.len() < MAX_WARNINGS && self.warned.iter().all(|(_, earlier)| *earlier != notice) {
            self.warned.push((self.now, notice.clone()));
            self.notify(notice);
        }
    }

    pub fn count_drop(&mut self, reason: Reason) {
        self.act(Action::Dropped(reason));
    }

    pub fn tell(&mut self, port: PortId, mac: Mac, what: Tell) {
        self.act(Action::Tell { port, mac, what });
    }

    pub fn post(&mut self, to: NodeId, letter: Letter) {
        self.mail.push((to, letter));
    }
}
