//! Lowers the segment size that a SYN offers, so that TCP never sends what the overlay would have to split.

use core::mem::offset_of;

use crate::{
    checksum::{Delta, TransportDelta},
    maps,
    packet::{Packet, opaque},
    parcel::Parcel,
    verdict::Step,
    wire::Tcp,
};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const SEGMENT_SIZE: u8 = 2;

/// Options to look through. Every common stack puts the segment size first.
const OPTIONS_SEARCHED: usize = 10;

#[inline(never)]
pub fn clamp<P: Packet>(packet: &mut P, parcel: &Parcel) -> Step {
    let tcp = usize::from(parcel.datagram.transport);
    let end = packet.view::<Tcp>(tcp)?.header_length();
    let mut cursor = size_of::<Tcp>();
    for _ in 0..OPTIONS_SEARCHED {
        if cursor + 4 > end {
            break;
        }
        // The mask changes nothing. It shows the verifier that the offset is small.
        let [kind, length] = *packet.view::<[u8; 2]>(tcp + (opaque(cursor) & 0x3f))?;
        cursor += match (kind, length) {
            (NO_OPERATION, _) => 1,
            (SEGMENT_SIZE, 4) => return lower(packet, tcp, opaque(cursor + 2) & 0x3f),
            (END, _) | (_, 0 | 1) => break,
            _ => usize::from(length),
        };
    }
    Ok(())
}

#[inline(never)]
fn lower<P: Packet>(packet: &mut P, tcp: usize, field: usize) -> Step {
    let limit = maps::settings()?.mss;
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
