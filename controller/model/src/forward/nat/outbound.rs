//! Which flow an outward packet is of, who owns it, and whether this gateway may claim it.

use baton_schema::{Cause, Flow, FlowKey, Ip, NodeId, Reason, Uplink, overlay::kind, protocol};

use super::{activity, claim, fragments};
use crate::{
    forward::context::{PacketContext, Stage, Stop, ensure},
    maps::{Direction, Effect},
    packet::{Packet, Transport, tcp},
};

/// What a flow's packets need of its entry.
pub struct NatBinding {
    /// [`NodeId::NONE`] if it is this gateway.
    pub owner: NodeId,
    pub public_port: u16,
}

/// Finds or claims the packet's flow.
pub fn bind(cx: &mut PacketContext, packet: &Packet, uplink: &Uplink) -> Stage<NatBinding> {
    let ports = &uplink.connectionless_ports;
    let ports = ports.split(|port| *port == 0).next().unwrap_or_default();
    let Some(key) = packet.flow_key(ports) else {
        ensure(packet.may_follow_flow(), Reason::UnsupportedProtocol)?;
        return Ok(NatBinding { owner: fragments::recall(cx, packet, Direction::Out)?.owner, public_port: 0 });
    };
    ensure(!matches!(packet.transport, Transport::EchoReply { .. }), Reason::NoFlow)?;
    let flow = match cx.maps.flow(&key) {
        Some(flow) => flow,
        None => {
            may_claim(cx, packet, &key)?;
            Flow { public_port: claim::claim(cx, packet, key, uplink)?, ..Flow::default() }
        }
    };
    if let Some(tcp_seen) = activity::seen_after(packet, flow.tcp_seen) {
        cx.effects.push(Effect::FlowUsed { key, tcp_seen });
    }
    fragments::record(cx, packet, Direction::Out, Ip::NONE, flow.owner);
    Ok(NatBinding { owner: flow.owner, public_port: flow.public_port })
}

/// Goes on if no other gateway can own the flow. Otherwise the controller holds the packet, once, and asks them.
fn may_claim(cx: &PacketContext, packet: &Packet, key: &FlowKey) -> Stage {
    ensure(!packet.is_error() && packet.tcp_flags() & tcp::RST == 0, Reason::NoFlow)?;
    let is_new = if key.protocol == protocol::TCP {
        packet.opens_connection()
    } else {
        key.is_connectionless() || cx.header.kind == kind::TO_OWNER || cx.maps.is_home(key.client)
    };
    ensure(is_new, if cx.is_last_attempt { Stop::Drop(Reason::NoFlow) } else { Stop::Exception(Cause::UnknownFlow) })
}
