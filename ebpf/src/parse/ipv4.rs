//! Reads an IPv4 header.

use baton_schema::Reason;

use crate::{
    context::datagram::{IpHeader, Part},
    headers::ipv4::Ipv4,
    packet::{Offset, Packet},
    stop::{Step, ensure},
};

#[inline(always)]
pub fn read<P: Packet>(packet: &mut P, at: Offset, header: &mut IpHeader) -> Step {
    let ip = packet.view::<Ipv4>(at)?;
    ensure(matches!(ip.version_and_length, Ipv4::WITHOUT_OPTIONS..=0x4f), Reason::Malformed)?;
    header.source = ip.source();
    header.destination = ip.destination();
    header.length = ip.length.number().into();
    header.id = u32::from(ip.id.get()) << 8 | u32::from(ip.protocol);
    header.transport = at + usize::from(ip.version_and_length & 0x0f) * 4;
    header.protocol = ip.protocol;
    let fragment = ip.fragment.get();
    header.part = Part::of(fragment & Ipv4::FRAGMENT_OFFSET, fragment & Ipv4::MORE_FRAGMENTS);
    header.ttl = ip.ttl;
    header.class = ip.class;
    Ok(())
}
