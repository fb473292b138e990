//! Everything that came of one frame, and short ways to say what should.

use baton_schema::{Cause, Outcome, Reason};

use crate::frames::Frame;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    /// Copies first, then the frame itself.
    pub sent: Vec<Frame>,
    pub raised: Vec<Raised>,
    /// Each counter as often as it went up, in the order of its enum.
    pub outcomes: Vec<Outcome>,
    pub drops: Vec<Reason>,
    pub reached_host: bool,
    /// XDP passed it on, or did not run.
    pub needed_tc: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Raised {
    pub cause: Cause,
    pub mtu: u16,
    pub frame: Frame,
}

pub fn to_host() -> Trace {
    Trace { reached_host: true, ..Trace::default() }.on_tc()
}

pub fn dropped(reason: Reason) -> Trace {
    Trace::default().and_dropped(reason)
}

pub fn excepted(cause: Cause, frame: Frame) -> Trace {
    Trace::default().and_excepted(cause, frame)
}

pub fn forwarded(frame: Frame) -> Trace {
    sent(frame, Outcome::Forwarded)
}

pub fn delivered(frame: Frame) -> Trace {
    sent(frame, Outcome::Delivered)
}

pub fn sent_out(frame: Frame) -> Trace {
    sent(frame, Outcome::SentOut)
}

pub fn answered(frame: Frame) -> Trace {
    sent(frame, Outcome::Answered)
}

fn sent(frame: Frame, outcome: Outcome) -> Trace {
    Trace { sent: vec![frame], ..Trace::default() }.and(outcome)
}

impl Trace {
    /// XDP must leave it to TC. Without this, XDP must finish it.
    pub fn on_tc(self) -> Self {
        Self { needed_tc: true, ..self }
    }

    pub fn and(mut self, outcome: Outcome) -> Self {
        self.outcomes.push(outcome);
        self.outcomes.sort();
        self
    }

    pub fn and_dropped(mut self, reason: Reason) -> Self {
        self.drops.push(reason);
        self.drops.sort();
        self
    }

    pub fn and_excepted(mut self, cause: Cause, frame: Frame) -> Self {
        self.raised.push(Raised { cause, mtu: 0, frame });
        self.and(Outcome::Excepted).on_tc()
    }

    /// The size that the last exception names.
    pub fn with_mtu(mut self, mtu: u16) -> Self {
        self.raised.last_mut().expect("an exception").mtu = mtu;
        self
    }

    pub fn and_cloned(mut self, frame: Frame) -> Self {
        self.sent.insert(self.sent.len().saturating_sub(1), frame);
        self.and(Outcome::Cloned).on_tc()
    }

    /// The controller is told of the sender of `frame`.
    pub fn and_reported(mut self, frame: &Frame) -> Self {
        let frame = frame.clone().resized(frame.0.len().min(128));
        self.raised.insert(0, Raised { cause: Cause::Client, mtu: 0, frame });
        self.on_tc()
    }
}
