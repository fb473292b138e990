//! What the controller asks of the operating system: interfaces, routes, sockets, radios and files.

pub mod host;
pub(crate) mod lock;
pub mod network;
pub(crate) mod retry;
pub mod state;
pub mod text;
pub mod wifi;
