//! What has happened recently, for `watch` and the map. The node only ever writes to a ring. Readers keep their own
//! place in it, so a slow one costs nothing, and is told how much it missed.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use baton_proto::{Change, Instant, Move, Node, Notice};
use baton_schema::{FlowKey, Ip, Mac, NodeId, limits::SERVING_SET};

use super::named;
use crate::{
    operator::report::{Cursor, Event, EventBatch, Kind, unix_ms},
    os::host::system::now,
};

const MAX_ENTRIES: usize = 512;
/// In one answer, which may have to cross the mesh.
const MAX_EVENTS: usize = 64;

enum Entry {
    Notice(Notice),
    Move(Move),
    Bicast(Mac, [NodeId; SERVING_SET]),
    Route { node: NodeId, via: Option<NodeId> },
    Redirects { client: Ip, owner: NodeId, flows: u32 },
    Home(Ip),
}

/// Counts since the start, for the metrics.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub handoffs: u64,
    pub route_changes: u64,
    pub links_lost: u64,
}

pub struct Journal {
    pub totals: Totals,
    entries: VecDeque<(Instant, Entry)>,
    /// Just past the newest entry.
    end: Cursor,
    /// Whether anyone may have seen the newest entry, so that it must stay as it is.
    was_read: bool,
    last_move: u64,
    bicasts: BTreeMap<Mac, [NodeId; SERVING_SET]>,
    /// The owner of each redirected flow, by its hash. Every ownership round writes them all again, which is no event.
    owners: BTreeMap<u64, NodeId>,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            totals: Totals::default(),
            entries: VecDeque::new(),
            end: Cursor { run: now().as_nanos(), serial: 0 },
            was_read: false,
            last_move: 0,
            bicasts: BTreeMap::new(),
            owners: BTreeMap::new(),
        }
    }

    pub fn note(&mut self, notice: Notice) {
        self.totals.links_lost += u64::from(matches!(notice, Notice::LinkDown { .. }));
        match notice {
            // The moves cover these, for the whole mesh.
            Notice::Handoff { from, .. } => self.totals.handoffs += u64::from(from.is_some()),
            Notice::Released { .. } => {}
            notice => self.push(now(), Entry::Notice(notice)),
        }
    }

    pub fn note_change(&mut self, change: Change, node: &Node) {
        match change {
            Change::Client(mac, entry) => {
                self.note_moves(node);
                match entry.map(|entry| entry.servers).filter(|servers| !servers[1].is_none()) {
                    Some(servers) if self.bicasts.insert(mac, servers) != Some(servers) => {
                        self.push(now(), Entry::Bicast(mac, servers));
                    }
                    Some(_) => {}
                    None => drop(self.bicasts.remove(&mac)),
                }
            }
            Change::Route(to, link) => {
                self.totals.route_changes += 1;
                let via = link.and_then(|link| node.tables().links.get(&link)).map(|link| link.peer);
                self.push(now(), Entry::Route { node: to, via });
            }
            Change::Redirect(flow, owner) => self.note_redirect(flow, owner),
            Change::Home(client, true) => {
                let entry = node.tables().addresses.get(&client).and_then(|mac| node.tables().clients.get(&mac));
                if entry.is_some_and(|entry| !entry.is_node) {
                    self.push(now(), Entry::Home(client));
                }
            }
            _ => {}
        }
    }

    fn note_redirect(&mut self, flow: FlowKey, owner: Option<NodeId>) {
        let (hash, its_client) = (BuildHasherDefault::<DefaultHasher>::new().hash_one(flow), flow.client);
        let Some(its_owner) = owner else {
            self.owners.remove(&hash);
            return;
        };
        if self.owners.insert(hash, its_owner) == owner {
            return;
        }
        // A client may bring thousands of flows at once.
        match self.entries.back_mut().filter(|_| !self.was_read) {
            Some((_, Entry::Redirects { client, owner, flows })) if (*client, *owner) == (its_client, its_owner) => {
                *flows += 1;
            }
            _ => self.push(now(), Entry::Redirects { client: its_client, owner: its_owner, flows: 1 }),
        }
    }

    fn note_moves(&mut self, node: &Node) {
        let unseen: Vec<_> = node.moves().rev().take_while(|it| it.serial > self.last_move).collect();
        for it in unseen.into_iter().rev() {
            self.last_move = it.serial;
            self.push(it.at, Entry::Move(it));
            // A bi-cast of a few milliseconds can be over before its record is written here.
            let is_over = node.tables().clients.get(&it.mac).is_some_and(|entry| entry.servers[1].is_none());
            if let Some(from) = it.from.filter(|_| is_over && it.why.begins_a_bicast()) {
                self.push(it.at, Entry::Bicast(it.mac, [it.to, from, NodeId::NONE]));
            }
        }
    }

    fn push(&mut self, at: Instant, entry: Entry) {
        if self.entries.len() == MAX_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back((at, entry));
        self.end.serial += 1;
        self.was_read = false;
    }

    pub fn read(&mut self, after: Option<Cursor>, node: &Node) -> EventBatch {
        self.note_moves(node);
        self.was_read = true;
        let (missed, unread, next) = self.unread(after.unwrap_or(self.end));
        let mut unread = unread.peekable();
        let clients = if unread.peek().is_some() { node.clients() } else { Vec::new() };
        let names = clients.into_iter().filter_map(|client| Some((client.mac, client.host_name?))).collect();
        let (describer, now_ms) = (Describer { node, names }, unix_ms());
        let events = unread.map(|(at, entry)| Event {
            time_ms: now_ms.saturating_sub((now() - *at).as_millis() as u64),
            ..describer.describe(entry)
        });
        EventBatch { now_ms, next, missed, events: events.collect() }
    }

    /// How many entries were lost after `cursor`, the next ones that were not, and the cursor after those.
    fn unread(&self, cursor: Cursor) -> (u64, impl Iterator<Item = &(Instant, Entry)>, Cursor) {
        let oldest = self.end.serial - self.entries.len() as u64;
        let wanted = if cursor.run == self.end.run { cursor.serial.min(self.end.serial) } else { 0 };
        let entries = self.entries.iter().skip(wanted.saturating_sub(oldest) as usize).take(MAX_EVENTS);
        let next = Cursor { serial: wanted.max(oldest) + entries.len() as u64, ..self.end };
        (oldest.saturating_sub(wanted), entries, next)
    }
}

/// Puts entries into words.
struct Describer<'a> {
    node: &'a Node,
    names: BTreeMap<Mac, String>,
}

impl Describer<'_> {
    fn describe(&self, entry: &Entry) -> Event {
        let (me, name) = (self.node.id(), |node| self.node.name_of(node));
        match *entry {
            Entry::Notice(ref notice) => {
                let kind = match notice {
                    Notice::LinkUp { .. } | Notice::LinkDown { .. } => Kind::Link,
                    Notice::OwnerGone { .. } => Kind::Ownership,
                    Notice::Gateway { .. } | Notice::UplinkWorks(_) | Notice::UplinkFailed(..) => Kind::Gateway,
                    _ => Kind::Warning,
                };
                Event::now(kind, notice.to_string())
            }
            Entry::Move(Move { mac, from, to, why, .. }) => {
                let movement = from.map_or("came".into(), |from| format!("moved from {}", name(from)));
                let text = format!("{} {movement} to {}: {why}", self.client(mac), name(to));
                self.event(Kind::Handoff, text, Some(mac), from, &[to])
            }
            Entry::Bicast(mac, servers) => {
                let servers: Vec<_> = servers.into_iter().filter(|node| !node.is_none()).collect();
                let names: Vec<_> = servers.iter().copied().map(name).collect();
                let text = format!("packets for {} go to {}", self.client(mac), names.join(" and "));
                self.event(Kind::Bicast, text, Some(mac), None, &servers)
            }
            Entry::Route { node, via } => {
                let text = match via {
                    Some(via) if via == node => format!("{} is reached directly", name(node)),
                    Some(via) => format!("{} is reached through {}", name(node), name(via)),
                    None => format!("the route to {} is gone", name(node)),
                };
                self.event(Kind::Route, text, None, via, &[node])
            }
            Entry::Redirects { client, owner, flows } => {
                let ((mac, client), plural) = (self.holder(client), if flows == 1 { "" } else { "s" });
                let text =
                    format!("{} redirects {flows} flow{plural} of {client} to the owner, {}", name(me), name(owner));
                self.event(Kind::Ownership, text, mac, Some(me), &[owner])
            }
            Entry::Home(client) => {
                let (mac, client) = self.holder(client);
                let text = format!("{} now takes the new flows of {client}", name(me));
                self.event(Kind::Ownership, text, mac, Some(me), &[])
            }
        }
    }

    fn event(&self, kind: Kind, text: String, client: Option<Mac>, from: Option<NodeId>, to: &[NodeId]) -> Event {
        Event {
            client: client.map(|mac| mac.to_string()),
            from: from.map(|node| named(self.node, node)),
            to: to.iter().map(|node| named(self.node, *node)).collect(),
            ..Event::now(kind, text)
        }
    }

    fn client(&self, mac: Mac) -> String {
        self.names.get(&mac).cloned().unwrap_or_else(|| mac.to_string())
    }

    fn holder(&self, address: Ip) -> (Option<Mac>, String) {
        let mac = self.node.tables().addresses.get(&address);
        (
            mac,
            mac.and_then(|mac| self.names.get(&mac)).map_or(address.to_string(), |name| format!("{name} ({address})")),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_reader_is_told_what_it_missed_and_gets_the_rest_once() {
        let mut journal = Journal::new();
        let mut cursor = journal.end;
        for node in 0..2_000 {
            journal.push(now(), Entry::Route { node: NodeId(node), via: None });
        }
        let (mut lost, mut seen) = (0, Vec::new());
        while cursor != journal.end {
            let (missed, entries, next) = journal.unread(cursor);
            seen.extend(entries.map(|(_, entry)| if let Entry::Route { node, .. } = entry { node.0 } else { 0 }));
            (lost, cursor) = (lost + missed, next);
        }
        assert_eq!((lost, seen), (1_488, (1_488..2_000).collect()));
    }

    #[test]
    fn new_redirects_are_one_entry_until_somebody_has_read_it() {
        let mut journal = Journal::new();
        let flow = |client_port| FlowKey { client_port, ..FlowKey::default() };
        for port in 0..1_000 {
            journal.note_redirect(flow(port), Some(NodeId(1)));
        }
        journal.was_read = true;
        for port in 0..1_001 {
            journal.note_redirect(flow(port), Some(NodeId(1)));
        }
        let entries: Vec<_> = journal.entries.iter().map(|(_, entry)| entry).collect();
        assert!(matches!(entries[..], [Entry::Redirects { flows: 1_000, .. }, Entry::Redirects { flows: 1, .. }]));
    }
}
