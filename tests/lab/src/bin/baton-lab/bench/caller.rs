//! Numbered flows of raw TCP frames, which the server counts and does not answer.

use std::net::Ipv6Addr;

use baton_packets::frames::{self, SYN, checksum};
use baton_schema::{Family, Ip, Mac, protocol};

use super::chain::Chain;
use super::maps;
use super::pump::{self, Direction, PACKETS, Pump};

/// Flows to one remote share the public ports, and this leaves most of them free.
const FLOWS_PER_REMOTE: u32 = 4_000;

/// Makes the frames, from a chain's real client or from a crowd of made-up ones.
pub struct Caller {
    pump: Pump,
    client: (Mac, Ip),
    router: Mac,
    crowd: u32,
}

impl Caller {
    pub fn new(chain: &Chain, family: Family) -> Self {
        // The first has the client resolve its router.
        for family in [Family::V4, family] {
            Pump::udp(chain, family, Direction::Up);
        }
        let neighbours: serde_json::Value =
            serde_json::from_str(&chain.client().run("ip -4 -json neighbour")).expect("JSON");
        let router = neighbours[0]["lladdr"].as_str().expect("the router's MAC").split(':');
        let router: Vec<_> = router.map(|byte| u8::from_str_radix(byte, 16).expect("a MAC")).collect();
        let mac = Mac(pump::link_address(chain.client(), "up0").addr().expect("a MAC"));
        let router = Mac(router.try_into().expect("a MAC"));
        Self { pump: Pump::raw(chain, family), client: (mac, chain.address(family).into()), router, crowd: 0 }
    }

    /// Writes `crowd` IPv4 clients into the maps, behind the controllers' backs.
    pub fn with_crowd(chain: &Chain, crowd: u32) -> Self {
        let caller = Self { crowd, ..Self::new(chain, Family::V4) };
        for node in &chain.nodes {
            let (_, client) = maps::client(chain, node);
            let (mut addresses, mut clients) = (maps::table(node, "ADDRESSES"), maps::table(node, "CLIENTS"));
            for (mac, address) in (0..crowd).map(|number| caller.client_of(number)) {
                addresses.insert(address, mac, 0).and(clients.insert(mac, client, 0)).expect("room for a client");
            }
        }
        caller
    }

    pub fn open(&self, flows: u32) {
        assert_eq!(self.lost_of_all(flows, SYN), 0, "flows were refused");
    }

    /// Nanoseconds for one packet of each of these flows.
    pub fn cost(&self, flows: impl Iterator<Item = u32>, flags: u8) -> f64 {
        self.pump.cost(&self.frames(flows, flags), is_intact)
    }

    /// Sends one packet of every flow.
    pub fn lost_of_all(&self, flows: u32, flags: u8) -> usize {
        let arrived =
            |first: u32| self.pump.run(&self.frames(first..flows.min(first + PACKETS as u32), flags), is_intact).1;
        flows as usize - (0..flows).step_by(PACKETS).map(arrived).sum::<usize>()
    }

    fn client_of(&self, flow: u32) -> (Mac, Ip) {
        let Some(number) = flow.checked_rem(self.crowd) else { return self.client };
        let ([.., high, low], [.., first, second, _, _]) = (number.to_be_bytes(), self.client.1.0);
        // In the other half of the client prefix from the real client.
        (Mac([2, 0xc0, 0, 0, high, low]), Ip::v4([first, second ^ 8, high, low]))
    }

    fn frames(&self, flows: impl Iterator<Item = u32>, flags: u8) -> Vec<Vec<u8>> {
        let frame = |flow: u32| {
            let (mac, address) = self.client_of(flow);
            // Remotes are from the ranges for benchmarks (RFC 2544 and 5180).
            let remote = match (address.family(), flow / FLOWS_PER_REMOTE) {
                (Family::V4, number) => Ip::v4([198, 18, 0, number as u8]),
                (Family::V6, number) => Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 1, number as u16).into(),
            };
            let port = 32_768 + (flow % FLOWS_PER_REMOTE) as u16;
            frames::tcp((address, port), (remote, 443), flags).frame(mac, self.router).0
        };
        flows.map(frame).collect()
    }
}

/// Whether it is a bare TCP header with right checksums.
fn is_intact(frame: &[u8]) -> bool {
    // In both families the addresses end the IP header.
    let (is_header_sound, rest) = match frame.len() {
        54 => (checksum(&frame[14..34]) == 0, &frame[26..]),
        74 => (true, &frame[22..]),
        _ => return false,
    };
    let mut summed = [0; 56];
    summed[..4].copy_from_slice(&[0, protocol::TCP, 0, 20]);
    summed[4..][..rest.len()].copy_from_slice(rest);
    is_header_sound && checksum(&summed[..4 + rest.len()]) == 0
}
