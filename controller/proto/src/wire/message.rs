//! Messages between neighbours, and how a packet frames them.

use baton_schema::NodeId;
use serde::{Deserialize, Serialize};

use super::{
    codec::{DecodeError, decode, encode},
    extension::{Extensions, Features},
    name::Name,
    record::Record,
    route::RouteMessage,
};
use crate::Routing;

/// The hash of a database's records in each of its buckets.
pub(crate) type Summary = [u32; 32];

/// A variant's position is its type number, so a new one goes last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message<'a> {
    Hello(Hello),
    /// Asks a sender to prove that its instance is alive, and no recording.
    Challenge {
        nonce: u64,
    },
    Proof(Proof),
    /// The sender has stopped.
    Goodbye,
    SummaryRequest,
    Summary(Summary),
    Records {
        batch: u32,
        #[serde(borrow)]
        records: Vec<Record<'a>>,
    },
    /// Acknowledges a batch of records.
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub sequence: u16,
    /// When the next one is due.
    pub interval_ms: u16,
    pub mtu: u16,
    /// The share of each neighbour's hellos that the sender hears, in 255ths.
    pub heard: Vec<(NodeId, u8)>,
    pub extensions: Extensions,
}

impl Hello {
    /// Neighbours that one hello reports on, so that it fits a packet.
    pub const MAX_HEARD: usize = 160;
}

/// The answer to a challenge, with what is needed to use the link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Proof {
    pub nonce: u64,
    /// Overlay packets to the sender must carry it.
    pub secret: [u8; 8],
    pub mtu: u16,
    pub name: Name,
    pub routing: Routing,
    /// The sender's [`Features`] are among them.
    pub extensions: Extensions,
}

/// A message for any node, passed from neighbour to neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Routed {
    pub from: NodeId,
    pub to: NodeId,
    pub hop_limit: u8,
    /// An encoded `Unicast`, which only `to` reads.
    pub payload: Vec<u8>,
}

impl<'a> Message<'a> {
    /// The message with its length in front, in two bytes.
    pub fn framed(&self) -> Vec<u8> {
        let bytes = encode(self);
        [&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()
    }

    /// What a neighbour must have named in its proof to be sent this message.
    pub fn required_features(&self) -> Features {
        match self {
            Self::Hello(_)
            | Self::Challenge { .. }
            | Self::Proof(_)
            | Self::Goodbye
            | Self::SummaryRequest
            | Self::Summary(_)
            | Self::Records { .. }
            | Self::Ack { .. }
            | Self::Routed(_)
            | Self::Route(_)
            | Self::DuplicateId { .. } => Features::NONE,
        }
    }

    fn read(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let message = decode(bytes)?;
        // The other tails are those of records, which must be relayed even if they cannot be read.
        if let Self::Hello(Hello { extensions, .. }) | Self::Proof(Proof { extensions, .. }) = &message {
            extensions.check()?;
        }
        Ok(message)
    }
}

/// The messages of a packet's payload. One that cannot be read does not hide those after it.
pub(crate) fn messages(mut payload: &[u8]) -> impl Iterator<Item = Result<Message<'_>, DecodeError>> {
    std::iter::from_fn(move || {
        let unread = Some(std::mem::take(&mut payload)).filter(|unread| !unread.is_empty())?;
        let Some((frame, rest)) = split_frame(unread) else { return Some(Err(DecodeError::Malformed)) };
        payload = rest;
        Some(Message::read(frame))
    })
}

fn split_frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}
