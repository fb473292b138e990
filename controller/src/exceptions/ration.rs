//! Limits the ICMP errors that the controller sends (RFC 1812, 4.3.2.8).

use std::{collections::BTreeMap, time::Duration};

use baton_proto::Instant;
use baton_schema::Ip;

const PERIOD: Duration = Duration::from_secs(1);
/// Enough for traceroute, and for a browser's connections all finding the MTU at once.
pub const PER_CLIENT: u32 = 20;
const IN_ALL: u32 = 1_000;

#[derive(Default)]
pub struct Ration {
    ends: Instant,
    used: u32,
    used_by_client: BTreeMap<Ip, u32>,
}

impl Ration {
    pub fn allows(&mut self, now: Instant, client: Ip) -> bool {
        if now >= self.ends {
            *self = Self { ends: now + PERIOD, ..Self::default() };
        }
        if self.used == IN_ALL || self.used_by_client.get(&client) == Some(&PER_CLIENT) {
            return false;
        }
        self.used += 1;
        *self.used_by_client.entry(client).or_default() += 1;
        true
    }
}
