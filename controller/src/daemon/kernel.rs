//! The daemon's hold on the dataplane: the programs and their maps, the rings on which they hand frames up, and the tap
//! through which packets go back down.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use baton_proto::Instant;
use baton_schema::{Exception, Reason};
use tokio::sync::Mutex;
use tracing::debug;

use crate::{
    config::Config,
    kernel::{counters::Counters, load::Programs, replay_buffer::ReplayBuffer, ring::Ring, writer::Writer},
    os::host::{system::now, tap::Tap},
    slowpath::frames::overlay::OverlayPacket,
};

/// Control messages per turn: more than the ring holds at their usual size.
const CONTROL_BATCH: usize = 1_024;
/// Frames per turn from a source that strangers can fill, so that timers and control messages are never kept waiting.
pub const UNTRUSTED_BATCH: usize = 64;
/// The rest after a full batch, which leaves the CPU to others during a flood.
const BACKLOG_PAUSE: Duration = Duration::from_micros(500);

pub struct Kernel {
    /// The thread that attaches them holds the lock while it does.
    pub programs: Arc<Mutex<Programs>>,
    pub writer: Writer,
    pub counters: Counters,
    pub replay_buffer: ReplayBuffer,
    control_ring: Ring,
    exception_ring: Ring,
    /// When to go on with a ring that was not emptied.
    resume_at: Instant,
    tap: Tap,
}

/// How many frames one turn has taken from each ring.
#[derive(Default)]
pub struct Batch {
    control: usize,
    exceptions: usize,
}

impl Kernel {
    /// Fills the maps that replace adopted ones, so the programs should be attached right afterwards.
    pub fn new(programs: Programs, tap: Tap, config: &Config, first: baton_schema::Settings) -> Result<Self> {
        let replay_buffer = ReplayBuffer::new(&programs)?;
        let counters = Counters::new(programs.map("OUTCOMES")?, programs.map("DROPS")?);
        programs.migrate()?;
        Ok(Self {
            writer: Writer::new(&programs, config, first)?,
            counters,
            replay_buffer,
            control_ring: Ring::new(programs.map("CONTROL")?)?,
            exception_ring: Ring::new(programs.map("EXCEPTIONS")?)?,
            resume_at: Instant::NEVER,
            tap,
            programs: Arc::new(Mutex::new(programs)),
        })
    }

    /// Waits for a frame on either ring.
    pub async fn readable(&self) {
        tokio::select! {
            () = self.control_ring.ready() => {}
            () = self.exception_ring.ready() => {}
        }
    }

    pub fn deadline(&self) -> Instant {
        self.resume_at.min(self.writer.deadline())
    }

    /// Leaves the batch's next frame in `frame`. Control messages come first.
    pub fn next_frame(&mut self, batch: &mut Batch, frame: &mut Vec<u8>) -> Option<Exception> {
        if batch.exceptions == 0
            && batch.control < CONTROL_BATCH
            && let Some(head) = self.control_ring.pop(frame)
        {
            batch.control += 1;
            return Some(head);
        }
        let head = if batch.exceptions < UNTRUSTED_BATCH { self.exception_ring.pop(frame)? } else { return None };
        batch.exceptions += 1;
        Some(head)
    }

    /// Returns whether the protocols' timers should wait for the control messages that are left.
    pub fn end_batch(&mut self, batch: Batch) -> bool {
        let is_behind = batch.control == CONTROL_BATCH || batch.exceptions == UNTRUSTED_BATCH;
        let was_behind = self.resume_at != Instant::NEVER;
        self.resume_at = if is_behind { now() + BACKLOG_PAUSE } else { Instant::NEVER };
        // A flood on a backbone delays the timers by one turn, and no more.
        batch.control == CONTROL_BATCH && !was_behind
    }

    pub fn inject(&mut self, packet: &OverlayPacket) {
        if let Err(error) = self.tap.write(&packet.for_injection()) {
            debug!("cannot inject a packet: {error}");
            self.counters.count(Reason::KernelRefused);
        }
    }

    /// Counts a drop, if that is the result.
    pub fn count_failure(&mut self, result: Result<(), Reason>) {
        if let Err(reason) = result {
            self.counters.count(reason);
        }
    }
}
