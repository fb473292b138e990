//! Links between gateways over their uplinks.

use std::mem::offset_of;

use baton_lab::*;
use baton_schema::overlay::Header;

use crate::packets::filling;

#[test]
fn a_tunnel_beats_one_more_radio_hop() {
    // From "a" to "b" it is three hops by radio, or two and a tunnel.
    let mesh = Mesh::new(&Lab::new(), Handoff::Association, "west* - a - c - d - b - east*");
    let (alice, bob) = (mesh.client("alice", "a", Dhcp::Udhcpc), mesh.client("bob", "b", Dhcp::Udhcpc));
    for (from, to, gateway) in [("a", "b", "west"), ("b", "a", "east")] {
        let next_hop = || mesh[from].route_to(&mesh[to]).and_then(|route| route.next_hop);
        wait_until("the route takes the tunnel", || next_hop().as_deref() == Some(gateway));
    }

    let (radio, tunnel) = (mesh.backbone.capture(&mesh["c"]), mesh.uplink("west").cable().capture(&mesh["west"]));
    let call = Call::start(&alice, bob.endpoint());
    call.talk(25);
    let report = call.hang_up();

    let packets = |capture: Capture| capture.finish().iter().filter_map(Call::packet_in).count();
    assert_eq!((packets(radio), packets(tunnel), report.lost()), (0, report.up.sent + report.down.sent, 0));
}

/// Two gateways that share no radio, each with a client. Only the island names the town.
struct Islands {
    town: Node,
    island: Node,
    town_line: Uplink,
    island_line: Uplink,
    alice: Client,
    bob: Client,
    internet: Internet,
}

impl Islands {
    fn new(lab: impl Into<Lab>, island_line: impl FnOnce(&Internet) -> Uplink) -> Self {
        let lab = lab.into();
        let (wifi, internet) = (lab.access_points("wlan0"), lab.internet());
        let (town_line, island_line) = (internet.uplink(), island_line(&internet));
        let town = lab.node("town").access(&wifi).uplink(&town_line).start();
        let peers = vec![town_line.public().to_string()];
        let island = lab.node("island").access(&wifi).uplink(&island_line).set("uplink.peers", peers).start();
        wait_for_mesh(&[&town, &island]);
        let alice = lab.client("alice").near(&wifi, &town).lease(Dhcp::Udhcpc);
        let bob = lab.client("bob").near(&wifi, &island).lease(Dhcp::Udhcpc);
        Self { town, island, town_line, island_line, alice, bob, internet }
    }

    fn assert_full_size_traffic_passes(&self) {
        Connection::open(&self.alice, self.bob.endpoint()).exchange(500_000);
        Udp::open(&self.alice).round_trip(filling(&self.alice, 1500), &Udp::listen(self.bob.endpoint(), 0));
    }
}

pub fn a_tunnel_follows_a_changed_address(lab: impl Into<Lab>, island_line: fn(&Internet) -> Uplink) {
    let islands = Islands::new(lab, island_line);
    islands.assert_full_size_traffic_passes();
    let call = Call::start(&islands.alice, islands.bob.endpoint());

    islands.island_line.renumber(&islands.island);

    call.wait_for_sound();
    islands.assert_full_size_traffic_passes();
}
variants!(a_tunnel_follows_a_changed_address {
    public_tc(Attach::Tc, Internet::uplink),
    behind_nat_tc(Attach::Tc, Internet::uplink_behind_nat),
    behind_nat_xdp(Attach::Xdp, Internet::uplink_behind_nat),
});

pub fn a_tunnel_respects_the_path_mtu(lab: impl Into<Lab>, icmp_is_dropped: bool) {
    let islands = Islands::new(lab, |internet| {
        let line = internet.uplink();
        line.narrow_to(1300);
        if icmp_is_dropped {
            line.drop_icmp();
        }
        line
    });
    let capture = islands.town_line.cable().capture(&islands.town);
    islands.assert_full_size_traffic_passes();
    let frames = capture.finish();
    let has_more_fragments = |ip: &[u8]| ip[6] & 0x20 != 0;
    assert!(!frames.iter().filter_map(Frame::ipv4).any(has_more_fragments), "a router had to fragment the overlay");
}
variants!(a_tunnel_respects_the_path_mtu { tc(Attach::Tc, false), xdp_without_icmp(Attach::Xdp, true) });

fn an_overlay_packet_without_the_links_secret_is_refused(attach: Attach) {
    let Islands { town, town_line, alice, bob, internet, island: _island, .. } = Islands::new(attach, Internet::uplink);
    let capture = town_line.cable().capture(&town);
    let call = Call::start(&bob, alice.endpoint());
    call.talk(5);
    let genuine = capture.finish().into_iter().find(|frame| !frame.sent && Call::packet_in(frame).is_some()).unwrap();
    let before = town.dropped("unknown_link");

    // The stranger has everything right but one bit of the secret.
    let mut guess = genuine.udp().unwrap().1.to_vec();
    guess[offset_of!(Header, secret)] ^= 1;
    Udp::open(&internet.server()).send(&guess, (town_line.address(), OVERLAY_PORT).into());

    wait_until("the drop is counted", || town.dropped("unknown_link") > before);
    call.talk(5);
    let report = call.hang_up();
    assert_eq!((report.lost(), report.duplicated()), (0, 0), "{report:?}");
}
on_both_hooks!(an_overlay_packet_without_the_links_secret_is_refused);
