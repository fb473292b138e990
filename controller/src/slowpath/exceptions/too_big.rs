//! Packets that are too large for their next link: they are split or fragmented, and their senders are told.

use baton_schema::{Family, Reason, protocol};

use super::{Case, Context, Exceptions, Output};
use crate::slowpath::frames::{
    errors::Icmp,
    ip::{IPV6_MIN_MTU, Packet},
};

const QUIC_PORT: u16 = 443;

impl Exceptions {
    /// A sender that may be deaf to ICMP gets its packet through all the same. Bulk senders find the MTU for
    /// themselves, and must not settle on this slow path.
    pub(super) fn split(&mut self, context: Context<'_>, case: &Case<'_>) -> Result<(), Reason> {
        let (packet, mtu) = (case.packet, context.mtu.min(case.head.mtu));
        let may_be_refused = match packet.family() {
            Family::V4 => !packet.allows_fragments(),
            Family::V6 => packet.length() > IPV6_MIN_MTU.into(),
        };
        if may_be_refused {
            self.complain(context, case, Icmp::TooBig { mtu });
        }
        let is_quic = packet.protocol() == protocol::UDP
            && packet.endpoints().is_some_and(|(from, to)| from.port() == QUIC_PORT || to.port() == QUIC_PORT);
        if !case.is_injectable() || (may_be_refused && is_quic) {
            return Err(Reason::TooBig);
        }
        let pieces = self.pieces.split(&case.header, &packet.with_checksum(), mtu.into())?;
        self.outputs.extend(pieces.into_iter().map(Output::Inject));
        Ok(())
    }

    /// Beyond the uplink, nobody would rejoin pieces.
    pub(super) fn fragment(&mut self, context: Context<'_>, case: &Case<'_>) -> Result<(), Reason> {
        if !case.packet.allows_fragments() || !case.is_injectable() {
            self.complain(context, case, Icmp::TooBig { mtu: case.head.mtu });
            return Err(Reason::TooBig);
        }
        let whole = case.packet.with_checksum();
        let fragments = Packet::parse(&whole).ok_or(Reason::Malformed)?.fragments(case.head.mtu.into());
        if fragments.iter().any(|fragment| fragment.len() > case.head.mtu.into()) {
            return Err(Reason::TooBig);
        }
        self.outputs.extend(fragments.into_iter().map(|bytes| Output::Inject(case.for_this_node(context.node, bytes))));
        Ok(())
    }
}
