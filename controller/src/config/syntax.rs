//! The kinds of value that a key can take, and how serde reads and writes each.
//!
//! Serde's own visitors are strict about form and terse about faults. These take what people write, such as a list of one
//! without its brackets, and their errors say what would be right.

use std::{fmt, marker::PhantomData, ops::RangeInclusive, path::Path, time::Duration};

use anyhow::{Context, Error, Result, anyhow, ensure};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};
use toml::Value;

/// One way to write a setting in a file.
pub trait Syntax {
    type Setting;

    /// Reads a single value. A list or a table that the syntax does not take comes here too, to be refused.
    fn read(value: Value) -> Result<Self::Setting>;

    fn read_list<'de, A: SeqAccess<'de>>(_items: A) -> Result<Self::Setting, A::Error> {
        Self::read(Value::Array(Vec::new())).map_err(to_serde)
    }

    fn read_table<'de, A: MapAccess<'de>>(keys: A) -> Result<Self::Setting, A::Error> {
        Self::read(Value::deserialize(MapAccessDeserializer::new(keys))?).map_err(to_serde)
    }

    /// Makes a path start at the file's folder.
    fn resolve(setting: Self::Setting, _folder: &Path) -> Self::Setting {
        setting
    }

    /// Whether the setting has a value to print.
    fn is_given(_setting: &Self::Setting) -> bool {
        true
    }

    fn write(setting: &Self::Setting) -> impl Serialize;
}

/// A key of a table, which the file may leave out.
pub struct Key<S: Syntax>(pub Option<S::Setting>);

impl<S: Syntax<Setting: Default>> Key<S> {
    pub fn or_empty(self) -> S::Setting {
        self.0.unwrap_or_default()
    }
}

impl<S: Syntax> Default for Key<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: Syntax> Serialize for Key<S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        match &self.0 {
            Some(setting) if S::is_given(setting) => S::write(setting).serialize(serializer),
            _ => serializer.serialize_none(),
        }
    }
}

impl<'de, S: Syntax> Deserialize<'de> for Key<S> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader::<S>(PhantomData)).map(|setting| Self(Some(setting)))
    }
}

/// Checks a value while the deserializer is still at it, so that an error gets that value's position.
struct Reader<S>(PhantomData<S>);

impl<'de, S: Syntax> Visitor<'de> for Reader<S> {
    type Value = S::Setting;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a TOML value")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<S::Setting, E> {
        S::read(value.into()).map_err(to_serde)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<S::Setting, E> {
        S::read(value.into()).map_err(to_serde)
    }

    // Only a number beyond `i64` comes to these three, and it is out of every range.
    fn visit_u64<E: de::Error>(self, _: u64) -> Result<S::Setting, E> {
        self.visit_i64(i64::MAX)
    }

    fn visit_i128<E: de::Error>(self, _: i128) -> Result<S::Setting, E> {
        self.visit_i64(i64::MAX)
    }

    fn visit_u128<E: de::Error>(self, _: u128) -> Result<S::Setting, E> {
        self.visit_i64(i64::MAX)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<S::Setting, E> {
        S::read(value.into()).map_err(to_serde)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<S::Setting, E> {
        S::read(value.into()).map_err(to_serde)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<S::Setting, A::Error> {
        S::read_list(items)
    }

    fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<S::Setting, A::Error> {
        S::read_table(keys)
    }
}

pub fn to_serde<E: de::Error>(error: Error) -> E {
    E::custom(format!("{error:#}"))
}

pub fn wrong_type(expected: &str, found: &Value) -> Error {
    anyhow!("expected {expected}, but this is of type {}", found.type_str())
}

/// Parses a string, without the spaces around it.
pub fn string<T>(value: &Value, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    parse(value.as_str().ok_or_else(|| wrong_type("a string in quotes", value))?.trim())
}

/// A number, with or without a fraction.
pub fn number(value: &Value, range: RangeInclusive<f64>) -> Result<f64> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    let number = value.as_float().or(value.as_integer().map(|whole| whole as f64));
    let number = number.ok_or_else(|| wrong_type(&expected, value))?;
    ensure!(range.contains(&number), "it must be {expected}");
    Ok(number)
}

/// The items of a list, of which there may be `most`.
pub fn items<'de, S: Syntax, A: SeqAccess<'de>>(mut list: A, most: usize) -> Result<Vec<S::Setting>, A::Error> {
    let mut items = Vec::new();
    while let Some(Key::<S>(item)) = list.next_element()? {
        items.extend(item);
    }
    if items.len() > most {
        return Err(de::Error::custom(format!("{} entries are too many; the limit is {most}", items.len())));
    }
    Ok(items)
}

pub struct Boolean;

impl Syntax for Boolean {
    type Setting = bool;

    fn read(value: Value) -> Result<bool> {
        value.as_bool().ok_or_else(|| wrong_type("true or false, without quotes", &value))
    }

    fn write(setting: &bool) -> impl Serialize {
        setting
    }
}

/// A whole number from `MIN` to `MAX`, kept as a `T`.
pub struct Integer<T, const MIN: u32, const MAX: u32>(PhantomData<T>);

impl<T: TryFrom<i64> + Serialize, const MIN: u32, const MAX: u32> Syntax for Integer<T, MIN, MAX> {
    type Setting = T;

    fn read(value: Value) -> Result<T> {
        let expected = format!("a whole number from {MIN} to {MAX}");
        let number = value.as_integer().ok_or_else(|| wrong_type(&expected, &value))?;
        let is_in_range = (MIN.into()..=MAX.into()).contains(&number);
        T::try_from(number).ok().filter(|_| is_in_range).with_context(|| format!("it must be {expected}"))
    }

    fn write(setting: &T) -> impl Serialize {
        setting
    }
}

/// A time, as a whole number of units from `MIN` to `MAX`.
pub struct Time<const UNIT_MS: u64, const MIN: u32, const MAX: u32>;
pub type Seconds<const MIN: u32, const MAX: u32> = Time<1000, MIN, MAX>;
pub type Milliseconds<const MIN: u32, const MAX: u32> = Time<1, MIN, MAX>;

impl<const UNIT_MS: u64, const MIN: u32, const MAX: u32> Syntax for Time<UNIT_MS, MIN, MAX> {
    type Setting = Duration;

    fn read(value: Value) -> Result<Duration> {
        Integer::<u64, MIN, MAX>::read(value).map(|units| Duration::from_millis(units * UNIT_MS))
    }

    fn write(setting: &Duration) -> impl Serialize {
        setting.as_millis() as u64 / UNIT_MS
    }
}

/// A number from 0 to `MAX`, with or without a fraction.
pub struct Decimal<const MAX: u32>;

impl<const MAX: u32> Syntax for Decimal<MAX> {
    type Setting = f32;

    fn read(value: Value) -> Result<f32> {
        number(&value, 0.0..=MAX.into()).map(|number| number as f32)
    }

    fn write(setting: &f32) -> impl Serialize {
        setting
    }
}

/// Up to `MOST` values. A single value stands for a list of one, and a repeated one counts once.
pub struct List<S, const MOST: usize>(PhantomData<S>);

impl<S: Syntax<Setting: PartialEq>, const MOST: usize> Syntax for List<S, MOST> {
    type Setting = Vec<S::Setting>;

    fn read(value: Value) -> Result<Self::Setting> {
        Ok(vec![S::read(value)?])
    }

    fn read_list<'de, A: SeqAccess<'de>>(list: A) -> Result<Self::Setting, A::Error> {
        let mut distinct = Vec::new();
        for item in items::<S, A>(list, MOST)? {
            if !distinct.contains(&item) {
                distinct.push(item);
            }
        }
        Ok(distinct)
    }

    fn write(setting: &Self::Setting) -> impl Serialize {
        setting.iter().map(S::write).collect::<Vec<_>>()
    }
}

/// For a setting that is `None` unless the file gives it.
pub struct Optional<S>(PhantomData<S>);

impl<S: Syntax> Syntax for Optional<S> {
    type Setting = Option<S::Setting>;

    fn read(value: Value) -> Result<Self::Setting> {
        S::read(value).map(Some)
    }

    fn read_list<'de, A: SeqAccess<'de>>(items: A) -> Result<Self::Setting, A::Error> {
        S::read_list(items).map(Some)
    }

    fn resolve(setting: Self::Setting, folder: &Path) -> Self::Setting {
        setting.map(|setting| S::resolve(setting, folder))
    }

    fn is_given(setting: &Self::Setting) -> bool {
        setting.as_ref().is_some_and(S::is_given)
    }

    fn write(setting: &Self::Setting) -> impl Serialize {
        setting.as_ref().map(S::write)
    }
}
