//! Which addresses a client may reach through the uplink.

use baton_schema::{Ip, Uplink};

#[inline(always)]
pub fn is_reachable(address: Ip, uplink: &Uplink) -> bool {
    let [.., first, second, _, _] = address.0;
    match (first, second) {
        // "This network", loopback, multicast and reserved.
        (0 | 127 | 224.., _) => false,
        // RFC 1918, carrier-grade NAT (RFC 6598) and link-local.
        (10, _) | (172, 16..=31) | (192, 168) | (100, 64..=127) | (169, 254) => {
            uplink.allowed.iter().any(|prefix| prefix.contains(address))
        }
        _ => true,
    }
}
