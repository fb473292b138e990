//! Packets that are too large for their next link: they are split or fragmented, and their senders are told.

use baton_model::HeaderExt;
use baton_schema::{Family, Reason, overlay::Header, protocol};

use super::{Context, Exceptions, Offender};
use crate::slowpath::frames::{
    errors::Icmp,
    ip::{IPV6_MIN_MTU, Packet},
    overlay::OverlayPacket,
};

const QUIC_PORT: u16 = 443;

impl Offender<'_> {
    /// Whether all of it is here, as one packet.
    fn is_injectable(&self) -> bool {
        self.packet.is_whole() && self.head.segment_size == 0
    }
}

impl Exceptions {
    /// The packet is split even if its sender is told, since the ICMP error may be filtered. QUIC and GSO batches are
    /// not: bulk senders find the MTU for themselves, and must not settle on this slow path.
    pub(super) fn split_for_link(&mut self, context: Context<'_>, offender: &Offender<'_>) -> Result<(), Reason> {
        let (packet, mtu) = (offender.packet, context.mtu.min(offender.head.mtu));
        let may_be_refused = match packet.family() {
            Family::V4 => !packet.allows_fragments(),
            Family::V6 => packet.length() > IPV6_MIN_MTU.into(),
        };
        if may_be_refused {
            self.send_icmp_error(context, offender, Icmp::TooBig { mtu });
        }
        let is_quic = packet.protocol() == protocol::UDP
            && packet.endpoints().is_some_and(|(from, to)| from.port() == QUIC_PORT || to.port() == QUIC_PORT);
        if !offender.is_injectable() || (may_be_refused && is_quic) {
            return Err(Reason::TooBig);
        }
        let fragments = self.splitter.split(&offender.header, &packet.with_checksum(), mtu.into())?;
        self.inject_all(fragments);
        Ok(())
    }

    /// Beyond the uplink, nobody would rejoin overlay fragments, so these are IP fragments.
    pub(super) fn fragment_for_uplink(&mut self, context: Context<'_>, offender: &Offender<'_>) -> Result<(), Reason> {
        if !offender.packet.allows_fragments() || !offender.is_injectable() {
            self.send_icmp_error(context, offender, Icmp::TooBig { mtu: offender.head.mtu });
            return Err(Reason::TooBig);
        }
        let whole = offender.packet.with_checksum();
        let fragments = Packet::parse(&whole).ok_or(Reason::Malformed)?.fragments(offender.head.mtu.into());
        if fragments.iter().any(|fragment| fragment.len() > offender.head.mtu.into()) {
            return Err(Reason::TooBig);
        }
        let header = Header::to_node(offender.header.kind, offender.header.source(), context.node);
        self.inject_all(fragments.into_iter().map(|payload| OverlayPacket { header, payload }));
        Ok(())
    }
}
