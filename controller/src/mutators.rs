//! What the parsers' property tests share: a fixed seed, and small damage to input that was sound.

use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

pub type Edit = (Index, Option<u8>);

/// The same cases on every run. `PROPTEST_CASES` asks for more.
pub fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(7647), failure_persistence: None, ..ProptestConfig::default() }
}

pub fn edits() -> impl Strategy<Value = Vec<Edit>> {
    prop::collection::vec((any::<Index>(), prop::option::weighted(0.9, any::<u8>())), 0..4)
}

/// Each edit changes a byte, or cuts the input short there.
pub fn mutate(sound: &[u8], edits: &[Edit]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for (place, byte) in edits {
        let place = place.index(bytes.len());
        match byte {
            Some(byte) => bytes[place] = *byte,
            None => bytes.truncate(place + 1),
        }
    }
    bytes
}
