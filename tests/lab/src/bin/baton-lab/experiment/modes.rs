//! What a client feels in each mode of handoff and routing, on one test bed and with default timers.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use baton_lab::*;

/// A beacon's default interval.
const BEACON_INTERVAL: Duration = Duration::from_secs(1);

/// Long enough for on-demand routes and copies of records to expire.
const IDLE: Duration = Duration::from_secs(30);

/// There and back along the row of routers.
const LEGS: [(usize, usize); 4] = [(0, 1), (1, 2), (2, 1), (1, 0)];

pub fn compare() {
    println!("Handoff      Routing     Lost per walk  Longest gap in a jump  First packet between idle clients");
    thread::scope(|scope| {
        for routing in ["link-state", "on-demand", "geographic"] {
            scope.spawn(move || ["association", "steered", "beacon"].map(|handoff| measure(handoff, routing)));
        }
    });
}

fn measure(handoff: &str, routing: &str) {
    let bed = Testbed::new(Lab::new(), handoff, routing);
    bed.announce_in_turn(BEACON_INTERVAL / 3);
    let client = |name, near: usize| bed.lab.client(name).near(&bed.access, &bed.routers[near]).lease(Dhcp::Udhcpc);
    let (phone, printer) = (client("phone", 0), client("printer", 2));
    let during_a_call = |travel: &dyn Fn(&Node, &Node)| {
        let call = Call::start(&phone, bed.internet.server());
        for (from, to) in LEGS {
            travel(&bed.routers[from], &bed.routers[to]);
            call.wait_for_sound();
            call.talk(100);
        }
        call.hang_up()
    };
    let walk = Walk { signal: Signal::losing, fades_in: true, ..Walk::STROLL };
    let lost = during_a_call(&|from, to| walk.go(&bed.access, &phone, from, to)).lost() as f64 / LEGS.len() as f64;
    let gap = during_a_call(&|_, to| bed.access.move_to(&phone, to)).longest_gap();

    let (from, to) = (Udp::open(&phone), Udp::listen(printer.endpoint(), 0));
    sleep(IDLE);
    let sent = Instant::now();
    from.send(b"hello", to.address());
    to.receive_within(TIMEOUT).expect("the first packet arrives");
    let delay = sent.elapsed().as_secs_f64() * 1000.0;
    println!("{handoff:13}{routing:12}{lost:>13.1}  {:>18} ms  {delay:>30.1} ms", gap.as_millis());
}
