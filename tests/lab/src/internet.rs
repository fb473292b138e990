//! The lab's Internet, in the address ranges reserved for documentation (RFC 5737).
//!
//! ```text
//! gateway ── modem ── core ── server
//! ```
//! Uplink number *n* has 198.51.100.16*n*/28: its lower half lies between gateway and modem, its upper half between
//! modem and core. A modem that translates uses 192.168.1.0/24 on the inside, whichever uplink it is.

use std::net::Ipv4Addr;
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

    pub(crate) fn new(lab: &Lab) -> Self {
        let (core, server, server_cable) = (lab.host("core"), lab.host("server"), lab.cable("lan0"));
        core.sysctl("net/ipv4/ip_forward", "1");
        server_cable.join(&core);
        server_cable.join(&server);
        core.ip("address add 203.0.113.1/24 dev lan0");
        server.ip(&Self::SERVERS.map(|address| format!("address add {address}/24 dev lan0\n")).concat());
        server.ip("route add default via 203.0.113.1");
        Self { lab: lab.clone(), core, server, server_cable, uplinks: AtomicU8::new(0) }
    }

    /// The server at its first address.
    pub fn server(&self) -> Endpoint<'_> {
        self.server_at(Self::SERVERS[0])
    }

    /// The server at one of [`Internet::SERVERS`].
    pub fn server_at(&self, address: Ipv4Addr) -> Endpoint<'_> {
        Endpoint { host: &self.server, address }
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
        let (modem, cable, trunk) = (lab.host(&format!("modem{number}")), lab.cable("wan0"), format!("trunk{number}"));
        modem.sysctl("net/ipv4/ip_forward", "1");
        cable.join(&modem);
        let trunk_cable = lab.cable(&trunk);
        trunk_cable.join(&modem);
        trunk_cable.join(core);

        let renumberings = AtomicU8::new(0);
        let uplink = Self { modem, core: core.clone(), cable, trunk, block: number * 16, translates, renumberings };
        let Self { modem, trunk, .. } = &uplink;
        let [block, near, far] = [0, Self::MODEM_OUTSIDE, Self::CORE].map(|position| uplink.public(position));
        core.ip(&format!("address add {far}/29 dev {trunk}\nroute add {block}/29 via {near}"));
        modem.ip(&format!("address add {}/29 dev wan0", uplink.inside(Self::MODEM_INSIDE)));
        modem.ip(&format!("address add {near}/29 dev {trunk}\nroute add default via {far}"));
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
        self.public(first + self.renumberings.load(Ordering::Relaxed))
    }

    /// Gives the line another public address. Behind a NAT, `gateway` is told nothing.
    pub fn renumber(&self, gateway: &Host) {
        let before = self.renumberings.fetch_add(1, Ordering::Relaxed);
        assert!(before < Self::MAX_RENUMBERINGS, "this uplink has run out of addresses");
        if self.translates {
            let (trunk, address, core) = (&self.trunk, self.address(), self.public(Self::CORE));
            self.modem.ip(&format!(
                "address flush dev {trunk}\naddress add {address}/29 dev {trunk}\nroute add default via {core}"
            ));
        } else {
            gateway.run("ip -4 address flush dev wan0");
            self.configure(gateway);
        }
    }

    /// Makes the modem drop whatever it should forward. It keeps its carrier and still answers for itself.
    pub fn go_hollow(&self) {
        self.filter("drop");
    }

    /// Makes the provider drop all ICMP, its modem's own included.
    pub fn drop_icmp(&self) {
        self.filter("meta l4proto icmp drop");
        self.modem
            .nft("table ip faults { chain out { type filter hook output priority 0; meta l4proto icmp drop; }; }");
    }

    /// Undoes [`Uplink::go_hollow`] and [`Uplink::drop_icmp`].
    pub fn repair(&self) {
        self.modem.nft("delete table ip faults");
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
            .nft(&format!("table ip faults {{ chain through {{ type filter hook forward priority 0; {rule}; }}; }}"));
    }

    fn configure(&self, host: &Host) {
        let address = if self.translates { self.inside(Self::GATEWAY) } else { self.address() };
        host.ip(&format!(
            "address add {address}/29 dev wan0\nroute add default via {}",
            self.inside(Self::MODEM_INSIDE)
        ));
    }

    fn public(&self, position: u8) -> Ipv4Addr {
        Ipv4Addr::new(198, 51, 100, self.block + position)
    }

    fn inside(&self, position: u8) -> Ipv4Addr {
        if self.translates { Ipv4Addr::new(192, 168, 1, position) } else { self.public(position) }
    }
}
