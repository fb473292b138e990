//! Messages between neighbours.

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use super::{Name, Record, RouteMessage, append, decode};
use crate::Routing;

/// The hash of a database's records in each of its buckets.
pub(crate) type Summary = [u32; 32];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message<'a> {
    Hello(Hello),
    /// Asks a sender to prove that its instance is alive, and no recording.
    Challenge {
        nonce: u64,
    },
    /// The answer, with what is needed to use the link.
    Proof {
        nonce: u64,
        secret: [u8; 8],
        mtu: u16,
        name: Name,
        routing: Routing,
    },
    Goodbye,
    SummaryRequest,
    Summary(Summary),
    Records {
        batch: u32,
        #[serde(borrow)]
        records: Vec<Record<'a>>,
    },
    Ack {
        batch: u32,
    },
    Routed(Routed),
    Route(RouteMessage),
    /// The sender has another neighbour with the receiver's id. This instance is the one that must take a new one.
    DuplicateId {
        instance: u64,
    },
}

/// An encoded [`Unicast`](super::Unicast), passed from neighbour to neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Routed {
    pub from: NodeId,
    pub to: NodeId,
    pub hop_limit: u8,
    pub payload: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub sequence: u16,
    /// When the next one is due.
    pub interval_ms: u16,
    pub mtu: u16,
    /// The share of each neighbour's hellos that the sender hears, in 255ths.
    pub heard: Vec<(NodeId, u8)>,
}

impl Message<'_> {
    /// The message with its length in front.
    pub fn framed(&self) -> Vec<u8> {
        let mut bytes = append(self, vec![0, 0]);
        let length = (bytes.len() - 2) as u16;
        bytes[..2].copy_from_slice(&length.to_be_bytes());
        bytes
    }
}

/// The messages of a payload that this release understands.
pub(crate) fn messages(mut payload: &[u8]) -> impl Iterator<Item = Message<'_>> {
    let frames = std::iter::from_fn(move || {
        let (length, rest) = payload.split_first_chunk()?;
        let (frame, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        payload = rest;
        Some(frame)
    });
    frames.filter_map(decode)
}
