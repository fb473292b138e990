//! The test bed of Wishart, Pirzada and Portmann, "A Light-Weight Client Mobility Approach for Infrastructure Mesh
//! Networks": three routers in a row, each with one radio for clients and one towards the others and the server.

use std::io;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::traffic::TICK;
use crate::{CONFIG_FILE, Client, Connection, Host, Internet, Lab, Medium, Node, Signal, wait_until};

/// The routers in range in each of the paper's five regions. Entering the third and the fifth is a hard handoff.
const REGIONS: [&[usize]; 5] = [&[0], &[0, 1], &[1], &[1, 2], &[2]];

/// With a [`TICK`] between them, bursts of this size keep a connection busy and leave the cores to the nodes.
const BURST_BYTES: usize = 20_000;

pub struct Testbed {
    pub lab: Lab,
    pub internet: Internet,
    pub access: Medium,
    pub gate: Node,
    pub routers: [Node; 3],
}

impl Testbed {
    /// Starts the nodes with these values of `access.handoff` and `mesh.routing`, and waits until each has a gateway.
    #[track_caller]
    pub fn new(lab: Lab, handoff: &str, routing: &str) -> Self {
        lab.set("mesh.routing", routing);
        lab.set("beacon.interval_ms", 200);
        let (internet, backbone) = (lab.internet(), lab.radio("mesh0"));
        let access = if handoff == "association" { lab.access_points("wlan0") } else { lab.radio("wlan0") };
        let gate = lab.node("gate").backbone(&backbone).uplink(&internet.uplink()).install();
        let routers = ["mr1", "mr2", "mr3"].map(|name| {
            let router = lab.node(name).backbone(&backbone);
            access.join(router.host());
            router.interface("access", access.interface(), &[("handoff", handoff)]).install()
        });
        backbone.chain(&routers.each_ref().map(|router| -> &Host { router }));
        for router in &routers {
            backbone.link(&gate, router);
        }
        thread::scope(|scope| {
            for node in routers.iter().chain([&gate]) {
                scope.spawn(|| node.start());
            }
        });
        for router in &routers {
            wait_until(&format!("{} has a gateway", router.name()), || router.status().gateway.is_some());
        }
        Self { lab, internet, access, gate, routers }
    }

    /// A client as in the paper, with the fixed address 10.224.0.`host` and a host mask. It has not said a word.
    pub fn fixed_client(&self, name: &str, host: u8, lock_time: Duration, in_range: &[usize]) -> Client {
        let client = self.lab.client(name).on(&self.access).without_dhcp();
        client.sysctl("net/ipv6/conf/wlan0/disable_ipv6", "1");
        client.sysctl("net/ipv4/neigh/wlan0/locktime", &(lock_time.as_millis() / 10).to_string());
        client.ip(&format!("address add 10.224.0.{host}/32 dev wlan0"));
        client.ip("route add default via 10.224.0.1 dev wlan0 onlink");
        self.place(&client, in_range);
        client
    }

    /// Puts a client in clear range of these routers, and of no others.
    pub fn place(&self, client: &Host, in_range: &[usize]) {
        let signals: Vec<(&Host, _)> = in_range.iter().map(|&it| (&*self.routers[it], Signal::CLEAR)).collect();
        self.access.place(client, &signals);
    }

    /// Has the routers announce one after the other, `turn` apart. A new interval starts at the reload that sets it.
    pub fn announce_in_turn(&self, turn: Duration) {
        for router in &self.routers {
            let mut config: toml::Table = router.read(CONFIG_FILE).parse().expect("the lab's own config");
            config["beacon"]["interval_ms"] = (3 * turn.as_millis() as i64).into();
            router.write(CONFIG_FILE, &config.to_string());
        }
        for router in &self.routers {
            router.reload();
            sleep(turn);
        }
    }

    /// Walks a client through the five regions, `stay` in each, while a connection sends in one direction. Returns the
    /// longest stall in each region.
    #[track_caller]
    pub fn walk_regions(
        &self,
        client: &Host,
        stay: Duration,
        transfer: fn(&Connection, usize) -> io::Result<()>,
    ) -> [Duration; 5] {
        self.place(client, REGIONS[0]);
        let connection = Connection::open(client, self.internet.server());
        REGIONS.map(|in_range| {
            thread::scope(|scope| {
                let (moving, mut longest) = (scope.spawn(|| self.place(client, in_range)), Duration::ZERO);
                let entered = Instant::now();
                while !moving.is_finished() || entered.elapsed() < stay {
                    let began = Instant::now();
                    transfer(&connection, BURST_BYTES).expect("the connection survives");
                    longest = longest.max(began.elapsed());
                    sleep(TICK);
                }
                longest
            })
        })
    }
}
