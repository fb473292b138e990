//! Messages between any two nodes, in one enum for each protocol.
//!
//! All protocols share one space of type numbers. The number after each variant is its first byte on the wire, so a
//! variant may stand anywhere in its enum, but its number never changes.

use baton_schema::{FlowKey, Ip, Mac, NodeId};
use serde::{Deserialize, Serialize};

use super::{
    codec::{DecodeError, decode, encode},
    route::{Group, Query},
};
use crate::Bss;

/// Defines [`Unicast`], the enum of each protocol, and the translation between their variants and the type numbers.
macro_rules! protocols {
    ($(
        $(#[$protocol_doc:meta])*
        $protocol:ident($messages:ident) {
            $($(#[$doc:meta])* $variant:ident $fields:tt = $number:literal,)*
        }
    )*) => {
        /// A message for one node, sorted by the protocol that handles it.
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) enum Unicast {
            $($protocol($messages),)*
        }

        $(
            $(#[$protocol_doc])*
            #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
            pub(crate) enum $messages {
                $($(#[$doc])* $variant $fields,)*
            }

            impl From<$messages> for Unicast {
                fn from(message: $messages) -> Self {
                    Self::$protocol(message)
                }
            }
        )*

        impl Unicast {
            pub fn encode(&self) -> Vec<u8> {
                let (number, mut bytes) = match self {
                    $($(Self::$protocol(message @ $messages::$variant { .. }) => ($number, encode(message)),)*)*
                };
                // Postcard starts with the variant's position in its own enum.
                bytes.splice(..1, [number]);
                bytes
            }

            // Two variants with one number would hide each other.
            #[deny(unreachable_patterns)]
            #[allow(clippy::manual_range_patterns)]
            pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
                let (number, fields) = bytes.split_first().ok_or(DecodeError::Malformed)?;
                match number {
                    $($($number)|* => {
                        let position = [$($number),*].iter().take_while(|it| *it != number).count();
                        decode(&[&[position as u8], fields].concat()).map(Self::$protocol)
                    })*
                    _ => Err(DecodeError::UnknownValue),
                }
            }
        }
    };
}

protocols! {
    /// Between the nodes that decide who serves a client.
    Handoff(HandoffMessage) {
        /// From a candidate to the serving node: how well it hears a client. `urgent` asks for a report at once.
        Candidate { mac: Mac, level: f32, has_gateway: bool, answers_all: bool, urgent: bool } = 0,
        /// From the serving node to the candidates.
        Report(Report) = 1,
        /// From a member of a serving set to its leader.
        LeaveRequest { mac: Mac, serial: u32 } = 2,
        LeaveAck { mac: Mac, serial: u32 } = 3,
        /// From an access point that a client is approaching, to the node that serves the client.
        Approach { mac: Mac, approach: Approach } = 11,
        /// Asks a node to probe for a silent client.
        ProbeRequest(Query) = 14,
    }

    /// Between the directories of two nodes. Each directory backend uses a part of these.
    Directory(DirectoryMessage) {
        /// A client's new record, encoded, for a crossover node.
        Divert(Vec<u8>) = 12,
        /// A client's record, encoded, where records are not flooded.
        Record(Vec<u8>) = 15,
        RecordAck { mac: Mac, version: u64 } = 16,
        /// The sender has this version of a client's record, and wants to be sent any other.
        Subscribe { mac: Mac, version: u64 } = 17,
        /// To a registrar. Routing sends the node's advert ahead of it, which is its purpose. The first one also asks
        /// for the records that name the sender.
        Register { is_first: bool } = 18,
        RegisterAck { is_first: bool } = 19,
        /// Asks a registrar for the records of a group.
        GroupQuery(Group) = 20,
    }

    /// Between gateways, about who owns a client's flows.
    Ownership(OwnershipMessage) {
        /// Asks a gateway for the flows that it owns for a client, after a given one, and to claim no more unasked.
        Query { client: Ip, round: u32, after: Option<FlowKey> } = 4,
        /// The gateway is asking about that client itself, and goes first.
        Busy { client: Ip, round: u32 } = 5,
        /// The answer to a query.
        Reply { round: u32, page: FlowPage } = 6,
        /// The same as a reply, unasked, for the gateway that a client has moved to.
        Handover(FlowPage) = 7,
        /// Settles a double claim: the receiver gives these flows up.
        Release(Vec<FlowKey>) = 8,
    }

    /// Between a gateway and its backup gateway.
    Backup(BackupMessage) {
        /// Changes to the gateway's TCP connections. A new `epoch` starts from none.
        Update { epoch: u32, serial: u32, opened: Vec<FlowKey>, closed: Vec<FlowKey> } = 9,
        Ack { epoch: u32, serial: u32 } = 10,
    }

    /// Between the controllers' own tools, such as `baton trace`.
    Operator(OperatorMessage) {
        Data(Vec<u8>) = 13,
    }
}

/// How a client has shown itself to an access point that does not serve it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Approach {
    /// `load` counts the clients of the sender.
    Probed {
        signal_dbm: i8,
        stands_by: bool,
        load: u16,
        bss: Option<Bss>,
    },
    Authenticating,
}

/// How well the serving node hears a steered client.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub mac: Mac,
    /// The decayed count of the client's broadcasts that the serving node heard.
    pub level: f32,
    /// The same count of those that were sent, and the sum of their squared weights.
    pub expected: f32,
    pub expected_squares: f32,
    pub best_rival: Option<(NodeId, f32)>,
    pub next_report_ms: u16,
    pub has_gateway: bool,
    /// The serving node no longer reaches the client, or is stopping: whoever can should take it.
    pub giving_up: bool,
    /// The client ignores probes for all, so each candidate must send its own.
    pub probe_yourself: bool,
    /// Where the radio reports it.
    pub signal_dbm: Option<i8>,
    /// False for a report out of turn: a probe's answer may be on its way, so the levels must decide nothing.
    pub comparable: bool,
}

/// The flows that a gateway owns for a client, in their order, from just behind `after`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FlowPage {
    pub client: Ip,
    pub after: Option<FlowKey>,
    pub flows: Vec<FlowKey>,
    pub more: bool,
}

impl FlowPage {
    /// A flow takes 41 bytes at most, so that this many fit a packet.
    pub const MAX_FLOWS: usize = 24;
}
