//! What a map's entries are made of, and how an entry of one layout becomes an entry of another.
//!
//! Fields are matched by name. So a release may add, drop, move and widen them, in keys and in values, and do nothing
//! here: a new field starts as zero. Any other change takes a new `LAYOUT_VERSION`, and a [`Step`] for each map.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Every step so far, oldest first.
pub const STEPS: &[Step] = &[];

/// Brings an entry of one map up to a version: it renames a field, or changes its unit, or gives a new one its value.
pub struct Step {
    pub version: u32,
    pub map: &'static str,
    pub apply: fn(&mut Entry),
}

/// An entry's fields, by names such as `key.client_port` and `value.servers.0`.
pub type Entry<'a> = BTreeMap<&'a str, Value>;

#[derive(Debug, PartialEq)]
pub enum Value {
    Number(u64),
    Bytes(Vec<u8>),
}

/// Later releases read this as JSON, so it may only gain members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub map: String,
    pub version: u32,
    /// The kernel's number for the type of map.
    pub kind: u32,
    pub key_bytes: usize,
    pub value_bytes: usize,
    pub fields: BTreeMap<String, Field>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Field {
    /// From the start of the key, which the value follows.
    pub offset: usize,
    pub bytes: usize,
    /// Unsigned, and in the host's byte order.
    pub is_number: bool,
}

pub struct Conversion<'a> {
    old: &'a Layout,
    new: &'a Layout,
    steps: Vec<&'a Step>,
    /// Whether the old entries are right as they are.
    pub is_identity: bool,
}

impl<'a> Conversion<'a> {
    pub fn new(old: &'a Layout, new: &'a Layout, steps: &'a [Step]) -> Self {
        let steps: Vec<_> = steps.iter().filter(|step| step.map == new.map && step.version > old.version).collect();
        let is_identity = steps.is_empty() && Layout { version: new.version, ..old.clone() } == *new;
        Self { old, new, steps, is_identity }
    }

    /// Takes and gives a key followed by its value. `None` if a field cannot hold what it held.
    pub fn convert(&self, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.is_identity {
            return Some(bytes);
        }
        let fields = self.old.fields.iter().map(|(name, field)| Some((name.as_str(), field.read(&bytes)?)));
        let mut entry: Entry = fields.collect::<Option<_>>()?;
        for step in &self.steps {
            (step.apply)(&mut entry);
        }
        let mut bytes = vec![0; self.new.key_bytes + self.new.value_bytes];
        for (name, value) in entry {
            if let Some(field) = self.new.fields.get(name) {
                field.write(&value, &mut bytes)?;
            }
        }
        Some(bytes)
    }
}

impl Field {
    fn read(&self, entry: &[u8]) -> Option<Value> {
        let bytes = entry.get(self.offset..)?.get(..self.bytes)?;
        if !self.is_number {
            return Some(Value::Bytes(bytes.into()));
        }
        let mut word = [0; 8];
        self.low_end(&mut word)?.copy_from_slice(bytes);
        Some(Value::Number(u64::from_ne_bytes(word)))
    }

    fn write(&self, value: &Value, entry: &mut [u8]) -> Option<()> {
        let place = entry.get_mut(self.offset..)?.get_mut(..self.bytes)?;
        match value {
            Value::Bytes(bytes) if bytes.len() == self.bytes => place.copy_from_slice(bytes),
            Value::Number(number) if self.is_number && number.unbounded_shr(8 * self.bytes as u32) == 0 => {
                place.copy_from_slice(self.low_end(&mut number.to_ne_bytes())?)
            }
            _ => return None,
        }
        Some(())
    }

    fn low_end<'a>(&self, word: &'a mut [u8; 8]) -> Option<&'a mut [u8]> {
        let spare = word.len().checked_sub(self.bytes)?;
        Some(if cfg!(target_endian = "little") { &mut word[..self.bytes] } else { &mut word[spare..] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fields that follow each other. One called `mac` is a byte string.
    fn layout(version: u32, sizes: &[(&str, usize)]) -> Layout {
        let (mut fields, mut offset) = (BTreeMap::new(), 0);
        for &(name, bytes) in sizes {
            fields.insert(name.into(), Field { offset, bytes, is_number: name != "mac" });
            offset += bytes;
        }
        Layout { map: "PETS".into(), version, kind: 1, key_bytes: 1, value_bytes: offset - 1, fields }
    }

    #[test]
    fn fields_may_come_go_move_and_widen() {
        let old = layout(1, &[("id", 1), ("gone", 1), ("port", 2), ("mac", 2)]);
        let new = layout(1, &[("id", 1), ("mac", 2), ("added", 1), ("port", 4)]);
        let converted =
            Conversion::new(&old, &new, &[]).convert([&[7, 9], &443u16.to_ne_bytes()[..], &[1, 2]].concat());
        assert_eq!(converted, Some([[7, 1, 2, 0], 443u32.to_ne_bytes()].concat()));
    }

    #[test]
    fn fields_that_trade_places_are_a_new_layout_and_a_version_alone_is_not() {
        let old = layout(1, &[("a", 1), ("b", 1)]);
        assert!(!Conversion::new(&old, &layout(1, &[("b", 1), ("a", 1)]), &[]).is_identity);
        assert!(Conversion::new(&old, &layout(2, &[("a", 1), ("b", 1)]), &[]).is_identity);
    }

    #[test]
    fn an_entry_is_left_out_rather_than_cut() {
        let (wide, narrow) = (layout(1, &[("port", 2)]), layout(1, &[("port", 1)]));
        let narrowed = |port: u16| Conversion::new(&wide, &narrow, &[]).convert(port.to_ne_bytes().into());
        assert_eq!((narrowed(255), narrowed(256)), (Some(vec![255]), None));
        assert_eq!(
            Conversion::new(&layout(1, &[("mac", 2)]), &layout(1, &[("mac", 3)]), &[]).convert(vec![1, 2]),
            None
        );
        assert_eq!(Conversion::new(&wide, &narrow, &[]).convert(vec![1]), None);
    }

    #[test]
    fn each_later_step_of_the_map_is_taken_once_and_in_order() {
        let rename: fn(&mut Entry) = |entry| {
            let years = entry.remove("years").unwrap();
            entry.insert("age", years);
        };
        let to_months: fn(&mut Entry) = |entry| {
            if let Some(Value::Number(age)) = entry.get_mut("age") {
                *age *= 12;
            }
        };
        let steps = [
            Step { version: 2, map: "PETS", apply: rename },
            Step { version: 3, map: "PETS", apply: to_months },
            Step { version: 3, map: "PEOPLE", apply: to_months },
        ];
        let new = layout(3, &[("age", 1)]);
        for (version, name, age) in [(1, "years", 2), (2, "age", 2), (3, "age", 24)] {
            let old = layout(version, &[(name, 1)]);
            assert_eq!(Conversion::new(&old, &new, &steps).convert(vec![age]), Some(vec![24]), "from {version}");
        }
    }
}
