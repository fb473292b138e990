//! Waits for what a process that was killed a moment ago still holds.

use std::{
    io,
    time::{Duration, Instant},
};

/// Far longer than the kernel takes to close a process's files.
const TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Tries again for as long as the error is `busy`.
pub fn while_busy<T>(busy: io::ErrorKind, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if error.kind() == busy && start.elapsed() < TIMEOUT => std::thread::sleep(RETRY_INTERVAL),
            result => return result,
        }
    }
}
