//! Lowers the segment size that a SYN offers, so that TCP never sends what the overlay would have to split.

use core::{mem::offset_of, ops::ControlFlow};

use crate::{
    checksum::{Delta, TransportDelta},
    context::{Context, Parsed},
    headers::{ipv4::Ipv4, transport::Tcp},
    packet::{Offset, Packet},
    stop::{Step, Stop, ensure},
    verifier::{opaque, repeat},
};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const SEGMENT_SIZE: u8 = 2;

/// Bytes of options that a TCP header can hold, and so the most that there can be.
const MAX_OPTIONS: u32 = 40;
const NOT_FOUND: u16 = 0;

#[inline(never)]
pub fn clamp<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step {
    packet.pull(Offset::LIMIT);
    cx.scratch.option_offset = size_of::<Tcp>() as u16;
    repeat(MAX_OPTIONS, |_| match skip_option(packet, cx) {
        Ok(flow) => flow,
        Err(_) => {
            cx.scratch.option_offset = NOT_FOUND;
            ControlFlow::Break(())
        }
    });
    if cx.scratch.option_offset == NOT_FOUND { Ok(()) } else { lower(packet, cx) }
}

/// The mask only shows the verifier that the offset is small.
#[inline(always)]
fn option_offset(cx: &Context) -> usize {
    opaque(cx.scratch.option_offset as usize) & 0x1ff
}

/// Moves past one option, unless that is the segment size. Fails where the options end.
#[inline(always)]
fn skip_option<P: Packet>(packet: &mut P, cx: &mut Parsed) -> Step<ControlFlow<()>> {
    let (tcp, offset) = (usize::from(cx.datagram.ip.transport), option_offset(cx));
    ensure(offset + 4 <= packet.view::<Tcp>(tcp)?.header_length(), Stop::Done)?;
    cx.scratch.option_offset += match *packet.view::<[u8; 2]>(tcp + offset)? {
        [NO_OPERATION, _] => 1,
        [SEGMENT_SIZE, 4] => return Ok(ControlFlow::Break(())),
        [END, _] | [_, 0 | 1] => return Err(Stop::Done),
        [_, length] => u16::from(length),
    };
    Ok(ControlFlow::Continue(()))
}

#[inline(always)]
fn lower<P: Packet>(packet: &mut P, cx: &Parsed) -> Step {
    let (tcp, field) = (usize::from(cx.datagram.ip.transport), option_offset(cx) + 2);
    // The setting is for IPv4, whose header is the shorter.
    let limit = cx.epoch.settings.mss.saturating_sub((cx.datagram.family.header_bytes() - size_of::<Ipv4>()) as u16);
    let bytes = packet.view::<[u8; 2]>(tcp + field)?;
    let offered = u16::from_be_bytes(*bytes);
    if offered <= limit {
        return Ok(());
    }
    *bytes = limit.to_be_bytes();
    // At an odd offset, the two bytes fall into the other halves of the checksum's words.
    let word = |size: u16| if field.is_multiple_of(2) { size.to_be() } else { size.to_le() };
    let delta = Delta::NONE.replace(word(offered), word(limit));
    packet.update_checksum(tcp + offset_of!(Tcp, checksum), TransportDelta::of_content(delta))
}
