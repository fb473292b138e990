//! Records: versioned values under a key, which any node can store and relay without reading them.
//!
//! [`RecordKind`] lists every kind with its rules.

use std::time::Duration;

use baton_schema::{Mac, NodeId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::codec::{DecodeError, decode};
use crate::{Config, api::time::seconds};

/// Of two records with one key, the one with the higher version wins; then the higher author, then the higher body.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record<'a> {
    pub key: Key,
    pub version: u64,
    pub author: NodeId,
    pub lifetime_s: u32,
    pub body: &'a [u8],
}

impl Record<'_> {
    /// So that any record fits a packet.
    pub const MAX_BODY_BYTES: usize = 1_100;

    /// The body, if this node may act on it. An error never means that the record's subject is gone.
    pub fn read<T: Body>(&self) -> Result<T, DecodeError> {
        let body: T = decode(self.body)?;
        body.check().map(|()| body)
    }
}

/// The body of a record: a fixed head and a tail of extensions.
pub(crate) trait Body: DeserializeOwned {
    /// Fails if the tail has a mandatory extension that this release cannot read.
    fn check(&self) -> Result<(), DecodeError>;
}

/// A body behind a header of a directory backend's own.
impl<H: DeserializeOwned, T: Body> Body for (H, T) {
    fn check(&self) -> Result<(), DecodeError> {
        self.1.check()
    }
}

/// The kinds of record. `Node::on_flooded_record` has the handler of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RecordKind {
    Node,
    Client,
    /// All kinds that only later releases know. They are stored and flooded unread.
    Unknown,
}

pub(crate) struct RecordRules {
    /// What the log calls such a record.
    pub name: &'static str,
    /// How many of them a database takes from other nodes.
    pub limit: fn(&Config) -> usize,
    /// The longest life that this node gives one.
    pub lifetime: Duration,
}

impl RecordKind {
    pub const fn rules(self) -> RecordRules {
        match self {
            // A node renews its record at half of the lifetime, which only clears away nodes that are gone for good.
            Self::Node => RecordRules { name: "node record", limit: |it| it.max_nodes, lifetime: seconds(7200) },
            // The lease sets the life of each.
            Self::Client => RecordRules { name: "client record", limit: |it| it.max_clients, lifetime: Duration::MAX },
            // Version 0.1.0 has the same limit, so all later kinds together must stay below it.
            Self::Unknown => RecordRules { name: "record", limit: |_| 4096, lifetime: Duration::MAX },
        }
    }
}

/// The number of a kind of record, and then six bytes for its subject. Nodes sort first, and so are flooded first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key(pub [u8; 7]);

/// What a key says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordSubject {
    Node(NodeId),
    Client(Mac),
    Unknown,
}

impl Key {
    const NODE: u8 = 1;
    const CLIENT: u8 = 2;

    pub fn node(id: NodeId) -> Self {
        let [a, b, c, d] = id.0.to_be_bytes();
        Self([Self::NODE, 0, 0, a, b, c, d])
    }

    pub fn client(Mac([a, b, c, d, e, f]): Mac) -> Self {
        Self([Self::CLIENT, a, b, c, d, e, f])
    }

    pub fn subject(self) -> RecordSubject {
        match self.0 {
            [Self::NODE, 0, 0, id @ ..] => RecordSubject::Node(NodeId(u32::from_be_bytes(id))),
            [Self::CLIENT, mac @ ..] => RecordSubject::Client(Mac(mac)),
            _ => RecordSubject::Unknown,
        }
    }

    pub fn kind(self) -> RecordKind {
        match self.subject() {
            RecordSubject::Node(_) => RecordKind::Node,
            RecordSubject::Client(_) => RecordKind::Client,
            RecordSubject::Unknown => RecordKind::Unknown,
        }
    }

    pub fn as_node(self) -> Option<NodeId> {
        if let RecordSubject::Node(node) = self.subject() { Some(node) } else { None }
    }

    pub fn as_client(self) -> Option<Mac> {
        if let RecordSubject::Client(mac) = self.subject() { Some(mac) } else { None }
    }
}
