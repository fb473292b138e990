//! What a node says about itself: its links, and its uplinks if it is a gateway.

use std::net::SocketAddr;

use baton_schema::{NodeId, PerFamily};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{
    codec::{DecodeError, encode},
    cost::Cost,
    extension::{Extensions, GatewayTail},
    name::Name,
    record::Body,
};

// With `remote`, the derives make inherent functions for the head, and the impls below add the tail.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct NodeRecord {
    pub instance: u64,
    /// The last other instance whose record this one had to replace: an earlier run, or another node with this id.
    pub superseded: Option<u64>,
    pub name: Name,
    /// A checksum of the clients' prefixes, on which all nodes must agree.
    pub prefixes: u32,
    /// The largest client packet that fits each of the node's links.
    pub mtu: u16,
    /// The node is stopping: paths avoid it.
    pub leaving: bool,
    pub gateway: Option<GatewayRecord>,
    /// In the order of their peers, one each.
    pub links: Vec<Adjacency>,
    /// It forgets clients that fall silent, so it must be asked to probe for a client that no record places.
    pub has_silent_clients: bool,
    #[serde(skip)]
    pub extensions: Extensions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Adjacency {
    pub peer: NodeId,
    pub cost: Cost,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GatewayRecord {
    pub health: PerFamily<Health>,
    /// Where other gateways can open a tunnel to it.
    pub tunnel_endpoints: PerFamily<Option<SocketAddr>>,
    /// They travel in the tail of the node's record.
    #[serde(skip)]
    pub extensions: Extensions,
}

/// The state of an uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Health {
    Working,
    /// Only traffic speaks against it, so it is still used where no gateway is working.
    Doubtful,
    Down,
}

impl NodeRecord {
    /// So that the widest head fits a record.
    const MAX_LINKS: usize = 96;
    const MAX_ADJACENCY_BYTES: usize = 10;

    /// How many links fit beside this record's extensions.
    pub fn max_links(&self) -> usize {
        Self::MAX_LINKS.saturating_sub(encode(&self.tail()).len().div_ceil(Self::MAX_ADJACENCY_BYTES))
    }

    /// What to act on in place of a record that fails its [`check`](Body::check), where routes come with the record:
    /// the previous one, or else a node that is no gateway and has no links.
    pub fn stand_in(&self, previous: Option<&Self>) -> Self {
        match previous {
            // The instance orders the node's adverts, so it must be the newest.
            Some(previous) => Self { instance: self.instance, superseded: self.superseded, ..previous.clone() },
            None => Self { gateway: None, links: Vec::new(), extensions: Extensions::default(), ..self.clone() },
        }
    }

    fn tail(&self) -> Extensions {
        let mut tail = self.extensions.clone();
        if let Some(gateway) = self.gateway.as_ref().filter(|gateway| !gateway.extensions.is_empty()) {
            tail.set(&GatewayTail(gateway.extensions.clone()));
        }
        tail
    }
}

impl Body for NodeRecord {
    fn check(&self) -> Result<(), DecodeError> {
        self.extensions.check()?;
        self.gateway.as_ref().map_or(Ok(()), |gateway| gateway.extensions.check())
    }
}

impl Serialize for NodeRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Parts<'a>(#[serde(with = "NodeRecord")] &'a NodeRecord, Extensions);

        Parts(self, self.tail()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for NodeRecord {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Parts(#[serde(with = "NodeRecord")] NodeRecord, Extensions);

        let Parts(mut record, mut extensions) = Parts::deserialize(deserializer)?;
        if let Some(gateway) = &mut record.gateway {
            let tail = extensions.take::<GatewayTail>().map_err(|error| de::Error::custom(error.text()))?;
            gateway.extensions = tail.map(|tail| tail.0).unwrap_or_default();
        }
        Ok(Self { extensions, ..record })
    }
}
