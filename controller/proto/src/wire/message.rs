//! Messages between neighbours, and unicast messages between any two nodes.

use baton_schema::{FlowKey, Ip, Mac, NodeId};
use serde::{Deserialize, Serialize};

use super::{Group, Name, Query, Record, RouteMessage, append, decode};
use crate::{Bss, Routing};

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
    Twin {
        instance: u64,
    },
}

/// An encoded [`Unicast`], passed from neighbour to neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Routed {
    pub from: NodeId,
    pub to: NodeId,
    pub hop_limit: u8,
    pub unicast: Vec<u8>,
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Unicast {
    /// From a candidate to the serving node: how well it hears a client. `urgent` asks for a report at once.
    Candidate {
        mac: Mac,
        level: f32,
        has_gateway: bool,
        answers_all: bool,
        urgent: bool,
    },
    /// From the serving node to the candidates.
    Report(Report),
    LeaveRequest {
        mac: Mac,
        serial: u32,
    },
    LeaveAck {
        mac: Mac,
        serial: u32,
    },
    /// Asks a gateway for the flows that it owns for a client, after a given one, and to claim no more unasked.
    Ask {
        client: Ip,
        round: u32,
        after: Option<FlowKey>,
    },
    /// The gateway is asking about that client itself, and goes first.
    Busy {
        client: Ip,
        round: u32,
    },
    /// The answer to `Ask`.
    Owned {
        round: u32,
        page: Page,
    },
    /// The same, unasked, for the gateway that a client has moved to.
    Handover(Page),
    /// Settles a double claim: the receiver gives these flows up.
    Yield(Vec<FlowKey>),
    /// Changes to an owner's TCP connections, for its deputy. A new `epoch` starts from none.
    Backup {
        epoch: u32,
        serial: u32,
        opened: Vec<FlowKey>,
        closed: Vec<FlowKey>,
    },
    BackupAck {
        epoch: u32,
        serial: u32,
    },
    /// From an access point that has seen a sign of a client, to the node that serves it.
    Approach {
        mac: Mac,
        approach: Approach,
    },
    /// A client's new record, encoded, for a crossover node.
    Divert(Vec<u8>),
    /// Between the controllers' own tools, such as `baton trace`.
    Operator(Vec<u8>),
    /// Asks a node to probe for a client.
    Seek(Query),
    /// A client's record, encoded, where records are not flooded.
    Listing(Vec<u8>),
    Listed {
        mac: Mac,
        version: u64,
    },
    /// The sender has this version of a client's record, and wants to be sent any other.
    Follow {
        mac: Mac,
        version: u64,
    },
    /// To a registrar, behind the advert that it is meant to deliver. The first asks for the records that name the sender.
    Enrol {
        is_first: bool,
    },
    Enrolled {
        is_first: bool,
    },
    /// Asks a registrar for the records of a group.
    Gather(Group),
}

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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Page {
    pub client: Ip,
    pub after: Option<FlowKey>,
    pub flows: Vec<FlowKey>,
    pub more: bool,
}

impl Page {
    /// A flow takes 41 bytes at most, so that this many fit a packet.
    pub const MAX_FLOWS: usize = 24;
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
