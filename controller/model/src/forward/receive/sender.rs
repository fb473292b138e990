//! Who has sent a frame on an access interface, and whether this node expects it there.

use baton_schema::{Cause, Client, Ip, Port, Reason};

use crate::{
    decision::Verdict,
    forward::context::{PacketContext, Stage, ensure},
    frame::Frame,
    maps::Effect,
};

pub struct Sender {
    /// With the sender's community in place of the port's.
    pub port: Port,
    /// The frame is for the virtual gateway's MAC.
    pub addresses_gateway: bool,
    /// This node is the newest member of its serving set.
    pub is_served_here: bool,
    pub is_expected: bool,
    pub address_holder: Holder,
}

/// Who has the frame's source address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    Nobody,
    Sender,
    Another,
}

impl Sender {
    /// Also stamps a client that is sending to this node from its own `address`.
    pub fn identify(cx: &mut PacketContext, address: Ip) -> Stage<Self> {
        let (Frame { source, destination, .. }, ifindex) = (cx.arrival.frame, cx.arrival.ifindex);
        let client = cx.maps.client(source);
        let on_this_port = client.filter(|client| client.ifindex == ifindex);
        let port = match on_this_port {
            // Anywhere else, a borrowed MAC would bring its community with it.
            Some(client) => Port { community: client.community, ..client.port },
            None => cx.maps.port(ifindex).ok_or(Reason::NotForGateway)?,
        };
        let has = |flag| port.flags & flag != 0;
        ensure(!source.is_group(), Reason::SpoofedSource)?;
        if source == port.gateway_mac {
            // Where nodes share the MAC, this is how one hears of another on the same switch.
            return Err(if has(Port::STEERED) { Reason::SpoofedSource.into() } else { Cause::Client.into() });
        }
        let is_node = client.is_some_and(|client| client.flags & Client::NODE != 0);
        ensure(!is_node || has(Port::HOST), Reason::SpoofedSource)?;

        let addresses_gateway = destination == port.gateway_mac;
        let holder = match cx.maps.holder(address) {
            Some(holder) if holder == source => Holder::Sender,
            Some(_) => Holder::Another,
            None => Holder::Nobody,
        };
        if client.is_some() && addresses_gateway && holder == Holder::Sender {
            cx.effects.push(Effect::ClientHeard(source));
        }
        let newest_server = client.map(|client| client.servers[0]).unwrap_or_default();
        let is_served_here = newest_server == cx.settings.node;
        let is_expected = if has(Port::BEACON) {
            !addresses_gateway || on_this_port.is_some()
        } else if has(Port::STEERED) {
            !newest_server.is_none()
        } else {
            is_served_here && on_this_port.is_some()
        };
        Ok(Self { port, addresses_gateway, is_served_here, is_expected, address_holder: holder })
    }

    pub fn port_has(&self, flag: u16) -> bool {
        self.port.flags & flag != 0
    }

    /// On a shared medium an answer steers the client, so only its newest server may give one.
    pub fn may_be_answered(&self) -> bool {
        self.is_served_here || !self.port_has(Port::STEERED)
    }

    /// Tells the controller if the sender is not expected here.
    pub fn report(&self, cx: &mut PacketContext) -> Stage {
        if !self.is_expected {
            cx.needs_tc()?;
            cx.copies.push(Verdict::Notice);
        }
        Ok(())
    }
}
