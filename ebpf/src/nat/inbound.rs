//! A packet for a public port: which client it is translated back to.

use baton_schema::{Ip, NodeId, Reason, ReturnKey, protocol};

use super::{
    activity,
    fragments::{self, Direction},
};
use crate::{
    address::IpWords,
    context::{
        Parsed,
        cache::Epoch,
        datagram::{Endpoint, Part, Payload},
        ingress::Trust,
        lookups::{Activity, ReturnLookup},
    },
    maps::{self, Find, field},
    stop::{Step, Stop, ensure},
};

/// Plans the translation of the packet's destination, or stops with [`Stop::Host`] if it is of no client's flow.
#[inline(always)]
pub fn translate(cx: &mut Parsed) -> Step {
    if cx.datagram.ip.part != Part::Later {
        find_client(cx);
        cx.barrier();
        fragments::record(cx, Direction::In, NodeId::NONE);
    } else if cx.datagram.may_follow_flow() {
        let address = fragments::follow(cx, Direction::In)?.client;
        ensure(!address.is(Ip::NONE), Stop::Host)?;
        cx.edits.destination = Some(Endpoint { address, port: 0 });
    }
    cx.barrier();
    ensure(cx.edits.destination.is_some(), Stop::Host)?;
    cx.ingress.trust = Trust::Full;
    Ok(())
}

#[inline(always)]
fn find_client(cx: &mut Parsed) {
    let datagram = &cx.datagram;
    if !datagram.payload.names_flow() || datagram.payload == Payload::EchoRequest {
        return;
    }
    // A hairpinned packet comes from its sender's public port.
    let remote = cx.edits.source.as_ref().unwrap_or(&datagram.flow_source);
    let lookup = ReturnLookup {
        remote: remote.address,
        remote_port: remote.port,
        public_port: datagram.destination_port,
        protocol: datagram.flow_protocol,
        family: datagram.family as u8,
        activity: Activity::of(datagram),
    };
    if let Ok(client) = cx.caches.returns.get(&cx.epoch, lookup, look_up) {
        cx.edits.destination = Some(*client);
    }
}

#[inline(always)]
fn look_up(lookup: &ReturnLookup, epoch: &Epoch, client: &mut Endpoint) -> Step {
    let ReturnLookup { public_port, protocol, family, .. } = *lookup;
    let mut key = ReturnKey { public_port, protocol, family, ..ReturnKey::default() };
    if protocol != protocol::UDP {
        (key.remote, key.remote_port) = (lookup.remote, lookup.remote_port);
    }
    let entry = maps::RETURNS.find(&key).ok_or(Reason::NoFlow)?;
    activity::record(lookup.activity, epoch.now, field!(entry.used), field!(entry.tcp_seen));
    let entry = entry.get();
    *client = Endpoint { address: entry.client, port: entry.client_port };
    Ok(())
}
