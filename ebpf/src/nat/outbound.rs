//! A packet for the outside: which flow it is of, who owns that, and whether this gateway may claim it.

use baton_schema::{Cause, FlowKey, Ip, Reason, Stamp, Uplink, overlay::kind, protocol};

use super::{
    activity, claim,
    fragments::{self, Direction},
};
use crate::{
    context::{
        Parsed,
        cache::Epoch,
        datagram::Payload,
        ingress::Origin,
        lookups::{Activity, Binding, FlowLookup},
    },
    headers::transport::Tcp,
    maps::{self, Find, field},
    packet::Packet,
    stop::{Step, Stop, ensure},
};

/// Finds or claims the packet's flow.
#[inline(always)]
pub fn bind<P: Packet>(packet: &mut P, cx: &mut Parsed, uplink: &Uplink) -> Step<Binding> {
    if !cx.datagram.payload.names_flow() {
        ensure(cx.datagram.may_follow_flow(), Reason::UnsupportedProtocol)?;
        return Ok(Binding { owner: fragments::follow(cx, Direction::Out)?.owner, public_port: 0 });
    }
    ensure(cx.datagram.payload != Payload::EchoReply, Reason::NoFlow)?;
    let binding = match cx.caches.flows.get(&cx.epoch, FlowLookup::of(&cx.datagram), look_up) {
        Ok(binding) => *binding,
        Err(_) => {
            let mut binding = Binding::default();
            open(packet, cx, uplink, &mut binding)?;
            binding
        }
    };
    cx.barrier();
    fragments::record(cx, Direction::Out, binding.owner);
    Ok(binding)
}

#[inline(never)]
fn look_up(lookup: &FlowLookup, epoch: &Epoch, binding: &mut Binding) -> Step {
    find(&flow_key(lookup, maps::uplink(lookup.family())?), lookup.activity, epoch.now, binding)
}

/// Claims the packet's flow if this gateway may.
#[inline(never)]
fn open<P: Packet>(packet: &mut P, cx: &mut Parsed, uplink: &Uplink, binding: &mut Binding) -> Step {
    let key = flow_key(&FlowLookup::of(&cx.datagram), uplink);
    check_claim(cx, &key)?;
    cx.barrier();
    claim::claim(packet, cx, &key, uplink)?;
    cx.barrier();
    find(&key, Activity::of(&cx.datagram), cx.epoch.now, binding)
}

#[inline(always)]
fn find(key: &FlowKey, activity: Activity, now: Stamp, binding: &mut Binding) -> Step {
    let flow = maps::FLOWS.find(key).ok_or(Reason::NoFlow)?;
    activity::record(activity, now, field!(flow.used), field!(flow.tcp_seen));
    let flow = flow.get();
    *binding = Binding { owner: flow.owner, public_port: flow.public_port };
    Ok(())
}

/// A UDP flow is the same for every remote (RFC 4787), except that each connectionless port has its own.
#[inline(always)]
fn flow_key(lookup: &FlowLookup, uplink: &Uplink) -> FlowKey {
    let FlowLookup { client, remote, client_port, remote_port, protocol, .. } = *lookup;
    let mut key = FlowKey { client, remote, client_port, remote_port, protocol, padding: [0; 3] };
    if protocol == protocol::UDP {
        key.remote = Ip::NONE;
        let mut ports = uplink.connectionless_ports.iter().take_while(|port| **port != 0);
        if !ports.any(|port| *port == remote_port) {
            key.remote_port = 0;
        }
    }
    key
}

/// Goes on if no other gateway can own the flow. Otherwise the controller holds the packet for as long as it will.
#[inline(always)]
fn check_claim(cx: &Parsed, key: &FlowKey) -> Step {
    let datagram = &cx.datagram;
    ensure(datagram.payload != Payload::IcmpError && datagram.tcp_flags & Tcp::RST == 0, Reason::NoFlow)?;
    let is_new = if key.protocol == protocol::TCP {
        datagram.opens_connection()
    } else {
        key.is_connectionless() || cx.header.kind == kind::TO_OWNER || maps::HOMES.find(&key.client).is_some()
    };
    let is_last_attempt = cx.ingress.origin == Origin::LastAttempt;
    ensure(is_new, if is_last_attempt { Stop::Drop(Reason::NoFlow) } else { Stop::Exception(Cause::UnknownFlow) })
}
