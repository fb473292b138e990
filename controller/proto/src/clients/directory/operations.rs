//! Every way in which a node changes a client's record, and the limits on doing so.
//!
//! Whoever changes a record publishes all of it. So another node sees the steps of a handoff in their order or skips
//! some, but never sees the old node leave before the new one has joined.

use std::time::Duration;

use baton_schema::{
    Ip, Mac, NodeId, PerFamily, Reason,
    limits::{IPV6_ADDRESSES, SOURCES},
};

use super::Directory;
use crate::{
    Community, Config, Why,
    api::time::seconds,
    context::Context,
    wire::{ClientRecord, Name},
};

/// A changed record lasts at least this long, so that the change reaches every node before the record expires.
const MIN_LIFETIME: Duration = seconds(20);

/// A client with a full list of IPv6 addresses may replace its oldest this often, since each change is published.
const IPV6_REPLACE_INTERVAL: Duration = seconds(1);

/// How long a record lasts from its last renewal. It outlasts the lease, so that most renewals publish nothing.
pub(crate) fn record_lifetime(config: &Config) -> Duration {
    config.lease * 3 / 2
}

/// What an operation does to the time at which the record expires.
#[derive(Clone, Copy, PartialEq)]
enum Expiry {
    /// It stays. A record that the operation leaves as it was is not published.
    Keep,
    /// It moves to a whole [`record_lifetime`] from now.
    Renew,
    /// It moves to the [`MIN_LIFETIME`] from now.
    Soon,
}

impl Expiry {
    fn renew_if(is_due: bool) -> Self {
        if is_due { Self::Renew } else { Self::Keep }
    }
}

/// Addresses.
impl Directory {
    /// Returns false if the client is new and this node may not create another record.
    #[must_use]
    pub fn grant_lease(&mut self, cx: &mut Context, mac: Mac, address: Ip, host_name: Option<Name>) -> bool {
        if !self.make_room(cx, mac) {
            return false;
        }
        let outlasts_lease = self.entry(mac).is_some_and(|entry| entry.expires - cx.now > cx.config.lease);
        self.edit(cx, mac, Expiry::renew_if(!outlasts_lease), |record| {
            (record.ipv4, record.leased) = (Some(address), true);
            record.host_name = host_name.or(record.host_name.take());
        });
        true
    }

    /// The client gives its lease back.
    pub fn release_lease(&mut self, cx: &mut Context, mac: Mac) {
        self.edit(cx, mac, Expiry::Soon, |record| (record.ipv4, record.declined) = (None, None));
    }

    /// The client has found its address in use. That is remembered for as long as the lease would have been.
    pub fn decline_lease(&mut self, cx: &mut Context, mac: Mac) {
        self.edit(cx, mac, Expiry::Keep, |record| record.declined = record.ipv4.take());
    }

    /// Ends the lease of a client that left without ever using it, as made-up MACs do.
    pub fn revoke_lease(&mut self, cx: &mut Context, mac: Mac) {
        self.edit(cx, mac, Expiry::Soon, |record| (record.ipv4, record.link_local) = (None, None));
    }

    /// Records an IPv4 address that the client uses without a lease, in the place of any other.
    pub fn set_static_ipv4(&mut self, cx: &mut Context, mac: Mac, address: Ip) {
        if self.make_room(cx, mac) {
            self.edit(cx, mac, Expiry::Renew, |record| (record.ipv4, record.leased) = (Some(address), false));
        }
    }

    /// Records another IPv6 address. On a full list it takes the place of the oldest.
    pub fn add_ipv6(&mut self, cx: &mut Context, mac: Mac, address: Ip) {
        let is_too_soon = self.entry(mac).is_some_and(|entry| {
            entry.record.ipv6.len() >= IPV6_ADDRESSES && cx.now - entry.ipv6_since < IPV6_REPLACE_INTERVAL
        });
        if is_too_soon {
            cx.count_drop(Reason::TooManyAddresses);
        } else if self.make_room(cx, mac) {
            self.edit(cx, mac, Expiry::Renew, |record| {
                record.ipv6.insert(0, address);
                record.ipv6.truncate(IPV6_ADDRESSES);
            });
        }
    }

    /// A link-local address carries no traffic, so the record lasts only if the client goes on answering probes.
    pub fn set_link_local(&mut self, cx: &mut Context, mac: Mac, address: Ip) {
        if self.make_room(cx, mac) {
            self.edit(cx, mac, Expiry::Keep, |record| record.link_local = Some(address));
        }
    }

    /// Creates the record of a client that the adopted maps have and no other node remembers.
    pub fn restore(&mut self, cx: &mut Context, mac: Mac, ipv4: Option<Ip>, ipv6: Vec<Ip>) {
        self.edit(cx, mac, Expiry::Renew, |record| {
            (record.ipv4, record.leased, record.ipv6) = (ipv4, ipv4.is_some(), ipv6);
        });
    }

    /// Keeps the record of a present client from expiring, and drops the IPv6 addresses that it has lost.
    pub fn refresh(&mut self, cx: &mut Context, mac: Mac) {
        let Some(entry) = self.entry(mac) else { return };
        let is_due = entry.record.probe_address().is_some() && entry.expires - cx.now < cx.config.lease / 4;
        let lost: Vec<Ip> = self.lost_addresses(mac).collect();
        self.edit(cx, mac, Expiry::renew_if(is_due), |record| record.ipv6.retain(|it| !lost.contains(it)));
    }
}

/// The serving set. The node that acts is always this one.
impl Directory {
    /// Becomes the only server of a client that has chosen this node.
    pub fn take_over(&mut self, cx: &mut Context, mac: Mac, why: Why) {
        let me = cx.me;
        self.edit(cx, mac, Expiry::Keep, |record| {
            set_servers(record, [me]);
            (record.steered, record.why) = (false, why);
        });
    }

    /// Takes a client over once more, for the reason on record.
    pub fn retake(&mut self, cx: &mut Context, mac: Mac) {
        let why = self.get(mac).map(|record| record.why).unwrap_or_default();
        self.take_over(cx, mac, why);
    }

    /// Becomes the leader by the nodes' choice. The members that may `stay` deliver too, until they ask to leave.
    pub fn join_as_leader(&mut self, cx: &mut Context, mac: Mac, why: Why, stay: impl Fn(NodeId) -> bool) {
        let me = cx.me;
        self.edit(cx, mac, Expiry::Keep, |record| {
            let others = record.members().filter(|node| *node != me && stay(*node));
            set_servers(record, [me].into_iter().chain(others));
            (record.steered, record.why) = (true, why);
        });
    }

    /// Lets another node stand by for a client that this one leads.
    pub fn add_standby(&mut self, cx: &mut Context, mac: Mac, standby: NodeId) {
        let first = [cx.me, standby];
        self.edit(cx, mac, Expiry::Keep, |record| {
            let others = record.members().filter(|node| !first.contains(node));
            set_servers(record, first.into_iter().chain(others));
        });
    }

    /// Removes every other node from the serving set.
    pub fn serve_alone(&mut self, cx: &mut Context, mac: Mac) {
        let me = cx.me;
        self.edit(cx, mac, Expiry::Keep, |record| set_servers(record, [me]));
    }

    /// Leaves the serving set. Members that only stand by cannot succeed the leader, so they go with it.
    pub fn leave(&mut self, cx: &mut Context, mac: Mac) {
        let me = cx.me;
        if self.is_in_serving_set(mac, me) {
            self.edit(cx, mac, Expiry::Keep, |record| {
                let has_successor = record.active_members().any(|node| node != me);
                set_servers(record, record.members().filter(|node| has_successor && *node != me));
            });
        }
    }

    /// Puts these first among the nodes that have lately sent to the client. The oldest drop out.
    pub fn add_sources(&mut self, cx: &mut Context, mac: Mac, newest: &[NodeId]) {
        self.edit(cx, mac, Expiry::Keep, |record| {
            let older = record.sources.iter().filter(|node| !newest.contains(node));
            record.sources = newest.iter().chain(older).copied().take(SOURCES).collect();
        });
    }
}

/// What a client is.
impl Directory {
    pub fn set_community(&mut self, cx: &mut Context, mac: Mac, community: Option<Community>) {
        self.edit(cx, mac, Expiry::Keep, |record| record.community = community);
    }

    /// Records that no other client had this one's name before it.
    pub fn claim_name(&mut self, cx: &mut Context, mac: Mac, claim: u32) {
        self.edit(cx, mac, Expiry::Keep, |record| record.claim = Some(claim));
    }

    /// Creates or renews the record of this node's own host.
    pub fn register_host(&mut self, cx: &mut Context, name: Option<Name>, addresses: PerFamily<Option<Ip>>) {
        let (me, PerFamily([ipv4, ipv6])) = (cx.me, addresses);
        self.edit(cx, me.mac(), Expiry::Renew, |record| {
            set_servers(record, [me]);
            (record.is_node, record.steered, record.host_name) = (true, false, name);
            (record.ipv4, record.ipv6) = (ipv4, ipv6.into_iter().collect());
        });
    }

    /// Empties the record of a MAC that has turned out to be no client, and lets it expire.
    pub fn erase(&mut self, cx: &mut Context, mac: Mac) {
        self.edit(cx, mac, Expiry::Soon, |record| {
            *record = ClientRecord { extensions: std::mem::take(&mut record.extensions), ..ClientRecord::default() };
        });
    }
}

impl Directory {
    /// Whether the client has a record, or this node may create one now. A refusal is counted as a drop.
    pub fn make_room(&mut self, cx: &mut Context, mac: Mac) -> bool {
        self.entries.contains_key(&mac) || self.quota.take(cx, self.entries.len())
    }

    /// Changes a record or creates it, and queues it for publishing.
    fn edit(&mut self, cx: &mut Context, mac: Mac, expiry: Expiry, change: impl FnOnce(&mut ClientRecord)) {
        let old = self.entry(mac);
        let mut record = old.map(|old| old.record.clone()).unwrap_or_default();
        let known_servers = record.servers;
        change(&mut record);
        let expires = match (expiry, old) {
            (Expiry::Keep, Some(old)) if old.record == record => return,
            (Expiry::Keep, Some(old)) => old.expires,
            (Expiry::Renew, _) => cx.now + record_lifetime(&cx.config),
            (Expiry::Soon, _) | (Expiry::Keep, None) => cx.now,
        };
        self.learn(cx, mac, Some((record, expires.max(cx.now + MIN_LIFETIME))));
        self.edited.entry(mac).or_insert(known_servers);
    }
}

/// The first is the leader. Those past the size of a serving set are left out.
fn set_servers(record: &mut ClientRecord, servers: impl IntoIterator<Item = NodeId>) {
    let mut servers = servers.into_iter();
    record.servers = std::array::from_fn(|_| servers.next().unwrap_or(NodeId::NONE));
}
