//! The replay buffer in plain memory: the last packets for each Wi-Fi client, so that a roam loses none.

use std::collections::VecDeque;

use baton_schema::{Mac, Stamp, limits};

/// A client's oldest packet gives way to its newest, and the oldest of all gives way when the buffer is full.
#[derive(Clone, Debug)]
pub struct ReplayBuffer<P>(VecDeque<(Mac, Buffered<P>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffered<P> {
    pub at: Stamp,
    /// False if this node only stood by.
    pub is_delivered: bool,
    pub payload: P,
}

impl<P> Default for ReplayBuffer<P> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<P> ReplayBuffer<P> {
    pub fn push(&mut self, client: Mac, at: Stamp, is_delivered: bool, payload: P) {
        if self.packets(client).count() >= limits::REPLAY_PER_CLIENT.into()
            && let Some(oldest) = self.0.iter().position(|(mac, _)| *mac == client)
        {
            self.0.remove(oldest);
        } else if self.0.len() >= limits::REPLAY_ENTRIES {
            self.0.pop_front();
        }
        self.0.push_back((client, Buffered { at, is_delivered, payload }));
    }

    /// Oldest first.
    pub fn packets(&self, client: Mac) -> impl Iterator<Item = &Buffered<P>> {
        self.0.iter().filter(move |(mac, _)| *mac == client).map(|(_, packet)| packet)
    }

    /// Removes the client's packets that were not delivered, and returns them oldest first.
    pub fn take_undelivered(&mut self, client: Mac) -> Vec<Buffered<P>> {
        let is_wanted = |(mac, packet): &(Mac, Buffered<P>)| *mac == client && !packet.is_delivered;
        let (taken, rest): (VecDeque<_>, _) = self.0.drain(..).partition(is_wanted);
        self.0 = rest;
        taken.into_iter().map(|(_, packet)| packet).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_client_overwrites_only_its_own_packets() {
        let (mut buffer, quiet, busy) = (ReplayBuffer::default(), Mac([2; 6]), Mac([4; 6]));
        buffer.push(quiet, 1, false, 0);
        for number in 0..1000 {
            buffer.push(busy, 2, true, number);
        }
        assert!(buffer.packets(busy).map(|packet| packet.payload).eq(1000 - limits::REPLAY_PER_CLIENT..1000));
        assert_eq!(buffer.take_undelivered(busy), []);
        assert_eq!(buffer.take_undelivered(quiet), [Buffered { at: 1, is_delivered: false, payload: 0 }]);
        assert_eq!(buffer.packets(quiet).count(), 0);
    }
}
