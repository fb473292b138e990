//! Who has sent a frame on an access interface, and whether this node expects it there.

use baton_schema::{Cause, Client, Ip, NodeId, Port, Reason, Stamp};

use crate::{
    exception,
    maps::{self, Find},
    packet::Packet,
    parcel::Parcel,
    verdict::{Step, ensure},
    wire::{Ethernet, MacBits},
};

/// A frame's sender, as this port sees it.
#[derive(Clone, Copy, Default)]
pub struct Sender {
    /// With the sender's community in place of the port's.
    pub port: Port,
    /// The frame is for the virtual gateway's MAC.
    pub addresses_us: bool,
    /// This node is the newest member of its serving set.
    pub is_ours: bool,
    pub is_expected: bool,
    pub holder: Holder,
}

/// Who has the frame's source address.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Holder {
    #[default]
    Nobody,
    Sender,
    Another,
}

/// What [`Sender::identify`] goes by.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub frame: Ethernet,
    pub ifindex: u32,
    pub node: NodeId,
    pub now: Stamp,
}

impl Sender {
    /// Also stamps a client that is sending to this node from its own `address`.
    #[inline(never)]
    pub fn identify(&mut self, arrival: &Arrival, address: &Ip) -> Step {
        let Arrival { frame: Ethernet { source, destination, .. }, ifindex, .. } = arrival;
        let client = maps::CLIENTS.find(source);
        self.port = match &client {
            // Anywhere else, a borrowed MAC would bring its community with it.
            Some(client) if client.ifindex == *ifindex => Port { community: client.community, ..client.port },
            _ => *maps::PORTS.find(ifindex).ok_or(Reason::NotForGateway)?,
        };
        ensure(!source.is_group(), Reason::SpoofedSource)?;
        if source.is(self.port.gateway_mac) {
            // Where nodes share the MAC, this is how one hears of another on the same switch.
            return Err(if self.has(Port::STEERED) { Reason::SpoofedSource.into() } else { Cause::Client.into() });
        }
        self.addresses_us = destination.is(self.port.gateway_mac);
        self.holder = match maps::ADDRESSES.find(address) {
            Some(holder) if holder.is(*source) => Holder::Sender,
            Some(_) => Holder::Another,
            None => Holder::Nobody,
        };
        let is_only_overheard = self.has(Port::BEACON) && !self.addresses_us;
        let Some(client) = client else {
            (self.is_ours, self.is_expected) = (false, is_only_overheard);
            return Ok(());
        };

        ensure(client.flags & Client::NODE == 0 || self.has(Port::HOST), Reason::SpoofedSource)?;
        if self.addresses_us && self.holder == Holder::Sender {
            maps::update(&mut client.heard, arrival.now);
        }
        self.is_ours = client.servers[0] == arrival.node;
        self.is_expected = match (self.has(Port::BEACON), self.has(Port::STEERED)) {
            (true, _) => is_only_overheard || client.ifindex == *ifindex,
            (_, true) => !client.servers[0].is_none(),
            _ => self.is_ours && client.ifindex == *ifindex,
        };
        Ok(())
    }

    #[inline(always)]
    pub fn has(&self, flag: u16) -> bool {
        self.port.flags & flag != 0
    }

    /// On a shared medium an answer steers the client, so only its newest server may give one.
    #[inline(always)]
    pub fn may_be_answered(&self) -> bool {
        self.is_ours || !self.has(Port::STEERED)
    }

    /// Turns the frame's MACs round, for an answer from the virtual gateway.
    #[inline(always)]
    pub fn address_answer<P: Packet>(&self, packet: &mut P) -> Step {
        let frame = packet.view::<Ethernet>(0_u8)?;
        (frame.destination, frame.source) = (frame.source, self.port.gateway_mac);
        Ok(())
    }

    /// Tells the controller if the sender is a surprise. A frame that goes to the controller anyway needs no notice.
    #[inline(always)]
    pub fn report<P: Packet>(&self, packet: &mut P, parcel: &mut Parcel) -> Step {
        if self.is_expected { Ok(()) } else { exception::notice(packet, parcel) }
    }
}
