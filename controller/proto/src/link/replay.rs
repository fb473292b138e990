//! Refuses a packet counter that was seen before, and tolerates some reordering.

use std::collections::VecDeque;

/// Packets by which one may be overtaken. A sender has one counter for all its links, so the counters that one link
/// sees have gaps, and a bitmap would not do.
const WINDOW: usize = 64;

#[derive(Debug)]
pub(super) struct ReplayWindow {
    /// Ascending. Nothing below the first is accepted.
    seen: VecDeque<u64>,
}

impl ReplayWindow {
    pub fn after(counter: u64) -> Self {
        Self { seen: [counter].into() }
    }

    pub fn accept(&mut self, counter: u64) -> bool {
        let Err(index @ 1..) = self.seen.binary_search(&counter) else { return false };
        self.seen.insert(index, counter);
        if self.seen.len() == WINDOW {
            self.seen.pop_front();
        }
        true
    }

    pub fn is_newest(&self, counter: u64) -> bool {
        self.seen.back() == Some(&counter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_counter_passes_once_in_any_order() {
        let mut window = ReplayWindow::after(10);
        assert_eq!([500, 20, 20, 500, 10, 9].map(|n| window.accept(n)), [true, true, false, false, false, false]);
    }

    #[test]
    fn a_counter_that_left_the_window_stays_refused() {
        let mut window = ReplayWindow::after(0);
        assert!((1..1000).all(|n| window.accept(n)));
        assert!((1..1000).all(|n| !window.accept(n)));
    }
}
