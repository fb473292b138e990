//! The signed envelope of every control packet.

use baton_schema::{Mac, NodeId, overlay::CONTROL_MARK};

use crate::Keys;

const VERSION: u8 = CONTROL_MARK | 1;
const HEAD_BYTES: usize = 25;
const TAG_BYTES: usize = 16;

/// With the envelope, UDP and IPv6, a packet stays below the 1,280 bytes that every link carries.
pub(crate) const MAX_PAYLOAD_BYTES: usize = 1_150;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub sender: NodeId,
    /// [`NodeId::NONE`] for whoever hears it.
    pub receiver: NodeId,
    /// Random for each run of the sender, so that its counter may start again.
    pub instance: u64,
    pub counter: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Rejected {
    Malformed,
    UnknownVersion,
    /// With the sender that it claims to have.
    BadSignature(NodeId),
}

/// The signature covers the sender's MAC too, so that a copy from another address cannot divert a link.
pub(crate) fn seal(keys: &Keys, sender_mac: Mac, envelope: Envelope, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::with_capacity(HEAD_BYTES + payload.len() + TAG_BYTES);
    packet.push(VERSION);
    packet.extend(envelope.sender.0.to_be_bytes());
    packet.extend(envelope.receiver.0.to_be_bytes());
    packet.extend(envelope.instance.to_be_bytes());
    packet.extend(envelope.counter.to_be_bytes());
    packet.extend(payload);
    packet.extend(tag(&keys.signing, sender_mac, &packet));
    packet
}

pub(crate) fn open<'a>(keys: &Keys, sender_mac: Mac, packet: &'a [u8]) -> Result<(Envelope, &'a [u8]), Rejected> {
    if packet.first().is_some_and(|version| *version != VERSION) {
        return Err(Rejected::UnknownVersion);
    }
    let (signed, their_tag) = packet.split_last_chunk::<TAG_BYTES>().ok_or(Rejected::Malformed)?;
    let (envelope, payload) = parse(signed).ok_or(Rejected::Malformed)?;
    let mut accepted = std::iter::once(&keys.signing).chain(&keys.also_accepted);
    if accepted.any(|key| constant_time_eq::constant_time_eq_16(&tag(key, sender_mac, signed), their_tag)) {
        Ok((envelope, payload))
    } else {
        Err(Rejected::BadSignature(envelope.sender))
    }
}

fn parse(signed: &[u8]) -> Option<(Envelope, &[u8])> {
    let (sender, rest) = signed.get(1..)?.split_first_chunk()?;
    let (receiver, rest) = rest.split_first_chunk()?;
    let (instance, rest) = rest.split_first_chunk()?;
    let (counter, payload) = rest.split_first_chunk()?;
    let envelope = Envelope {
        sender: NodeId(u32::from_be_bytes(*sender)),
        receiver: NodeId(u32::from_be_bytes(*receiver)),
        instance: u64::from_be_bytes(*instance),
        counter: u64::from_be_bytes(*counter),
    };
    (!envelope.sender.is_none()).then_some((envelope, payload))
}

fn tag(key: &[u8; 32], sender_mac: Mac, signed: &[u8]) -> [u8; TAG_BYTES] {
    let mut tag = [0; TAG_BYTES];
    blake3::Hasher::new_keyed(key).update(signed).update(&sender_mac.0).finalize_xof().fill(&mut tag);
    tag
}
