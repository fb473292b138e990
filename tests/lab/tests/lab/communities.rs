//! Communities that clients join by the interface that they use.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use baton_lab::*;

const MDNS: (Ipv4Addr, u16) = (Ipv4Addr::new(224, 0, 0, 251), 5353);

/// Gives every node one more access interface, named after its community.
fn community(mesh: &Mesh, name: &str) -> Medium {
    let medium = mesh.lab.access_points(name);
    for node in mesh.nodes() {
        medium.join(node);
        let access = format!("[[access]]\ninterface = '{name}'\ncommunity = '{name}'\n");
        node.write(CONFIG_FILE, &(node.read(CONFIG_FILE) + &access));
        node.reload();
        wait_until("it has attached", || node.log().contains(&format!("attached to access interface \"{name}\"")));
    }
    medium
}

fn mdns(client: &Client) -> Udp {
    let socket = Udp::listen(Endpoint { host: client, address: Ipv4Addr::UNSPECIFIED.into() }, MDNS.1);
    client.enter(|| socket.socket().join_multicast_v4(&MDNS.0, &client.address())).unwrap();
    socket.socket().set_multicast_loop_v4(false).unwrap();
    socket
}

#[track_caller]
fn assert_kept_apart(mesh: &Mesh, from: &Client, to: &Client) {
    let refusals = || mesh.nodes().iter().map(|node| node.dropped("other_community")).sum::<u64>();
    let (before, sender, receiver) = (refusals(), Udp::open(from), Udp::listen(to.endpoint(), 0));
    wait_until("the kernel has refused a packet", || {
        sender.send(b"let me in", receiver.address());
        refusals() > before
    });
    assert_eq!(receiver.receive_within(Duration::from_millis(50)), None);
}

fn members_reach_each_other_across_a_roam_and_nobody_else_does(routing: &str) {
    let lab = Lab::new();
    lab.set("mesh.routing", routing);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate* - hall - roof");
    let (staff, guests) = (community(&mesh, "staff"), community(&mesh, "guests"));
    let join = |name, medium, node| lab.client(name).near(medium, &mesh[node]).lease(Dhcp::Udhcpc);
    let (ann, bob, guest) = (join("ann", &staff, "roof"), join("bob", &staff, "gate"), join("guest", &guests, "gate"));
    let passer_by = join("passer", &mesh.access, "roof");

    let session = Connection::open(&ann, bob.endpoint());
    let call = Call::start(&ann, bob.endpoint());
    Walk::STROLL.go(&staff, &ann, &mesh["roof"], &mesh["hall"]);
    call.talk(25);
    let report = call.hang_up();
    assert!(report.stolen.allows(|extra| report.lost() <= 2 + 2 * extra.packets), "{report:?}");
    session.exchange(10_000);
    for (from, to) in [(&guest, &ann), (&ann, &guest), (&guest, &bob), (&passer_by, &bob)] {
        assert_kept_apart(&mesh, from, to);
    }
    Connection::open(&guest, mesh.server()).exchange(1_000);

    // Large enough to travel in two pieces.
    let ([asker, answerer, outsider], question) = ([&ann, &bob, &guest].map(mdns), vec![7; 1_450]);
    let heard = wait_for("a member hears multicast DNS", || {
        asker.send(&question, MDNS.into());
        answerer.receive_within(Duration::from_millis(200))
    });
    assert_eq!(heard, (question, SocketAddr::from((ann.address(), MDNS.1))));
    answerer.send(b"here", MDNS.into());
    assert_eq!(asker.receive_within(TIMEOUT).map(|(answer, _)| answer), Some(b"here".into()));
    assert_eq!(outsider.receive_within(Duration::from_millis(50)), None);

    let impostor = lab.client("impostor").mac(ann.mac()).near(&mesh.access, &mesh["roof"]);
    ann.silence();
    let impostor = impostor.lease(Dhcp::Udhcpc);
    assert_eq!(impostor.address(), ann.address());
    assert_kept_apart(&mesh, &impostor, &bob);
}
variants!(members_reach_each_other_across_a_roam_and_nobody_else_does {
    link_state("link-state"),
    on_demand("on-demand"),
    geographic("geographic"),
});
