//! Turns the declaration of a table into a serde struct, with the code that moves its keys to and from the settings.

use std::marker::PhantomData;

use anyhow::Result;
use serde::{
    Serialize,
    de::{DeserializeOwned, MapAccess, SeqAccess, value::MapAccessDeserializer},
};
use toml::Value;

use super::syntax::{Syntax, items, wrong_type};

pub trait Table: Serialize + DeserializeOwned {
    const NAME: &str;
    /// In full, such as `clients.ipv4`.
    const KEYS: &[&str];

    /// A key that differs between the two tables, and that a running node cannot change.
    fn needs_restart(&self, other: &Self) -> Option<&'static str>;
}

/// What it takes for a new value to apply.
#[derive(PartialEq)]
pub enum Applies {
    Reload,
    Restart,
}

/// Each row gives a key's name, its [`Syntax`], the setting that it fills, and when a change [`Applies`].
macro_rules! tables {
    ($(
        [$name:literal] $table:ident($($target:ident: $type:ty),+) {
            $($key:ident: $syntax:ty => $setting:expr, $applies:ident;)+
        }
    )+) => {$(
        #[derive(Default, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $table {
            $($key: super::syntax::Key<$syntax>,)+
        }

        impl $table {
            /// The table that gives these settings.
            pub fn of($($target: &$type),+) -> Self {
                Self { $($key: super::syntax::Key(Some(Clone::clone(&$setting))),)+ }
            }

            /// Changes the settings whose keys the table has. Relative paths start at `folder`.
            pub fn apply(self, $($target: &mut $type,)+ folder: &std::path::Path) {
                $(if let Some(setting) = self.$key.0 {
                    $setting = <$syntax as super::syntax::Syntax>::resolve(setting, folder);
                })+
            }
        }

        impl super::table::Table for $table {
            const NAME: &str = $name;
            const KEYS: &[&str] = &[$(concat!($name, ".", stringify!($key))),+];

            fn needs_restart(&self, other: &Self) -> Option<&'static str> {
                use super::table::Applies;
                let is_refused = [$(Applies::$applies == Applies::Restart && self.$key.0 != other.$key.0),+];
                Self::KEYS.iter().zip(is_refused).find_map(|(key, is_refused)| is_refused.then_some(*key))
            }
        }
    )+

        /// Every table, and every key in full.
        pub fn all() -> impl Iterator<Item = &'static str> {
            use super::table::Table;
            [$(&[$name][..], $table::KEYS),+].into_iter().flatten().copied()
        }
    };
}
pub(super) use tables;

/// A table that a file has once.
pub struct One<T>(PhantomData<T>);

impl<T: Table> Syntax for One<T> {
    type Setting = T;

    fn read(value: Value) -> Result<T> {
        Err(wrong_type(&format!("one [{}]", T::NAME), &value))
    }

    fn read_table<'de, A: MapAccess<'de>>(keys: A) -> Result<T, A::Error> {
        T::deserialize(MapAccessDeserializer::new(keys))
    }

    fn write(table: &T) -> impl Serialize {
        table
    }
}

/// A table that a file has up to `MOST` times. With single brackets, it stands for a list of one.
pub struct Many<T, const MOST: usize>(PhantomData<T>);

impl<T: Table, const MOST: usize> Syntax for Many<T, MOST> {
    type Setting = Vec<T>;

    fn read(value: Value) -> Result<Vec<T>> {
        Ok(vec![One::read(value)?])
    }

    fn read_list<'de, A: SeqAccess<'de>>(tables: A) -> Result<Vec<T>, A::Error> {
        items::<One<T>, A>(tables, MOST)
    }

    fn read_table<'de, A: MapAccess<'de>>(keys: A) -> Result<Vec<T>, A::Error> {
        Ok(vec![One::read_table(keys)?])
    }

    fn write(tables: &Vec<T>) -> impl Serialize {
        tables
    }
}
