//! Time that a hypervisor takes from this machine, and how far it may ease a bound on speed.
//!
//! A busy virtual core may be stopped for 100 ms at once, with whichever controller was running on it. One such stop
//! eases a bound. A result that only more stolen time could explain proves nothing, and its trial is repeated.

use std::ops::Sub;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;
use std::{fs, thread};

use crate::traffic::CALL_INTERVAL;

/// The unit of /proc/stat on every architecture that the lab runs on.
const TICK: Duration = Duration::from_millis(10);

/// The most by which a bound is eased: one stop of a core, or five packets of a call.
const MAX_ALLOWANCE: Steal = Steal(Duration::from_millis(100));

/// How often a trial runs before the machine counts as too busy for it.
const MAX_ATTEMPTS: usize = 3;

/// The start of the message of a panic that asks for another attempt.
const INCONCLUSIVE: &str = "inconclusive:";

/// Stolen time, on all cores together. It is zero on real hardware.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Steal(Duration);

/// What stolen time adds to a bound.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub time: Duration,
    /// The packets that one direction of a call sends in that time.
    pub packets: usize,
}

impl Steal {
    pub(crate) fn since_boot() -> Self {
        Self::parse(&fs::read_to_string("/proc/stat").expect("/proc/stat")).expect("a steal column in /proc/stat")
    }

    fn parse(stat: &str) -> Option<Self> {
        Some(Self(TICK * stat.split_whitespace().nth(8)?.parse().ok()?))
    }

    /// Whether `bound` holds with the allowance for this much stolen time. If it needs more than the largest
    /// allowance, and that much was stolen, this panics in a way that makes [`trial`] start again.
    #[track_caller]
    pub fn allows(self, bound: impl Fn(Allowance) -> bool) -> bool {
        let holds_with = |Self(time)| bound(Allowance { time, packets: time.div_duration_f64(CALL_INTERVAL) as usize });
        if holds_with(self.min(MAX_ALLOWANCE)) {
            return true;
        }
        assert!(!holds_with(self), "{INCONCLUSIVE} a bound was missed while the hypervisor stole {:?}", self.0);
        false
    }
}

impl Sub for Steal {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self(self.0 - earlier.0)
    }
}

/// Runs a scenario, and runs it again if stolen time made it inconclusive. Any other failure is final.
pub fn trial(mut scenario: impl FnMut()) {
    let is_inconclusive = |outcome: &thread::Result<()>| {
        let message = outcome.as_ref().err().and_then(|cause| cause.downcast_ref::<String>());
        message.is_some_and(|message| message.starts_with(INCONCLUSIVE))
    };
    for _ in 0..MAX_ATTEMPTS {
        let outcome = panic::catch_unwind(AssertUnwindSafe(&mut scenario));
        if !is_inconclusive(&outcome) {
            return outcome.unwrap_or_else(|cause| panic::resume_unwind(cause));
        }
    }
    panic!("stolen time spoiled all {MAX_ATTEMPTS} attempts; run this test on a quieter machine");
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a trial whose bound is two lost packets. Each attempt has its stolen milliseconds and its loss. Returns how
    /// many attempts were made, and the message of the failure.
    fn run(attempts: &[(u64, usize)]) -> (usize, Option<String>) {
        let mut made = 0;
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            trial(|| {
                let (stolen_ms, lost) = attempts[made];
                made += 1;
                assert!(
                    Steal(Duration::from_millis(stolen_ms)).allows(|extra| lost <= 2 + extra.packets),
                    "lost {lost}"
                );
            })
        }));
        (made, outcome.err().map(|cause| *cause.downcast().unwrap()))
    }

    #[test]
    fn steal_is_the_eighth_column() {
        let stat = "cpu  1 2 3 4 5 6 7 8 9 10\ncpu0 0 0 0 0 0 0 0 3 0 0\n";
        assert_eq!(Steal::parse(stat), Some(Steal(Duration::from_millis(80))));
    }

    #[test]
    fn a_little_stolen_time_eases_a_bound_by_as_much() {
        assert_eq!(run(&[(40, 4)]), (1, None));
        assert_eq!(run(&[(40, 5)]), (1, Some("lost 5".into())));
    }

    #[test]
    fn much_stolen_time_repeats_only_a_miss_that_it_could_explain() {
        assert_eq!(run(&[(1_000, 7)]), (1, None));
        assert_eq!(run(&[(1_000, 8), (0, 2)]), (2, None));
        assert_eq!(run(&[(1_000, 53)]), (1, Some("lost 53".into())));
    }

    #[test]
    fn a_machine_that_stays_busy_fails_the_trial() {
        let (made, failure) = run(&[(1_000, 8); 4]);
        assert!(made == 3 && failure.as_ref().is_some_and(|it| it.contains("quieter machine")), "{made}: {failure:?}");
    }
}
