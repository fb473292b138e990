//! What this node's own dataplane does for a client. None of it is in the record, and no other node hears of it.
//!
//! An entry of the client table is made of this and of the record.

use std::time::Duration;

use baton_schema::Mac;

use super::Directory;
use crate::{ClientEntry, Community, Instant, PortId, context::Context};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Local {
    /// The interface that it delivers on.
    port: Option<PortId>,
    /// It buffers packets that it cannot deliver yet.
    stands_by: bool,
    /// It passes packets on to members of the serving set that their source does not know of.
    diverts: bool,
}

impl Directory {
    /// Where this node delivers to a client.
    pub fn port(&self, mac: Mac) -> Option<PortId> {
        self.locals.get(&mac)?.port
    }

    pub fn deliver_on(&mut self, cx: &mut Context, mac: Mac, port: PortId) {
        self.set_local(cx, mac, |local| local.port = Some(port));
    }

    /// Does nothing if the client has moved to another port of this node.
    pub fn stop_delivering_on(&mut self, cx: &mut Context, mac: Mac, port: PortId) {
        self.set_local(cx, mac, |local| local.port = local.port.filter(|ours| *ours != port));
    }

    /// Whether to buffer the packets of a client that is expected here.
    pub fn set_standby(&mut self, cx: &mut Context, mac: Mac, stands_by: bool) {
        self.set_local(cx, mac, |local| local.stands_by = stands_by);
    }

    /// For a while, sends on to the client's new serving set what a source still addresses to the old one.
    pub fn divert(&mut self, cx: &mut Context, mac: Mac, duration: Duration) {
        self.diversion_ends.set(mac, cx.now + duration);
        self.set_local(cx, mac, |local| local.diverts = true);
    }

    pub fn is_diverting(&self) -> bool {
        self.diversion_ends.deadline() != Instant::NEVER
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        while let Some(mac) = self.diversion_ends.pop_due(cx.now) {
            self.set_local(cx, mac, |local| local.diverts = false);
        }
    }

    pub fn deadline(&self) -> Instant {
        self.diversion_ends.deadline()
    }

    /// The community that a client belongs to when it is on this port.
    pub fn admission(&self, port: PortId, mac: Mac) -> Option<&Community> {
        self.admissions.get(port, mac)
    }

    /// Whether the client on this port is in the community that its record names. If not, it may be another device
    /// with a borrowed MAC.
    pub fn is_admitted_as_recorded(&self, port: PortId, mac: Mac) -> bool {
        self.get(mac).is_some_and(|record| record.community.as_ref() == self.admission(port, mac))
    }

    /// Admits one station to a community. With no `station`, it admits everyone on the port who has proved no other.
    pub fn admit(&mut self, cx: &mut Context, port: PortId, station: Option<Mac>, community: Option<Community>) {
        let affected = match station {
            Some(mac) => {
                self.admissions.set_station(cx, port, mac, community);
                vec![mac]
            }
            None => {
                self.admissions.set_port(port, community);
                self.locals.iter().filter(|(_, local)| local.port == Some(port)).map(|(mac, _)| *mac).collect()
            }
        };
        for mac in affected {
            self.write_table_entry(cx, mac);
        }
    }

    /// Forgets the admissions of stations that have gone.
    pub fn expire_admissions(&mut self, now: Instant) {
        self.admissions.expire(now, |port, mac| self.locals.get(&mac).is_some_and(|local| local.port == Some(port)));
    }

    pub(super) fn write_table_entry(&mut self, cx: &mut Context, mac: Mac) {
        let Local { port, stands_by, diverts } = self.locals.get(&mac).copied().unwrap_or_default();
        if self.leader(mac) == Some(cx.me) && port.is_some_and(|port| !self.is_admitted_as_recorded(port, mac)) {
            self.wrong_community.insert(mac);
        }
        let entry = self.get(mac).map(|record| ClientEntry {
            servers: record.servers,
            port,
            keeps: stands_by || port.is_some_and(|port| cx.access_points.contains_key(&port)),
            diverts,
            is_node: record.is_node,
            // For a client that is here, this node believes its own interface and not the record.
            community: Community::id_of(port.map_or(record.community.as_ref(), |port| self.admission(port, mac))),
        });
        self.client_table.get(cx).set(mac, entry);
    }

    fn set_local(&mut self, cx: &mut Context, mac: Mac, change: impl FnOnce(&mut Local)) {
        let mut local = self.locals.remove(&mac).unwrap_or_default();
        change(&mut local);
        if local != Local::default() {
            self.locals.insert(mac, local);
        }
        self.write_table_entry(cx, mac);
    }
}
