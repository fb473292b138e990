//! The directory as the fabric's backends see it.

use std::time::Duration;

use baton_schema::{Ip, Mac};

use super::Directory;
use crate::{Instant, context::Context, fabric::ClientStore, wire::ClientRecord};

impl ClientStore for Directory {
    fn get(&self, mac: Mac) -> Option<&ClientRecord> {
        Directory::get(self, mac)
    }

    fn expires(&self, mac: Mac) -> Option<Instant> {
        self.entry(mac).map(|entry| entry.expires)
    }

    fn records(&self) -> Box<dyn Iterator<Item = (Mac, &ClientRecord)> + '_> {
        Box::new(self.iter())
    }

    fn addresses(&self, mac: Mac) -> Vec<Ip> {
        Directory::addresses(self, mac).collect()
    }

    fn holder(&self, address: Ip) -> Option<Mac> {
        Directory::holder(self, address)
    }

    fn conflicts(&self, mac: Mac) -> Vec<(Mac, Mac)> {
        Directory::conflicts(self, mac)
    }

    /// Where the nodes chose the leader, the old one goes on delivering until every source knows of the new one.
    fn breaks_before_make(&self, mac: Mac) -> bool {
        Directory::get(self, mac).is_some_and(|record| !record.steered)
    }

    fn learn(&mut self, cx: &mut Context, mac: Mac, record: Option<(ClientRecord, Instant)>) {
        Directory::learn(self, cx, mac, record);
    }

    fn divert(&mut self, cx: &mut Context, mac: Mac, duration: Duration) {
        Directory::divert(self, cx, mac, duration);
    }
}
