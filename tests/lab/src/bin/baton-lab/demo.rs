//! The demo: Baton's main job from start to end, told as it happens.

mod town;

use std::net::SocketAddr;
use std::time::Instant;

use baton_lab::{Attach, Call, Connection, Dhcp, Download, Handoff, Handoffs, Lab, Mesh};

const PLAN: &str = "library* - porch - garden - cafe - station*";
const ROUTE: [&str; 5] = ["library", "porch", "garden", "cafe", "station"];

/// How long the client stays at each node, in packets of the call: two seconds.
const REST: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    /// Who chooses the serving node
    #[arg(long, value_enum, default_value = "steered")]
    handoff: Handoff,
    /// Forward with native XDP instead of TC
    #[arg(long)]
    xdp: bool,
    /// Keep a larger mesh running, with people walking about, and print the address of its live map
    #[arg(long)]
    keep: bool,
}

pub fn run(Options { handoff, xdp, keep }: Options) {
    let lab = Lab::attached(if xdp { Attach::Xdp } else { Attach::Tc });
    if keep {
        town::run(&lab, handoff);
    }
    println!(
        "Five nodes in a row, each in radio range of the next. The two with a star have an uplink.\n\n    {PLAN}\n"
    );
    if handoff == Handoff::Steered {
        println!("Between two nodes, the one behind loses from 20% up to 75% of broadcasts. Unicast arrives.\n");
    }
    let start = Instant::now();
    let say = move |text: &str| println!("{:5.1} s  {text}", start.elapsed().as_secs_f64());

    let mesh = Mesh::new(&lab, handoff, PLAN);
    say("the mesh is up");
    let phone = mesh.client("phone", ROUTE[0], Dhcp::Dhclient);
    say(&format!("a stock dhclient near {} has leased {}", ROUTE[0], phone.address()));

    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));
    let seen = |source: SocketAddr| format!("{source} ({})", mesh.gateway_of(source));
    say(&format!("a call and a download begin; the server sees the download from {}", seen(download.source())));

    let announce = move |from: &str, to: &str| say(&format!("handoff: {from} -> {to}"));
    let watch = (handoff == Handoff::Steered).then(|| Handoffs::announce(&mesh.access, &phone, announce));
    let mut gateway = ROUTE[0];
    for leg in ROUTE.windows(2) {
        call.talk(REST);
        mesh.walk(&phone, leg[0], leg[1]);
        mesh[leg[1]].wait_for_server(&phone, &mesh[leg[1]]);
        if watch.is_none() {
            announce(leg[0], leg[1]);
        }
        let source = Connection::open(&phone, mesh.server()).source();
        if mesh.gateway_of(source) != gateway {
            gateway = mesh.gateway_of(source);
            say(&format!("change of gateway: the server sees a new connection from {}", seen(source)));
        }
    }
    call.talk(REST);
    drop(watch);

    let newest = Connection::open(&phone, mesh.server()).source();
    let (call, download) = (call.hang_up(), download.finish().expect("the download broke"));
    let call_sources: Vec<_> = call.up.sources.iter().map(|&source| seen(source)).collect();
    println!("\nAt the end of the walk, the server sees");
    println!("  the call from          {}", call_sources.join(" and "));
    println!("  the download from      {}", seen(download.source));
    println!("  a new connection from  {}", seen(newest));
    let (megabytes, pause) = (download.bytes as f64 / 1e6, download.longest_gap.as_millis());
    println!("\nThe download: {megabytes:.1} MB over one connection, every byte checked, longest pause {pause} ms.");
    println!("\nThe call, 160 bytes every 20 ms each way:\n\n{call}");
}
