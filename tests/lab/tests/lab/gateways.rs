//! Flows stay with their owner while a client passes other gateways, and while gateways fail.

use std::time::{Duration, Instant};

use baton_lab::*;

use crate::packets::assert_fragments_and_errors_pass;
use crate::roaming::{jump_with_little_loss, walk_without_loss};

/// The longest that a gateway's failure may be felt.
const FAILOVER: Duration = Duration::from_secs(2);

/// Tries a fresh connection ten times a second until one works.
pub fn connect_anew(mesh: &Mesh, client: &Client) -> Connection {
    wait_for("a new connection works", || Connection::try_open(client, mesh.server(), Duration::from_millis(100)).ok())
}

pub fn travel(handoff: Handoff, mesh: &Mesh, client: &Client, route: &[&str], call: &Call) {
    match handoff {
        Handoff::Steered => walk_without_loss(mesh, client, route, call),
        Handoff::Association => jump_with_little_loss(mesh, client, route, call),
    }
}

/// Checks a whole call: steered handoffs lose nothing, and each jump at most three packets.
#[track_caller]
pub fn assert_little_loss(handoff: Handoff, report: &CallReport, roams: usize) {
    let is_little = match handoff {
        Handoff::Steered => report.lost() == 0,
        Handoff::Association => report.stolen.allows(|extra| report.lost() <= 3 * roams + 2 * extra.packets),
    };
    assert!(is_little, "{report:?}");
}

pub fn flows_survive_a_walk_past_three_gateways(handoff: Handoff, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), handoff, "one* - first - second - two*, second - third - three*");
    let phone = mesh.client("phone", "first", Dhcp::Dhclient);
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));
    let idle = Connection::open(&phone, mesh.server());
    let (quiet, server) = (Udp::open(&phone), Udp::listen(mesh.server(), 0));
    let quiet_source = quiet.round_trip(100, &server);
    assert_eq!(mesh.gateway_of(idle.source()), "one");

    let mut opened_on_the_way = Vec::new();
    for (leg, gateway) in [(["first", "second"], "two"), (["second", "third"], "three")] {
        travel(handoff, &mesh, &phone, &leg, &call);
        let connection = Connection::open(&phone, mesh.server());
        assert_eq!(mesh.gateway_of(connection.source()), gateway);
        assert_eq!(mesh.gateway_of(Udp::open(&phone).round_trip(100, &server)), gateway);
        opened_on_the_way.push(connection);
    }

    idle.upload(10_000).expect("the idle connection");
    idle.download(10_000).expect("the idle connection");
    for connection in &opened_on_the_way {
        connection.exchange(10_000);
    }
    assert_eq!(quiet.round_trip(100, &server), quiet_source);
    let owner_of = |connection: &Connection| {
        let client = connection.near.local_addr().unwrap();
        mesh["three"].flows().into_iter().find(|flow| flow.client == client).map(|flow| (flow.protocol, flow.owner))
    };
    assert_eq!(owner_of(&idle), Some(("tcp".into(), "one".into())));
    assert_eq!(owner_of(&opened_on_the_way[1]), Some(("tcp".into(), "three".into())));

    let sources: Vec<_> = call.hang_up().up.sources.into_iter().map(|source| mesh.gateway_of(source)).collect();
    assert_eq!(sources, ["one"]);
    download.finish().expect("the download");
}
in_every_mode!(flows_survive_a_walk_past_three_gateways);

pub fn a_client_crosses_between_islands(handoff: Handoff, lab: impl Into<Lab>) {
    let mesh = Mesh::new(&lab.into(), handoff, "town* - shore, island* - beach");
    let (walker, friend) = (mesh.client("walker", "shore", Dhcp::Udhcpc), mesh.client("friend", "town", Dhcp::Udhcpc));
    let (call, download) = (Call::start(&walker, friend.endpoint()), Download::start(&walker, mesh.server()));
    let idle = Connection::open(&walker, mesh.server());

    travel(handoff, &mesh, &walker, &["shore", "beach"], &call);

    idle.exchange(10_000);
    assert_eq!(mesh.gateway_of(download.finish().expect("the download").source), "town");
    assert_eq!(mesh.gateway_of(Connection::open(&walker, mesh.server()).source()), "island");
}
variants!(a_client_crosses_between_islands {
    steered_tc(Handoff::Steered, Attach::Tc),
    association_xdp(Handoff::Association, Attach::Xdp),
});

/// A client at west, the side of the gateway "old". East is on the side of "new".
fn two_sides(lab: impl Into<Lab>) -> (Mesh, Client) {
    let mesh = Mesh::new(&lab.into(), Handoff::Association, "old* - west - east - new*");
    let phone = mesh.client("phone", "west", Dhcp::Udhcpc);
    (mesh, phone)
}

pub fn fragments_and_icmp_follow_their_flow_to_its_owner(lab: impl Into<Lab>) {
    let (mesh, phone) = two_sides(lab);
    let socket = Udp::open(&phone);
    let outside = socket.round_trip(100, &Udp::listen(mesh.server(), 0));
    let capture = mesh.internet.server_cable().capture(&mesh.server());
    let remote = mesh.internet.nth_server(1).address;
    let ping = phone.spawn(&["ping", "-n", "-i", "0.05", "-w", "60", &remote.to_string()]);
    let answers = || ping.log().matches("bytes from").count();
    wait_until("the ping is answered", || answers() > 0);

    mesh.walk(&phone, "west", "east");
    let before = answers();
    wait_until("the ping is still answered", || answers() > before + 5);

    assert_eq!(assert_fragments_and_errors_pass(&mesh, &phone, socket), outside);
    let frames = capture.finish();
    let requests = frames.iter().filter_map(Frame::addresses).filter(|[_, destination]| *destination == remote);
    let mut sources: Vec<_> = requests.map(|[source, _]| source).collect();
    sources.dedup();
    assert_eq!(sources, [mesh.uplink("old").public()]);
}
on_both_hooks!(fragments_and_icmp_follow_their_flow_to_its_owner);

#[test]
fn a_connectionless_port_always_leaves_at_the_nearest_gateway() {
    const NTP: u16 = 123;
    let (mesh, phone) = two_sides(Attach::Tc);
    let (socket, server) = (Udp::open(&phone), Udp::listen(mesh.server(), NTP));
    assert_eq!(mesh.gateway_of(socket.round_trip(48, &server)), "old");
    mesh.walk(&phone, "west", "east");
    connect_anew(&mesh, &phone);
    assert_eq!(mesh.gateway_of(socket.round_trip(48, &server)), "new");
}

#[test]
fn flows_can_be_filtered_by_client_and_by_owner() {
    let (mesh, phone) = two_sides(Attach::Tc);
    let old = Connection::open(&phone, mesh.server());
    mesh.walk(&phone, "west", "east");
    old.upload(1).unwrap();
    let laptop = mesh.client("laptop", "east", Dhcp::Udhcpc);
    let new = Connection::open(&laptop, mesh.server());

    let listed = |filter: &[&str]| -> Vec<_> {
        mesh["new"].query::<Vec<FlowRow>>(&[&["flows"], filter].concat()).iter().map(|flow| flow.client).collect()
    };
    wait_until("both flows are listed", || listed(&[]).len() == 2);
    assert_eq!(listed(&["--owner", "old"]), [old.near.local_addr().unwrap()]);
    assert_eq!(listed(&["--client", &laptop.address().to_string()]), [new.near.local_addr().unwrap()]);
}

pub fn dead_gateway_is_replaced_and_its_connections_are_reset(lab: impl Into<Lab>) {
    let (mesh, phone) = two_sides(lab);
    let (call, waiting) = (Call::start(&phone, mesh.server()), Connection::open(&phone, mesh.server()));
    call.talk(50);
    let dhcp_log = phone.dhcp_log();

    let failure = Instant::now();
    mesh["old"].lose_power();

    let connection = connect_anew(&mesh, &phone);
    assert!(failure.elapsed() < FAILOVER, "new connections took {:?}", failure.elapsed());
    assert_eq!(mesh.gateway_of(connection.source()), "new");
    assert_eq!(mesh.gateway_of(Udp::open(&phone).round_trip(100, &Udp::listen(mesh.server(), 0))), "new");
    // An owner counts as gone after five seconds. This client is only reading, so it would otherwise wait for ever.
    assert!(waiting.is_reset_within(Duration::from_secs(8)), "the connection was left to hang");
    assert_eq!(phone.dhcp_log(), dhcp_log);
}
on_both_hooks!(dead_gateway_is_replaced_and_its_connections_are_reset);

fn flows_outlast_a_gateway_that_only_redirects_them(attach: Attach) {
    let (mesh, phone) = two_sides(attach);
    let (call, download) = (Call::start(&phone, mesh.server()), Download::start(&phone, mesh.server()));
    jump_with_little_loss(&mesh, &phone, &["west", "east"], &call);
    assert_eq!(mesh.gateway_of(Connection::open(&phone, mesh.server()).source()), "new");

    mesh["new"].lose_power();
    call.wait_for_sound();
    call.talk(50);

    let (call, download) = (call.hang_up(), download.finish().expect("the download"));
    assert!(call.longest_gap() < FAILOVER && download.longest_gap < FAILOVER, "{call:?} {download:?}");
    assert_eq!(call.up.sources.len(), 1);
}
on_both_hooks!(flows_outlast_a_gateway_that_only_redirects_them);
