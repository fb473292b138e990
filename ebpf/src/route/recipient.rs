//! Packets for clients: address → client → serving set, and delivery when this node is in it.

use baton_schema::{
    Client, NodeId, Port, Reason, limits,
    overlay::{Header, flag, kind},
};

use crate::{
    context::{
        Parsed,
        cache::Epoch,
        ingress::Trust,
        lookups::{Recipient, RecipientLookup},
        plan::Exit,
    },
    headers::overlay::Destinations,
    maps::{self, field},
    packet::Hop,
    policy,
    stop::{Step, Stop, ensure},
};

/// Addresses a packet to every node that serves its client.
#[inline(always)]
pub fn address(cx: &mut Parsed) -> Step {
    cx.header = Header::new(kind::TO_CLIENT, cx.node(), [NodeId::NONE; limits::SERVING_SET]);
    let lookup = RecipientLookup {
        address: *cx.edits.destination.as_ref().map_or(&cx.datagram.ip.destination, |client| &client.address),
        source: cx.node(),
        community: cx.sender.port.community,
        trust: cx.ingress.trust,
        is_addressed: false,
        padding: [0; 6],
    };
    plan(cx, lookup).or_else(|stop| {
        ensure(matches!(stop, Stop::Drop(Reason::UnknownClient | Reason::ClientAway)) && cx.may_report_miss(), stop)?;
        // Unless it may reach anybody, the packet must pass the policy again when the controller injects it.
        cx.header.kind = if cx.ingress.trust == Trust::Full { kind::TO_CLIENT } else { kind::FROM_CLIENT };
        cx.plan.exit = Exit::Miss;
        Ok(())
    })
}

/// Takes this node's share of a packet that another node has addressed, if it has one.
#[inline(always)]
pub fn accept(cx: &mut Parsed) {
    if cx.may_divert() {
        divert(cx);
    }
    if cx.header.kind != kind::TO_CLIENT {
        return;
    }
    let here = cx.header.pending_for(cx.node());
    if here == 0 {
        return;
    }
    cx.header.flags &= !here;

    cx.barrier();
    let lookup = RecipientLookup {
        address: cx.datagram.ip.destination,
        source: NodeId(u32::from_be(cx.header.source)),
        community: 0,
        // The node that addressed the packet has judged it.
        trust: Trust::Full,
        is_addressed: true,
        padding: [0; 6],
    };
    if let Err(Stop::Drop(reason)) = plan(cx, lookup) {
        // Any other node on the list has had a copy, and may know better.
        let is_alone = cx.header.mask_of(cx.node()) | cx.header.mask_of(NodeId::NONE) == flag::PENDING;
        if is_alone && cx.may_report_miss() {
            cx.plan.exit = Exit::Miss;
        } else {
            cx.report.partial_drop = Some(reason);
        }
    }
}

#[inline(always)]
fn plan(cx: &mut Parsed, lookup: RecipientLookup) -> Step {
    let (recipient, header) = (cx.caches.recipients.get(&cx.epoch, lookup, look_up)?, &mut cx.header);
    if !lookup.is_addressed {
        header.destinations = recipient.servers.map(|server| server.0.to_be());
        let here = header.mask_of(cx.epoch.settings.node);
        header.flags = !(header.mask_of(NodeId::NONE) | here) & flag::PENDING;
        if here == 0 {
            return ensure(header.flags != 0, Reason::ClientAway);
        }
    }
    if recipient.hop.ifindex == 0 && !recipient.buffers {
        if !add_unlisted(header, &recipient.servers) {
            ensure(!lookup.is_addressed, Reason::ClientAway)?;
            cx.report.partial_drop = Some(Reason::ClientAway);
        }
        return Ok(());
    }
    cx.plan.exit = if recipient.hop.ifindex == 0 { Exit::Standby(recipient.hop) } else { Exit::Client(recipient.hop) };
    cx.plan.buffers = recipient.buffers;
    Ok(())
}

/// Also timestamps a client that this node delivers to, and records the node that sends to it.
#[inline(never)]
fn look_up(lookup: &RecipientLookup, epoch: &Epoch, recipient: &mut Recipient) -> Step {
    let (mac, entry) = maps::client_at(&lookup.address).ok_or(Reason::UnknownClient)?;
    policy::to_client(lookup, &entry.get())?;
    let Client { servers, ifindex, port, flags, .. } = entry.get();
    *recipient = Recipient {
        servers,
        hop: Hop {
            ifindex,
            destination: mac.get(),
            source: port.gateway_mac,
            xdp: port.flags & Port::XDP != 0,
            resolved: true,
        },
        buffers: flags & Client::BUFFERS != 0,
    };
    let is_for_here = lookup.is_addressed || recipient.servers.contains(&lookup.source);
    if is_for_here && (ifindex != 0 || recipient.buffers) {
        let index = lookup.source.0 as usize % limits::SOURCES;
        field!(entry.sources[index]).update(lookup.source);
        field!(entry.delivered).update(epoch.now);
    }
    Ok(())
}

/// At a crossover: turns a packet from a source that has not heard of a roam towards the present serving set.
#[inline(never)]
fn divert(cx: &mut Parsed) {
    let Some((_, client)) = maps::client_at(&cx.datagram.ip.destination) else { return };
    let (Client { servers, flags, .. }, header) = (client.get(), &mut cx.header);
    if flags & Client::DIVERTS != 0 && add_unlisted(header, &servers) {
        let [a, b, c] = servers;
        header.flags &= !flag::PENDING | header.mask_of(a) | header.mask_of(b) | header.mask_of(c);
    }
}

/// Sends the packet on to those of the client's servers that its source did not know of. Returns whether there are any.
#[inline(never)]
fn add_unlisted(header: &mut Header, servers: &[NodeId; limits::SERVING_SET]) -> bool {
    // All are compared with the list as it came, before any entry of it is replaced.
    let list = *header;
    let mut found = false;
    for server in servers {
        if !server.is_none() && list.mask_of(*server) == 0 {
            header.add(*server);
            found = true;
        }
    }
    found
}
