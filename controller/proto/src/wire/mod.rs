//! The control plane's wire formats. Bytes become typed values here, and nowhere else.
//!
//! A packet is a signed envelope around messages. Each message is a 16-bit length and a value in the postcard format,
//! whose first byte is its type. To stay compatible, add variants and fields only at the end: a node skips types that
//! it does not know and bytes that follow the fields it knows, and floods and relays both unchanged.

mod client_keys;
mod cost;
mod envelope;
mod message;
mod record;
mod route;
mod unicast;

pub(crate) use client_keys::{LABEL_SUFFIX_BYTES, label_key};
pub(crate) use cost::Cost;
pub(crate) use envelope::{Envelope, MAX_PAYLOAD_BYTES, Rejected, open, seal};
pub(crate) use message::{Hello, Message, Routed, Summary, messages};
pub(crate) use record::{Adjacency, ClientRecord, GatewayRecord, Health, Key, Name, NodeRecord, Record};
pub(crate) use route::{Advert, Group, Purpose, Query, Role, RouteMessage};
use serde::{Deserialize, Serialize};
pub(crate) use unicast::{
    Approach, BackupMessage, DirectoryMessage, FlowPage, HandoffMessage, OperatorMessage, OwnershipMessage, Report,
    Unicast,
};

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    append(value, Vec::new())
}

fn append(value: &impl Serialize, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("a vector grows, and every wire type knows its length")
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

#[cfg(test)]
pub(crate) mod shapes;
#[cfg(test)]
mod tests;
