//! The reports about the whole mesh: its shape, and what happens in it.

use std::{
    net::IpAddr,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

use super::{Client, Id, Named};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub seen_from: Named,
    pub nodes: Vec<Member>,
    pub links: Vec<Link>,
    pub clients: Vec<Client>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: Id,
    pub name: String,
    /// For either family.
    pub gateway: bool,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub a: Id,
    pub b: Id,
    pub etx: f32,
    pub wired: bool,
    /// Paths avoid it, because the controller at one end is dead.
    pub shunned: bool,
}

/// The flows of one client that its present gateway sends on to their owner.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redirect {
    pub client: String,
    pub gateway: Id,
    pub owner: Id,
    pub flows: u32,
}

/// A reader's place in a node's journal. The default one is before the oldest event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// Tells one run of the node from another.
    pub run: u64,
    pub serial: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EventBatch {
    /// The node's idea of the time, which may be far from the reader's.
    pub now_ms: u64,
    pub next: Cursor,
    /// Events that were overwritten before they were read.
    pub missed: u64,
    pub events: Vec<Event>,
}

impl EventBatch {
    /// The events, timed by this machine's clock.
    pub fn into_events(self) -> impl Iterator<Item = Event> {
        let now = unix_ms();
        let age = move |event: &Event| self.now_ms.saturating_sub(event.time_ms);
        self.events.into_iter().map(move |event| Event { time_ms: now.saturating_sub(age(&event)), ..event })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Since the Unix epoch.
    pub time_ms: u64,
    pub kind: Kind,
    pub text: String,
    /// The MAC of the client that it is about.
    pub client: Option<String>,
    pub from: Option<Named>,
    pub to: Vec<Named>,
}

impl Event {
    pub fn now(kind: Kind, text: String) -> Self {
        Self { time_ms: unix_ms(), kind, text, client: None, from: None, to: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Handoff,
    Bicast,
    Route,
    Link,
    Gateway,
    Ownership,
    Drop,
    /// Also whatever a later release adds.
    #[serde(other)]
    Warning,
}

pub fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
