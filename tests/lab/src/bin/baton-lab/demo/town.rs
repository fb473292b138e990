//! `demo --keep`: a small town that runs until it is interrupted, to be looked at on the live map.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use baton_lab::{Client, Connection, Dhcp, Handoff, Host, Lab, Mesh, Signal, Walk, baton_binary};

const PLAN: &str = "library* - porch - garden - cafe - station*, porch - school - market - garden, market - cafe, \
    school - tower - market, garden - mill - bridge - cafe, porch - mill, bridge - harbour - station";
/// Links that are not clear, with the share of frames that they lose.
const WEAK: [(&str, &str, f64); 2] = [("porch", "mill", 0.35), ("tower", "market", 0.35)];

const WALKERS: [(&str, &[&str]); 2] = [
    ("phone", &["porch", "garden", "cafe", "bridge", "mill"]),
    ("tablet", &["harbour", "station", "cafe", "market", "school", "porch", "mill", "bridge"]),
];
const SITTERS: [(&str, &str); 4] =
    [("laptop", "library"), ("till", "market"), ("camera", "tower"), ("kiosk", "station")];
const REST: Duration = Duration::from_secs(2);

const VIEWPOINT: &str = "garden";
const MONITOR: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9477);

pub fn run(lab: &Lab, handoff: Handoff) -> ! {
    println!("Starting eleven nodes, two of them gateways, and six clients.");
    lab.set("monitor.listen", SocketAddr::from(MONITOR).to_string());
    let mesh = &Mesh::new(lab, handoff, PLAN);
    for &(a, b, loss) in &WEAK {
        mesh.backbone.set(&mesh[a], &mesh[b], Signal::losing(loss));
    }
    let door = TcpListener::bind(MONITOR).or_else(|_| TcpListener::bind((MONITOR.0, 0))).expect("a port on loopback");
    let (address, pid) = (door.local_addr().expect("a bound socket"), mesh[VIEWPOINT].pid());
    println!("\nThe live map:  http://{address}/");
    println!("The commands:  sudo {} --run-dir /proc/{pid}/root/run/baton watch", baton_binary());
    println!("\nCtrl-C ends it, and leaves nothing behind.");

    let _sitters = SITTERS.map(|(name, near)| mesh.client(name, near, Dhcp::Dhclient));
    thread::scope(|scope| {
        for (name, round) in WALKERS {
            scope.spawn(move || stroll(mesh, &mesh.client(name, round[0], Dhcp::Dhclient), round));
        }
        loop {
            if let Ok((browser, _)) = door.accept() {
                scope.spawn(|| relay(browser, &mesh[VIEWPOINT]));
            }
        }
    })
}

/// Goes round and round with one connection open, which the gateway where it began goes on owning.
fn stroll(mesh: &Mesh, walker: &Client, round: &[&str]) {
    let connection = Connection::open(walker, mesh.server());
    for (from, to) in round.iter().cycle().zip(round.iter().cycle().skip(1)) {
        connection.exchange(10_000);
        thread::sleep(REST);
        Walk::STROLL.go(&mesh.access, walker, &mesh[from], &mesh[to]);
    }
}

/// Joins a connection on this machine's loopback to one on the node's, so that the lab needs no interface here.
fn relay(browser: TcpStream, node: &Host) {
    let Ok(monitor) = node.enter(|| TcpStream::connect(MONITOR)) else { return };
    thread::scope(|scope| {
        for (mut from, mut to) in [(&browser, &monitor), (&monitor, &browser)] {
            scope.spawn(move || {
                io::copy(&mut from, &mut to).ok();
                to.shutdown(Shutdown::Write).ok();
            });
        }
    });
}
