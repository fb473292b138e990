//! Packets that the tables could not place: those from an address that is new, and under on-demand routing those for
//! a client or node that is not known. Each waits until the tables would let it through.

use std::time::Duration;

use baton_proto::{Instant, Missing, Tables};
use baton_schema::{
    Exception, Family, Ip, Mac, NodeId, Reason,
    limits::SERVING_SET,
    overlay::{Header, kind},
};

use super::{
    Context, Exceptions, Output,
    hold::{Held, Share, Waits},
};
use crate::slowpath::frames::{Ethernet, ip::Packet, overlay::Parcel};

/// A node that may give out the address does so at once; one that has just started takes this long.
const SOURCE_WAIT: Duration = Duration::from_secs(1);
/// Longer than a search of the whole mesh, with a probe for a silent client.
const SEARCH_WAIT: Duration = Duration::from_secs(3);

/// What the programs look up.
pub trait Lookups {
    fn owner_of(&self, address: Ip) -> Option<Mac>;
    /// Filled up with [`NodeId::NONE`].
    fn servers_of(&self, client: Mac) -> [NodeId; SERVING_SET];
    fn nearest_gateway(&self, family: Family) -> Option<NodeId>;
    fn has_route(&self, node: NodeId) -> bool;
}

impl Lookups for Tables {
    fn owner_of(&self, address: Ip) -> Option<Mac> {
        self.addresses.get(&address)
    }

    fn servers_of(&self, client: Mac) -> [NodeId; SERVING_SET] {
        self.clients.get(&client).map(|entry| entry.servers).unwrap_or_default()
    }

    fn nearest_gateway(&self, family: Family) -> Option<NodeId> {
        self.exit.get(&())?.nearest_gateway[family]
    }

    fn has_route(&self, node: NodeId) -> bool {
        self.routes.get(&node).is_some()
    }
}

impl Exceptions {
    /// Lets go of what the tables have made a way for. Call it whenever all of their changes are in the maps.
    pub fn handle_tables(&mut self, context: Context<'_>, have_changed: bool) {
        if !(std::mem::take(&mut self.has_newcomer) || have_changed) {
            return;
        }
        let is_over = |held: &Held| match held.waits {
            Waits::Source { address, .. } => context.tables.owner_of(address).is_some(),
            Waits::Found(missing) => context.missing(&held.parcel) != Some(missing),
            Waits::Owner { .. } | Waits::FirstFragment => false,
        };
        for held in self.hold.take(is_over) {
            let passed = match held.waits {
                Waits::Source { address, mac } if context.tables.owner_of(address) != Some(mac) => {
                    Err(Reason::SpoofedSource)
                }
                // It may yet have to wait for an owner or a route, so it does not count as replayed.
                Waits::Source { .. } => {
                    self.outputs.push(Output::Inject(held.parcel));
                    Ok(())
                }
                _ => self.seek(context, held.until, held.share, held.parcel),
            };
            self.outputs.extend(passed.err().map(Output::Dropped));
        }
    }

    /// The caller reports the frame to the protocols too, which decide whose the address is.
    pub(super) fn hold_for_source(
        &mut self,
        context: Context<'_>,
        head: &Exception,
        frame: &[u8],
    ) -> Result<(), Reason> {
        let ethernet = Ethernet::parse(frame).ok_or(Reason::Malformed)?;
        let packet = ethernet.packet().ok_or(Reason::Malformed)?;
        if !packet.is_whole() || head.segment_size != 0 {
            return Err(Reason::HoldFull);
        }
        let parcel = Parcel::to_node(kind::FROM_CLIENT, context.node, NodeId::NONE, packet.with_checksum());
        self.hold.push(Held {
            until: context.now + SOURCE_WAIT,
            share: Share::Newcomers,
            waits: Waits::Source { address: packet.source(), mac: ethernet.source },
            parcel,
        })?;
        // An earlier packet may have brought the address in already.
        self.has_newcomer = true;
        Ok(())
    }

    pub(super) fn hold_for_search(
        &mut self,
        context: Context<'_>,
        head: &Exception,
        header: Header,
        payload: &[u8],
    ) -> Result<(), Reason> {
        let (share, payload, is_whole) = if matches!(header.kind, kind::FRAGMENT | kind::PING) {
            (Share::Nodes, payload.to_vec(), true)
        } else {
            let packet = Packet::parse(payload).ok_or(Reason::Malformed)?;
            (context.share_of(context.client_of(packet)), packet.with_checksum(), packet.is_whole())
        };
        let parcel = Parcel { header, payload };
        if !is_whole || head.segment_size != 0 {
            // The search is for the sender's next try.
            self.ask_for_way(context, &parcel);
            return Err(Reason::HoldFull);
        }
        self.seek(context, context.now + SEARCH_WAIT, share, parcel)
    }

    /// Sends the packet on, or holds it for the next thing that is missing.
    fn seek(&mut self, context: Context<'_>, until: Instant, share: Share, parcel: Parcel) -> Result<(), Reason> {
        match self.ask_for_way(context, &parcel) {
            Some(missing) => self.hold.push(Held { until, share, waits: Waits::Found(missing), parcel }),
            None => {
                self.outputs.push(Output::Inject(parcel.replayed()));
                Ok(())
            }
        }
    }

    fn ask_for_way(&mut self, context: Context<'_>, parcel: &Parcel) -> Option<Missing> {
        let missing = context.missing(parcel)?;
        self.outputs.push(Output::Miss(missing));
        // The client may have left the node to which this one has addressed the packet.
        let is_addressed_here = parcel.header.kind == kind::TO_CLIENT && parcel.source() == context.node;
        if let (Missing::Route(_), true, Some(packet)) = (missing, is_addressed_here, Packet::parse(&parcel.payload)) {
            self.outputs.push(Output::Miss(Missing::Client(packet.destination())));
        }
        Some(missing)
    }
}

impl Context<'_> {
    /// The first thing that the programs would not find. A way to one of several destinations is enough.
    fn missing(&self, parcel: &Parcel) -> Option<Missing> {
        let mut nodes: Vec<_> = parcel.pending().filter(|node| *node != self.node).collect();
        if nodes.is_empty() {
            let destination = Packet::parse(&parcel.payload)?.destination();
            if self.is_client(destination) {
                let servers = self.tables.owner_of(destination).map(|mac| self.tables.servers_of(mac));
                nodes.extend(servers.into_iter().flatten().filter(|node| !node.is_none()));
                if nodes.is_empty() {
                    return Some(Missing::Client(destination));
                }
            } else {
                // A question for the virtual gateway may go to the other family's.
                let families = [destination.family()].into_iter().chain(Family::ALL);
                nodes.extend(families.filter_map(|family| self.tables.nearest_gateway(family)).next());
            }
        }
        let has_way = nodes.iter().any(|node| *node == self.node || self.tables.has_route(*node));
        nodes.first().filter(|_| !has_way).map(|node| Missing::Route(*node))
    }
}
