//! Every public Rust item of every release can still be named. The check is that this compiles.
//!
//! If it does not, give the old name a deprecated alias in the `compat.rs` of its crate. A public field or a variant
//! can have no alias, and keeps its name.

#![allow(deprecated, unused_imports, dead_code)]

/// A module's types, functions and constants.
macro_rules! items {
    ($($module:ident)::+: $($name:ident)*) => {
        use $($module)::+::{$($name as _),*};
    };
}

/// A type's methods and associated constants.
macro_rules! members {
    ($type:ty: $($name:ident)*) => {
        const _: fn() = || { $(let _ = <$type>::$name;)* };
    };
}

macro_rules! fields {
    ($type:ty: $($field:tt)*) => {
        const _: fn($type) = |value| { $(let _ = value.$field;)* };
    };
}

/// An enum's variants, each with its fields.
macro_rules! variants {
    ($type:ty: $($variant:ident $(($($field:tt)*))?)*) => {
        // A pattern cannot start with just any type, but it can with `Self`.
        const _: () = {
            trait Variants {
                fn name_all(&self);
            }
            impl Variants for $type {
                fn name_all(&self) {
                    $(let _ = matches!(*self, Self::$variant $({ $($field: _,)* .. })?);)*
                }
            }
        };
    };
}

#[path = "../../tests/releases/0.1.0/api.rs"]
mod v0_1_0;
