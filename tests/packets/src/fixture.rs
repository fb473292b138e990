//! The addresses of [`crate::world`] in one family, so that a table is written once for both.

use baton_schema::{Family, Ip, Uplink, protocol};

use crate::{
    Hook, Rig,
    frames::{End, v6},
    on_both_hooks,
    world::*,
};

#[derive(Clone, Copy)]
pub struct Fixture {
    pub family: Family,
    pub alice: Station,
    pub bob: Station,
    pub carol: Station,
    pub dave: Station,
    pub stranger: Station,
    pub gateway: Ip,
    pub public: Ip,
    pub server: Ip,
    /// A router somewhere on the Internet.
    pub router: Ip,
    /// Alice's end of a flow, the server's end, and what the server sees of hers once it is claimed here.
    pub caller: End,
    pub web: End,
    pub mapped: End,
    pub uplink: Uplink,
    pub mss: u16,
    /// The family's own ICMP, as a protocol number.
    pub own_icmp: u8,
    /// What a packet from the uplink is counted as.
    pub came_in: baton_schema::Outcome,
}

impl Fixture {
    pub fn of(family: Family) -> Self {
        use baton_schema::Outcome::{CameIn, CameInIpv6};
        let is_v4 = family == Family::V4;
        let [alice, bob, carol, dave, stranger] =
            [ALICE, BOB, CAROL, DAVE, STRANGER].map(|station| if is_v4 { station } else { station.v6() });
        let (gateway, server, router, uplink, mss, own_icmp, came_in) = match family {
            Family::V4 => (GATEWAY, SERVER, Ip::v4([192, 0, 2, 1]), uplink(), MSS, protocol::ICMP, CameIn),
            Family::V6 => {
                (GATEWAY6, SERVER6, v6(0x2001, 0xdb8, 2, 1), uplink6(), MSS - 20, protocol::ICMPV6, CameInIpv6)
            }
        };
        let (public, caller, web, mapped) =
            (uplink.address, (alice.ip, 5000), (server, 443), (uplink.address, NAT_PORT));
        Self {
            family,
            alice,
            bob,
            carol,
            dave,
            stranger,
            gateway,
            public,
            server,
            router,
            caller,
            web,
            mapped,
            uplink,
            mss,
            own_icmp,
            came_in,
        }
    }
}

/// Plays a test four times: in each family, on each hook.
pub fn in_both_families(test: impl Fn(&mut Rig, Fixture)) {
    for family in Family::ALL {
        // The test harness shows this if the test fails.
        println!("in {family}");
        on_both_hooks(|rig| test(rig, Fixture::of(family)));
    }
}

/// The same on TC alone, for the tap and for what only attached programs show.
pub fn on_tc_in_both_families(test: impl Fn(&mut Rig, Fixture)) {
    for family in Family::ALL {
        println!("in {family}");
        test(&mut Rig::lock(Hook::Tc), Fixture::of(family));
    }
}
