//! Tells a packet's sender why it went no further.

use baton_model::HeaderExt;
use baton_schema::overlay::kind;

use super::{Context, Exceptions, Offender};
use crate::slowpath::frames::{
    errors::{self, Icmp},
    overlay::OverlayPacket,
};

/// ICMP errors per second (RFC 1812, 4.3.2.8): enough for traceroute, and for a browser finding the MTU.
pub const ERRORS_PER_CLIENT: u32 = 20;
/// The same for all clients together: fifty of them at their limit.
pub const ERRORS_IN_ALL: u32 = 1_000;

impl Exceptions {
    /// An error for the outside is sent in the client's name, through the gateway that the packet came from, which
    /// translates it.
    pub(super) fn send_icmp_error(&mut self, context: Context<'_>, offender: &Offender<'_>, error: Icmp) {
        let (packet, sender) = (offender.packet, offender.packet.source());
        let client = context.for_hold(|context| context.client_of(sender, packet.destination()));
        let router = context.clients.virtual_gateways[sender.family()];
        if sender == router || !self.icmp_limiter.allows(context.now, client, 1) {
            return;
        }
        let message = if sender == client {
            errors::icmp(router, error, packet).map(|message| OverlayPacket::to_client(context.node, message))
        } else {
            let owner = offender.header.source();
            errors::icmp(client, error, packet)
                .map(|message| OverlayPacket::to_node(kind::TO_OWNER, context.node, owner, message))
        };
        self.inject_all(message);
    }
}
