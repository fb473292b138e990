//! The short time after two parts of a mesh may have met, in which each hears of the other's gateways.
//!
//! Flow ownership waits for it to end, because it might otherwise leave out a gateway that has to be asked.

use std::time::Duration;

use crate::{Instant, api::time::millis, context::Context};

const LENGTH: Duration = millis(300);

#[derive(Debug, Default)]
pub(super) struct MergeWindow {
    opened: Option<Instant>,
}

impl MergeWindow {
    /// The window stays shut for as long as it was open, so that a flapping link cannot hold ownership up for good.
    pub fn open(&mut self, cx: &Context) {
        if !cx.within(2 * LENGTH, self.opened) {
            self.opened = Some(cx.now);
        }
    }

    pub fn end(&self) -> Option<Instant> {
        self.opened.map(|at| at + LENGTH)
    }
}
