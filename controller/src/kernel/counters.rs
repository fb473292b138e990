//! The counts of what became of packets: the programs', and the controller's own.

use aya::maps::{MapData, PerCpuArray};
use baton_schema::{Counter, Outcome, Reason};

pub struct Counters {
    outcomes: PerCpuArray<MapData, Counter>,
    drops: PerCpuArray<MapData, Counter>,
    own_drops: [u64; Reason::SLOTS as usize],
}

impl Counters {
    pub fn new(outcomes: PerCpuArray<MapData, Counter>, drops: PerCpuArray<MapData, Counter>) -> Self {
        Self { outcomes, drops, own_drops: [0; _] }
    }

    pub fn count(&mut self, reason: Reason) {
        self.own_drops[reason as usize] += 1;
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        packets(&self.drops, reason as u32) + self.own_drops[reason as usize]
    }

    pub fn passed(&self, outcome: Outcome) -> u64 {
        packets(&self.outcomes, outcome as u32)
    }
}

fn packets(map: &PerCpuArray<MapData, Counter>, index: u32) -> u64 {
    map.get(&index, 0).map_or(0, |tallies| tallies.iter().map(|tally| tally.packets).sum())
}
