//! Reads what other nodes wrote, so that whatever cannot be read is counted and logged.

use baton_schema::NodeId;
use serde::Deserialize;

use super::{Context, WARNING_INTERVAL};
use crate::{
    Notice,
    wire::{self, Body, DecodeError, NodeRecord, Record, RecordKind},
};

impl Context {
    /// Decodes a message from a node, or reports that it cannot be read.
    pub fn read_message<'a, T: Deserialize<'a>>(&mut self, from: NodeId, bytes: &'a [u8]) -> Option<T> {
        wire::decode(bytes).map_err(|error| self.report_unreadable("message", from, error)).ok()
    }

    /// Decodes the body of a record, or reports that it cannot be read. In that case, keep the previous value.
    pub fn read_record<T: Body>(&mut self, record: Record<'_>) -> Option<T> {
        record.read().map_err(|error| self.report_unreadable(record.key.kind().rules().name, record.author, error)).ok()
    }

    /// Whether a node's record that came in a route advertisement may be acted on. If not, that is reported.
    pub fn can_read_advertised(&mut self, node: NodeId, record: &NodeRecord) -> bool {
        record.check().map_err(|error| self.report_unreadable(RecordKind::Node.rules().name, node, error)).is_ok()
    }

    /// Counts a message or a record from a node that cannot be read, and warns of it.
    pub fn report_unreadable(&mut self, what: &'static str, from: NodeId, error: DecodeError) {
        self.count_drop(error.reason());
        // One warning speaks for all senders, or an upgrade of many nodes would crowd out every other warning.
        let is_known = self.outputs.recent_warnings.iter().any(|(at, notice)| {
            self.within(WARNING_INTERVAL, Some(*at))
                && matches!(notice, Notice::Unreadable { what: it, .. } if *it == what)
        });
        if !is_known {
            self.warn(Notice::Unreadable { what, from, why: error.text() });
        }
    }
}
