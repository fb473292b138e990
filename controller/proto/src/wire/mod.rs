//! The control plane's wire formats. Bytes become typed values here, and nowhere else.
//!
//! A packet is a signed [`Envelope`] around [`Message`]s. Some of those carry a [`Record`], a [`Unicast`] message for a
//! distant node, or a [`RouteMessage`]. All are in the postcard format, which is positional: it names no field.
//!
//! So **the fields of a released type never change**, not even by one more at the end. A new field is an
//! [`Extension`](extension::Extension), a new message takes a new type number, and a new record is a new
//! [`RecordKind`]. `docs/internals/control-protocol.md` has the steps for each.

// Release builds abort on a panic, and these bytes come from the network.
#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

mod client;
mod client_keys;
mod codec;
mod cost;
mod envelope;
mod extension;
mod message;
mod name;
mod node;
mod record;
mod route;
#[cfg(test)]
pub(crate) mod shapes;
#[cfg(test)]
pub(crate) mod tests;
mod unicast;

pub(crate) use client::ClientRecord;
pub(crate) use client_keys::{LABEL_SUFFIX_BYTES, label_key};
pub(crate) use codec::{DecodeError, decode, encode};
pub(crate) use cost::Cost;
pub(crate) use envelope::{Envelope, MAX_PAYLOAD_BYTES, Rejected, open, seal};
pub(crate) use extension::{Extensions, Features};
pub(crate) use message::{Hello, Message, Proof, Routed, Summary, messages};
pub(crate) use name::Name;
pub(crate) use node::{Adjacency, GatewayRecord, Health, NodeRecord};
pub(crate) use record::{Body, Key, Record, RecordKind, RecordSubject};
pub(crate) use route::{Advert, Group, Purpose, Query, Role, RouteMessage};
pub(crate) use unicast::{
    Approach, BackupMessage, DirectoryMessage, FlowPage, HandoffMessage, OperatorMessage, OwnershipMessage, Report,
    Unicast,
};
