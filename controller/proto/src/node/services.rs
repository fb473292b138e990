//! A node's answers about names and communities.
//!
//! They come from the records that it has. Unless it [knows every client](Node::knows_every_client), send
//! [`Event::Seek`](crate::Event::Seek) and ask again before taking "none" for an answer.

use baton_schema::{Ip, Mac, NodeId};

use super::Node;
use crate::{
    Named, Subject,
    clients::services::Services,
    wire::{Group, Query},
};

impl Node {
    pub fn knows_every_client(&self) -> bool {
        self.courier.has_every_record(self.cx.me) && !self.cx.restarting
    }

    pub(super) fn seek(&mut self, subject: Subject) {
        self.with_courier(|courier, cx| match subject {
            Subject::Name(label) => Services::name_keys(&label).for_each(|key| courier.seek(cx, Group::Name(key))),
            Subject::Community(id) => courier.seek(cx, Group::Community(id)),
            Subject::Address(address) => {
                _ = courier.is_informed(cx, Query { address: Some(address), ..Query::default() })
            }
        });
    }

    /// Whom the client at `asker` means by a DNS label, which is in lower case.
    pub fn resolve(&self, asker: Ip, label: &str) -> Option<Named> {
        self.services.resolve(&self.cx, &self.directory, asker, label)
    }

    pub fn resolve_address(&self, asker: Ip, address: Ip) -> Option<Named> {
        self.services.resolve_address(&self.cx, &self.directory, asker, address)
    }

    /// The members of the community with this id, each with the node that leads it.
    pub fn members(&self, community: u32) -> Vec<(Mac, NodeId)> {
        self.services.members(&self.directory, community)
    }
}
