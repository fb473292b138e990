use baton_model::{Maps, entries};
use baton_proto::Missing;
use baton_schema::{Client, Family, Flow, FlowKey, Ip, Link, Mac, PerFamily, Prefix, Route, Uplink, protocol};

use super::*;
use crate::operator::report::{Id, Protocol};

const HERE: NodeId = NodeId(1);
const EAST: NodeId = NodeId(2);
const WEST: NodeId = NodeId(3);
const LOST: NodeId = NodeId(4);
const PHONE: Ip = Ip::v4([10, 224, 0, 2]);
const LAPTOP: Ip = Ip::v4([10, 224, 0, 3]);
const ACCESS: u32 = 7;

struct Letters;

impl Names for Letters {
    fn node(&self, node: NodeId) -> Named {
        Named { id: Id(node), name: ["", "here", "east", "west", "lost"][node.0 as usize].into() }
    }

    fn interface(&self, _: u32) -> &str {
        "eth0"
    }

    fn etx(&self, _: LinkKey) -> Option<f32> {
        Some(1.0)
    }
}

/// A gateway with two neighbours. It serves the phone, and the laptop has these servers.
fn maps(servers: [NodeId; 3]) -> Maps {
    let router = Ip::v4([10, 224, 0, 1]);
    let mut maps = Maps::new(Settings {
        node: HERE,
        nearest_gateway: PerFamily([HERE; 2]),
        clients: PerFamily([Prefix::new(router, 12), Prefix::EMPTY]),
        virtual_gateway: PerFamily([router, Ip::NONE]),
        ..Settings::default()
    });
    for peer in [EAST, WEST] {
        let link = LinkKey { ifindex: peer.0, secret: [0; 2] };
        maps.links.insert(link, Link { peer, mtu: 1500, ..Link::default() });
        maps.routes.insert(peer, Route { link, ..Route::default() });
    }
    for (address, servers, ifindex) in [(PHONE, [HERE, NodeId::NONE, NodeId::NONE], ACCESS), (LAPTOP, servers, 0)] {
        let mac = Mac([2, 0, 0, 0, 0, address.0[15]]);
        maps.addresses.insert(address, mac);
        maps.clients.insert(mac, Client { servers, ifindex, ..Client::default() });
    }
    maps.uplinks[Family::V4] = Uplink {
        ifindex: 9,
        address: Ip::v4([198, 51, 100, 2]),
        mtu: 1500,
        first_port: 61_000,
        port_count: 1,
        flows_per_client: 1,
        ..Uplink::default()
    };
    maps
}

fn trace<'a>(maps: &'a Maps, protocol: Option<Protocol>, to: &str, stage: Stage) -> Description<'a> {
    let packet = Packet { source: "10.224.0.2:5000".parse().unwrap(), destination: to.parse().unwrap(), protocol };
    Description::of(maps, &Letters, packet, &stage)
}

fn lines(description: &Description) -> Vec<String> {
    description.verdict.steps.iter().map(|step| format!("{} {}", step.action, step.detail)).collect()
}

#[test]
fn a_gateway_says_what_becomes_of_a_flow() {
    let mut maps = maps([NodeId::NONE; 3]);
    let at_gateway = |maps: &Maps, protocol, to| lines(&trace(maps, protocol, to, Stage::FromClient)).split_off(1);
    let (udp, server) = (Some(Protocol::Udp), "203.0.113.9:443");
    let claims = "claims it as a new flow, translated to 198.51.100.2, out of eth0";
    assert_eq!(at_gateway(&maps, None, server), [claims]);
    assert_eq!(
        at_gateway(&maps, udp, server),
        ["holds until the other gateways have said whether they own the flow", claims]
    );
    assert_eq!(at_gateway(&maps, udp, "10.224.0.1:53"), ["answers with its DNS forwarder"]);
    assert_eq!(at_gateway(&maps, None, "198.51.100.2:22"), ["drops that is the gateway itself"]);
    assert_eq!(
        lines(&trace(&maps, None, "10.224.0.1:80", Stage::FromClient)),
        ["drops the virtual gateway takes only DNS and ping"]
    );

    let key = FlowKey { client: PHONE, client_port: 5000, protocol: protocol::UDP, ..FlowKey::default() };
    maps.flows.insert(key, Flow { public_port: 61_000, ..Flow::default() });
    maps.flow_counts.insert(PHONE, 1);
    assert_eq!(at_gateway(&maps, udp, server), ["translates as the flow's owner, to 198.51.100.2:61000, out of eth0"]);
    assert_eq!(at_gateway(&maps, None, server), ["drops 10.224.0.2 has 1 flows here already"]);
    maps.flows.insert(key, entries::redirect(EAST));
    assert_eq!(
        at_gateway(&maps, udp, server),
        ["redirects to east, which owns the flow", "forwards to east on eth0, ETX 1.00"]
    );
}

#[test]
fn a_bi_cast_forks_and_names_the_destination_that_it_cannot_reach() {
    let maps = maps([WEST, LOST, EAST]);
    let description = trace(&maps, None, "10.224.0.3:0", Stage::FromClient);
    assert_eq!(
        lines(&description),
        [
            "accepts from 02:00:00:00:00:02 on eth0",
            "addresses to the serving set of 10.224.0.3: west and lost and east",
            "drops it has no route to lost",
            "forwards to west on eth0, ETX 1.00, for west",
            "forwards to east on eth0, ETX 1.00, for east",
        ]
    );
    assert_eq!(description.missing, Some(Missing::Route(LOST)));
    assert_eq!(description.verdict.onward[1].1, Stage::ToClient(vec![Id(EAST)], [EAST, WEST, LOST].map(Id).into()));
}

#[test]
fn a_node_that_its_client_has_left_sends_the_packet_after_it() {
    let stage = || Stage::ToClient(vec![Id(HERE)], vec![Id(HERE)]);
    assert_eq!(
        lines(&trace(&maps([EAST, NodeId::NONE, NodeId::NONE]), None, "10.224.0.3:0", stage())),
        ["diverts to east, where the client has gone", "forwards to east on eth0, ETX 1.00"]
    );
    assert_eq!(
        lines(&trace(&maps([NodeId::NONE; 3]), None, "10.224.0.3:0", stage())),
        ["drops 02:00:00:00:00:03 is not here"]
    );
}
