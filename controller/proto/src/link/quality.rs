//! A link's expected transmission count, after De Couto, Aguayo, Bicket and Morris, "A High-Throughput Path Metric for
//! Multi-Hop Wireless Routing".

/// Hellos that are remembered: two minutes of them.
const WINDOW: u32 = u64::BITS;

/// Hellos that a new link is credited with, so that its first loss does not halve its worth.
const CREDIT: u32 = 4;

/// Beyond this, a link is simply a last resort.
const MAX_ETX: f32 = 32.0;

/// The weight of each new report of the bit rate.
const RATE_GAIN: f32 = 0.125;

#[derive(Debug)]
pub(super) struct Quality {
    /// One bit per hello, the newest lowest.
    history: u64,
    length: u32,
    sequence: Option<u16>,
    /// The share of this node's hellos that the neighbour hears, in 255ths.
    pub outbound: u8,
    /// Where the radio reports it; smoothed, because rate control keeps trying others.
    pub bit_rate_kbps: Option<f32>,
}

impl Default for Quality {
    fn default() -> Self {
        Self { history: (1 << CREDIT) - 1, length: CREDIT, sequence: None, outbound: u8::MAX, bit_rate_kbps: None }
    }
}

impl Quality {
    pub fn on_hello(&mut self, sequence: u16) {
        let step = self.sequence.map_or(1, |last| sequence.wrapping_sub(last) as i16);
        if step > 0 {
            self.history = self.history.unbounded_shl(step as u32) | 1;
            self.length = WINDOW.min(self.length + step as u32);
            self.sequence = Some(sequence);
        }
    }

    pub fn on_bit_rate(&mut self, kbps: u32) {
        let smoothed = self.bit_rate_kbps.get_or_insert(kbps as f32);
        *smoothed += (kbps as f32 - *smoothed) * RATE_GAIN;
    }

    /// Does not count the gap before the next hello: it comes from a restart or an outage, not from a weak link.
    pub fn ignore_gap(&mut self) {
        self.sequence = None;
    }

    /// The share of the neighbour's hellos that this node hears, in 255ths.
    pub fn inbound(&self) -> u8 {
        (self.history.count_ones() * 255 / self.length) as u8
    }

    pub fn etx(&self) -> f32 {
        (255.0 * 255.0 / (f32::from(self.inbound()) * f32::from(self.outbound))).min(MAX_ETX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_the_hellos_each_way_make_four_transmissions() {
        let mut quality = Quality { outbound: 127, ..Quality::default() };
        for n in 0..200u16 {
            quality.on_hello(65_400u16.wrapping_add(2 * n));
        }
        assert_eq!(quality.etx().round(), 4.0);
    }
}
