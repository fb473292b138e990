//! What a node does for clients beside serving them: their names, their communities' multicast DNS, and the packets
//! that they missed in a roam.
//!
//! Answers come from the records that the node has. Unless it [knows every client](Node::knows_every_client), send
//! [`Event::Seek`](crate::Event::Seek) and ask again before taking "none" for an answer.

use baton_schema::{Ip, Mac, NodeId, Reason};

use super::Node;
use crate::{
    Community, Instant, MissedPackets, Named, PortId, Subject,
    clients::{communities::Multicast, names::Names},
    wire::{Group, Query},
};

impl Node {
    pub fn knows_every_client(&self) -> bool {
        self.fabric.has_every_record(&self.cx) && !self.cx.restarting
    }

    /// Whom the client at `asker` means by a DNS label, which is in lower case.
    pub fn resolve(&self, asker: Ip, label: &str) -> Option<Named> {
        self.names.resolve(&self.directory, asker, label)
    }

    pub fn resolve_address(&self, asker: Ip, address: Ip) -> Option<Named> {
        self.names.resolve_address(&self.directory, asker, address)
    }

    /// The members of the community with this id, each with the node that leads it.
    pub fn members(&self, community: u32) -> Vec<(Mac, NodeId)> {
        self.communities.members(&self.directory, community).collect()
    }

    /// Exactly what to inject for an [`Action::ForwardMissed`](crate::Action::ForwardMissed), given the dataplane's
    /// stamp of the client's last packet. `None` if `to` has left the serving set meanwhile.
    pub fn missed_packets(&self, mac: Mac, to: NodeId, last_heard: Option<Instant>) -> Option<MissedPackets> {
        MissedPackets::new(self.cx.now, last_heard, self.cx.me, to, self.directory.get(mac)?.servers)
    }

    pub(super) fn seek(&mut self, subject: Subject) {
        self.with_fabric(|fabric, cx| match subject {
            Subject::Name(label) => {
                for key in Names::keys_of(&label) {
                    fabric.fetch_group(cx, Group::Name(key));
                }
            }
            Subject::Community(id) => fabric.fetch_group(cx, Group::Community(id)),
            Subject::Address(address) => {
                fabric.is_informed(cx, Query { address: Some(address), ..Query::default() });
            }
        });
    }

    pub(super) fn on_multicast(&mut self, port: PortId, sender: Mac, packet: &[u8]) {
        let Some(multicast) = Multicast::from_client(&self.cx, &self.directory, port, sender, packet) else {
            return self.cx.count_drop(Reason::NotForGateway);
        };
        if !self.knows_every_client() && self.mdns.should_search(self.cx.now, multicast.community) {
            self.seek(Subject::Community(multicast.community));
        }
        self.mdns.relay(&mut self.cx, &self.directory, &self.communities, multicast);
    }

    pub(super) fn on_relayed_multicast(&mut self, from: NodeId, multicast: Multicast<'_>) {
        if multicast.community == Community::NONE {
            return self.cx.count_drop(Reason::Malformed);
        }
        if !self.knows_every_client() {
            self.mdns.note_peer(self.cx.now, multicast.community, from);
        }
        self.mdns.deliver(&mut self.cx, &self.directory, &self.communities, multicast);
    }
}
