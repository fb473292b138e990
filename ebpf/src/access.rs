//! Frames from clients: who may send, what the node answers itself, and where the rest is going.

use baton_schema::{
    Cause, Client, Mac, NodeId, Port, Reason, Settings,
    overlay::{Header, kind},
};

use crate::{
    exception,
    ipv4::{arp, datagram, ping, rewrite},
    maps::{self, Find},
    packet::Packet,
    parcel::{BARE, Parcel},
    recipient,
    verdict::{Step, Stop, ensure},
    wire::{Address, Ethernet, ethertype},
};

/// A frame's sender, as this port sees it.
pub struct Sender {
    pub mac: Mac,
    pub port: Port,
    /// The frame is for the virtual gateway's MAC.
    pub addresses_us: bool,
    pub broadcasts: bool,
    /// This node is the newest member of its serving set.
    pub is_ours: bool,
    is_expected: bool,
}

impl Sender {
    #[inline(always)]
    pub fn is_steered(&self) -> bool {
        self.port.flags & Port::STEERED != 0
    }

    /// Tells the controller if the sender is a surprise. A frame that goes to the controller anyway needs no notice.
    #[inline(always)]
    pub fn report<P: Packet>(&self, packet: &mut P, parcel: &mut Parcel) -> Step {
        if self.is_expected { Ok(()) } else { exception::notice(packet, parcel) }
    }
}

#[inline(never)]
pub fn receive<P: Packet>(packet: &mut P, parcel: &mut Parcel) -> Step {
    let Ethernet { destination, source, ethertype } = *packet.view(0_u8)?;
    pass_to_host(packet, ethertype)?;
    if ethertype == ethertype::IPV4 {
        datagram::parse(packet, parcel)?;
    }

    let settings = maps::settings()?;
    let client = maps::CLIENTS.find(&source);
    let port = match &client {
        Some(client) if client.ifindex == parcel.ifindex => client.port,
        _ => *maps::PORTS.find(&parcel.ifindex).ok_or(Reason::NotForGateway)?,
    };
    let is_steered = port.flags & Port::STEERED != 0;
    ensure(!source.is_group(), Reason::SpoofedSource)?;
    if source.is(port.gateway_mac) {
        // Where nodes share the MAC, this is how one hears of another on the same switch.
        return Err(if is_steered { Reason::SpoofedSource.into() } else { Cause::Client.into() });
    }

    let (newest, ifindex) = client.as_ref().map_or((NodeId::NONE, 0), |client| (client.servers[0], client.ifindex));
    let is_ours = newest == settings.node;
    let sender = Sender {
        mac: source,
        port,
        addresses_us: destination.is(port.gateway_mac),
        broadcasts: destination.is_group(),
        is_ours,
        is_expected: if is_steered { !newest.is_none() } else { is_ours && ifindex == parcel.ifindex },
    };
    match ethertype {
        ethertype::IPV4 => receive_ip(packet, parcel, &sender, client, settings),
        ethertype::ARP => arp::receive(packet, parcel, &sender, settings),
        _ => sender.report(packet, parcel).and(Err(Reason::UnsupportedProtocol.into())),
    }
}

/// Lets through what the access point's own software needs, and other networks' frames.
#[inline(always)]
fn pass_to_host<P: Packet>(packet: &mut P, ethertype: u16) -> Step {
    use ethertype::{EAPOL, FAST_TRANSITION, OUI_EXTENDED, PREAUTHENTICATION, SERVICE_VLAN, VLAN};
    let tag = match (packet.stripped_vlan(), ethertype) {
        (Some(tag), _) => tag,
        (None, VLAN | SERVICE_VLAN) => u16::from_be(*packet.view(BARE)?),
        (None, EAPOL | PREAUTHENTICATION | FAST_TRANSITION | OUI_EXTENDED) => return Err(Stop::Host),
        (None, _) => return Ok(()),
    };
    // The host takes VLAN 0 for untagged, which would be a way in.
    Err(if tag & 0x0fff == 0 { Reason::UnsupportedProtocol.into() } else { Stop::Host })
}

#[inline(always)]
fn receive_ip<P: Packet>(
    packet: &mut P,
    parcel: &mut Parcel,
    sender: &Sender,
    client: Option<&mut Client>,
    settings: &Settings,
) -> Step {
    if parcel.datagram.is_dhcp_request() && (!sender.is_steered() || sender.broadcasts || sender.addresses_us) {
        return Err(Cause::Client.into());
    }
    sender.report(packet, parcel)?;

    let datagram = &parcel.datagram;
    ensure(!datagram.is_dhcp_reply(), Reason::RogueDhcp)?;
    ensure(sender.addresses_us, Reason::NotForGateway)?;
    let holder = maps::ADDRESSES.find(&datagram.source);
    ensure(holder.is_some_and(|holder| holder.is(sender.mac)), Reason::SpoofedSource)?;
    if let Some(client) = client {
        maps::update(&mut client.heard, parcel.now);
    }

    if datagram.is_syn() {
        parcel.edits |= rewrite::MSS;
    }
    let destination = datagram.destination;
    if destination.is(settings.virtual_gateway.0[0]) {
        if datagram.is_whole_ping() {
            return ping::answer(packet, parcel);
        }
        ensure(datagram.is_dns(), Reason::ForbiddenDestination)?;
    } else if settings.clients.0[0].contains(destination) {
        return recipient::address(parcel, destination);
    }
    ensure(!settings.nearest_gateway.0[0].is_none(), Reason::NoGateway)?;
    parcel.header =
        Header::new(kind::TO_GATEWAY, settings.node, [settings.nearest_gateway.0[0], NodeId::NONE, NodeId::NONE]);
    Ok(())
}
