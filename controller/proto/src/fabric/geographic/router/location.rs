//! The location service for nodes: each keeps its position in the DHT, under its id.

use std::time::Duration;

use baton_schema::NodeId;

use super::{Router, RouterEvent};
use crate::{
    api::time::seconds,
    context::Context,
    fabric::{
        duplicate_id::{Claim, Loser, Verdict},
        geographic::{
            dht::{DhtKey, DhtRecord},
            message::NodeLocation,
        },
    },
    wire::{self, Key},
};

/// A node's location stays in the DHT for this long after its last refresh.
const LOCATION_LIFETIME: Duration = seconds(2 * 3600);

impl Router {
    pub(super) fn publish_location(&mut self, cx: &Context) {
        let Some((at, own)) = self.speaker.position().zip(self.own.as_ref()) else { return };
        let superseded = self.duplicates.superseded();
        let body = wire::encode(&NodeLocation { at, name: own.name.clone(), instance: own.instance, superseded });
        let lifetime_s = LOCATION_LIFETIME.as_secs() as u32;
        // The version never changes, so the last one to be published wins, across a restart too.
        let record = DhtRecord { key: Key::node(cx.me), version: 0, author: cx.me, lifetime_s, body };
        self.speaker.dht.publish_permanently(cx.now, DhtKey::of_node(cx.me), record);
    }

    /// The DHT has sent a node's location.
    pub(super) fn on_location(&mut self, cx: &mut Context, node: NodeId, record: &DhtRecord) {
        let location = cx.read_message(record.author, &record.body);
        let Some(NodeLocation { at, name, instance, superseded }) = location else { return };
        if node == cx.me {
            return self.on_location_with_own_id(cx, Claim { instance, superseded });
        }
        if let Some(remote) = self.remote.touch(cx, node) {
            (remote.at, remote.name) = (Some(at), Some(name));
        }
        if let Some(is_exhaustive) = self.remote.on_location(node) {
            self.speaker.probe_route(cx, node, at, is_exhaustive);
        }
    }

    fn on_location_with_own_id(&mut self, cx: &Context, claim: Claim) {
        let Some(own) = &self.own else { return };
        match self.duplicates.judge(Loser::FirstSuperseded, own.instance, claim) {
            Verdict::Supersede { is_new: true } => self.publish_location(cx),
            Verdict::Yield => self.report_once(RouterEvent::DuplicateId),
            Verdict::Supersede { is_new: false } | Verdict::Own => {}
        }
    }
}
