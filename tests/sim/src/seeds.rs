//! Which seeds a test runs.

use std::env;

/// Runs a scenario on seeds `0..count`. `BATON_SEED` picks one seed instead, and `BATON_SEEDS` another count.
pub fn for_seeds(count: u64, scenario: impl FnMut(u64)) {
    match number("BATON_SEED") {
        Some(seed) => (seed..=seed).for_each(scenario),
        None => (0..number("BATON_SEEDS").unwrap_or(count)).for_each(scenario),
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} is {text:?}; it must be a whole number")))
}
