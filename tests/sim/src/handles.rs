//! What a scenario holds in place of the nodes, clients and calls that the simulator owns.

use std::{
    fmt,
    ops::{Index, IndexMut},
};

use serde::{Deserialize, Serialize};

use crate::{calls::Call, client::Client, machine::Machine};

macro_rules! handle {
    ($name:ident, $item:ty, $prefix:literal) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub(crate) usize);

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($prefix, "{}"), self.0)
            }
        }

        #[doc(hidden)]
        impl Index<$name> for Vec<$item> {
            type Output = $item;

            fn index(&self, handle: $name) -> &$item {
                &self[handle.0]
            }
        }

        #[doc(hidden)]
        impl IndexMut<$name> for Vec<$item> {
            fn index_mut(&mut self, handle: $name) -> &mut $item {
                &mut self[handle.0]
            }
        }
    };
}

handle!(NodeRef, Machine, "node");
handle!(ClientRef, Client, "client");
handle!(CallRef, Call, "call");
