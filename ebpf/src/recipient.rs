//! Packets for clients: address → client → serving set, and delivery when this node is in it.

use baton_schema::{
    Client, Ip, Mac, NodeId, Port, Reason, limits,
    overlay::{Header, flag, kind},
};

use crate::{
    maps::{self, Find},
    parcel::{Exit, Hop, Parcel},
    verdict::{Step, ensure},
};

/// Starts a packet towards every node that serves the client at `address`.
#[inline(always)]
pub fn address(parcel: &mut Parcel, address: Ip) -> Step {
    let node = maps::settings()?.node;
    let (mac, client) = find(address).ok_or(Reason::UnknownClient)?;
    parcel.header = Header::new(kind::TO_CLIENT, node, client.servers);
    ensure(parcel.pending() != 0, Reason::ClientAway)?;
    if parcel.is_pending_for(node) {
        take(parcel, node, mac, client);
    }
    Ok(())
}

/// Takes this node's share of a packet that another node has addressed.
#[inline(always)]
pub fn accept(parcel: &mut Parcel, node: NodeId) {
    if let Some((mac, client)) = find(parcel.datagram.destination) {
        take(parcel, node, mac, client);
    } else {
        parcel.header.flags &= !parcel.places_of(node);
        parcel.shortfall = Some(Reason::UnknownClient);
    }
}

/// At a crossover: turns a packet from a source that has not heard of a roam towards the present serving set.
#[inline(never)]
pub fn divert(parcel: &mut Parcel) {
    let Some((_, client)) = find(parcel.datagram.destination) else { return };
    if client.flags & Client::DIVERTS != 0 && chase(parcel, client) {
        let [a, b, c] = client.servers;
        parcel.header.flags &= !flag::PENDING | parcel.places_of(a) | parcel.places_of(b) | parcel.places_of(c);
    }
}

#[inline(always)]
pub fn accept_piece(parcel: &mut Parcel, node: NodeId) {
    parcel.header.flags &= !parcel.places_of(node);
    parcel.exit = Exit::Piece;
}

#[inline(always)]
fn find(address: Ip) -> Option<(&'static Mac, &'static mut Client)> {
    let mac = maps::ADDRESSES.find(&address)?;
    let client = maps::CLIENTS.find(mac)?;
    Some((mac, client))
}

#[inline(always)]
fn take(parcel: &mut Parcel, node: NodeId, mac: &Mac, client: &mut Client) {
    parcel.header.flags &= !parcel.places_of(node);
    parcel.keeps = client.flags & Client::KEEPS != 0;
    if client.ifindex == 0 && !parcel.keeps {
        if !chase(parcel, client) {
            parcel.shortfall = Some(Reason::ClientAway);
        }
        return;
    }
    let source = NodeId(u32::from_be(parcel.header.source));
    maps::update(&mut client.sources[source.0 as usize % limits::SOURCES], source);
    maps::update(&mut client.delivered, parcel.now);
    parcel.exit = if client.ifindex == 0 { Exit::Held } else { Exit::Client };
    parcel.exit_hop = Hop {
        ifindex: client.ifindex,
        destination: *mac,
        source: client.port.gateway_mac,
        xdp: client.port.flags & Port::XDP != 0,
        resolved: true,
    };
}

/// Sends the packet to those of the client's servers that the sender did not know of. Returns whether there are any.
#[inline(never)]
fn chase(parcel: &mut Parcel, client: &Client) -> bool {
    // All are judged against the list as it came, before any place in it is given away.
    let is_new = |server: NodeId| u8::from(!server.is_none() && parcel.places_of(server) == 0);
    let new = is_new(client.servers[0]) | is_new(client.servers[1]) << 1 | is_new(client.servers[2]) << 2;
    for index in 0..limits::SERVING_SET {
        if new & 1 << index != 0 {
            add_destination(parcel, client.servers[index]);
        }
    }
    new != 0
}

/// Prefers an empty place, so that the list goes on naming the nodes that have had a copy.
#[inline(never)]
fn add_destination(parcel: &mut Parcel, node: NodeId) {
    let free = !parcel.pending() & flag::PENDING;
    let empty = parcel.places_of(NodeId::NONE) & free;
    let places = if empty != 0 { empty } else { free };
    for (index, destination) in parcel.header.destinations.iter_mut().enumerate() {
        if places & 1 << index != 0 {
            *destination = node.0.to_be();
            parcel.header.flags |= 1 << index;
            return;
        }
    }
}
