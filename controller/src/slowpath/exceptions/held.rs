//! Packets as bytes, in the form in which the model's hold queue takes them.

use baton_model::{
    Inner,
    hold::{Payload, Raised},
};
use baton_schema::{
    Cause, Exception, Reason,
    overlay::{Header, kind},
};

use crate::slowpath::frames::{Ethernet, errors, ip::Packet};

/// What follows an overlay header, fit to be sent again.
pub struct Bytes(pub Vec<u8>);

impl Payload for Bytes {
    fn inner(&self) -> Inner {
        Packet::parse(&self.0).map_or(Inner::Opaque(self.0.len() as u32), |packet| Inner::Ip(packet.summary()))
    }

    fn length(&self) -> usize {
        self.0.len()
    }

    fn reset(&self) -> Option<Self> {
        errors::reset(Packet::parse(&self.0)?).map(Self)
    }
}

/// `header` is the frame's overlay header if it has one, and `payload` is what follows its headers.
pub fn raised(
    head: &Exception,
    cause: Cause,
    frame: &Ethernet<'_>,
    header: Option<Header>,
    payload: &[u8],
) -> Result<Raised<Bytes>, Reason> {
    let (bytes, is_complete) = match (cause, header.map(|header| header.kind)) {
        (Cause::Miss, Some(kind::FRAGMENT | kind::PING)) => (payload.to_vec(), true),
        _ => {
            let packet = if cause == Cause::UnknownSource { frame.packet() } else { Packet::parse(payload) };
            packet.map(|packet| (packet.with_checksum(), packet.is_whole())).ok_or(Reason::Malformed)?
        }
    };
    let is_whole = is_complete && head.segment_size == 0;
    Ok(Raised { cause, header, sender: frame.source, is_whole, payload: Bytes(bytes) })
}
