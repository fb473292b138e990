//! IPv6: the scenarios of the other files again, and what only IPv6 has.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::{Duration, Instant};

use baton_lab::*;
use baton_schema::limits::IPV6_ADDRESSES;
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::dns::ANSWER;
use crate::gateways::*;
use crate::packets::*;
use crate::restarts::restart_of_each_controller_loses_nothing;
use crate::roaming::*;
use crate::strangers::SILENCE;
use crate::tunnels::*;
use Attach::{Tc, Xdp};
use Handoff::{Association, Steered};

fn dual(attach: Attach) -> Lab {
    Lab::with(attach, Stack::Dual)
}

/// Neither clients nor uplinks have IPv4.
fn only(attach: Attach) -> Lab {
    Lab::with(attach, Stack::Ipv6)
}

variants!(steered_walk_loses_nothing { dual_tc(Dhcp::Dhclient, dual(Tc)), only_xdp(Dhcp::Udhcpc, only(Xdp)) });
variants!(association_roam_loses_at_most_two_packets {
    dual_xdp(Dhcp::Udhcpc, dual(Xdp)),
    only_tc(Dhcp::Udhcpc, only(Tc)),
});
variants!(flows_survive_a_walk_past_three_gateways {
    dual_association_tc(Association, dual(Tc)),
    only_steered_tc(Steered, only(Tc)),
});
variants!(restart_of_each_controller_loses_nothing {
    dual_association_tc(Association, dual(Tc)),
    only_steered_xdp(Steered, only(Xdp)),
});
variants!(traffic_flows_with_every_controller_paused { only_steered_tc(Steered, only(Tc)) });
variants!(a_client_crosses_between_islands { only_xdp(Association, only(Xdp)) });
variants!(dead_gateway_is_replaced_and_its_connections_are_reset { dual_tc(dual(Tc)) });
variants!(fragments_and_icmp_follow_their_flow_to_its_owner { only_tc(only(Tc)) });
variants!(fragments_and_icmp_errors_are_translated { dual_xdp(dual(Xdp)) });
variants!(clients_reach_each_other_untranslated { dual_tc(Association, dual(Tc)) });
variants!(a_udp_port_has_one_mapping_and_hairpins { only_tc(only(Tc)) });
variants!(the_gateways_own_traffic_is_untouched { dual_tc(dual(Tc)) });
variants!(deaf_to_mtu { ethernet_xdp(1500, only(Xdp)), narrow_tc(1280, only(Tc)) });
variants!(a_tunnel_follows_a_changed_address { only_tc(only(Tc), Internet::uplink) });
variants!(a_tunnel_respects_the_path_mtu { only_tc_without_icmp(only(Tc), true) });

/// An address in the client's own /64.
fn beside(client: &Client, identifier: u64) -> Ipv6Addr {
    Ipv6Addr::from_bits(client.ipv6().to_bits() >> 64 << 64 | u128::from(identifier))
}

/// Adds an address, and returns whether it passed duplicate detection.
fn try_address(client: &Client, address: Ipv6Addr) -> bool {
    client.ip(&format!("address add {address}/64 dev wlan0 noprefixroute"));
    wait_for("duplicate detection ends", || {
        let state = client.ip(&format!("address show dev wlan0 to {address}"));
        (!state.contains("tentative") || state.contains("dadfailed")).then(|| !state.contains("dadfailed"))
    })
}

fn has_default_route(client: &Client) -> bool {
    !client.run("ip -6 route show default").is_empty()
}

fn one_handoff_moves_all_of_a_clients_addresses(handoff: Handoff) {
    let mesh = Mesh::new(&dual(Tc), handoff, "gate* - left, gate - right");
    let (phone, friend) = (mesh.client("phone", "left", Dhcp::Udhcpc), mesh.client("friend", "gate", Dhcp::Udhcpc));
    let (first, second) = (phone.ipv6(), beside(&phone, 0xbeef));
    assert!(try_address(&phone, second));
    let addresses: [IpAddr; 3] = [first.into(), second.into(), phone.address().into()];
    let calls = addresses.map(|address| Call::start(&friend, Endpoint { host: &phone, address }));

    travel(handoff, &mesh, &phone, &["left", "right"], &calls[0]);

    for report in calls.map(Call::hang_up) {
        assert_little_loss(handoff, &report, 1);
    }
    let listed = mesh["gate"].clients().into_iter().find(|row| row.mac == phone.mac().to_string()).unwrap();
    assert_eq!((listed.ipv6, listed.served_by), (vec![second, first], vec!["right".to_owned()]));
}
variants!(one_handoff_moves_all_of_a_clients_addresses { steered(Steered), association(Association) });

fn a_duplicate_is_detected_across_the_mesh(handoff: Handoff) {
    let mesh = Mesh::new(&only(Tc), handoff, "gate* - relay - edge");
    let (holder, newcomer) =
        (mesh.client("holder", "gate", Dhcp::Udhcpc), mesh.client("newcomer", "edge", Dhcp::Udhcpc));
    assert!(!try_address(&newcomer, holder.ipv6()), "two clients have one address");
    assert!(!try_address(&newcomer, beside(&newcomer, 1)), "a client has the virtual gateway's address");
    Connection::open(&newcomer, holder.endpoint()).exchange(1);
}
variants!(a_duplicate_is_detected_across_the_mesh { steered(Steered), association(Association) });

#[test]
fn a_client_has_only_so_many_addresses_and_any_that_it_uses_comes_back() {
    let mesh = Mesh::new(&only(Tc), Association, "gate*");
    let phone = mesh.client("phone", "gate", Dhcp::Udhcpc);
    let (first, server) = (phone.ipv6(), Udp::listen(mesh.server(), 0));
    let listed = || mesh["gate"].clients().remove(0).ipv6;
    let reaches_server = |address: Ipv6Addr| {
        Udp::listen(Endpoint { host: &phone, address: address.into() }, 0).send(b"hello", server.address());
        server.receive_within(SILENCE).is_some()
    };

    let further: Vec<Ipv6Addr> = (0..IPV6_ADDRESSES as u64).map(|number| beside(&phone, 100 + number)).collect();
    for address in &further {
        phone.ip(&format!("address add {address}/128 dev wlan0 nodad"));
    }
    let (last, others) = further.split_last().unwrap();
    for address in others {
        // Without duplicate detection the mesh first hears of the address from this packet, which must arrive.
        Udp::listen(Endpoint { host: &phone, address: (*address).into() }, 0).round_trip(1, &server);
    }
    wait_until("one more address replaces the oldest", || reaches_server(*last) && !listed().contains(&first));

    wait_until("the oldest works again", || reaches_server(first) && listed().contains(&first));
    assert_eq!(listed().len(), IPV6_ADDRESSES);
}

#[test]
fn no_ipv6_uplink_means_no_default_route() {
    let mesh = Mesh::new(&Lab::new(), Association, "gate* - edge");
    let (phone, laptop) = (mesh.client("phone", "edge", Dhcp::Udhcpc), mesh.client("laptop", "gate", Dhcp::Udhcpc));
    for client in [&phone, &laptop] {
        wait_until("it has an IPv6 address", || {
            client.run("ip -6 address show scope global -tentative").contains("inet6 fd")
        });
        assert!(!has_default_route(client));
    }
    let began = Instant::now();
    let outcome =
        phone.enter(|| std::net::TcpStream::connect_timeout(&(Internet::IPV6_SERVERS[0], 80).into(), TIMEOUT));
    assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::NetworkUnreachable, "after {:?}", began.elapsed());
    assert_eq!(mesh["edge"].status().gateway6, None);
}

#[test]
fn each_family_uses_its_own_nearest_gateway_and_the_default_route_follows() {
    let mesh = Mesh::new(&dual(Tc), Association, "near* - edge - relay - far*");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let ipv4_server = mesh.internet.server_at(Internet::SERVERS[0]);
    let (call, doomed) = (Call::start(&phone, ipv4_server), Connection::open(&phone, mesh.server()));
    let exits =
        || [ipv4_server, mesh.server()].map(|server| mesh.gateway_of(Connection::open(&phone, server).source()));
    assert_eq!(exits(), ["near", "near"]);

    mesh["near"].run("ip -6 address flush dev wan0 scope global");
    mesh["edge"].wait_for_gateway(&mesh["far"]);
    assert_eq!(exits(), ["near", "far"]);
    assert!(doomed.is_reset_within(Duration::from_secs(8)), "the connection was left to hang");

    mesh["far"].run("ip -6 route del default");
    wait_until("the default route is withdrawn", || !has_default_route(&phone));
    mesh["far"].run("ip -6 route add default via fe80::1 dev wan0");
    wait_until("the default route is back", || has_default_route(&phone));
    assert_eq!(exits(), ["near", "far"]);
    assert_eq!(call.hang_up().lost(), 0);
}

fn a_routed_prefix_is_not_translated_and_leaves_where_it_may(attach: Attach) {
    const PREFIX: &str = "2001:db8:c1::/64";
    let lab = dual(attach);
    lab.set("clients.ipv6", PREFIX);
    let (air, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
    let (line, other_line) = (internet.uplink(), internet.uplink());
    line.delegate(PREFIX);
    let node = |name: &str| lab.node(name).backbone(&air).access(&wifi);
    let routing = node("routing").uplink(&line).set("uplink.routes_prefix", true).start();
    let other = node("other").uplink(&other_line).start();
    air.link(&routing, &other);
    wait_for_mesh(&[&routing, &other]);
    let status = other.status();
    assert_eq!((status.gateway.as_deref(), status.gateway6.as_deref()), (Some("other"), Some("routing")));

    let phone = lab.client("phone").near(&wifi, &other).lease(Dhcp::Udhcpc);
    let outward = Connection::open(&phone, internet.server());
    let inward = Connection::open(&internet.server(), phone.endpoint());
    assert_eq!(outward.source(), outward.near.local_addr().unwrap());
    wifi.move_to(&phone, &routing);
    outward.upload(200_000).unwrap();
    inward.exchange(200_000);
    Udp::open(&phone).round_trip(5000, &Udp::listen(internet.server(), 0));
    assert_eq!(routing.flows().len(), 0);
}
on_both_hooks!(a_routed_prefix_is_not_translated_and_leaves_where_it_may);

fn impostor_changes_nothing_for_the_others(attach: Attach) {
    let mesh = Mesh::new(&only(attach), Association, "gate* - edge");
    let [phone, impostor] = ["phone", "impostor"].map(|name| mesh.client(name, "edge", Dhcp::Udhcpc));
    let (call, server) = (Call::start(&phone, mesh.server()), Udp::listen(mesh.server(), 0));
    let routers = || phone.run("ip -6 route show default | cut -d' ' -f3");

    impostor.sysctl("net/ipv6/ip_nonlocal_bind", "1");
    for address in [phone.own_address(), phone.virtual_gateway(), Internet::IPV6_SERVERS[1].into()] {
        let before = mesh["edge"].dropped("spoofed_source");
        Udp::listen(Endpoint { host: &impostor, address }, 0).send(b"impostor", server.address());
        wait_until("the forged packet is counted", || mesh["edge"].dropped("spoofed_source") > before);
    }

    let raw = impostor.enter(|| Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))).unwrap();
    raw.bind_device(Some(b"wlan0")).unwrap();
    raw.set_multicast_hops_v6(255).unwrap();
    raw.set_multicast_loop_v6(false).unwrap();
    raw.set_unicast_hops_v6(255).unwrap();
    let before = mesh["edge"].dropped("rogue_router");
    let advertisement = [134, 0, 0, 0, 64, 0, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0, 0];
    for to in ["ff02::1".parse().unwrap(), phone.ipv6()] {
        raw.send_to(&advertisement, &SocketAddrV6::new(to, 0, 0, 0).into()).unwrap();
    }
    wait_until("both advertisements are counted", || mesh["edge"].dropped("rogue_router") == before + 2);

    assert_eq!((server.receive_within(SILENCE), routers().trim()), (None, "fe80::1"));
    assert_eq!(call.hang_up().lost(), 0);
}
on_both_hooks!(impostor_changes_nothing_for_the_others);

#[test]
fn a_packet_with_extension_headers_is_translated() {
    let mesh = Mesh::new(&only(Tc), Association, "gate* - edge");
    let phone = mesh.client("phone", "edge", Dhcp::Udhcpc);
    let (socket, server) = (Udp::open(&phone), Udp::listen(mesh.server(), 0));
    let plain = socket.round_trip(100, &server);
    let padding: [u8; 8] = [0, 0, 1, 4, 0, 0, 0, 0];
    for option in [libc::IPV6_HOPOPTS, libc::IPV6_DSTOPTS] {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&*SockRef::from(socket.socket()));
        // SAFETY: the pointer and the length are those of one live array.
        assert_eq!(unsafe { libc::setsockopt(descriptor, libc::IPPROTO_IPV6, option, padding.as_ptr().cast(), 8) }, 0);
        assert_eq!([100, 4000].map(|length| socket.round_trip(length, &server)), [plain; 2]);
    }
}

/// dhcpcd does its own router discovery, and writes the resolver that the advertisement names.
#[test]
fn a_stock_client_finds_the_resolver_in_the_advertisement() {
    let mesh = Mesh::new(&only(Tc), Association, "gate* - edge");
    let resolver = mesh.internet.nth_server(1);
    let _resolver = Resolver::start(resolver, ANSWER);
    mesh["gate"].write("/etc/resolv.conf", &format!("nameserver {}\n", resolver.address));
    let phone = mesh.lab.client("phone").near(&mesh.access, &mesh["edge"]).without_dhcp();
    let _dhcpcd = phone.spawn(&["dhcpcd", "-6", "--nobackground", "wlan0"]);

    wait_until("it has the resolver", || phone.read("/etc/resolv.conf").contains(&phone.virtual_gateway().to_string()));
    // The C library asks for an IPv4 address only on a machine that has one.
    phone.ip("address add 192.0.2.9/32 dev wlan0");
    for options in ["", "use-vc"] {
        assert_eq!(phone.resolve("server.example", options), Some(ANSWER), "{options}");
    }
}

#[test]
fn a_probe_endpoint_proves_an_ipv6_uplink() {
    let lab = dual(Tc);
    lab.set("uplink.probe", vec![SocketAddr::from((Internet::IPV6_SERVERS[0], 443)).to_string()]);
    let mesh = Mesh::new(&lab, Association, "gate*");
    let modem = mesh.uplink("gate").modem();

    modem.sysctl("net/ipv6/conf/all/forwarding", "0");
    wait_until("IPv6 is withdrawn", || mesh["gate"].gateway().is_none());
    assert_eq!(mesh["gate"].status().gateway.as_deref(), Some("gate"));
    modem.sysctl("net/ipv6/conf/all/forwarding", "1");
    mesh["gate"].wait_for_gateway(&mesh["gate"]);
}
