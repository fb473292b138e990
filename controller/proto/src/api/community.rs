//! The name of a group of clients that reach only each other.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The name of a community, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Community(Box<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a community's name has 1 to {} letters, digits, hyphens or underscores", Community::MAX_BYTES)]
pub struct CommunityError;

impl Community {
    /// The id of those who have joined none.
    pub const NONE: u32 = 0;
    /// As much as hostapd keeps of a key's identifier.
    const MAX_BYTES: usize = 31;

    /// What the dataplane compares.
    pub fn id(&self) -> u32 {
        crc32fast::hash(self.0.as_bytes()).max(1)
    }

    pub fn id_of(community: Option<&Self>) -> u32 {
        community.map_or(Self::NONE, Self::id)
    }
}

impl FromStr for Community {
    type Err = CommunityError;

    fn from_str(text: &str) -> Result<Self, CommunityError> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
        let fits = (1..=Self::MAX_BYTES).contains(&text.len());
        (is_plain && fits).then(|| Self(text.to_ascii_lowercase().into())).ok_or(CommunityError)
    }
}

impl TryFrom<String> for Community {
    type Error = CommunityError;

    fn try_from(text: String) -> Result<Self, CommunityError> {
        text.parse()
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
