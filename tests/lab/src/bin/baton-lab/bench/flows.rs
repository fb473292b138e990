//! The cost of a new flow, and of a packet among a million flows. The traffic is raw TCP frames, which the server
//! counts and does not answer.

use baton_lab::Attach;
use baton_packets::frames::{self, ACK, SYN, checksum};
use baton_schema::{Ip, Mac, protocol};

use super::chain::{Chain, System};
use super::pump::{self, Direction, PACKETS, Pump};
use super::report::{Report, Target};
use super::rounds::{Trial, alternate};
use super::{footprint, maps};

const CLIENTS: u32 = 10_000;
const FLOWS: u32 = 1_000_000;
/// Flows to one remote share the public ports, and this leaves most of them free.
const FLOWS_PER_REMOTE: u32 = 4_000;
/// Keeps the new flows of all rounds within the 65,536 that connection tracking allows on a small machine.
const NEW_FLOWS: usize = 60_000;

/// Makes frames of numbered flows, from a chain's real client or from a crowd of made-up ones.
pub struct Caller {
    pump: Pump,
    client: (Mac, Ip),
    router: Mac,
    crowd: u32,
}

impl Caller {
    pub fn new(chain: &Chain) -> Self {
        // Has the client resolve its router.
        Pump::udp(chain, Direction::Up);
        let neighbours: serde_json::Value =
            serde_json::from_str(&chain.client.run("ip -4 -json neighbour")).expect("JSON");
        let router = neighbours[0]["lladdr"].as_str().expect("the router's MAC").split(':');
        let router: Vec<_> = router.map(|byte| u8::from_str_radix(byte, 16).expect("a MAC")).collect();
        let mac = Mac(pump::link_address(&chain.client, "up0").addr().expect("a MAC"));
        let router = Mac(router.try_into().expect("a MAC"));
        Self { pump: Pump::raw(chain), client: (mac, chain.address.into()), router, crowd: 0 }
    }

    /// Pauses the controllers, writes `crowd` clients into the maps, and opens `flows` flows among them.
    pub fn with_crowd(chain: &Chain, crowd: u32, flows: u32) -> Self {
        let caller = Self { crowd, ..Self::new(chain) };
        chain.pause();
        for node in &chain.nodes {
            let (_, client) = maps::client(chain, node);
            let (mut addresses, mut clients) = (maps::table(node, "ADDRESSES"), maps::table(node, "CLIENTS"));
            for (mac, address) in (0..crowd).map(|number| caller.client_of(number)) {
                addresses.insert(address, mac, 0).and(clients.insert(mac, client, 0)).expect("room for a client");
            }
        }
        assert_eq!(caller.lost_of_all(flows, SYN), 0, "flows were refused");
        caller
    }

    fn client_of(&self, flow: u32) -> (Mac, Ip) {
        let Some(number) = flow.checked_rem(self.crowd) else { return self.client };
        let [.., high, low] = number.to_be_bytes();
        // In the other half of the client prefix from the real client.
        (Mac([2, 0xc0, 0, 0, high, low]), Ip([10, self.client.1.0[1] ^ 8, high, low]))
    }

    fn frames(&self, flows: impl Iterator<Item = u32>, flags: u8) -> Vec<Vec<u8>> {
        let frame = |flow: u32| {
            let (mac, address) = self.client_of(flow);
            // Remotes are from the range for benchmarks (RFC 2544).
            let remote = Ip([198, 18, 0, (flow / FLOWS_PER_REMOTE) as u8]);
            frames::tcp((address, 32_768 + (flow % FLOWS_PER_REMOTE) as u16), (remote, 443), flags)
                .frame(mac, self.router)
                .0
        };
        flows.map(frame).collect()
    }

    fn cost(&self, flows: impl Iterator<Item = u32>, flags: u8) -> f64 {
        self.pump.cost(&self.frames(flows, flags), is_intact)
    }

    /// Sends one packet of every flow.
    fn lost_of_all(&self, flows: u32, flags: u8) -> usize {
        let arrived =
            |first: u32| self.pump.run(&self.frames(first..flows.min(first + PACKETS as u32), flags), is_intact).1;
        flows as usize - (0..flows).step_by(PACKETS).map(arrived).sum::<usize>()
    }
}

fn is_intact(frame: &[u8]) -> bool {
    let Some(frame) = frame.get(..54) else { return false };
    let mut summed = [0; 32];
    summed[..4].copy_from_slice(&[0, protocol::TCP, 0, 20]);
    summed[4..].copy_from_slice(&frame[26..]);
    checksum(&frame[14..34]) == 0 && checksum(&summed) == 0
}

pub fn measure(report: &mut Report, rounds: usize) {
    new_flows(report, rounds);
    for attach in [Attach::Tc, Attach::Xdp] {
        full_tables(report, attach, rounds);
    }
}

fn new_flows(report: &mut Report, rounds: usize) {
    report.section("New TCP flows per second through both nodes, on one core");
    let limits = [("flows", 2 * NEW_FLOWS as u32), ("flows_per_client", 2 * NEW_FLOWS as u32)];
    let baton = |attach| Chain::baton(attach, &["node", "gateway"], &limits);
    let chains = [Chain::new(System::Routing), baton(Attach::Tc), baton(Attach::Xdp)];
    let each = NEW_FLOWS / (rounds + 1);
    let opener = |chain| -> Trial {
        let (caller, mut flows) = (Caller::new(chain), 0..);
        Box::new(move || caller.cost(flows.by_ref().take(each), SYN))
    };
    let baselines = chains.each_ref().map(|chain| Chain::new(chain.system.baseline()));
    let trials = chains.iter().chain(&baselines).map(opener).collect();
    let before = footprint::cpu_time(chains[1].gateway());
    let times = alternate(trials, rounds);
    let controller = footprint::cpu_time(chains[1].gateway()) - before;
    let rates: Vec<_> =
        times.iter().zip(&times[chains.len()..]).map(|(time, base)| (time - base).map(|cost| 1e9 / cost)).collect();
    for (chain, rate) in chains.iter().zip(&rates) {
        report.figure(chain.system.name(), rate, "flows/s", None);
    }
    for (chain, rate) in chains.iter().zip(&rates).skip(1) {
        let name = format!("{}, against routing", chain.system.name());
        report.figure(&name, &(rate / &rates[0]), "times", Some(Target::AtLeast(1.0)));
    }
    let per_flow = controller.as_nanos() as f64 / (each * (rounds + 1)) as f64;
    report.figure("The gateway's controller, afterwards, per flow", per_flow, "ns", None);
}

fn full_tables(report: &mut Report, attach: Attach, rounds: usize) {
    let [direct, empty] = [System::Baton(attach).baseline(), System::Baton(attach)].map(Chain::new);
    let full = Chain::baton(attach, &["node", "gateway"], &[("clients", CLIENTS + 10), ("flows", FLOWS + 10)]);
    report.section(&format!("CPU per packet with {CLIENTS} clients and {FLOWS} flows, {}", full.system.name()));
    let (alone, few, many) =
        (Caller::new(&direct), Caller::with_crowd(&empty, 1, 1), Caller::with_crowd(&full, CLIENTS, FLOWS));
    let one_flow = || std::iter::repeat_n(0, PACKETS);
    // A prime stride visits every flow before it repeats one.
    let mut scattered = (0..).map(|turn: u64| (turn * 611_953 % u64::from(FLOWS)) as u32);
    let trials: Vec<Trial> = vec![
        Box::new(|| alone.cost(one_flow(), ACK)),
        Box::new(|| few.cost(one_flow(), ACK)),
        Box::new(|| many.cost(one_flow(), ACK)),
        Box::new(|| many.cost(scattered.by_ref().take(PACKETS), ACK)),
    ];
    let times = alternate(trials, rounds);
    let [near_empty, busy, scattered] = [1, 2, 3].map(|index| &times[index] - &times[0]);
    report.figure("Near-empty nodes", &near_empty, "ns", None);
    report.figure("Full, one busy flow", &(&busy / &near_empty), "times", Some(Target::AtMost(1.5)));
    report.figure(
        "Full, every packet of another flow and client",
        &(&scattered / &near_empty),
        "times",
        Some(Target::AtMost(1.5)),
    );
    // Without its flow, an ACK would not get through.
    report.figure("Flows lost", many.lost_of_all(FLOWS, ACK) as f64, "", Some(Target::AtMost(0.0)));
    report.figure("The gateway's maps", footprint::map_megabytes(full.gateway()), "MB", None);
}
