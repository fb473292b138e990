//! Lets one node start per core, so that the time a start may take does not depend on how many tests run at once.

use std::sync::{Condvar, Mutex};
use std::thread::available_parallelism;

static STARTING: Mutex<usize> = Mutex::new(0);
static FINISHED: Condvar = Condvar::new();

/// The right to start a node, until it is dropped.
pub struct StartPermit(());

impl StartPermit {
    pub fn take() -> Self {
        let cores = available_parallelism().map_or(1, usize::from);
        *FINISHED.wait_while(STARTING.lock().unwrap(), |starting| *starting >= cores).unwrap() += 1;
        Self(())
    }
}

impl Drop for StartPermit {
    fn drop(&mut self) {
        *STARTING.lock().unwrap() -= 1;
        FINISHED.notify_one();
    }
}
