//! The one way in which a task reaches the running node: it queues a request, which the event loop runs.

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};

use super::DaemonView;

/// Requests that can queue for the event loop. Further tasks wait for room.
const MAX_REQUESTS: usize = 16;

pub type Request = Box<dyn FnOnce(&mut DaemonView) + Send>;

#[derive(Clone)]
pub struct ControlHandle(mpsc::Sender<Request>);

impl ControlHandle {
    /// The event loop runs the requests that come out of the receiver.
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, requests) = mpsc::channel(MAX_REQUESTS);
        (Self(sender), requests)
    }

    /// Runs `work` in the event loop, which does nothing else meanwhile.
    pub async fn with<T: Send + 'static>(&self, work: impl FnOnce(&mut DaemonView) -> T + Send + 'static) -> Result<T> {
        let (reply, replied) = oneshot::channel();
        self.submit(Box::new(|view| drop(reply.send(work(view))))).await;
        replied.await.ok().context("the node is stopping")
    }

    /// Not generic, so that the program holds one copy of the channel's code.
    async fn submit(&self, request: Request) {
        let _ = self.0.send(request).await;
    }
}
