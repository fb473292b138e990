//! The lab's Internet, in the address ranges reserved for documentation (RFC 5737 and RFC 3849).
//!
//! ```text
//! gateway ── modem ── core ── server
//! ```
//! Uplink number *n* has 198.51.100.16*n*/28: its lower half lies between gateway and modem, its upper half between
//! modem and core. A modem that translates uses 192.168.1.0/24 on the inside, whichever uplink it is. The IPv6
//! networks are 2001:db8:*n*:1::/64 and 2001:db8:*n*:2::/64, and no modem translates those.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicU8, Ordering};

use crate::{Host, Lab, Medium, traffic::Endpoint};

/// The number of /28 blocks in 198.51.100.0/24.
const MAX_UPLINKS: u8 = 16;

/// A core router and a server behind it.
pub struct Internet {
    lab: Lab,
    core: Host,
    server: Host,
    server_cable: Medium,
    uplinks: AtomicU8,
}

impl Internet {
    /// The addresses of the server. It has several, to stand for several remotes.
    pub const SERVERS: [Ipv4Addr; 4] = [server(10), server(11), server(12), server(13)];
    pub const IPV6_SERVERS: [Ipv6Addr; 4] =
        [ipv6(0xff, 0, 10), ipv6(0xff, 0, 11), ipv6(0xff, 0, 12), ipv6(0xff, 0, 13)];

    pub(crate) fn new(lab: &Lab) -> Self {
        let (core, server, server_cable) = (router(lab, "core"), lab.host("server"), lab.cable("lan0"));
        server.sysctl("net/ipv6/conf/default/accept_dad", "0");
        server_cable.join(&core);
        server_cable.join(&server);
        core.ip("address add 203.0.113.1/24 dev lan0");
        server.ip(&Self::SERVERS.map(|address| format!("address add {address}/24 dev lan0\n")).concat());
        server.ip("route add default via 203.0.113.1");
        if lab.stack().has_ipv6() {
            core.ip("address add 2001:db8:ff::1/64 dev lan0");
            server.ip(&Self::IPV6_SERVERS.map(|address| format!("address add {address}/64 dev lan0\n")).concat());
            server.ip("route add default via 2001:db8:ff::1");
        }
        Self { lab: lab.clone(), core, server, server_cable, uplinks: AtomicU8::new(0) }
    }

    /// The server at its first address of the family that the lab's traffic uses.
    pub fn server(&self) -> Endpoint<'_> {
        self.nth_server(0)
    }

    pub fn nth_server(&self, number: usize) -> Endpoint<'_> {
        if self.lab.stack().has_ipv6() {
            self.server_at(Self::IPV6_SERVERS[number])
        } else {
            self.server_at(Self::SERVERS[number])
        }
    }

    /// The server at one of [`Internet::SERVERS`] or [`Internet::IPV6_SERVERS`].
    pub fn server_at(&self, address: impl Into<IpAddr>) -> Endpoint<'_> {
        Endpoint { host: &self.server, address: address.into() }
    }

    /// The cable between the core and the server, for captures.
    pub fn server_cable(&self) -> &Medium {
        &self.server_cable
    }

    pub fn core(&self) -> &Host {
        &self.core
    }

    /// A line with a public address.
    pub fn uplink(&self) -> Uplink {
        Uplink::new(self, false)
    }

    /// A line with a private address, behind the provider's NAT.
    pub fn uplink_behind_nat(&self) -> Uplink {
        Uplink::new(self, true)
    }
}

const fn server(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(203, 0, 113, host)
}

const fn ipv6(site: u16, network: u16, host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, site, network, 0, 0, 0, host)
}

/// A machine that forwards, and whose addresses work at once.
fn router(lab: &Lab, name: &str) -> Host {
    let host = lab.host(name);
    host.sysctl("net/ipv4/ip_forward", "1");
    host.sysctl("net/ipv6/conf/all/forwarding", "1");
    host.sysctl("net/ipv6/conf/default/accept_dad", "0");
    host
}

/// One provider's line: a modem with a cable for a gateway.
pub struct Uplink {
    modem: Host,
    core: Host,
    cable: Medium,
    /// The name of the link between modem and core, on both.
    trunk: String,
    block: u8,
    translates: bool,
    renumberings: AtomicU8,
}

impl Uplink {
    // Positions in the uplink's block of addresses.
    const MODEM_INSIDE: u8 = 1;
    const GATEWAY: u8 = 2;
    const CORE: u8 = 9;
    const MODEM_OUTSIDE: u8 = 10;
    /// The addresses left in each half of the block.
    const MAX_RENUMBERINGS: u8 = 4;

    fn new(internet: &Internet, translates: bool) -> Self {
        let Internet { lab, core, .. } = internet;
        let number = internet.uplinks.fetch_add(1, Ordering::Relaxed);
        assert!(number < MAX_UPLINKS, "the lab's Internet has addresses for {MAX_UPLINKS} uplinks");
        let (modem, cable, trunk) =
            (router(lab, &format!("modem{number}")), lab.cable("wan0"), format!("trunk{number}"));
        cable.join(&modem);
        let trunk_cable = lab.cable(&trunk);
        trunk_cable.join(&modem);
        trunk_cable.join(core);

        let renumberings = AtomicU8::new(0);
        let uplink = Self { modem, core: core.clone(), cable, trunk, block: number * 16, translates, renumberings };
        let Self { modem, trunk, .. } = &uplink;
        let [block, near, far] = [0, Self::MODEM_OUTSIDE, Self::CORE].map(|position| uplink.in_block(position));
        core.ip(&format!("address add {far}/29 dev {trunk}\nroute add {block}/29 via {near}"));
        modem.ip(&format!("address add {}/29 dev wan0", uplink.inside(Self::MODEM_INSIDE)));
        modem.ip(&format!("address add {near}/29 dev {trunk}\nroute add default via {far}"));
        if lab.stack().has_ipv6() {
            let [inside, near, far] =
                [(1, 1), (2, 2), (2, 1)].map(|(network, host)| ipv6(number.into(), network, host));
            core.ip(&format!(
                "address add {far}/64 dev {trunk}\nroute add {}/64 via {near}",
                ipv6(number.into(), 1, 0)
            ));
            modem.ip(&format!("address add {inside}/64 dev wan0\naddress add fe80::1/64 dev wan0"));
            modem.ip(&format!("address add {near}/64 dev {trunk}\nroute add default via {far}"));
        }
        if translates {
            // Like a home router, it lets nothing in unasked; an accepted stray would also take the port it was sent to.
            modem.nft(&format!(
                "table ip provider {{
                    chain out {{ type nat hook postrouting priority srcnat; oifname {trunk} masquerade random; }}
                    chain in {{ type filter hook input priority filter; iifname {trunk} ct state new drop; }}
                }}"
            ));
        }
        uplink
    }

    /// Plugs `host` in as `wan0`, with an address and a default route. Node builders call this themselves.
    pub fn connect(&self, host: &Host) {
        self.cable.join(host);
        self.configure(host);
    }

    /// The address at which the rest of the Internet sees this line.
    pub fn address(&self) -> Ipv4Addr {
        let first = if self.translates { Self::MODEM_OUTSIDE } else { Self::GATEWAY };
        self.in_block(first + self.renumberings.load(Ordering::Relaxed))
    }

    /// The gateway's IPv6 address, in a lab that has IPv6.
    pub fn ipv6(&self) -> Ipv6Addr {
        ipv6((self.block / 16).into(), 1, (Self::GATEWAY + self.renumberings.load(Ordering::Relaxed)).into())
    }

    /// One of those two: that of the family that the lab's traffic uses.
    pub fn public(&self) -> IpAddr {
        if self.modem.stack().has_ipv6() { self.ipv6().into() } else { self.address().into() }
    }

    /// Has the provider route an IPv6 prefix to the gateway.
    pub fn delegate(&self, prefix: &str) {
        self.core.ip(&format!("route add {prefix} via {}", ipv6((self.block / 16).into(), 2, 2)));
        self.modem.ip(&format!("route add {prefix} via {}", self.ipv6()));
    }

    /// Gives the line another public address. Behind a NAT, `gateway` is told nothing.
    pub fn renumber(&self, gateway: &Host) {
        let before = self.renumberings.fetch_add(1, Ordering::Relaxed);
        assert!(before < Self::MAX_RENUMBERINGS, "this uplink has run out of addresses");
        if self.translates {
            let (trunk, address, core) = (&self.trunk, self.address(), self.in_block(Self::CORE));
            self.modem.ip(&format!(
                "address flush dev {trunk}\naddress add {address}/29 dev {trunk}\nroute add default via {core}"
            ));
        } else {
            gateway.run("ip address flush dev wan0 scope global");
            self.configure(gateway);
        }
    }

    /// Makes the modem drop whatever it should forward. It keeps its carrier and still answers for itself.
    pub fn blackhole(&self) {
        self.filter("drop");
    }

    /// Makes the provider drop all ICMP but neighbour discovery, its modem's own included.
    pub fn drop_icmp(&self) {
        self.filter("meta l4proto icmp drop; icmpv6 type < 130 drop");
        self.modem
            .nft("table inet faults { chain out { type filter hook output priority 0; meta l4proto icmp drop; icmpv6 type < 130 drop; }; }");
    }

    /// Undoes [`Uplink::blackhole`] and [`Uplink::drop_icmp`].
    pub fn repair(&self) {
        self.modem.nft("delete table inet faults");
    }

    /// Lowers the MTU beyond the modem, where the gateway cannot see it.
    pub fn narrow_to(&self, mtu: u32) {
        for end in [&self.modem, &self.core] {
            end.ip(&format!("link set {} mtu {mtu}", self.trunk));
        }
    }

    /// The cable between gateway and modem, for captures.
    pub fn cable(&self) -> &Medium {
        &self.cable
    }

    pub fn modem(&self) -> &Host {
        &self.modem
    }

    fn filter(&self, rule: &str) {
        self.modem
            .nft(&format!("table inet faults {{ chain through {{ type filter hook forward priority 0; {rule}; }}; }}"));
    }

    fn configure(&self, host: &Host) {
        let address = if self.translates { self.inside(Self::GATEWAY) } else { self.address() };
        if host.stack().has_ipv4() {
            host.ip(&format!(
                "address add {address}/29 dev wan0\nroute add default via {}",
                self.inside(Self::MODEM_INSIDE)
            ));
        }
        if host.stack().has_ipv6() {
            host.ip(&format!(
                "address add {}/64 dev wan0 nodad\nroute replace default via fe80::1 dev wan0",
                self.ipv6()
            ));
        }
    }

    fn in_block(&self, position: u8) -> Ipv4Addr {
        Ipv4Addr::new(198, 51, 100, self.block + position)
    }

    fn inside(&self, position: u8) -> Ipv4Addr {
        if self.translates { Ipv4Addr::new(192, 168, 1, position) } else { self.in_block(position) }
    }
}
