//! The names of clients and nodes, as a client's C library finds them.

use baton_lab::*;

/// The words of the first answer.
fn getent(asker: &Host, database: &str, key: &str) -> Vec<String> {
    let output = asker.try_run(&["getent", "-s", "dns", database, key]);
    String::from_utf8_lossy(&output.stdout).lines().take(1).flat_map(str::split_whitespace).map(Into::into).collect()
}

fn named(mesh: &Mesh, machine: &str, host_name: &str, near: &str) -> Client {
    let client = mesh.lab.client(machine).near(&mesh.access, &mesh[near]);
    client.host().write("/etc/dhcp/dhclient.conf", &format!("send host-name \"{host_name}\";"));
    let client = client.lease(Dhcp::Dhclient);
    wait_until("DHCP has named the domain", || client.read("/etc/resolv.conf").contains("mesh.internal"));
    client
}

fn a_stock_resolver_finds_a_roaming_client_by_name(routing: &str) {
    let lab = Lab::with(Attach::Tc, Stack::Dual);
    lab.set("mesh.routing", routing);
    let mesh = Mesh::new(&lab, Handoff::Association, "gate* - hall - roof");
    let (phone, laptop) = (named(&mesh, "phone", "Anns Phone", "roof"), named(&mesh, "laptop", "laptop", "hall"));

    assert_eq!(laptop.resolve("anns-phone", ""), Some(phone.address()));
    mesh.walk(&phone, "roof", "gate");
    Connection::open(&phone, laptop.endpoint()).exchange(1_000);
    assert_eq!(laptop.resolve("ANNS-phone.mesh.internal", "use-vc"), Some(phone.address()));
    assert_eq!(getent(&laptop, "ahostsv6", "anns-phone")[0], phone.ipv6().to_string());
    for address in [phone.address().to_string(), phone.ipv6().to_string()] {
        assert_eq!(getent(&laptop, "hosts", &address), [address.as_str(), "anns-phone.mesh.internal"]);
    }
    let roof = laptop.resolve("roof", "").expect("a node's address");
    assert!(mesh["roof"].run("ip -4 address show baton0").contains(&format!("{roof}/32")));

    let namesake = named(&mesh, "namesake", "laptop", "roof");
    let [.., a, b, c] = namesake.mac().0;
    assert_eq!(phone.resolve(&format!("laptop-{a:02x}{b:02x}{c:02x}"), ""), Some(namesake.address()));
    assert_eq!(phone.resolve("laptop", ""), Some(laptop.address()));

    mesh["gate"].stop();
    wait_until("no gateway is left", || mesh["hall"].gateway().is_none());
    assert_eq!(laptop.resolve("roof", ""), Some(roof));
}
variants!(a_stock_resolver_finds_a_roaming_client_by_name { link_state("link-state"), on_demand("on-demand"), geographic("geographic") });
