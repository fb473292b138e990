//! The lab's own instruments, checked on plain kernel routing: a gauge that reads zero must be able to read more.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use baton_lab::*;

/// Two plain machines in clear range of each other.
fn pair(lab: &Lab) -> (Medium, Host, Host) {
    let (air, a, b) = (lab.radio("wlan0"), lab.host("a"), lab.host("b"));
    for (host, address) in [(&a, "192.0.2.1"), (&b, "192.0.2.2")] {
        air.join(host);
        host.ip(&format!("address add {address}/24 broadcast + dev wlan0"));
    }
    air.link(&a, &b);
    (air, a, b)
}

fn second(host: &Host) -> Endpoint<'_> {
    Endpoint { host, address: Ipv4Addr::new(192, 0, 2, 2).into() }
}

#[test]
fn a_radio_loses_broadcast_at_the_raw_rate_and_unicast_after_every_retry() {
    let lab = Lab::new();
    let (air, a, b) = pair(&lab);
    let sender = Udp::open(&a);
    sender.socket().set_broadcast(true).unwrap();
    sender.round_trip(1, &Udp::listen(second(&b), 0));

    air.set(&a, &b, Signal::losing(0.75));
    let capture = air.capture(&b);
    for _ in 0..2000 {
        sender.send(b"", "192.0.2.255:1".parse().unwrap());
        sender.send(b"", "192.0.2.2:2".parse().unwrap());
    }
    let frames = capture.finish();
    let arrived = |port| frames.iter().filter(|frame| frame.udp().is_some_and(|(to, _)| to == port)).count();
    // Expected: 500 and 1,733. The bounds lie more than six standard deviations away.
    assert!((370..630).contains(&arrived(1)), "{} broadcasts", arrived(1));
    assert!((1630..1840).contains(&arrived(2)), "{} unicasts", arrived(2));
}

#[test]
fn changing_the_radio_loses_no_frame() {
    let lab = Lab::new();
    let (air, a, b) = pair(&lab);
    let (call, download) = (Call::start(&a, second(&b)), Download::start(&a, second(&b)));
    for step in 0..40 {
        air.place(&a, &[(&b, Signal::losing_broadcasts(f64::from(step) / 50.0))]);
    }
    let report = call.hang_up();
    assert_eq!((report.lost(), report.duplicated()), (0, 0), "{report:?}");
    assert!(download.finish().unwrap().bytes > 0);
}

#[test]
fn a_call_counts_lost_and_duplicated_packets() {
    let lab = Lab::new();
    let (air, a, b) = pair(&lab);
    let (call, capture) = (Call::start(&a, second(&b)), air.capture(&a));
    b.silence();
    call.talk(10);
    b.unsilence();
    call.wait_for_sound();

    let frame = capture.finish().into_iter().rfind(|frame| frame.sent && Call::packet_in(frame).is_some()).unwrap();
    let (port, payload) = frame.udp().unwrap();
    call.talk(2);
    Udp::open(&a).send(payload, (second(&b).address, port).into());

    let CallReport { up, down, .. } = call.hang_up();
    assert!(up.lost >= 9 && down.lost >= 9 && up.longest_gap >= Duration::from_millis(180), "{up:?} {down:?}");
    assert_eq!((up.duplicated, up.sources.len(), down.duplicated, down.sources.len()), (1, 2, 0, 1));
}

#[test]
fn an_uplink_routes_translates_renumbers_and_goes_hollow() {
    let lab = Lab::new();
    let internet = lab.internet();
    for uplink in [internet.uplink(), internet.uplink_behind_nat()] {
        let home = lab.host("home");
        uplink.connect(&home);
        let before = uplink.address();
        assert_eq!(Connection::open(&home, internet.server()).source().ip(), before);

        uplink.renumber(&home);
        uplink.narrow_to(1300);
        let connection = Connection::open(&home, internet.server());
        connection.exchange(100_000);
        assert!(connection.source().ip() == uplink.address() && uplink.address() != before);

        uplink.blackhole();
        assert!(Connection::try_open(&home, internet.server(), Duration::from_millis(200)).is_err());
        uplink.repair();
        connection.exchange(1);
    }
}

#[test]
fn stock_dhcp_clients_leave_the_real_machine_alone() {
    let real_files = || ["/etc/resolv.conf", "/proc/sys/kernel/hostname"].map(|path| std::fs::read(path).ok());
    let before = real_files();
    let lab = Lab::new();
    let (cable, router) = (lab.cable("eth0"), lab.host("router"));
    cable.join(&router);
    router.ip("address add 192.0.2.2/24 dev eth0");
    let options = "option subnet 255.255.255.0\noption router 192.0.2.2\noption dns 192.0.2.2";
    router.write("/run/udhcpd.conf", &format!("start 192.0.2.10\nend 192.0.2.20\nlease_file /run/leases\n{options}\n"));
    let _server = router.spawn(&["busybox", "udhcpd", "-f", "-a", "1", "/run/udhcpd.conf"]);
    let _resolver = Resolver::start(second(&router), Internet::SERVERS[0]);

    for dhcp in [Dhcp::Udhcpc, Dhcp::Dhclient, Dhcp::Dhcpcd] {
        let client = lab.client(&format!("{dhcp:?}")).on(&cable).lease(dhcp);
        assert_eq!(client.router(), second(&router).address);
        wait_until("the name resolves", || client.resolve("server.example", "") == Some(Internet::SERVERS[0]));
        assert_eq!(client.resolve("server.example", "use-vc"), Some(Internet::SERVERS[0]));
    }
    assert_eq!(real_files(), before);
}

#[test]
fn a_daemon_ends_with_its_lab() {
    let lab = Lab::new();
    let host = lab.host("host");
    // The shell's own /proc entry has its number on the real machine.
    host.run("setsid sh -c 'read pid rest </proc/self/stat; echo $pid >/run/pid; exec sleep 600' >/dev/null 2>&1 &");
    let pid = wait_for("the daemon starts", || host.run("cat /run/pid || true").trim().parse::<u32>().ok());
    let is_running = || Path::new(&format!("/proc/{pid}")).exists();
    assert!(is_running());
    drop((host, lab));
    assert!(!is_running());
}

#[test]
fn a_machine_cannot_change_the_real_ones_settings() {
    let (lab, path) = (Lab::new(), "/etc/dhcp/dhclient.conf");
    let (host, real) = (lab.host("host"), std::fs::read_to_string(path).unwrap());
    host.write(path, &format!("{real}# changed"));
    assert_eq!(std::fs::read_to_string(path).unwrap(), real);
    let opened = host.enter(|| std::fs::File::options().append(true).open("/etc/passwd"));
    assert_eq!(opened.unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
}
