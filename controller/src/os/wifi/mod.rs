//! What the radios know: who probes, joins and leaves, and how well each station is heard. It comes from nl80211, and
//! from hostapd's control socket where there is one.
//!
//! The work has a thread of its own, since a driver may take its time over a request. A node with no radio has none.

pub mod hostapd;
pub mod netlink;
pub mod nl80211;
mod pacing;
pub mod passphrases;
mod reporter;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use anyhow::Result;
use baton_proto::{Bss, Event, PortId};
use baton_schema::Mac;
pub use nl80211::{Mode, Nl80211};
use tokio::sync::{mpsc, watch};
use tracing::warn;

/// Events and requests that may wait between the threads. Events past that wait in their sockets; requests are dropped.
const QUEUE_LENGTH: usize = 256;

/// A backbone or access interface that is a radio.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Radio {
    pub port: PortId,
    pub name: String,
    pub is_backbone: bool,
    /// Where hostapd listens, if this is an access interface.
    pub hostapd_socket: Option<PathBuf>,
    /// Whether the identifier of a station's passphrase names its community.
    pub community_from_keyid: bool,
}

/// What the node can ask of an access point about one of its stations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    AskToMove(Bss),
    Forget,
}

#[derive(Default)]
pub struct Wifi(Option<Thread>);

/// The thread ends when this is dropped.
struct Thread {
    radios: watch::Sender<Vec<Radio>>,
    requests: mpsc::Sender<(PortId, Mac, Request)>,
    events: mpsc::Receiver<Event<'static>>,
}

impl Wifi {
    /// Reports on these radios from now on.
    pub fn watch(&mut self, radios: Vec<Radio>) {
        if self.0.is_none() && !radios.is_empty() {
            self.0 = Thread::spawn().inspect_err(log_failure).ok();
        }
        if let Some(thread) = &self.0 {
            thread.radios.send_replace(radios);
        }
    }

    pub fn request(&self, port: PortId, mac: Mac, request: Request) {
        if let Some(thread) = &self.0 {
            thread.requests.try_send((port, mac, request)).ok();
        }
    }

    /// The next [`Event::Station`], [`Event::Admit`] or [`Event::AccessPoint`]. Cancelling the wait loses nothing.
    pub async fn next(&mut self) -> Event<'static> {
        if let Some(thread) = &mut self.0
            && let Some(event) = thread.events.recv().await
        {
            return event;
        }
        // If the thread has failed, the next change to the interfaces starts another.
        self.0 = None;
        std::future::pending().await
    }
}

impl Thread {
    fn spawn() -> Result<Self> {
        let (radios, watched) = watch::channel(Vec::new());
        let (requests, requested) = mpsc::channel(QUEUE_LENGTH);
        let (reported, events) = mpsc::channel(QUEUE_LENGTH);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new()
            .name("wifi".into())
            .spawn(move || runtime.block_on(reporter::run(watched, requested, reported)).inspect_err(log_failure))?;
        Ok(Self { radios, requests, events })
    }
}

fn log_failure(error: &anyhow::Error) {
    warn!("cannot follow the radios, so a client that roams is found only when it sends: {error:#}");
}
