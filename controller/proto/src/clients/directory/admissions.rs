//! The communities that this node's own interfaces admit clients to.

use std::{collections::BTreeMap, time::Duration};

use baton_schema::{Mac, Reason};

use crate::{Community, Instant, PortId, api::time::seconds, context::Context};

/// A station that is not served here keeps its admission for this long. Its access point repeats it twice as often.
const UNUSED_LIFETIME: Duration = seconds(60);

#[derive(Debug, Default)]
pub(super) struct Admissions {
    ports: BTreeMap<PortId, Community>,
    /// At most `max_clients`, each with the time of its last report. An entry outlasts the station's leaving, so that
    /// its packets still follow it to its next node.
    stations: BTreeMap<(PortId, Mac), (Community, Instant)>,
}

impl Admissions {
    /// What a station has proved goes before what its interface grants to everyone.
    pub fn get(&self, port: PortId, mac: Mac) -> Option<&Community> {
        self.stations.get(&(port, mac)).map(|(community, _)| community).or(self.ports.get(&port))
    }

    pub fn set_port(&mut self, port: PortId, community: Option<Community>) {
        match community {
            Some(community) => self.ports.insert(port, community),
            None => self.ports.remove(&port),
        };
    }

    pub fn set_station(&mut self, cx: &mut Context, port: PortId, mac: Mac, community: Option<Community>) {
        let Some(community) = community else {
            self.stations.remove(&(port, mac));
            return;
        };
        if self.stations.len() >= cx.config.max_clients && !self.stations.contains_key(&(port, mac)) {
            return cx.count_drop(Reason::TableFull);
        }
        self.stations.insert((port, mac), (community, cx.now));
    }

    pub fn expire(&mut self, now: Instant, is_served: impl Fn(PortId, Mac) -> bool) {
        self.stations.retain(|(port, mac), (_, reported)| is_served(*port, *mac) || now - *reported < UNUSED_LIFETIME);
    }
}
