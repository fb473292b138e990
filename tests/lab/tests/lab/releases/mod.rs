//! Today's program beside each earlier release in `tests/releases`.

mod files;
mod interface;
mod mixed_mesh;
