//! Lowers the segment size that a SYN offers, so that TCP never sends what the overlay would have to split.

use core::{mem::offset_of, ops::ControlFlow};

use super::v4::Ipv4;
use crate::{
    checksum::{Delta, TransportDelta},
    packet::{Offset, Packet, opaque},
    parcel::Parcel,
    repeat::repeat,
    verdict::{Step, Stop, ensure},
    wire::Tcp,
};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const SEGMENT_SIZE: u8 = 2;

/// Bytes of options that a TCP header can hold, and so the most that there can be.
const MOST_OPTIONS: u32 = 40;
const NOT_FOUND: i32 = 0;

#[inline(never)]
pub fn clamp<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    packet.expose(Offset::LIMIT);
    parcel.cursor = size_of::<Tcp>() as i32;
    repeat(MOST_OPTIONS, |_| match skip_option(packet, parcel) {
        Ok(flow) => flow,
        Err(_) => {
            parcel.cursor = NOT_FOUND;
            ControlFlow::Break(())
        }
    });
    if parcel.cursor == NOT_FOUND { Ok(()) } else { lower(packet, parcel) }
}

/// The cursor, as an offset in the TCP header. The mask only shows the verifier that it is small.
#[inline(always)]
fn place(parcel: &Parcel) -> usize {
    opaque(parcel.cursor as usize) & 0x1ff
}

/// Moves the cursor past one option, unless that is the segment size. Fails where the options end.
#[inline(always)]
fn skip_option<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step<ControlFlow<()>> {
    let (tcp, place) = (usize::from(parcel.datagram.ip.transport), place(parcel));
    ensure(place + 4 <= packet.view::<Tcp>(tcp)?.header_length(), Stop::Done)?;
    parcel.cursor += match *packet.view::<[u8; 2]>(tcp + place)? {
        [NO_OPERATION, _] => 1,
        [SEGMENT_SIZE, 4] => return Ok(ControlFlow::Break(())),
        [END, _] | [_, 0 | 1] => return Err(Stop::Done),
        [_, length] => i32::from(length),
    };
    Ok(ControlFlow::Continue(()))
}

#[inline(always)]
fn lower<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let (tcp, field) = (usize::from(parcel.datagram.ip.transport), place(parcel) + 2);
    // The setting is for IPv4, whose header is the shorter.
    let limit = parcel.settings.mss.saturating_sub((parcel.datagram.family.header_bytes() - size_of::<Ipv4>()) as u16);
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
