//! Reads the replay buffer, in which the programs store copies of Wi-Fi clients' last packets.

use anyhow::Result;
use baton_proto::Instant;
use baton_schema::{Mac, ReplayEntry, ReplayKey, limits};

use super::{load::Programs, scan::Table};
use crate::slowpath::frames::ip::Packet;

pub struct ReplayBuffer(Table<ReplayKey, ReplayEntry>);

impl ReplayBuffer {
    pub fn new(programs: &Programs) -> Result<Self> {
        programs.map("REPLAY_BUFFER").map(Self)
    }

    /// Removes the client's copies that were only held, and returns those made after `since`.
    pub fn take_held(&mut self, client: Mac, since: Instant) -> Vec<Vec<u8>> {
        let held: Vec<(ReplayKey, ReplayEntry)> =
            self.copies(client).filter(|(_, entry)| entry.delivered == 0).collect();
        for (key, _) in &held {
            // The kernel may have evicted the entry meanwhile.
            let _ = self.0.remove(key);
        }
        in_order(held.into_iter().map(|(_, entry)| entry), since)
    }

    /// The packets that this node has delivered to the client after `since`.
    pub fn delivered(&self, client: Mac, since: Instant) -> Vec<Vec<u8>> {
        in_order(self.copies(client).map(|(_, entry)| entry).filter(|entry| entry.delivered != 0), since)
    }

    fn copies(&self, client: Mac) -> impl Iterator<Item = (ReplayKey, ReplayEntry)> {
        let keys = (0..limits::REPLAY_PER_CLIENT).map(move |slot| ReplayKey { client, slot });
        keys.filter_map(|key| Some((key, self.0.get(&key, 0).ok()?)))
    }
}

/// The IP packets, oldest first. One that came both by bi-cast and from the old node takes the later place: the old
/// node sends it behind the earlier packets that the bi-cast began too late for.
fn in_order(copies: impl Iterator<Item = ReplayEntry>, since: Instant) -> Vec<Vec<u8>> {
    let mut copies: Vec<ReplayEntry> = copies.filter(|entry| entry.at >= since.as_nanos()).collect();
    copies.sort_by_key(|entry| entry.at);
    let mut packets: Vec<Vec<u8>> = Vec::new();
    for entry in &copies {
        if let Some(packet) = entry.frame.get(entry.start.into()..entry.end.into()).and_then(Packet::parse) {
            let packet = packet.with_checksum();
            packets.retain(|earlier| *earlier != packet);
            packets.push(packet);
        }
    }
    packets
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slowpath::frames::ip;

    fn packet(number: u8) -> Vec<u8> {
        ip::build_udp("203.0.113.9:5004".parse().unwrap(), "10.224.3.4:5004".parse().unwrap(), &[number])
    }

    fn entry(at: u64, packet: &[u8]) -> ReplayEntry {
        let mut frame = [0; limits::REPLAY_BYTES];
        frame[74..74 + packet.len()].copy_from_slice(packet);
        ReplayEntry { at, start: 74, end: 74 + packet.len() as u16, delivered: 0, frame }
    }

    #[test]
    fn a_replay_is_in_the_senders_order_without_repeats_or_old_packets() {
        let sent: Vec<_> = (0..5).map(packet).collect();
        let arrivals = [(60, 4), (5, 0), (20, 3), (30, 1), (40, 2), (50, 3)];
        let copies = arrivals.into_iter().map(|(at, number)| entry(at, &sent[number]));
        assert_eq!(in_order(copies, Instant::from_nanos(10)), sent[1..]);
    }
}
