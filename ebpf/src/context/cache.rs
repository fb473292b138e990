//! A per-CPU cache of map lookups. A hash map costs several calls into the kernel, and a busy node makes the same few
//! lookups thousands of times in one tick of the clock.
//!
//! An entry holds for one [`Epoch`]. Timestamps are no finer than a tick, so the lookup that fills an entry can write
//! them for every packet that then uses it.

use baton_schema::{Settings, Stamp};
use zerocopy::{Immutable, IntoBytes};

use crate::{stop::Step, verifier::opaque};

/// Entries of each cache. All caches together must stay within the 32 KiB that a per-CPU value may have.
const SLOTS: usize = 64;

/// The generation of an empty slot.
const NEVER: u64 = 0;

/// What holds until the clock ticks or the controller publishes a change.
pub struct Epoch {
    pub now: Stamp,
    /// Grows with each tick and each change.
    pub(super) generation: u64,
    pub settings: Settings,
}

/// All the input of one kind of lookup. The cache compares every byte of it, so a new field needs no other change.
pub trait Key: Copy + IntoBytes + Immutable {
    /// Keys for which this is equal take the same slot, and so evict each other.
    #[inline(always)]
    fn slot_key(self) -> Self {
        self
    }
}

/// A direct-mapped cache: each key has one slot, and takes it from whichever key was there.
pub struct Cache<K, V>([Slot<K, V>; SLOTS]);

struct Slot<K, V> {
    generation: u64,
    key: K,
    value: V,
}

impl<K: Key, V> Cache<K, V> {
    /// On a miss, `look_up` must write the whole value. A failure is not cached.
    #[inline(always)]
    pub fn get<F: FnOnce(&K, &Epoch, &mut V) -> Step>(&mut self, epoch: &Epoch, key: K, look_up: F) -> Step<&V> {
        const { assert!(size_of::<F>() == 0, "a cached lookup may capture nothing: add the input to its key") };
        let sum = words(&key.slot_key()).iter().fold(0_u64, |sum, word| sum.wrapping_add(*word));
        let slot = &mut self.0[opaque((hash(sum ^ sum >> 32) >> 58) as usize) % SLOTS];
        let pairs = words(&key).iter().zip(words(&slot.key));
        if pairs.fold(slot.generation ^ epoch.generation, |difference, (a, b)| difference | a ^ b) != 0 {
            (slot.generation, slot.key) = (epoch.generation, key);
            look_up(&slot.key, epoch, &mut slot.value).inspect_err(|_| slot.generation = NEVER)?;
        }
        Ok(&slot.value)
    }
}

#[inline(always)]
fn words<K: Key>(key: &K) -> &[u64] {
    const { assert!(align_of::<K>() == 8) };
    // SAFETY: the key has no padding, and its alignment makes it a whole number of words.
    unsafe { core::slice::from_raw_parts((&raw const *key).cast(), size_of::<K>() / 8) }
}

/// Fibonacci hashing: the multiplier is 2^64 over the golden ratio, and the result's top bits are its best.
#[inline(always)]
pub fn hash(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
