//! Answers what a client asks of its serving node: DHCP, router solicitations, duplicate address detection, and the ARP
//! requests that the kernel cannot answer. The mode decides whether and when this node is the one to answer.

use baton_schema::{Ip, Mac};

use super::context::HandoffContext;
use crate::{
    AccessPolicy, ClientMessage, ClientReply, DhcpKind, PortId,
    clients::addressing::{self, dhcp, slaac},
};

/// Requests of one client that wait while the nodes settle which of them answers.
pub(super) const MAX_HELD_REQUESTS: usize = 6;

/// Whether a message is for the serving node alone to answer, on a medium where others may hear it too.
pub(super) fn is_request(cx: &HandoffContext<'_>, message: &ClientMessage) -> bool {
    let has_ipv6 = cx.config.ipv6.is_some();
    match message {
        ClientMessage::Neighbour { request: true, broadcast: true, target, .. } => {
            cx.is_virtual_gateway(*target) || has_ipv6 && message.tested().is_some()
        }
        ClientMessage::Dhcp(_) => true,
        ClientMessage::Solicit { .. } => has_ipv6,
        _ => false,
    }
}

/// The address that [`answer`] would give the client for this message, if nobody else held it.
pub(super) fn address_at_stake(cx: &mut HandoffContext<'_>, mac: Mac, message: &ClientMessage) -> Option<Ip> {
    let address = match message {
        ClientMessage::Dhcp(request) if request.kind == DhcpKind::Discover => {
            addressing::choose_ipv4(cx.base, cx.directory, mac)
        }
        ClientMessage::Dhcp(request) => request.requested.or(request.current),
        _ => message.tested().or(message.source()),
    };
    address.filter(|address| addressing::is_assignable(&cx.config, *address))
}

/// Learns the client's addresses from a message, and answers it if it asks for something.
pub(super) fn answer(
    cx: &mut HandoffContext<'_>,
    policy: AccessPolicy,
    port: PortId,
    mac: Mac,
    message: &ClientMessage,
) {
    if let ClientMessage::Dhcp(request) = message {
        if let Some(answer) = dhcp::serve(cx.base, cx.directory, policy, mac, request) {
            cx.base.reply(port, mac, ClientReply::Dhcp { request: request.clone(), answer });
        }
    } else if let Some(address) = message.tested() {
        slaac::detect_duplicate(cx.base, cx.directory, port, mac, address);
    } else if let Some(source) = message.source() {
        addressing::adopt(cx.base, cx.directory, mac, source);
    }
    match *message {
        ClientMessage::Solicit { .. } => {
            let has_exit = cx.has_ipv6_exit();
            slaac::advertise(cx.base, port, mac, has_exit);
        }
        ClientMessage::Neighbour { request: true, sender, target, .. }
            if needs_proxy_arp(cx, policy, mac, sender, target) =>
        {
            cx.base.reply(port, mac, ClientReply::Answer { address: target, asker: sender });
        }
        _ => {}
    }
}

/// The kernel answers ARP for the clients that it knows. Where that is not all of them, the controller answers for the
/// rest, so that the asker sends the packet that starts the search.
fn needs_proxy_arp(cx: &HandoffContext<'_>, policy: AccessPolicy, mac: Mac, sender: Ip, target: Ip) -> bool {
    // An answer to an announcement or a probe would tell the client that its address is taken.
    if !cx.config.prefix.is_assignable(target) || sender == target || sender.is_unspecified() {
        return false;
    }
    // With a subnet mask, clients find each other by ARP alone. The target's record may have come only just now.
    let depends_on_arp =
        !policy.host_mask && !cx.topology.properties().knows_all_clients && cx.directory.holder(sender) == Some(mac);
    match cx.directory.holder(target) {
        Some(holder) => depends_on_arp && holder != mac,
        None => depends_on_arp || cx.tables.exit.get(&()).is_some_and(|exit| exit.reports_misses),
    }
}
