//! The count of one direction of a call.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Direction {
    pub sent: usize,
    pub lost: usize,
    pub duplicates: usize,
    /// The longest run of lost packets, as the time that they cover.
    pub longest_gap: Duration,
}

/// How often each packet has arrived.
#[derive(Default)]
pub(crate) struct PacketCounts(Vec<u8>);

impl PacketCounts {
    /// Returns the new packet's number.
    pub fn send(&mut self) -> u32 {
        self.0.push(0);
        self.0.len() as u32 - 1
    }

    pub fn receive(&mut self, number: Option<u32>) {
        if let Some(copies) = number.and_then(|number| self.0.get_mut(number as usize)) {
            *copies = copies.saturating_add(1);
        }
    }

    pub fn summary(&self, interval: Duration) -> Direction {
        let runs = || self.0.split(|copies| *copies > 0).map(<[u8]>::len);
        Direction {
            sent: self.0.len(),
            lost: runs().sum(),
            duplicates: self.0.iter().map(|copies| usize::from(copies.saturating_sub(1))).sum(),
            longest_gap: interval * runs().max().unwrap_or(0) as u32,
        }
    }
}
