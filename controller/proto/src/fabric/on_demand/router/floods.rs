//! The route requests that have passed lately, so that each is passed on once, or again if it comes a cheaper way.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use crate::{Instant, api::time::seconds, wire::Advert};

/// Longer than any copy of a request is under way.
const MEMORY: Duration = seconds(5);

/// While this many requests are remembered, new ones are ignored.
const MAX_FLOODS: usize = 16_384;

/// A later copy counts only if its path is cheaper by more than one part in this many.
const MIN_GAIN_DIVISOR: u64 = 16;

/// The origin's instance and sequence number.
type FloodId = (u64, u64);

#[derive(Default)]
pub(super) struct SeenFloods {
    /// The weight of each request's best copy.
    weights: FxHashMap<FloodId, u64>,
    by_age: VecDeque<(Instant, FloodId)>,
}

#[derive(PartialEq)]
pub(super) enum FloodCopy {
    First,
    Cheaper,
    Redundant,
}

impl SeenFloods {
    pub fn insert(&mut self, now: Instant, advert: &Advert) -> FloodCopy {
        while let Some((_, old)) = self.by_age.pop_front_if(|(at, _)| now - *at > MEMORY) {
            self.weights.remove(&old);
        }
        let id = (advert.record.instance, advert.sequence);
        let copy = match self.weights.get(&id) {
            Some(best) if advert.weight < best - best / MIN_GAIN_DIVISOR => FloodCopy::Cheaper,
            None if self.by_age.len() < MAX_FLOODS => FloodCopy::First,
            _ => return FloodCopy::Redundant,
        };
        if self.weights.insert(id, advert.weight).is_none() {
            self.by_age.push_back((now, id));
        }
        copy
    }
}
