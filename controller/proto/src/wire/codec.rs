//! Values to bytes and back, in the postcard format.

use baton_schema::Reason;
use serde::{Deserialize, Serialize};

/// Why bytes that were properly signed could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecodeError {
    Malformed,
    /// A type or a value that is not among the known ones.
    UnknownValue,
    MandatoryExtension,
}

impl DecodeError {
    /// The counter that it adds to.
    pub fn reason(self) -> Reason {
        match self {
            Self::Malformed => Reason::Malformed,
            Self::UnknownValue | Self::MandatoryExtension => Reason::UnknownVersion,
        }
    }

    pub fn text(self) -> &'static str {
        match self {
            Self::Malformed => "it is cut short or damaged",
            Self::UnknownValue => "it holds a type or value that this release does not know",
            Self::MandatoryExtension => "it needs an extension that this release does not know",
        }
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("a vector grows, and every wire type knows its length")
}

/// Ignores any bytes after the value. It does not look at the mandatory bit, so that a relay can use it; to act on a
/// record, use [`Record::read`](super::Record::read).
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    postcard::from_bytes(bytes).map_err(|error| match error {
        // Serde reports a variant that it does not know as a custom error.
        postcard::Error::SerdeDeCustom => DecodeError::UnknownValue,
        _ => DecodeError::Malformed,
    })
}
