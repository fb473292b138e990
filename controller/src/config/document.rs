//! A parsed TOML text. It puts the line and the key in front of each error that serde finds.

use std::{fmt::Display, ops::Range};

use anyhow::{Error, Result, anyhow};
use serde::de::DeserializeOwned;
use toml::{
    Spanned,
    de::{DeTable, DeValue, Deserializer},
};

use crate::os::text::line_at;

/// The characters of an unknown key that its error repeats.
const MAX_KEY_SHOWN: usize = 80;

pub struct Document<'a> {
    text: &'a str,
    root: Spanned<DeTable<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let root = DeTable::parse(text).map_err(|error| {
            let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
            let content = text.lines().nth(line - 1).unwrap_or_default();
            let hint = if content.contains(['“', '”', '‘', '’']) {
                "; use straight quotes"
            } else if content.starts_with("```") {
                "; remove the Markdown fence"
            } else {
                ""
            };
            anyhow!("line {line}: {}{hint}", error.message())
        })?;
        Ok(Self { text, root })
    }

    /// `known` lists the keys of `T` in full.
    pub fn deserialize<T: DeserializeOwned>(&self, known: &[&str]) -> Result<T> {
        T::deserialize(Deserializer::from(self.root.clone())).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let key = key_at(self.root.get_ref(), &span).unwrap_or_default();
            // A date reaches serde as a table with one private key, which would otherwise be named in the message.
            if error.message().starts_with("unknown field `$__toml") && known.contains(&key.as_str()) {
                return self.error(span.start, &key, format!("expected one [{key}], but this is of type datetime"));
            }
            if known.contains(&key.as_str()) {
                return self.error(span.start, &key, error.message());
            }
            let key: String = key.chars().take(MAX_KEY_SHOWN).collect();
            let line = line_at(self.text.as_bytes(), span.start);
            anyhow!("line {line}: unknown key {key:?}; the nearest known key is {:?}", nearest(&key, known))
        })
    }

    /// Where each table of this name starts, in bytes.
    pub fn offsets(&self, name: &str) -> Vec<usize> {
        self.root.get_ref().get(name).map_or(&[][..], as_list).iter().map(|table| table.span().start).collect()
    }

    pub fn error(&self, offset: usize, key: &str, what: impl Display) -> Error {
        anyhow!("line {}: {key}: {what:#}", line_at(self.text.as_bytes(), offset))
    }
}

fn as_list<'v, 'a>(value: &'v Spanned<DeValue<'a>>) -> &'v [Spanned<DeValue<'a>>] {
    value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items)
}

/// The full name of the key that stands at `span`, or whose value does.
fn key_at(table: &DeTable<'_>, span: &Range<usize>) -> Option<String> {
    table.iter().find_map(|(key, value)| {
        let name = key.get_ref().replace('.', "\\.");
        if key.span() == *span || value.span() == *span || as_list(value).iter().any(|item| item.span() == *span) {
            return Some(name);
        }
        let inner = as_list(value).iter().find_map(|item| key_at(item.get_ref().as_table()?, span))?;
        Some(format!("{name}.{inner}"))
    })
}

/// A key in the wrong table is nearest to itself in the right one. Otherwise the spelling decides.
fn nearest<'k>(key: &str, known: &[&'k str]) -> &'k str {
    let key = key.to_lowercase();
    let distance =
        |other: &&str| (other.rsplit('.').next() != key.rsplit('.').next(), strsim::damerau_levenshtein(&key, other));
    known.iter().copied().min_by_key(distance).unwrap_or_default()
}
