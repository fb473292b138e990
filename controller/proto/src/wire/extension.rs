//! The tail of optional values that follows a fixed head, after the sub-TLVs of Babel (RFC 8966).
//!
//! A tail is a series of a type byte, a length and a value, and runs to the end of the bytes. It has no count and no
//! marker. So an empty tail takes no bytes, which is how version 0.1.0 writes every head, and that version skips a tail
//! as bytes after its last field. The price is that **a type with a tail must come last** in whatever holds it.

use std::fmt;

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeOwned, SeqAccess, Visitor},
    ser::SerializeTuple,
};

use super::codec::{DecodeError, decode, encode};

/// Set in the type of an extension without which the head would mislead. A node that does not know the type must not
/// act on the head.
pub(crate) const MANDATORY: u8 = 0x80;

/// A value that can stand in a tail.
pub(crate) trait Extension: Serialize + DeserializeOwned {
    /// All tails share one space of types. A type is never used again for anything else.
    const TYPE: u8;
}

/// Every extension that this release knows.
const KNOWN: [Known; 2] = [Known::of::<Features>(), Known::of::<GatewayTail>()];

struct Known {
    kind: u8,
    check: fn(&[u8]) -> Result<(), DecodeError>,
}

impl Known {
    const fn of<E: Extension>() -> Self {
        Self { kind: E::TYPE, check: |value| decode::<E>(value).map(drop) }
    }
}

/// What a node can do beyond version 0.1.0, one bit each. Neighbours exchange this in their proofs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Features(u64);

impl Extension for Features {
    const TYPE: u8 = 1;
}

impl Features {
    /// Those of a node that names none.
    pub const NONE: Self = Self(0);
    /// The node obeys [`MANDATORY`], and keeps unknown extensions when it relays or edits a record.
    const EXTENSIONS: Self = Self(1 << 0);

    /// Those of this release.
    pub const SUPPORTED: Self = Self::EXTENSIONS;

    pub fn contains(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }
}

/// The tail of a gateway's record. That record lies in the middle of its node's, so its tail travels in the node's.
#[derive(Serialize, Deserialize)]
pub(super) struct GatewayTail(pub Extensions);

impl Extension for GatewayTail {
    const TYPE: u8 = 2;
}

/// A tail. Values stay encoded, so that the unknown ones survive a relay and an edit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extensions(Vec<(u8, Vec<u8>)>);

impl Extensions {
    /// `None` if the extension is absent, or if its value cannot be read.
    pub fn get<E: Extension>(&self) -> Option<E> {
        let (_, value) = self.0.iter().find(|(kind, _)| *kind == E::TYPE)?;
        decode(value).ok()
    }

    pub fn set<E: Extension>(&mut self, value: &E) {
        self.0.retain(|(kind, _)| *kind != E::TYPE);
        self.0.push((E::TYPE, encode(value)));
    }

    /// Removes an extension, and returns it if it was there.
    pub(super) fn take<E: Extension>(&mut self) -> Result<Option<E>, DecodeError> {
        let taken: Vec<_> = self.0.extract_if(.., |(kind, _)| *kind == E::TYPE).collect();
        taken.first().map(|(_, value)| decode(value)).transpose()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fails if a mandatory extension is unknown, or has a value that cannot be read.
    pub(super) fn check(&self) -> Result<(), DecodeError> {
        for (kind, value) in self.0.iter().filter(|(kind, _)| kind & MANDATORY != 0) {
            let known = KNOWN.iter().find(|known| known.kind == *kind).ok_or(DecodeError::MandatoryExtension)?;
            (known.check)(value)?;
        }
        Ok(())
    }
}

impl Serialize for Extensions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // Postcard writes no length in front of a tuple.
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        for extension in &self.0 {
            tuple.serialize_element(extension)?;
        }
        tuple.end()
    }
}

impl<'de> Deserialize<'de> for Extensions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(usize::MAX, UntilTheEnd)
    }
}

struct UntilTheEnd;

impl<'de> Visitor<'de> for UntilTheEnd {
    type Value = Extensions;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("extensions")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut bytes: A) -> Result<Extensions, A::Error> {
        let mut extensions = Vec::new();
        // Any byte is a type, so reading one fails only at the end. After a type, the end is an error.
        while let Ok(Some(kind)) = bytes.next_element::<u8>() {
            let value: &[u8] = bytes.next_element()?.ok_or_else(|| de::Error::missing_field("value"))?;
            extensions.push((kind, value.to_vec()));
        }
        Ok(Extensions(extensions))
    }
}

#[test]
fn no_two_extensions_share_a_number() {
    let numbers: std::collections::BTreeSet<u8> = KNOWN.iter().map(|known| known.kind & !MANDATORY).collect();
    assert_eq!(numbers.len(), KNOWN.len());
}
