//! What a packet pays for a relay, for a redirection to its flow's owner, and for being bi-cast.
//!
//! All are measured on one chain with a node in the middle, which is made to relay, redirect or fork by its maps.

use baton_lab::Attach;
use baton_schema::{Client, Family, Flow, FlowKey, Mac, NodeId};

use super::chain::{Chain, Shape};
use super::pump::{self, Direction, Pump};
use super::report::Report;
use super::rounds::{Trial, alternate};
use super::system::System;
use super::{kernel, maps};

pub fn measure(report: &mut Report, rounds: usize) {
    let references = [false, true].map(kernel::filtering);
    for attach in [Attach::Tc, Attach::Xdp] {
        let short = Chain::new(System::Baton(attach));
        let long = Chain::baton(attach, Shape { has_middle: true, ..Shape::default() });
        let up = Pump::udp(&long, Family::V4, Direction::Up);
        let flow = maps::table::<FlowKey, Flow>(long.gateway(), "FLOWS").keys().flatten().next().expect("a flow");
        let down = Pump::udp(&long, Family::V4, Direction::Down);
        long.pause();
        let trials = vec![
            pump::datagrams(Pump::udp(&short, Family::V4, Direction::Up)),
            redirection(&long, &up, flow, false),
            redirection(&long, &up, flow, true),
            bicast(&long, &down, false),
            bicast(&long, &down, true),
            pump::datagrams(Pump::udp(&references[0], Family::V4, Direction::Down)),
            pump::datagrams(Pump::udp(&references[1], Family::V4, Direction::Down)),
        ];
        let times = alternate(trials, rounds);
        report.section(&format!("Extra CPU per packet, {}", short.system.name()));
        report.figure("One relay", &(&times[1] - &times[0]), "ns", None);
        report.figure("Redirected by a gateway in the relay's place", &(&times[2] - &times[0]), "ns", None);
        report.figure("The difference", &(&times[2] - &times[1]), "ns", None);
        let (bicast, mirror) = (&times[4] - &times[3], &times[6] - &times[5]);
        report.figure("Bi-cast: one clone, and its delivery", &bicast, "ns", None);
        report.figure("The same by the kernel's own tc mirred", &mirror, "ns", None);
        report.figure("The difference", &(&bicast - &mirror), "ns", None);
    }
}

fn ids(chain: &Chain) -> [NodeId; 3] {
    std::array::from_fn(|index| maps::settings(&chain.nodes[index]).get(&0, 0).expect("SETTINGS").node)
}

/// If `is_on`, the client's node takes the middle one for its gateway, which knows that the real one owns the flow.
fn redirection<'a>(chain: &Chain, pump: &'a Pump, flow: FlowKey, is_on: bool) -> Trial<'a> {
    let [_, middle, gateway] = ids(chain);
    let redirect = Flow { owner: gateway, ..Flow::default() };
    maps::table(&chain.nodes[1], "FLOWS").insert(flow, redirect, 0).expect("a redirect");
    let mut map = maps::settings(&chain.nodes[0]);
    let mut settings = map.get(&0, 0).expect("SETTINGS");
    settings.nearest_gateway[Family::V4] = if is_on { middle } else { gateway };
    Box::new(move || {
        map.set(0, settings, 0).expect("SETTINGS");
        pump.datagram_cost()
    })
}

/// If `is_on`, the middle node serves the client too, so the packet forks there.
fn bicast<'a>(chain: &Chain, pump: &'a Pump, is_on: bool) -> Trial<'a> {
    let [node, middle, _] = ids(chain);
    let (mac, served) = maps::client(chain, &chain.nodes[0]);
    let ifindex = pump::link_address(&chain.nodes[1], "side0").ifindex() as u32;
    maps::table(&chain.nodes[1], "CLIENTS").insert(mac, Client { ifindex, ..served }, 0).expect("CLIENTS");
    let mut map = maps::table::<Mac, Client>(chain.gateway(), "CLIENTS");
    let servers = [node, if is_on { middle } else { NodeId::NONE }, NodeId::NONE];
    Box::new(move || {
        map.insert(mac, Client { servers, ..Client::default() }, 0).expect("CLIENTS");
        pump.datagram_cost()
    })
}
