//! Each CPU's memory of its recent lookups. A hash map costs several calls into the kernel, and a busy node asks the same
//! few questions thousands of times in one tick of the clock.
//!
//! An answer holds for one *era*, which ends with the tick or when the controller publishes a change. Stamps are no finer
//! than a tick, so the lookup that fills a slot can leave them for every packet that then uses it.

use crate::{
    access::Sender, gateway::flows::Course, ip::datagram::Endpoint, packet::opaque, recipient::Recipient, route::Leg,
    verdict::Step,
};

/// Answers of each kind. Together they must stay within the 32 KiB that a per-CPU value may have.
const SLOTS: usize = 64;

const NEVER: u64 = 0;

pub struct Memory {
    pub senders: Memo<4, Sender>,
    pub links: Memo<3, ()>,
    pub recipients: Memo<3, Recipient>,
    pub routes: Memo<1, Leg>,
    pub flows: Memo<5, Course>,
    pub returns: Memo<3, Endpoint>,
}

/// Answers by a question of some words. Each question has one slot, and takes it from whichever was there.
pub struct Memo<const WORDS: usize, T>([Slot<WORDS, T>; SLOTS]);

struct Slot<const WORDS: usize, T> {
    era: u64,
    question: [u64; WORDS],
    answer: T,
}

impl<const WORDS: usize, T> Memo<WORDS, T> {
    /// `question` holds all that `look_up` depends on, besides the maps. A failure is not remembered.
    #[inline(always)]
    pub fn recall(&mut self, era: u64, question: [u64; WORDS], look_up: impl FnOnce(&mut T) -> Step) -> Step<&T> {
        self.recall_if(true, era, question, look_up)
    }

    /// A packet that is not routine must be looked up for the marks that it leaves, and so must the one after it.
    #[inline(always)]
    pub fn recall_if(
        &mut self,
        is_routine: bool,
        era: u64,
        question: [u64; WORDS],
        look_up: impl FnOnce(&mut T) -> Step,
    ) -> Step<&T> {
        let sum = question.iter().fold(0_u64, |sum, word| sum.wrapping_add(*word));
        let slot = &mut self.0[opaque((scatter(sum ^ sum >> 32) >> 58) as usize) % SLOTS];
        if !is_routine
            || (0..WORDS).fold(slot.era ^ era, |differs, index| differs | slot.question[index] ^ question[index]) != 0
        {
            (slot.era, slot.question) = (if is_routine { era } else { NEVER }, question);
            look_up(&mut slot.answer).inspect_err(|_| slot.era = NEVER)?;
        }
        Ok(&slot.answer)
    }
}

/// Fibonacci hashing: the multiplier is 2^64 over the golden ratio, and the result's top bits are its best.
#[inline(always)]
pub fn scatter(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
