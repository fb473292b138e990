//! Measured traffic between lab machines. Both ends are sockets of this process, so they share one clock.

mod call;
mod connection;
mod dns;
mod download;
mod udp;

use std::net::IpAddr;
use std::ops::Deref;
use std::panic;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Host;
pub(crate) use call::INTERVAL as CALL_INTERVAL;
pub use call::{Call, CallReport, Stream};
pub use connection::Connection;
pub use dns::Resolver;
pub use download::{Download, DownloadReport};
pub use udp::Udp;

/// The longest that a background thread blocks before it looks whether it should stop.
pub(crate) const TICK: Duration = Duration::from_millis(50);

/// The far end of some traffic: a machine, and the address by which it is reached. It is also a [`Host`].
#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    pub host: &'a Host,
    pub address: IpAddr,
}

impl Deref for Endpoint<'_> {
    type Target = Host;

    fn deref(&self) -> &Host {
        self.host
    }
}

/// A background thread that is told to stop when its handle is finished or dropped.
pub(crate) struct Worker<T> {
    stop: Stop,
    thread: Option<JoinHandle<T>>,
}

#[derive(Clone, Default)]
pub(crate) struct Stop(Arc<OnceLock<Instant>>);

impl Stop {
    pub fn requested(&self) -> bool {
        self.requested_at().is_some()
    }

    pub fn requested_at(&self) -> Option<Instant> {
        self.0.get().copied()
    }
}

impl<T: Send + 'static> Worker<T> {
    pub fn start(work: impl FnOnce(Stop) -> T + Send + 'static) -> Self {
        let stop = Stop::default();
        let told = stop.clone();
        Self { stop, thread: Some(thread::spawn(move || work(told))) }
    }
}

impl<T> Worker<T> {
    pub fn ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub fn stop(&self) {
        self.stop.0.get_or_init(Instant::now);
    }

    pub fn finish(mut self) -> T {
        self.stop();
        self.thread.take().expect("finished once").join().unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The bytes of a test stream from `offset` on. Their period is prime, so no lost or repeated segment goes unseen.
pub(crate) fn pattern(offset: usize, length: usize) -> Vec<u8> {
    const PERIOD: usize = 65_521;
    (offset..offset + length).map(|position| position % PERIOD).map(|value| (value ^ (value >> 8)) as u8).collect()
}
