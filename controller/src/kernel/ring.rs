//! A ring on which the programs hand frames to the controller.

use std::io;

use aya::maps::{MapData, RingBuf};
use baton_schema::Exception;
use tokio::io::{Interest, unix::AsyncFd};
use zerocopy::FromBytes;

pub struct Ring(AsyncFd<RingBuf<MapData>>);

impl Ring {
    pub fn new(ring: RingBuf<MapData>) -> io::Result<Self> {
        // SAFETY: the ring owns its descriptor, and keeps it for as long as it lives.
        Ok(Self(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?))
    }

    /// Waits for an entry. The kernel wakes only a reader that has caught up, so read until there is none first.
    pub async fn ready(&self) {
        if let Ok(mut guard) = self.0.readable().await {
            guard.clear_ready();
        }
    }

    /// Takes the oldest entry, and leaves its frame in `frame`.
    pub fn pop(&mut self, frame: &mut Vec<u8>) -> Option<Exception> {
        let entry = self.0.get_mut().next()?;
        let (head, bytes) = Exception::read_from_prefix(&entry).unwrap_or_default();
        frame.clear();
        frame.extend_from_slice(&bytes[..bytes.len().min(head.length as usize)]);
        Some(head)
    }
}
