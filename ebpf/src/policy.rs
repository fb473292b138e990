//! The policy stage: the rules that say which packets may not be forwarded. A rule only reads, and either lets the
//! packet go on or names a drop reason.
//!
//! A client's packet is judged where it enters the mesh and where it leaves by an uplink. Relays judge nothing.
//!
//! | A rule about | Goes in |
//! | --- | --- |
//! | What a client may send | [`from_client`] |
//! | What may come in from an uplink | [`from_uplink`] |
//! | What may leave by an uplink | [`to_uplink`] |
//! | Who may reach a given client | [`to_client`] |

use baton_schema::{Client, Reason, Uplink};

use crate::{
    address::IpWords,
    context::{
        Context, Parsed,
        datagram::Payload,
        ingress::{Path, Trust},
        lookups::RecipientLookup,
    },
    maps, nat,
    stop::{Step, ensure},
};

#[inline(always)]
pub fn check(cx: &mut Context, path: Path) -> Step {
    let Some(cx) = cx.parsed() else { return Ok(()) };
    match path {
        Path::ClientToClient | Path::ClientToGateway => from_client(cx)?,
        Path::UplinkToClient => from_uplink(cx)?,
        Path::ControllerToClient | Path::Overlay => {}
    }
    cx.barrier();
    if cx.is_for_this_gateway() { to_uplink(cx) } else { Ok(()) }
}

#[inline(always)]
fn from_client(cx: &Parsed) -> Step {
    ensure(cx.sender.holds_address(), Reason::SpoofedSource)?;
    // The virtual gateway offers DNS, and ping, which has been answered.
    let destination = cx.datagram.ip.destination;
    let is_for_gateway = cx.is_virtual_gateway(destination) && cx.is_inside(destination);
    ensure(!is_for_gateway || cx.datagram.is_dns(), Reason::ForbiddenDestination)
}

#[inline(always)]
fn from_uplink(cx: &Parsed) -> Step {
    // A translated packet belongs to a flow that its client has opened.
    if cx.edits.destination.is_some() {
        return Ok(());
    }
    // Anybody may send to a routed prefix, but not from it, and not from an address that only its own link knows. The
    // next router may send its errors from a link-local address, though.
    let (source, destination) = (cx.datagram.ip.source, cx.datagram.ip.destination);
    let is_local = source.is_link_local() && cx.datagram.payload != Payload::IcmpError;
    let is_multicast = source.0[0] == 0xff;
    ensure(!cx.is_inside(source) && !is_local && !is_multicast, Reason::SpoofedSource)?;
    ensure(!cx.is_virtual_gateway(destination), Reason::ForbiddenDestination)
}

/// These hold whichever flow the packet is of, and whichever gateway owns that.
#[inline(always)]
fn to_uplink(cx: &Parsed) -> Step {
    let (datagram, destination) = (&cx.datagram, cx.datagram.ip.destination);
    if cx.is_inside(destination) {
        return ensure(cx.is_virtual_gateway(destination) && datagram.is_dns(), Reason::ForbiddenDestination);
    }
    let uplink = maps::uplink(datagram.family)?;
    let is_allowed = if destination.is(uplink.address) {
        // Only the translated ports: the rest are the host's.
        uplink.flags & Uplink::ROUTED == 0
            && datagram.payload != Payload::EchoRequest
            && (datagram.payload == Payload::Opaque || nat::is_public_port(uplink, datagram.destination_port))
    } else {
        uplink.reaches(destination)
    };
    ensure(is_allowed, Reason::ForbiddenDestination)?;
    // A client may send errors only about its own flows. Nodes send theirs as the virtual gateway.
    let source = datagram.ip.source;
    let is_own = datagram.payload != Payload::IcmpError
        || source.is(datagram.flow_source.address)
        || cx.is_virtual_gateway(source);
    ensure(is_own && cx.is_inside(source), Reason::SpoofedSource)
}

/// These need the recipient's entry, so the route stage calls them as it looks that up, and caches the result. A rule
/// that needs more of the packet adds a field to [`RecipientLookup`].
#[inline(always)]
pub fn to_client(lookup: &RecipientLookup, recipient: &Client) -> Step {
    ensure(lookup.trust == Trust::Full || recipient.flags & Client::NODE == 0, Reason::ForbiddenDestination)?;
    ensure(lookup.trust != Trust::Client || lookup.community == recipient.community, Reason::OtherCommunity)
}
