//! Packets for clients: address → client → serving set, and delivery when this node is in it.

use baton_schema::{
    Client, Ip, Mac, NodeId, Port, Reason, Stamp, limits,
    overlay::{Header, flag, kind},
};

use crate::{
    destinations::Destinations,
    maps::{self, Find},
    parcel::{Exit, Parcel},
    route::Hop,
    verdict::{Step, Stop, ensure},
};

/// How a packet comes to its client.
#[derive(Clone, Copy, PartialEq)]
pub enum Approach {
    /// Another node has addressed it.
    Addressed,
    /// From a node, or as the answer to a translated flow.
    Trusted,
    /// From the Internet, to a routed address.
    Outside,
    /// From the parcel's sender, which is a client.
    Client,
}

impl Approach {
    #[inline(always)]
    fn may_reach_nodes(self) -> bool {
        matches!(self, Self::Addressed | Self::Trusted)
    }
}

/// What [`look_up`] goes by.
struct Query {
    address: Ip,
    approach: Approach,
    /// The node that has wrapped the packet.
    source: NodeId,
    community: u32,
    now: Stamp,
}

pub struct Recipient {
    servers: [NodeId; limits::SERVING_SET],
    /// Its interface is 0 unless this node can deliver.
    hop: Hop,
    keeps: bool,
}

/// Starts a packet towards every node that serves the client at `address`.
#[inline(always)]
pub fn address(parcel: &mut Parcel, address: Ip, approach: Approach) -> Step {
    parcel.header = Header::new(kind::TO_CLIENT, parcel.settings.node, [NodeId::NONE; limits::SERVING_SET]);
    reach(parcel, address, approach).or_else(|stop| {
        ensure(matches!(stop, Stop::Drop(Reason::UnknownClient | Reason::ClientAway)) && parcel.may_wait(), stop)?;
        parcel.header.kind = if approach.may_reach_nodes() { kind::TO_CLIENT } else { kind::FROM_CLIENT };
        parcel.exit = Exit::Miss;
        Ok(())
    })
}

/// Takes this node's share of a packet that another node has addressed.
#[inline(always)]
pub fn accept(parcel: &mut Parcel) {
    if let Err(Stop::Drop(reason)) = reach(parcel, parcel.datagram.ip.destination, Approach::Addressed) {
        // Any other node on the list has had a copy, and may know better.
        let header = &parcel.header;
        let is_alone = header.places_of(parcel.settings.node) | header.places_of(NodeId::NONE) == flag::PENDING;
        if is_alone && parcel.may_wait() {
            parcel.exit = Exit::Miss;
        } else {
            parcel.shortfall = Some(reason);
        }
    }
}

#[inline(always)]
fn reach(parcel: &mut Parcel, address: Ip, approach: Approach) -> Step {
    let (node, header, [high, low]) = (parcel.settings.node, &mut parcel.header, address.halves());
    let community = parcel.sender.port.community;
    let sender = if approach == Approach::Client { community } else { header.source };
    let question = [high, low, u64::from(sender) << 8 | approach as u64];
    let recipient = parcel.memory.recipients.recall(parcel.era, question, |recipient| {
        let source = NodeId(u32::from_be(header.source));
        look_up(&Query { address, approach, source, community, now: parcel.now }, recipient)
    })?;
    let is_addressed = approach == Approach::Addressed;
    if !is_addressed {
        header.destinations = recipient.servers.map(|server| server.0.to_be());
        let here = header.places_of(node);
        header.flags = !(header.places_of(NodeId::NONE) | here) & flag::PENDING;
        if here == 0 {
            return ensure(header.flags != 0, Reason::ClientAway);
        }
    }
    if recipient.hop.ifindex == 0 && !recipient.keeps {
        if !chase(header, &recipient.servers) {
            ensure(!is_addressed, Reason::ClientAway)?;
            parcel.shortfall = Some(Reason::ClientAway);
        }
        return Ok(());
    }
    parcel.exit = if recipient.hop.ifindex == 0 { Exit::Held } else { Exit::Client };
    (parcel.exit_hop, parcel.keeps) = (recipient.hop, recipient.keeps);
    Ok(())
}

/// Also stamps a client that this node delivers to, and notes the node that sends to it.
#[inline(never)]
fn look_up(query: &Query, recipient: &mut Recipient) -> Step {
    let Query { approach, source, community, now, .. } = *query;
    let (mac, client) = find(&query.address).ok_or(Reason::UnknownClient)?;
    ensure(approach.may_reach_nodes() || client.flags & Client::NODE == 0, Reason::ForbiddenDestination)?;
    ensure(approach != Approach::Client || community == client.community, Reason::OtherCommunity)?;
    recipient.servers = client.servers;
    recipient.keeps = client.flags & Client::BUFFERS != 0;
    recipient.hop = Hop {
        ifindex: client.ifindex,
        destination: *mac,
        source: client.port.gateway_mac,
        xdp: client.port.flags & Port::XDP != 0,
        resolved: true,
    };
    let is_for_here = approach == Approach::Addressed || client.servers.contains(&source);
    if is_for_here && (client.ifindex != 0 || recipient.keeps) {
        maps::update(&mut client.sources[source.0 as usize % limits::SOURCES], source);
        maps::update(&mut client.delivered, now);
    }
    Ok(())
}

#[inline(always)]
pub fn find(address: &Ip) -> Option<(&'static Mac, &'static mut Client)> {
    let mac = maps::ADDRESSES.find(address)?;
    let client = maps::CLIENTS.find(mac)?;
    Some((mac, client))
}

/// At a crossover: turns a packet from a source that has not heard of a roam towards the present serving set.
#[inline(never)]
pub fn divert(parcel: &mut Parcel) {
    let (Some((_, client)), header) = (find(&parcel.datagram.ip.destination), &mut parcel.header) else { return };
    if client.flags & Client::DIVERTS != 0 && chase(header, &client.servers) {
        let [a, b, c] = client.servers;
        header.flags &= !flag::PENDING | header.places_of(a) | header.places_of(b) | header.places_of(c);
    }
}

/// Sends the packet to those of the client's servers that the sender did not know of. Returns whether there are any.
#[inline(never)]
fn chase(header: &mut Header, servers: &[NodeId; limits::SERVING_SET]) -> bool {
    // All are judged against the list as it came, before any place in it is given away.
    let list = *header;
    let mut found = false;
    for server in servers {
        if !server.is_none() && list.places_of(*server) == 0 {
            header.add(*server);
            found = true;
        }
    }
    found
}
