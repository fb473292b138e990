//! Who belongs to which community.
//!
//! Only the node that a client is attached to can know: by the interface, or by the passphrase that the client proved
//! to its access point. That node believes nothing else, and writes what it knows into the client's record.
//! So a roam asks nobody, and a borrowed MAC brings no membership with it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    str::FromStr,
    time::Duration,
};

use baton_schema::{Mac, NodeId, Reason};
use serde::{Deserialize, Serialize};

use super::Services;
use crate::{Instant, PortId, context::Context, directory::Directory, time::seconds, wire::ClientRecord};

/// A station that is not served here keeps its admission for this long. Its access point repeats it twice as often.
const UNUSED_LASTS: Duration = seconds(60);

/// The name of a community, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Community(Box<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a community's name has 1 to {} letters, digits, hyphens or underscores", Community::MAX_BYTES)]
pub struct CommunityError;

impl Community {
    /// The id of those who have joined none.
    pub const NONE: u32 = 0;
    /// As much as hostapd keeps of a key's identifier.
    const MAX_BYTES: usize = 31;

    /// What the dataplane compares.
    pub fn id(&self) -> u32 {
        crc32fast::hash(self.0.as_bytes()).max(1)
    }

    pub fn id_of(community: Option<&Self>) -> u32 {
        community.map_or(Self::NONE, Self::id)
    }
}

impl FromStr for Community {
    type Err = CommunityError;

    fn from_str(text: &str) -> Result<Self, CommunityError> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
        let fits = (1..=Self::MAX_BYTES).contains(&text.len());
        (is_plain && fits).then(|| Self(text.to_ascii_lowercase().into())).ok_or(CommunityError)
    }
}

impl TryFrom<String> for Community {
    type Error = CommunityError;

    fn try_from(text: String) -> Result<Self, CommunityError> {
        text.parse()
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl ClientRecord {
    pub fn community_id(&self) -> u32 {
        Community::id_of(self.community.as_ref())
    }
}

/// What this node's own interfaces admit clients to.
#[derive(Debug, Default)]
pub(crate) struct Admissions {
    ports: BTreeMap<PortId, Community>,
    /// An entry outlasts the station's leaving, so that its packets still follow it to its next node.
    stations: BTreeMap<(PortId, Mac), (Community, Instant)>,
    /// Clients that this node leads, and whose record says something else.
    pub disputed: BTreeSet<Mac>,
}

impl Admissions {
    pub fn get(&self, port: PortId, mac: Mac) -> Option<&Community> {
        self.stations.get(&(port, mac)).map(|(community, _)| community).or(self.ports.get(&port))
    }

    /// The community that the dataplane should go by, for a client that is on `port` if it is here at all.
    pub fn judge(&mut self, me: NodeId, mac: Mac, record: &ClientRecord, port: Option<PortId>) -> u32 {
        let Some(port) = port else { return record.community_id() };
        if record.leader() == Some(me) && self.get(port, mac) != record.community.as_ref() {
            self.disputed.insert(mac);
        }
        Community::id_of(self.get(port, mac))
    }
}

impl Services {
    /// With no `station`, it is about everyone on the port who has proved nothing else.
    pub fn admit(
        cx: &mut Context,
        directory: &mut Directory,
        port: PortId,
        station: Option<Mac>,
        to: Option<Community>,
    ) {
        let Admissions { ports, stations, .. } = &mut cx.admissions;
        let has_room = |mac| stations.len() < cx.config.max_clients || stations.contains_key(&(port, mac));
        match (station, to) {
            (None, None) => drop(ports.remove(&port)),
            (None, Some(community)) => drop(ports.insert(port, community)),
            (Some(mac), None) => drop(stations.remove(&(port, mac))),
            (Some(mac), Some(community)) if has_room(mac) => drop(stations.insert((port, mac), (community, cx.now))),
            (Some(_), Some(_)) => cx.count_drop(Reason::TableFull),
        }
        let everyone =
            || directory.iter().map(|(mac, _)| mac).filter(|mac| directory.port(*mac) == Some(port)).collect();
        for mac in station.map_or_else(everyone, |mac| vec![mac]) {
            directory.set_local(cx, mac, |_| ());
        }
    }

    pub fn forget_stations(cx: &mut Context, directory: &Directory) {
        let now = cx.now;
        cx.admissions
            .stations
            .retain(|(port, mac), (_, at)| directory.port(*mac) == Some(*port) || now - *at < UNUSED_LASTS);
    }

    /// The members of a community that this node knows of, each with its leader.
    pub fn members(&self, directory: &Directory, community: u32) -> Vec<(Mac, NodeId)> {
        self.by_community.get(community).filter_map(|mac| Some((mac, directory.leader(mac)?))).collect()
    }
}

/// Makes the record of a client that this node leads say what this node knows.
pub(super) fn certify(cx: &mut Context, directory: &mut Directory, mac: Mac) {
    if let Some(port) = directory.port(mac) {
        let community = cx.admissions.get(port, mac).cloned();
        if directory.get(mac).is_some_and(|record| record.community != community) {
            directory.edit(cx, mac, None, |record| record.community = community);
        }
    }
}
