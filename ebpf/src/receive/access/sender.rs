//! Who has sent a frame on an access interface, and whether this node expects it there.

use baton_schema::{Cause, Client, Ip, Port, Reason};

use crate::{
    address::MacBits,
    context::{
        Context,
        cache::Epoch,
        ingress::{Holder, Sender},
        lookups::SenderLookup,
    },
    maps::{self, Find, field},
    packet::Packet,
    stop::{Step, ensure},
};

/// `address` is the packet's source, or [`Ip::NONE`] where that does not matter.
#[inline(always)]
pub fn lookup_for<P: Packet>(packet: &mut P, cx: &Context, address: Ip) -> Step<SenderLookup> {
    let frame = packet.ethernet()?;
    Ok(SenderLookup {
        address,
        ifindex: cx.ingress.ifindex,
        source: frame.source.get(),
        destination: frame.destination.get(),
    })
}

/// Also timestamps a client that is sending to this node from its own address.
#[inline(never)]
pub fn identify(lookup: &SenderLookup, epoch: &Epoch, sender: &mut Sender) -> Step {
    let SenderLookup { address, ifindex, source, destination } = lookup;
    *sender = Sender::default();
    let client = maps::CLIENTS.find(source);
    sender.port = match client {
        // Anywhere else, a borrowed MAC would bring its community with it.
        Some(client) if client.get().ifindex == *ifindex => {
            Port { community: client.get().community, ..client.get().port }
        }
        _ => maps::PORTS.find(ifindex).ok_or(Reason::NotForGateway)?.get(),
    };
    ensure(!source.is_group(), Reason::SpoofedSource)?;
    if source.is(sender.port.gateway_mac) {
        // Where nodes share the MAC, this is how one hears of another on the same switch.
        return Err(if sender.port_has(Port::STEERED) { Reason::SpoofedSource.into() } else { Cause::Client.into() });
    }
    sender.addresses_gateway = destination.is(sender.port.gateway_mac);
    sender.address_holder = match maps::ADDRESSES.find(address) {
        Some(holder) if holder.get().is(*source) => Holder::Sender,
        Some(_) => Holder::Another,
        None => Holder::Nobody,
    };
    let is_only_overheard = sender.port_has(Port::BEACON) && !sender.addresses_gateway;
    let Some(client) = client else {
        sender.is_expected = is_only_overheard;
        return Ok(());
    };

    ensure(client.get().flags & Client::NODE == 0 || sender.port_has(Port::HOST), Reason::SpoofedSource)?;
    if sender.addresses_gateway && sender.holds_address() {
        field!(client.heard).update(epoch.now);
    }
    let Client { servers: [newest, ..], ifindex: served_on, .. } = client.get();
    sender.is_served_here = newest == epoch.settings.node;
    sender.is_expected = match (sender.port_has(Port::BEACON), sender.port_has(Port::STEERED)) {
        (true, _) => is_only_overheard || served_on == *ifindex,
        (_, true) => !newest.is_none(),
        _ => sender.is_served_here && served_on == *ifindex,
    };
    Ok(())
}
