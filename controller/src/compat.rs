//! The paths and names that earlier releases made public. Each stands for an item that has moved or been renamed.

#![allow(deprecated)]

/// Declares each old module as a deprecated copy of the new one's public items.
macro_rules! moved {
    ($($old:ident => $first:ident $(:: $rest:ident)* { $($renamed:item)* })*) => {$(
        #[deprecated = "moved; see the module that it re-exports"]
        pub mod $old {
            pub use crate::$first $(:: $rest)*::*;
            $($renamed)*
        }
    )*};
}

moved! {
    dataplane => kernel {}

    host => os::host {}

    state => os::state {}

    wifi => os::wifi {}

    dns => slowpath::dns {}

    exceptions => slowpath::exceptions {}

    frames => slowpath::frames {}

    doctor => operator::doctor {}

    insight => operator::diagnostics {}

    monitor => operator::monitor {}

    report => operator::report {}
}
