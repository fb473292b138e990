//! How a stage ends a packet early.

use baton_schema::{Cause, Reason};

/// Why a packet goes through no further stage.
// The alignment makes it one integer to the compiler: a BPF function cannot return a pair.
#[repr(u8, align(4))]
#[derive(Clone, Copy, Default)]
pub enum Stop {
    /// It needs nothing more, and has been counted.
    #[default]
    Done,
    Drop(Reason),
    /// The controller gets it.
    Exception(Cause),
    /// It has been turned into its own answer, and goes back the way it came.
    Reflect,
    /// It is not Baton's.
    Host,
    /// XDP cannot finish it, and has not changed it.
    LeaveToTc,
}

impl Stop {
    /// For a case that cannot occur, where other code would panic. The packet tests fail on this reason.
    pub const UNREACHABLE: Self = Self::Drop(Reason::KernelRefused);
}

impl From<Reason> for Stop {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

impl From<Cause> for Stop {
    #[inline(always)]
    fn from(cause: Cause) -> Self {
        Self::Exception(cause)
    }
}

pub type Step<T = ()> = Result<T, Stop>;

#[inline(always)]
pub fn ensure(condition: bool, otherwise: impl Into<Stop>) -> Step {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}
