//! Which seeds a test runs.

use std::env;

/// Runs a scenario on seeds `0..count`. `BATON_SEED` picks one seed instead, and `BATON_SEEDS` another count.
pub fn for_seeds(count: u64, mut scenario: impl FnMut(u64)) {
    if let Some(seed) = number("BATON_SEED") {
        return scenario(seed);
    }
    for seed in 0..number("BATON_SEEDS").unwrap_or(count) {
        scenario(seed);
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} is {text:?}; it must be a whole number")))
}
