//! Each program's first stage. It either ends the frame, or leaves a header in the context that says where it is going.

mod access;
mod backbone;
mod inject;
mod local;
mod sender;

use baton_schema::{
    Family::{V4, V6},
    Reason,
};

use super::{
    context::{PacketContext, Stage, Stop},
    gateway,
};
use crate::frame::{Content, Inner, Program};

pub fn frame(cx: &mut PacketContext) -> Stage {
    let (program, content) = (cx.arrival.program, &cx.arrival.frame.content);
    if let Content::Overlay { outer, header, inner } = content {
        // A client may use the overlay's port like any other, and what it sends or gets there is only ever data.
        let is_from_node = match program {
            Program::Access => false,
            Program::Backbone => outer.family() == V4,
            Program::Shared => outer.family() == V4 && !cx.is_inside(outer.source),
            Program::Uplink => !(outer.family() == V6 && cx.is_inside(outer.destination)),
            Program::Inject => return inject::receive(cx, outer, *header, *inner),
        };
        if is_from_node {
            return backbone::receive(cx, outer, *header, *inner);
        }
    }
    match program {
        Program::Access => access::receive(cx),
        Program::Backbone => backbone::take_control(cx).and(Err(Stop::Host)),
        Program::Shared => backbone::take_control(cx).and_then(|()| access::receive(cx)),
        Program::Uplink => {
            cx.inner = Inner::Ip(content.packet().ok_or(Stop::Host)?);
            gateway::inbound(cx)
        }
        Program::Inject => Err(Reason::Malformed.into()),
    }
}
