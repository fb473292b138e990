//! Who belongs to which community.
//!
//! Only the node that a client is attached to can know: by the interface, or by the passphrase that the client proved
//! to its access point. That node believes nothing else, and writes what it knows into the client's record.
//! So a roam asks nobody, and a borrowed MAC brings no membership with it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_schema::{Mac, NodeId, Reason};

use super::Services;
use crate::{
    Community, Instant, PortId, api::time::seconds, clients::directory::Directory, context::Context, wire::ClientRecord,
};

/// A station that is not served here keeps its admission for this long. Its access point repeats it twice as often.
const UNUSED_LASTS: Duration = seconds(60);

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
        let (now, max_clients) = (cx.now, cx.config.max_clients);
        let Admissions { ports, stations, .. } = &mut cx.admissions;
        let has_room = |mac| stations.len() < max_clients || stations.contains_key(&(port, mac));
        match (station, to) {
            (None, None) => drop(ports.remove(&port)),
            (None, Some(community)) => drop(ports.insert(port, community)),
            (Some(mac), None) => drop(stations.remove(&(port, mac))),
            (Some(mac), Some(community)) if has_room(mac) => drop(stations.insert((port, mac), (community, now))),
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
