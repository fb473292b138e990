//! Cuts a long message into numbered segments, and puts it together again.

use std::collections::BTreeMap;

/// One part of a message. The protocol that sends it gives it a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    index: u8,
    count: u8,
    bytes: &'a [u8],
}

impl<'a> Segment<'a> {
    /// A segment that has been received. `None` if its index is not below its count.
    pub fn new(index: u8, count: u8, bytes: &'a [u8]) -> Option<Self> {
        (index < count).then_some(Self { index, count, bytes })
    }

    /// Cuts a message into segments of at most `size` bytes. `None` if that takes more than `max_count` of them.
    pub fn split(message: &'a [u8], size: usize, max_count: u8) -> Option<Vec<Self>> {
        let mut parts: Vec<&[u8]> = message.chunks(size.max(1)).collect();
        if parts.is_empty() {
            parts.push(&[]);
        }
        let count = u8::try_from(parts.len()).ok().filter(|count| *count <= max_count)?;
        Some((0..count).zip(parts).map(|(index, bytes)| Self { index, count, bytes }).collect())
    }

    /// Counts from 0.
    pub fn index(&self) -> u8 {
        self.index
    }

    /// The number of segments in the whole message.
    pub fn count(&self) -> u8 {
        self.count
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }
}

/// The segments of one message that have arrived, of which there are 255 at most.
#[derive(Debug, Default)]
pub struct Reassembly(BTreeMap<u8, Vec<u8>>);

impl Reassembly {
    /// Takes segments in any order, and repeats too. Returns the message once it is whole.
    pub fn add(&mut self, segment: Segment<'_>) -> Option<Vec<u8>> {
        self.0.insert(segment.index, segment.bytes.to_vec());
        self.0.keys().copied().eq(0..segment.count).then(|| self.0.values().flatten().copied().collect())
    }
}
