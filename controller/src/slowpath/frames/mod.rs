//! Bytes on the wire. Frames are parsed here, once, into typed values, and built here; nothing here does I/O.

pub mod client;
pub mod control;
mod dhcp;
mod discovery;
pub mod errors;
mod gateway;
pub mod ip;
pub mod multicast;
pub mod overlay;
#[cfg(test)]
mod tests;

use baton_schema::Mac;
use smoltcp::wire::EthernetProtocol;

pub const ETHERNET_BYTES: usize = 14;

pub struct Ethernet<'a> {
    pub destination: Mac,
    pub source: Mac,
    pub protocol: EthernetProtocol,
    pub payload: &'a [u8],
}

impl<'a> Ethernet<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (destination, rest) = frame.split_first_chunk()?;
        let (source, rest) = rest.split_first_chunk()?;
        let (protocol, payload) = rest.split_first_chunk()?;
        let protocol = u16::from_be_bytes(*protocol).into();
        Some(Self { destination: Mac(*destination), source: Mac(*source), protocol, payload })
    }

    /// The IP packet, if the frame says that it has one of that family.
    pub fn packet(&self) -> Option<ip::Packet<'a>> {
        ip::Packet::parse(self.payload).filter(|packet| ip::ethertype(packet.family()) == self.protocol)
    }

    pub fn build(&self) -> Vec<u8> {
        [&self.destination.0[..], &self.source.0, &u16::from(self.protocol).to_be_bytes(), self.payload].concat()
    }
}
