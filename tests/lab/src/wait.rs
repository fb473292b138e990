//! Waiting for conditions, so that no scenario needs a fixed sleep.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long a condition may take when the scenario states no limit: ample on a busy machine, and only a failure waits it out.
pub const TIMEOUT: Duration = Duration::from_secs(20);

/// The pause between two looks. Many looks start a process, which takes a few milliseconds.
const POLL: Duration = Duration::from_millis(40);

/// Returns the first value that `look` yields, or panics after `limit`.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = look() {
            return value;
        }
        assert!(start.elapsed() < limit, "waited {limit:?} in vain until {what}");
        sleep(POLL);
    }
}

/// Returns the first value that `look` yields.
#[track_caller]
pub fn wait_for<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    wait_within(TIMEOUT, what, look)
}

/// Returns once `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Panics if `condition` fails at any look during `period`.
#[track_caller]
pub fn holds_for(period: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while start.elapsed() < period {
        assert!(condition(), "after {:.1?} it was no longer true that {what}", start.elapsed());
        sleep(POLL);
    }
}
