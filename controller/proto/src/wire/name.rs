//! The names of nodes and clients, made safe as they are decoded.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::MAX_NAME_BYTES;

/// A name of bounded length, with nothing in it that a terminal would act on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Name(Box<str>);

impl From<String> for Name {
    fn from(text: String) -> Self {
        let is_plain = |c: char| c.is_alphanumeric() || c.is_ascii_graphic() || c == ' ';
        let mut plain: String = text.chars().map(|c| if is_plain(c) { c } else { '?' }).collect();
        plain.truncate(plain.floor_char_boundary(MAX_NAME_BYTES));
        Self(plain.into())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
