//! Which addresses a client may use: IPv4 from DHCP or set by hand, and IPv6 from autoconfiguration.

pub mod leases;
pub mod slaac;
