//! The receive stage. It ends the frames that are for the host, for the controller or for this link alone. For any
//! other it fills the context, and returns the packet's [`Path`].

mod access;
mod inject;
mod link_control;
mod overlay;
mod sender;
mod uplink;

use baton_schema::{Family, Reason};

use super::context::{PacketContext, Path, Stage, Stop};
use crate::frame::{Content, Inner, Program};

pub fn frame(cx: &mut PacketContext) -> Stage<Path> {
    let (program, content) = (cx.arrival.program, &cx.arrival.frame.content);
    if let Content::Overlay { outer, header, inner } = content {
        // A client may use the overlay's port like any other, and what it sends or gets there is only ever data.
        let is_from_node = match program {
            Program::Access => false,
            Program::Backbone => outer.family() == Family::V4,
            Program::Shared => outer.family() == Family::V4 && !cx.is_inside(outer.source),
            Program::Uplink => !(outer.family() == Family::V6 && cx.is_inside(outer.destination)),
            Program::Inject => return inject::receive(cx, outer, *header, *inner),
        };
        if is_from_node {
            return overlay::receive(cx, outer, *header, *inner);
        }
    }
    match program {
        Program::Access => access::receive(cx),
        Program::Backbone => overlay::take_control(cx).and(Err(Stop::Host)),
        Program::Shared => overlay::take_control(cx).and_then(|()| access::receive(cx)),
        Program::Uplink => {
            cx.inner = Inner::Ip(content.packet().ok_or(Stop::Host)?);
            uplink::classify(cx)
        }
        Program::Inject => Err(Reason::Malformed.into()),
    }
}
