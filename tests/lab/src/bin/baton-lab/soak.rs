//! The soak: twenty real nodes under random roams and faults, for as long as the caller says.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use baton_lab::*;

const COLUMNS: usize = 5;
const NODES: usize = 20;
const GATEWAYS: [usize; 3] = [0, 9, 16];
const CLIENTS: usize = 6;

/// How long a fault lasts. A gateway's long one outlasts the time after which an owner counts as gone.
const SHORT_FAULT: Duration = Duration::from_millis(1500);
const LONG_FAULT: Duration = Duration::from_secs(8);

/// From the end of a controller to the start of the next.
const RESTART: Duration = Duration::from_secs(1);

/// What a controller may gain after the first fifth of the run, as its allocator settles.
const MEMORY_SLACK_KB: u64 = 512;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=1440))]
    minutes: u64,
    /// The same seed gives the same roams and faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// A client with one TCP connection and one UDP flow, which must last as long as their owners do.
struct Walker {
    client: Client,
    at: usize,
    connection: Connection,
    udp: (Udp, Udp, SocketAddr),
}

pub fn run(options: Options) {
    let mut rng = fastrand::Rng::with_seed(options.seed);
    let name = |node: usize| format!("n{node}");
    let links: Vec<(usize, usize)> = (0..NODES)
        .flat_map(|node| [(node, node + 1), (node, node + COLUMNS)])
        .filter(|&(a, b)| b < NODES && (b - a == COLUMNS || b % COLUMNS != 0))
        .collect();
    let chains = links.iter().map(|&(a, b)| format!("{} - {}", name(a), name(b)));
    let plan: Vec<String> = GATEWAYS.iter().map(|&node| name(node) + "*").chain(chains).collect();
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, &plan.join(", "));
    let node = |node: usize| &mesh[&name(node)];
    let mut walkers: Vec<Walker> = (0..CLIENTS)
        .map(|number| {
            let (at, dhcp) = (rng.usize(..NODES), [Dhcp::Dhclient, Dhcp::Dhcpcd, Dhcp::Udhcpc][number % 3]);
            let client = mesh.client(&format!("c{number}"), &name(at), dhcp);
            Walker { connection: Connection::open(&client, mesh.server()), udp: open_udp(&mesh, &client), client, at }
        })
        .collect();

    // A restart resets a controller's memory, so the odd nodes are never restarted, and are the ones measured.
    let memory = || (1..NODES).step_by(2).map(|odd| node(odd).resident_kb()).collect::<Vec<u64>>();
    let entries = || mesh.nodes().into_iter().map(table_entries).max().unwrap_or_default();
    let (start, length) = (Instant::now(), Duration::from_secs(60 * options.minutes));
    let (mut baseline, mut rounds, mut reopened) = (None, 0, 0);
    while start.elapsed() < length {
        let walker = &mut walkers[rng.usize(..CLIENTS)];
        walker.at = rng.usize(..NODES);
        mesh.access.move_to(&walker.client, node(walker.at));
        let (victim, (a, b)) = (rng.usize(..NODES), links[rng.usize(..links.len())]);
        let mut dead_owner = None;
        match rng.u8(..4) {
            0 => during(&walkers, RESTART, || node(victim & !1).kill(), || node(victim & !1).start()),
            1 => during(&walkers, SHORT_FAULT, || node(victim).pause(), || node(victim).resume()),
            2 => {
                let cut = || mesh.backbone.set(node(a), node(b), Signal::OUT_OF_RANGE);
                during(&walkers, SHORT_FAULT, cut, || mesh.backbone.link(node(a), node(b)));
            }
            _ => {
                dead_owner = GATEWAYS.contains(&victim).then(|| name(victim));
                let length = if dead_owner.is_some() { LONG_FAULT } else { SHORT_FAULT };
                during(&walkers, length, || node(victim).silence(), || node(victim).unsilence());
            }
        }
        rounds += 1;
        wait_within(Duration::from_secs(60), "every node is reachable again", || {
            (node(0).status().nodes == NODES).then_some(())
        });
        for walker in &mut walkers {
            reopened += walker.check(&mesh, dead_owner.as_deref(), walker.at == victim);
        }
        if baseline.is_none() && start.elapsed() >= length / 5 {
            baseline = Some((memory(), entries()));
        }
        if rounds % 50 == 0 {
            println!("{:5} s  {rounds} roams and faults", start.elapsed().as_secs());
        }
    }

    let ((early_memory, early_entries), late_memory, late_entries) =
        (baseline.expect("a baseline"), memory(), entries());
    let growth = late_memory.iter().zip(&early_memory).map(|(late, early)| late.saturating_sub(*early)).max();
    let growth = growth.unwrap_or_default();
    println!(
        "{rounds} roams and faults; every flow with a live owner survived, and {reopened} of dead ones were reopened"
    );
    println!("largest controller: {} kB; largest growth: {growth} kB", late_memory.iter().max().unwrap_or(&0));
    println!("most entries in one node's forwarding maps: {early_entries} early, {late_entries} at the end");
    assert!(mesh.nodes().iter().all(|node| !node.log().contains("panicked")), "a controller panicked");
    assert!(growth <= MEMORY_SLACK_KB, "a controller grew");
    assert!(late_entries <= early_entries + CLIENTS, "the maps grew");
}

/// Keeps every client talking through a fault, so that the mesh must repair what is in use.
fn during(walkers: &[Walker], length: Duration, begin: impl FnOnce(), end: impl FnOnce()) {
    begin();
    holds_for(length, "the clients can send", || walkers.iter().all(|walker| walker.chatter()));
    end();
}

impl Walker {
    fn chatter(&self) -> bool {
        let (near, far, _) = &self.udp;
        near.socket().send_to(b"chatter", far.address()).is_ok()
    }

    /// Checks both flows, and returns how many it had to open again because their owner was gone. For a client
    /// that was cut off along with a gateway, every owner was.
    fn check(&mut self, mesh: &Mesh, dead_owner: Option<&str>, was_at_victim: bool) -> usize {
        let is_lost = |source| dead_owner.is_some_and(|dead| was_at_victim || dead == mesh.gateway_of(source));
        let lost = [self.connection.source(), self.udp.2].map(is_lost);
        if lost[1] {
            self.udp = open_udp(mesh, &self.client);
        }
        if lost[0] {
            self.connection = Connection::open(&self.client, mesh.server());
        }
        let (near, far, source) = &self.udp;
        let count_arrivals = || {
            let heard = std::iter::from_fn(|| far.receive_within(Duration::from_millis(5)));
            heard.inspect(|(_, from)| assert_eq!(from, source, "a UDP flow changed its source")).count()
        };
        count_arrivals();
        wait_until("UDP works both ways", || {
            self.chatter();
            let any = count_arrivals() > 0;
            far.send(b"answer", *source);
            any && std::iter::from_fn(|| near.receive_within(Duration::from_millis(5))).count() > 0
        });
        self.connection.exchange(20_000);
        lost.into_iter().filter(|lost| *lost).count()
    }
}

fn open_udp(mesh: &Mesh, client: &Client) -> (Udp, Udp, SocketAddr) {
    let (near, far) = (Udp::open(client), Udp::listen(mesh.server(), 0));
    let source = wait_for("a new UDP flow works", || {
        near.send(b"hello", far.address());
        far.receive_within(Duration::from_millis(100)).map(|(_, source)| source)
    });
    (near, far, source)
}

/// Flows are left out: those of dead owners rightly stay until they expire.
fn table_entries(node: &Node) -> usize {
    let count = |map: &str| {
        let dump = node.run(&format!("bpftool --json map dump pinned {PIN_DIR}/{map}"));
        serde_json::from_str::<Vec<serde_json::Value>>(&dump).expect("bpftool's JSON").len()
    };
    ["links", "routes", "addresses", "clients", "homes"].into_iter().map(count).sum()
}
