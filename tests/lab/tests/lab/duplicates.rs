//! Two clients that want one address, and two nodes that have one identity.

use std::net::Ipv4Addr;

use baton_lab::*;
use baton_proto::ClientPrefix;

use crate::clients::preferred_address;

/// A lab with a small prefix, and two MACs that hash to one address in it, the smaller first.
fn colliding_macs() -> (Lab, [Mac; 2], Ipv4Addr) {
    let prefix = ClientPrefix::new(Ipv4Addr::new(10, 9, 9, 0), 26).unwrap();
    let lab = Lab::new();
    lab.set("clients.ipv4", prefix.to_string());
    let mut macs = (0..=u16::MAX).map(u16::to_be_bytes).map(|[high, low]| Mac([2, 0, 0, 0, high, low]));
    let smaller = macs.next().unwrap();
    let address = preferred_address(prefix, smaller);
    (lab, [smaller, macs.find(|&mac| preferred_address(prefix, mac) == address).unwrap()], address)
}

#[test]
fn a_newcomer_never_takes_a_live_lease() {
    let (lab, [smaller, larger], address) = colliding_macs();
    let mesh = Mesh::new(&lab, Handoff::Association, "gate* - edge");
    let holder = lab.client("holder").mac(larger).near(&mesh.access, &mesh["gate"]).lease(Dhcp::Udhcpc);
    let call = Call::start(&holder, mesh.server());

    let newcomer = lab.client("newcomer").mac(smaller).near(&mesh.access, &mesh["edge"]).lease(Dhcp::Udhcpc);

    assert_ne!(newcomer.address(), address);
    Connection::open(&newcomer, holder.endpoint()).exchange(1);
    assert_eq!((holder.address(), call.hang_up().lost()), (address, 0));
}

fn when_two_halves_join_only_the_loser_is_renumbered(dhcp: Dhcp) {
    let (lab, [smaller, larger], address) = colliding_macs();
    let (air, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
    let west = lab.node("west").backbone(&air).access(&wifi).uplink(&internet.uplink()).start();
    let east = lab.node("east").backbone(&air).access(&wifi).start();
    let mut winner = lab.client("winner").mac(smaller).near(&wifi, &east).lease(dhcp);
    let mut loser = lab.client("loser").mac(larger).near(&wifi, &west).lease(dhcp);
    assert_eq!((winner.address(), loser.address()), (address, address));

    air.link(&west, &east);
    wait_for_mesh(&[&west, &east]);
    west.wait_for_server(&winner, &east);
    winner.renew();
    loser.renew();

    wait_until("the loser has another address", || loser.current_address().is_some_and(|now| now != address));
    assert_eq!(winner.address(), address);
    for client in [&winner, &loser] {
        Connection::open(client, internet.server()).exchange(1);
    }
}
variants!(when_two_halves_join_only_the_loser_is_renumbered { dhclient(Dhcp::Dhclient), udhcpc(Dhcp::Udhcpc) });

fn two_nodes_from_one_image_both_work(are_neighbours: bool) {
    let lab = Lab::new();
    let (air, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
    let gate = lab.node("gate").backbone(&air).uplink(&internet.uplink()).start();
    let original = lab.node("original").backbone(&air).access(&wifi).start();
    let copy = lab.node("copy").backbone(&air).access(&wifi).install();
    assert!(original.stop().success());
    let image = original.run("tar -C /var/lib -c baton | base64");
    copy.write("/run/image", &image);
    copy.run("base64 -d /run/image | tar -C /var/lib -x");

    air.chain(&[&original, &gate, &copy]);
    if are_neighbours {
        air.link(&original, &copy);
    }
    original.start();
    copy.start();

    wait_for_mesh(&[&gate, &original, &copy]);
    for node in [&original, &copy] {
        let client = lab.client(&format!("at-{}", node.name())).near(&wifi, node).lease(Dhcp::Udhcpc);
        Connection::open(&client, internet.server()).exchange(1);
        gate.wait_for_server(&client, node);
    }
    assert!((original.log() + &copy.log()).contains("cloned"), "neither node said what had happened");
}
variants!(two_nodes_from_one_image_both_work { side_by_side(true), apart(false) });
