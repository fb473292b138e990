//! The walks that Amir et al. measured in "Fast Handoff for Seamless Wireless Mesh Networks" and "An Inter-domain
//! Routing Protocol for Multi-homed Wireless Mesh Networks".
//!
//! The plans match what the papers' text says of their test beds: the numbers of nodes, gateways, islands and hops.

use std::thread;
use std::time::Duration;

use baton_lab::*;

/// One gateway, and nodes up to three hops from it.
const ONE_GATEWAY: &str = "n01* - n23 - n26 - n01, n01 - n31 - n23, n26 - n06 - n34, n06 - n07 - n35, n26 - n07, \
                           n31 - n32 - n33, n23 - n24 - n25, n24 - n27 - n32, n23 - n27, n34 - n35, n27 - n28";
const ROUND_TRIP: [&str; 9] = ["n31", "n23", "n26", "n06", "n34", "n06", "n26", "n23", "n31"];

/// Two gateways on the main island and one on the other. A node's first digit is that of its nearest gateway.
const TWO_ISLANDS: &str = "n11* - n12 - n13 - n11, n12 - n14 - n15 - n13, n14 - n16, n13 - n23 - n21* - n22 - n23, \
                           n21 - n24 - n25 - n22, n25 - n26, n31* - n32 - n33 - n31, n33 - n34";
const ACROSS: [&str; 8] = ["n12", "n13", "n23", "n22", "n24", "n32", "n31", "n33"];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unicast {
    /// It always arrives, so every lost packet is the mesh's fault
    Arrives,
    /// It is lost when seven tries all are
    Retried,
}

#[derive(clap::Args)]
pub struct Options {
    /// What happens to unicast on a client's weak link
    #[arg(long, value_enum, default_value = "arrives")]
    unicast: Unicast,
    /// Packets in each direction of a call; the walk is spread over them
    #[arg(long, default_value_t = 15_000, value_parser = clap::value_parser!(u32).range(5_000..=180_000))]
    packets: u32,
}

impl From<Options> for Trip {
    fn from(Options { unicast, packets }: Options) -> Self {
        let signal = match unicast {
            Unicast::Arrives => Signal::losing_broadcasts,
            Unicast::Retried => Signal::losing,
        };
        Self { walk: Walk { signal, fades_in: true, ..Walk::STROLL }, packets: packets as usize }
    }
}

pub fn handoff(trip: Trip) {
    let mesh = start(ONE_GATEWAY);
    let client = mesh.client("client", ROUND_TRIP[0], Dhcp::Dhclient);
    let download = Download::start(&client, mesh.server());
    let call = Call::up_to(trip.packets, &client, mesh.server());
    trip.take(&mesh, &client, &ROUND_TRIP, &call);
    report("Call with the server", call);
    report_download(download);
}

pub fn multi_homed(trip: Trip) {
    let mesh = start(TWO_ISLANDS);
    let back: Vec<_> = ACROSS.into_iter().rev().collect();
    let (a, b) = (mesh.client("a", ACROSS[0], Dhcp::Dhclient), mesh.client("b", back[0], Dhcp::Dhclient));
    let (download, outlasting) = (Download::start(&a, mesh.server()), Connection::open(&a, mesh.server()));
    let with_server = Call::up_to(trip.packets, &a, mesh.server());
    let with_peer = Call::up_to(trip.packets, &a, b.endpoint());
    thread::scope(|scope| {
        scope.spawn(|| trip.take(&mesh, &b, &back, &with_peer));
        trip.take(&mesh, &a, &ACROSS, &with_server);
    });
    println!("\nA new connection of a leaves at {}", mesh.gateway_of(Connection::open(&a, mesh.server()).source()));
    report("Call of a with the server", with_server);
    report("Call of a with b", with_peer);
    report_download(download);
    outlasting.exchange(1);
    println!("The connection that was idle during the walk still works");
    gateway_failure(&mesh);
}

/// A client walks from the owner of its flows to the next gateway, which then loses power.
fn gateway_failure(mesh: &Mesh) {
    println!();
    let client = mesh.client("c", "n13", Dhcp::Dhclient);
    let (call, download) = (Call::start(&client, mesh.server()), Download::start(&client, mesh.server()));
    mesh.walk(&client, "n13", "n23");
    let nearest = mesh.gateway_of(Connection::open(&client, mesh.server()).source());
    println!("{nearest} loses power while it redirects the flows of c to {}", mesh.gateway_of(download.source()));
    mesh[nearest].lose_power();
    call.talk(500);
    report("Call of c with the server", call);
    report_download(download);
}

fn start(plan: &str) -> Mesh {
    let mesh = Mesh::new(&Lab::new(), Handoff::Steered, plan);
    println!("{} nodes are up", mesh.nodes().len());
    mesh
}

#[derive(Clone, Copy)]
pub struct Trip {
    walk: Walk,
    packets: usize,
}

impl Trip {
    /// Walks `route`, resting equally long at each node, and returns when the call has sent its last packet.
    fn take(self, mesh: &Mesh, client: &Client, route: &[&str], call: &Call) {
        let name = client.name().to_owned();
        let watch = Handoffs::announce(&mesh.access, client, move |from, to| println!("{name}: {from} -> {to}"));
        let walking = self.walk.overlap.div_duration_f64(Duration::from_millis(20)) as usize * (route.len() - 1);
        for leg in route.windows(2) {
            call.talk(self.packets.saturating_sub(walking) / route.len());
            self.walk.go(&mesh.access, client, &mesh[leg[0]], &mesh[leg[1]]);
        }
        call.talk(self.packets);
        println!("{}: {} handoffs", client.name(), watch.finish().len() - 1);
    }
}

fn report(title: &str, call: Call) {
    let report = call.hang_up();
    println!("\n{title}, seen from {:?}\n{report}", report.up.sources);
}

fn report_download(download: Download) {
    match download.finish() {
        Ok(DownloadReport { bytes, longest_gap, source }) => {
            println!(
                "\nDownload, seen from {source}: {bytes} bytes intact, longest gap {} ms",
                longest_gap.as_millis()
            );
        }
        Err(error) => panic!("the download broke: {error}"),
    }
}
