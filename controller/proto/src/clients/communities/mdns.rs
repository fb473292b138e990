//! Where a member's multicast DNS goes: to the other members on this node, and to every node that serves one.
//!
//! The packet itself is opaque here. Each member gets a unicast frame of its own, since its neighbours on the same
//! interface must not get one, and a radio retries only unicast.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_schema::{Mac, NodeId, Reason};

use crate::{
    Action, Community, Instant, PortId, RateLimiter, api::time::seconds, clients::directory::Directory,
    context::Context,
};

use super::members::Communities;

/// Copies per second, to nodes and to clients: enough for a device to announce itself to a few hundred.
const COPIES_PER_SENDER: u32 = 1_000;
const COPIES_IN_ALL: u32 = 5_000;

/// Where members must be searched for, that is done at most this often for each community.
const SEARCH_INTERVAL: Duration = seconds(5);

/// There, a node that has relayed for a community counts as having members for this long, so answers need no search.
const PEER_LIFETIME: Duration = seconds(120);
const MAX_PEERS: usize = 1_024;

/// One multicast DNS packet of a member.
#[derive(Clone, Copy)]
pub(crate) struct Multicast<'a> {
    pub community: u32,
    pub sender: Mac,
    pub packet: &'a [u8],
}

impl<'a> Multicast<'a> {
    /// A client's packet, if this node is the one to pass it on. Of the nodes that hear it, only its leader does.
    pub fn from_client(
        cx: &Context,
        directory: &Directory,
        port: PortId,
        sender: Mac,
        packet: &'a [u8],
    ) -> Option<Self> {
        let is_served_here = directory.port(sender) == Some(port) && directory.leader(sender) == Some(cx.me);
        let community = directory.admission(port, sender).filter(|_| is_served_here)?.id();
        Some(Self { community, sender, packet })
    }
}

pub(crate) struct MdnsRelay {
    limiter: RateLimiter<Mac>,
    /// For each community that has a member here, the earliest time for the next search.
    next_searches: BTreeMap<u32, Instant>,
    /// The nodes that have lately relayed for a community, and until when that counts.
    peers: BTreeMap<(u32, NodeId), Instant>,
}

impl Default for MdnsRelay {
    fn default() -> Self {
        let limiter = RateLimiter::new(COPIES_PER_SENDER, COPIES_IN_ALL);
        Self { limiter, next_searches: BTreeMap::new(), peers: BTreeMap::new() }
    }
}

impl MdnsRelay {
    /// On a node that does not know every client: whether to search for a community's members now.
    pub fn should_search(&mut self, now: Instant, community: u32) -> bool {
        self.next_searches.retain(|_, next| *next > now);
        let is_due = !self.next_searches.contains_key(&community);
        self.next_searches.entry(community).or_insert(now + SEARCH_INTERVAL);
        is_due
    }

    /// On a node that does not know every client: another node has relayed for a community, and so has a member.
    pub fn note_peer(&mut self, now: Instant, community: u32, node: NodeId) {
        self.peers.retain(|_, until| *until > now);
        if self.peers.len() < MAX_PEERS || self.peers.contains_key(&(community, node)) {
            self.peers.insert((community, node), now + PEER_LIFETIME);
        }
    }

    /// Passes the packet of one of this node's clients on to the other nodes, and delivers it here.
    pub fn relay(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        communities: &Communities,
        multicast: Multicast<'_>,
    ) {
        let Multicast { community, sender, packet } = multicast;
        let leaders = communities.members(directory, community).map(|(_, leader)| leader);
        let peers = self.peers.iter().filter(|((id, _), until)| *id == community && **until > cx.now);
        let nodes = leaders.chain(peers.map(|((_, node), _)| *node));
        let to: BTreeSet<NodeId> = nodes.filter(|node| *node != cx.me).collect();
        if !self.limiter.allows(cx.now, sender, to.len() as u32) {
            return cx.count_drop(Reason::RateLimited);
        }
        if !to.is_empty() {
            cx.act(Action::RelayMulticast { to, community, sender, packet: packet.to_vec() });
        }
        self.deliver(cx, directory, communities, multicast);
    }

    /// Delivers a packet to the members that this node leads, apart from its sender.
    pub fn deliver(
        &mut self,
        cx: &mut Context,
        directory: &Directory,
        communities: &Communities,
        multicast: Multicast<'_>,
    ) {
        let Multicast { community, sender, packet } = multicast;
        // The admission counts, since the record may not have caught up with it.
        let here = |(mac, leader)| {
            let port = directory.port(mac).filter(|_| leader == cx.me && mac != sender)?;
            (Community::id_of(directory.admission(port, mac)) == community).then_some((port, mac))
        };
        let to: Vec<(PortId, Mac)> = communities.members(directory, community).filter_map(here).collect();
        if !self.limiter.allows(cx.now, sender, to.len() as u32) {
            cx.count_drop(Reason::RateLimited);
        } else if !to.is_empty() {
            cx.act(Action::DeliverMulticast { to, packet: packet.to_vec() });
        }
    }
}
