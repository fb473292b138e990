//! Clients: machines that know nothing of Baton and run a stock DHCP client with its stock scripts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Deref;

use nix::sys::signal::Signal::SIGUSR1;

use crate::{Endpoint, Host, Internet, Lab, Mac, Medium, Process, wait_for};

/// The stock DHCP clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dhcp {
    Dhclient,
    /// Takes some five seconds longer than the others, because it first probes its address by ARP.
    Dhcpcd,
    Udhcpc,
}

/// A client that has not asked for an address yet; see [`Lab::client`].
pub struct ClientBuilder {
    host: Host,
    mac: Mac,
    interface: Option<String>,
}

impl ClientBuilder {
    pub(crate) fn new(lab: &Lab, name: &str) -> Self {
        Self { host: lab.host(name), mac: lab.fresh_mac(), interface: None }
    }

    /// Chooses the MAC, before the client joins a medium.
    pub fn mac(self, mac: Mac) -> Self {
        assert!(self.interface.is_none(), "choose the MAC before the medium");
        Self { mac, ..self }
    }

    /// Joins `medium`: enough for a cable, out of everybody's range on a radio.
    pub fn on(self, medium: &Medium) -> Self {
        medium.join_as(&self.host, self.mac);
        Self { interface: Some(medium.interface().to_owned()), ..self }
    }

    /// Uses an interface that the scenario makes itself, with the client's MAC.
    pub fn with_interface(self, interface: &str) -> Self {
        Self { interface: Some(interface.to_owned()), ..self }
    }

    /// The machine, for whatever it needs first.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Joins `medium` in clear range of `node`.
    pub fn near(self, medium: &Medium, node: &Host) -> Self {
        let client = self.on(medium);
        medium.move_to(&client.host, node);
        client
    }

    /// Waits until the client has an address and a default route in each family of the lab. For IPv4 it starts the DHCP
    /// client; IPv6 is the kernel's work.
    #[track_caller]
    pub fn lease(self, dhcp: Dhcp) -> Client {
        let mut client = self.without_dhcp();
        client.go_online(dhcp);
        client
    }

    /// A client that stays silent until it is given an address or [`Client::start_dhcp`] is called.
    pub fn without_dhcp(self) -> Client {
        let interface = self.interface.expect("a client needs a medium: call `on` or `near`");
        Client { dhcp: None, host: self.host, mac: self.mac, interface }
    }
}

/// A client of the mesh. It is also a [`Host`].
pub struct Client {
    dhcp: Option<(Dhcp, Process)>,
    host: Host,
    mac: Mac,
    interface: String,
}

impl Client {
    pub fn mac(&self) -> Mac {
        self.mac
    }

    /// See [`ClientBuilder::lease`].
    #[track_caller]
    pub fn go_online(&mut self, dhcp: Dhcp) {
        if self.stack().has_ipv4() {
            self.start_dhcp(dhcp);
            self.address();
        }
        self.own_address();
    }

    /// The IPv4 address that the client would now use towards the Internet.
    pub fn current_address(&self) -> Option<Ipv4Addr> {
        match self.source_towards(Internet::SERVERS[0].into())? {
            IpAddr::V4(ip) => Some(ip).filter(|ip| !ip.is_link_local() && !ip.is_unspecified()),
            IpAddr::V6(_) => None,
        }
    }

    /// The same for IPv6.
    pub fn current_ipv6(&self) -> Option<Ipv6Addr> {
        match self.source_towards(Internet::IPV6_SERVERS[0].into())? {
            IpAddr::V6(ip) => Some(ip).filter(|ip| !ip.is_unicast_link_local() && !ip.is_loopback()),
            IpAddr::V4(_) => None,
        }
    }

    fn source_towards(&self, remote: IpAddr) -> Option<IpAddr> {
        let any = if remote.is_ipv6() { "[::]:0" } else { "0.0.0.0:0" };
        let socket = self.enter(|| UdpSocket::bind(any)).expect("a UDP socket");
        // Connecting a UDP socket only looks up the route.
        socket.connect(SocketAddr::new(remote, 9)).ok()?;
        Some(socket.local_addr().ok()?.ip())
    }

    /// The client's IPv6 address, as soon as it has one and a default route.
    #[track_caller]
    pub fn ipv6(&self) -> Ipv6Addr {
        wait_for(&format!("{} has IPv6", self.name()), || self.current_ipv6())
    }

    /// Its address in the family that the lab's traffic uses.
    #[track_caller]
    pub fn own_address(&self) -> IpAddr {
        if self.stack().has_ipv6() { self.ipv6().into() } else { self.address().into() }
    }

    /// The virtual gateway's address in that family.
    pub fn virtual_gateway(&self) -> IpAddr {
        match self.own_address() {
            IpAddr::V4(_) => self.router().into(),
            IpAddr::V6(own) => Ipv6Addr::from_bits(own.to_bits() >> 64 << 64 | 1).into(),
        }
    }

    /// The client's IPv4 address, as soon as it has one.
    #[track_caller]
    pub fn address(&self) -> Ipv4Addr {
        wait_for(&format!("{} has a lease", self.name()), || self.current_address())
    }

    /// The client as the far end of another client's traffic.
    pub fn endpoint(&self) -> Endpoint<'_> {
        Endpoint { host: self, address: self.own_address() }
    }

    /// The router that DHCP gave.
    pub fn router(&self) -> Ipv4Addr {
        let route = self.run("ip -4 route show default");
        route.split_whitespace().nth(2).and_then(|word| word.parse().ok()).expect("a default route")
    }

    /// Starts a DHCP client, in place of any earlier one.
    pub fn start_dhcp(&mut self, dhcp: Dhcp) {
        self.dhcp = None;
        let interface = self.interface.as_str();
        let process = self.spawn(&match dhcp {
            Dhcp::Dhclient => ["dhclient", "-4", "-d", interface],
            Dhcp::Dhcpcd => ["dhcpcd", "-4", "--nobackground", interface],
            Dhcp::Udhcpc => ["udhcpc", "-f", "-i", interface],
        });
        self.dhcp = Some((dhcp, process));
    }

    /// Kills the DHCP client and forgets the address, without a word to the network.
    pub fn forget_lease(&mut self) {
        self.dhcp = None;
        self.run(&format!("ip -4 address flush dev {}; rm -f /var/lib/dhcp/* /var/lib/dhcpcd/*", self.interface));
    }

    /// Has the DHCP client renew its lease now.
    pub fn renew(&mut self) {
        match self.dhcp.as_ref().expect("a running DHCP client") {
            (Dhcp::Udhcpc | Dhcp::Dhcpcd, process) => process.signal(SIGUSR1),
            // It has no signal for that, but asks for its last address when it starts.
            (Dhcp::Dhclient, _) => self.start_dhcp(Dhcp::Dhclient),
        }
    }

    /// What the DHCP client has printed.
    pub fn dhcp_log(&self) -> String {
        self.dhcp.as_ref().map(|(_, process)| process.log()).unwrap_or_default()
    }
}

impl Deref for Client {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}
