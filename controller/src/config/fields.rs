//! Walks a TOML document, so that every complaint names its line and its key.

use std::ops::RangeInclusive;

use anyhow::{Error, Result, anyhow};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::text::line_at;

pub fn parse_document(text: &str) -> Result<Spanned<DeValue<'_>>> {
    let table = DeTable::parse(text).map_err(|error| {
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
    Ok(Spanned::new(table.span(), DeValue::Table(table.into_inner())))
}

/// A value, and where it stands.
#[derive(Clone)]
pub struct Field<'a> {
    document: &'a str,
    /// Such as `clients.ipv4`; empty for the whole document.
    pub path: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Field<'a> {
    pub fn root(document: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { document, path: String::new(), value }
    }

    pub fn error(&self, what: impl std::fmt::Display) -> Error {
        anyhow!("line {}: {}: {what:#}", self.line(), self.path)
    }

    /// The fields of a table in the file's order. Each path must be one of `known`.
    pub fn fields(&self, known: &[&str]) -> Result<Vec<Field<'a>>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected(&format!("one [{}]", self.path)))?;
        let mut fields: Vec<_> = table
            .iter()
            .map(|(key, value)| {
                let key = key.get_ref().replace('.', "\\.");
                let path = if self.path.is_empty() { key } else { format!("{}.{key}", self.path) };
                Field { document: self.document, path, value }
            })
            .collect();
        fields.sort_by_key(|field| field.value.span().start);
        match fields.iter().find(|field| !known.contains(&field.path.as_str())) {
            Some(field) => Err(field.unknown(known)),
            None => Ok(fields),
        }
    }

    /// The items of a list. A single value stands for a list of one.
    pub fn items(&self, most: usize) -> Result<Vec<Field<'a>>> {
        let Some(items) = self.value.get_ref().as_array() else { return Ok(vec![self.clone()]) };
        if items.len() > most {
            return Err(self.error(format!("{} entries are too many; the limit is {most}", items.len())));
        }
        Ok(items.iter().map(|value| Field { value, ..self.clone() }).collect())
    }

    pub fn list<T: PartialEq>(&self, most: usize, item: impl Fn(&Field<'a>) -> Result<T>) -> Result<Vec<T>> {
        let mut values = Vec::new();
        for field in self.items(most)? {
            let value = item(&field)?;
            if !values.contains(&value) {
                values.push(value);
            }
        }
        Ok(values)
    }

    /// A string, without the spaces around it.
    pub fn text<T>(&self, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        let text = self.value.get_ref().as_str().ok_or_else(|| self.expected("a string in quotes"))?;
        parse(text.trim()).map_err(|error| self.error(error))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer(&self, range: RangeInclusive<u32>) -> Result<u32> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        let number = self.value.get_ref().as_integer().ok_or_else(|| self.expected(&expected))?;
        let parsed = u32::from_str_radix(number.as_str(), number.radix()).ok();
        parsed.filter(|number| range.contains(number)).ok_or_else(|| self.error(format!("it must be {expected}")))
    }

    pub fn number(&self, range: RangeInclusive<f64>) -> Result<f64> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        let parsed = match self.value.get_ref() {
            DeValue::Float(number) => number.as_str().parse().ok(),
            DeValue::Integer(number) => i32::from_str_radix(number.as_str(), number.radix()).ok().map(f64::from),
            _ => return Err(self.expected(&expected)),
        };
        parsed.filter(|number| range.contains(number)).ok_or_else(|| self.error(format!("it must be {expected}")))
    }

    fn line(&self) -> usize {
        line_at(self.document.as_bytes(), self.value.span().start)
    }

    fn expected(&self, what: &str) -> Error {
        self.error(format!("expected {what}, but this is of type {}", self.value.get_ref().type_str()))
    }

    fn unknown(&self, known: &[&str]) -> Error {
        let leaf = |path: &str| path.rsplit('.').next().unwrap_or_default().to_lowercase();
        let path: String = self.path.chars().take(80).collect();
        // A key in the wrong table is nearest to itself in the right one.
        let distance = |other: &&&str| {
            let spelling = strsim::damerau_levenshtein(&path.to_lowercase(), other);
            (leaf(other) != leaf(&path), spelling)
        };
        let nearest = known.iter().min_by_key(distance).unwrap_or(&"");
        anyhow!("line {}: unknown key {path:?}; the nearest known key is {nearest:?}", self.line())
    }
}
