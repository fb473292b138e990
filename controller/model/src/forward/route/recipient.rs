//! Packets for clients: address → client → serving set, and delivery when this node is in it.

use baton_proto::Missing;
use baton_schema::{
    Client, Ip, Mac, NodeId, Port, Reason, Settings,
    overlay::{Header, flag, kind},
};

use crate::{
    decision::Step,
    forward::{
        context::{Exit, PacketContext, Stage, Trust, ensure},
        policy,
    },
    header::{self, HeaderExt},
    maps::Effect,
    packet::Packet,
};

/// Starts a packet towards every node that serves its client.
pub fn address(cx: &mut PacketContext, packet: &Packet) -> Stage {
    let address = cx.edits.destination.map_or(packet.destination, |translated| translated.address);
    let node = cx.settings.node;
    let Some((mac, client)) = cx.client_at(address) else { return miss(cx, address, Reason::UnknownClient) };
    policy::to_client(cx.trust, &client)?;
    cx.header = Header::new(kind::TO_CLIENT, node, client.servers);
    if header::pending(&cx.header) == 0 {
        return miss(cx, address, Reason::ClientAway);
    }
    cx.note(Step::Addressed(client.servers));
    if cx.pending_here() != 0 {
        cx.header.flags &= !cx.pending_here();
        if !deliver(cx, mac, &client) {
            cx.partial_drop = Some(Reason::ClientAway);
        }
    }
    Ok(())
}

fn miss(cx: &mut PacketContext, address: Ip, reason: Reason) -> Stage {
    cx.note(Step::Missed(Missing::Client(address)));
    ensure(cx.may_wait(), reason)?;
    // The kind tells whether the policy has still to be checked when the packet comes back.
    let kind = if cx.trust == Trust::Full { kind::TO_CLIENT } else { kind::FROM_CLIENT };
    (cx.header, cx.exit) = (Header::to_node(kind, cx.settings.node, NodeId::NONE), Some(Exit::Miss));
    Ok(())
}

/// Takes this node's share, if it has one, of a packet that another node has addressed.
pub fn accept(cx: &mut PacketContext, packet: &Packet) {
    if cx.header.kind != kind::TO_CLIENT {
        return;
    }
    let address = packet.destination;
    if cx.settings.flags & Settings::DIVERTING != 0 {
        divert(cx, address);
    }
    if cx.pending_here() == 0 {
        return;
    }
    cx.header.flags &= !cx.pending_here();
    let reason = match cx.client_at(address) {
        Some((mac, client)) if deliver(cx, mac, &client) || add_unlisted(cx, &client) => return,
        Some(_) => Reason::ClientAway,
        None => Reason::UnknownClient,
    };
    // Any other node on the list has had a copy, and may know better.
    let is_alone = cx.header.destinations().iter().all(|node| node.is_none() || *node == cx.settings.node);
    if is_alone && cx.may_wait() {
        cx.note(Step::Missed(Missing::Client(address)));
        cx.exit = Some(Exit::Miss);
    } else {
        cx.partial_drop = Some(reason);
    }
}

/// At a crossover: turns a packet from a source that has not heard of a roam towards the present serving set.
fn divert(cx: &mut PacketContext, address: Ip) {
    if let Some((_, client)) = cx.client_at(address)
        && client.flags & Client::DIVERTS != 0
        && add_unlisted(cx, &client)
    {
        let serving = client.servers.iter().fold(0, |bits, node| bits | header::places_of(&cx.header, *node));
        cx.header.flags &= !flag::PENDING | serving;
    }
}

/// Returns whether this node delivers to the client or stands by for it.
fn deliver(cx: &mut PacketContext, mac: Mac, client: &Client) -> bool {
    let is_buffered = client.flags & Client::BUFFERS != 0;
    cx.exit = Some(match client.ifindex {
        0 if is_buffered => Exit::Standby(mac),
        0 => return false,
        ifindex => {
            let has_xdp = client.port.flags & Port::XDP != 0;
            Exit::Client { ifindex, client: mac, gateway_mac: client.port.gateway_mac, has_xdp, is_buffered }
        }
    });
    cx.effects.push(Effect::ClientDelivered { client: mac, source: cx.header.source() });
    true
}

/// Sends the packet to those of the client's servers that its source did not know of. Returns whether there are any.
fn add_unlisted(cx: &mut PacketContext, client: &Client) -> bool {
    let listed = cx.header.destinations();
    let unlisted: Vec<_> =
        client.servers.into_iter().filter(|node| !node.is_none() && !listed.contains(node)).collect();
    if unlisted.is_empty() {
        return false;
    }
    for node in &unlisted {
        header::add(&mut cx.header, *node);
    }
    cx.note(Step::Diverted(unlisted));
    true
}
