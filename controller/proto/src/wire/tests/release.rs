//! The wire types of version 0.1.0, frozen. They stand for a node of that release in the tests, so never edit them.
//!
//! The names are those of that release. Types that only wrap a number or an array are written as what they wrap.

use std::net::SocketAddr;

use baton_schema::{FlowKey, Ip, Mac, NodeId, PerFamily};
use serde::{Deserialize, Serialize};

use crate::{Community, wire::Name};

type Summary = [u32; 32];
type Key = [u8; 7];
type Cost = u32;
type Why = u8;
const SERVING_SET: usize = 3;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Routing {
    LinkState,
    OnDemand,
    Geographic,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Bss {
    pub bssid: Mac,
    pub operating_class: u8,
    pub channel: u8,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Message<'a> {
    Hello(Hello),
    Challenge {
        nonce: u64,
    },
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
    Mail(Mail),
    Route(RouteMessage),
    Twin {
        instance: u64,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Mail {
    pub from: NodeId,
    pub to: NodeId,
    pub hop_limit: u8,
    pub letter: Vec<u8>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub sequence: u16,
    pub interval_ms: u16,
    pub mtu: u16,
    pub heard: Vec<(NodeId, u8)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Letter {
    Candidate { mac: Mac, level: f32, has_gateway: bool, answers_all: bool, urgent: bool },
    Report(Report),
    LeaveRequest { mac: Mac, serial: u32 },
    LeaveAck { mac: Mac, serial: u32 },
    Ask { client: Ip, round: u32, after: Option<FlowKey> },
    Busy { client: Ip, round: u32 },
    Owned { round: u32, page: Page },
    Handover(Page),
    Yield(Vec<FlowKey>),
    Backup { epoch: u32, serial: u32, opened: Vec<FlowKey>, closed: Vec<FlowKey> },
    BackupAck { epoch: u32, serial: u32 },
    Approach { mac: Mac, approach: Approach },
    Divert(Vec<u8>),
    Operator(Vec<u8>),
    Seek(Query),
    Listing(Vec<u8>),
    Listed { mac: Mac, version: u64 },
    Follow { mac: Mac, version: u64 },
    Enrol { is_first: bool },
    Enrolled { is_first: bool },
    Gather(Group),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Approach {
    Probed { signal_dbm: i8, stands_by: bool, load: u16, bss: Option<Bss> },
    Authenticating,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub mac: Mac,
    pub level: f32,
    pub expected: f32,
    pub expected_squares: f32,
    pub best_rival: Option<(NodeId, f32)>,
    pub next_report_ms: u16,
    pub has_gateway: bool,
    pub giving_up: bool,
    pub probe_yourself: bool,
    pub signal_dbm: Option<i8>,
    pub comparable: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Page {
    pub client: Ip,
    pub after: Option<FlowKey>,
    pub flows: Vec<FlowKey>,
    pub more: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Record<'a> {
    pub key: Key,
    pub version: u64,
    pub author: NodeId,
    pub lifetime_s: u32,
    pub body: &'a [u8],
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub instance: u64,
    pub outbid: Option<u64>,
    pub name: Name,
    pub prefixes: u32,
    pub mtu: u16,
    pub leaving: bool,
    pub gateway: Option<GatewayRecord>,
    pub links: Vec<Adjacency>,
    pub beacons: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Adjacency {
    pub peer: NodeId,
    pub cost: Cost,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct GatewayRecord {
    pub health: PerFamily<Health>,
    pub wires: PerFamily<Option<SocketAddr>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Health {
    Working,
    Doubtful,
    Down,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ClientRecord {
    pub ipv4: Option<Ip>,
    pub leased: bool,
    pub servers: [NodeId; SERVING_SET],
    pub steered: bool,
    pub host_name: Option<Name>,
    pub declined: Option<Ip>,
    pub sources: Vec<NodeId>,
    pub ipv6: Vec<Ip>,
    pub link_local: Option<Ip>,
    pub why: Why,
    pub is_node: bool,
    pub community: Option<Community>,
    pub claim: Option<u32>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum RouteMessage {
    Request { reach: u8, purpose: Purpose, advert: Advert },
    Reply { to: NodeId, asked: bool, advert: Advert },
    Error { node: NodeId, sequence: u64 },
    Greeting,
    Summons { to: NodeId, hop_limit: u8 },
    Leaving,
    Geographic(Vec<u8>),
    Outdated { to: NodeId, sequence: u64, hop_limit: u8 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    Announce,
    Node(NodeId),
    Client(Query),
    RollCall,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Query {
    pub mac: Option<Mac>,
    pub address: Option<Ip>,
    pub probe: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Group {
    Name(u32),
    Community(u32),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Advert {
    pub node: NodeId,
    pub sequence: u64,
    pub hops: u8,
    pub weight: u64,
    pub age_ms: u32,
    pub role: Role,
    pub nearest_gateways: PerFamily<Option<NodeId>>,
    pub record: NodeRecord,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Quiet,
    Registrar,
    Observer,
}
