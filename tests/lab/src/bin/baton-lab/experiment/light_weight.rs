//! The two scenarios of Wishart, Pirzada and Portmann, "A Light-Weight Client Mobility Approach for Infrastructure Mesh
//! Networks", under `beacon` handoff and on-demand routing.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use baton_lab::*;

const TURNS_MS: [u64; 4] = [200, 500, 1000, 2000];
const LOCK_TIMES: [Duration; 2] = [Duration::ZERO, Duration::from_secs(1)];

/// The paper's UDP stream: 1 Mbit/s in datagrams of this size.
const DATAGRAM_BYTES: usize = 512;
const DATAGRAM_INTERVAL: Duration = Duration::from_micros(8 * DATAGRAM_BYTES as u64);

/// A stream has ended when nothing has arrived for this long.
const DRAINED: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, clap::Args)]
pub struct Options {
    /// How long each run lasts
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(5..=3600))]
    seconds: u64,
}

pub fn beacons(Options { seconds }: Options) {
    let bed = Testbed::new(Lab::new(), "beacon", "on-demand");
    let client = |host: u8, lock_time| bed.fixed_client(&format!("client{host}"), host, lock_time, &[0, 1, 2]);
    let clients = [client(8, LOCK_TIMES[0]), client(9, LOCK_TIMES[1])];
    println!("   StartPermit  Lock time  Changes of node  Stream lost    Call lost  Longest gap in TCP");
    for turn in TURNS_MS.map(Duration::from_millis) {
        bed.announce_in_turn(turn);
        let rows = thread::scope(|scope| {
            let runs =
                clients.each_ref().map(|client| scope.spawn(|| follow(&bed, client, Duration::from_secs(seconds))));
            runs.map(|run| run.join().expect("a client's run"))
        });
        for (lock_time, row) in LOCK_TIMES.iter().zip(rows) {
            println!("{turn:>7.1?}  {lock_time:>9?}  {row}");
        }
    }
}

/// Runs the paper's UDP stream, a call and a download at once.
fn follow(bed: &Testbed, client: &Client, duration: Duration) -> String {
    let server = bed.internet.server();
    let (call, download) = (Call::start(client, server), Download::start(client, server));
    let handoffs = Handoffs::watch(&bed.access, client);
    let (near, far) = (Udp::open(client), Udp::listen(server, 0));
    let (sent, start) = (duration.div_duration_f64(DATAGRAM_INTERVAL) as u32, Instant::now());
    let (changes, arrived) = thread::scope(|scope| {
        let receiver = scope.spawn(|| std::iter::from_fn(|| far.receive_within(DRAINED)).count());
        for number in 0..sent {
            sleep((DATAGRAM_INTERVAL * number).saturating_sub(start.elapsed()));
            near.send(&[0; DATAGRAM_BYTES], far.address());
        }
        (handoffs.finish().len() - 1, receiver.join().expect("the receiver"))
    });
    let (call, gap) = (call.hang_up(), download.finish().expect("the download").longest_gap);
    let stream = format!("{} of {sent}", i64::from(sent) - arrived as i64);
    let call = format!("{} of {}", call.lost(), call.up.sent + call.down.sent);
    format!("{changes:>15}  {stream:>11}  {call:>11}  {:>15} ms", gap.as_millis())
}

pub fn regions(Options { seconds }: Options) {
    let bed = Testbed::new(Lab::new(), "beacon", "on-demand");
    let stay = Duration::from_secs(seconds) / 5;
    println!("The longest stall of TCP in each region, in ms; the third and the fifth begin with a hard handoff");
    thread::scope(|scope| {
        let directions: [(_, _, fn(&_, _) -> _); 2] =
            [("upload", 8, Connection::upload), ("download", 9, Connection::download)];
        for (name, host, transfer) in directions {
            let (bed, client) = (&bed, bed.fixed_client(name, host, Duration::ZERO, &[0]));
            scope.spawn(move || {
                let stalls = bed.walk_regions(&client, stay, transfer);
                println!("{name:10}{}", stalls.map(|stall| format!("{:>7}", stall.as_millis())).concat());
            });
        }
    });
}
