//! The one exception path: packets that the programs cannot finish wait here, or are split, rejoined or answered, and
//! then go back to them. It does no I/O.

mod hold;
mod misses;
mod pieces;
#[cfg(test)]
mod tests;
mod too_big;

use std::{collections::BTreeSet, time::Duration};

use baton_proto::{Instant, Missing, RateLimiter};
use baton_schema::{
    Cause, Exception, FlowKey, Ip, NodeId, Reason,
    overlay::{Header, kind},
    protocol,
};

pub use self::misses::Lookups;
use self::{
    hold::{Held, Hold, Share, Waits},
    pieces::Pieces,
};
use crate::{
    config::ClientNetworks,
    slowpath::frames::{
        ETHERNET_BYTES,
        errors::{self, Icmp},
        ip::Packet,
        overlay::{self, Parcel},
    },
};

/// Longer than the protocols take to find an owner or to give up on it.
const OWNER_WAIT: Duration = Duration::from_secs(4);
/// The waits of a fragment that has overtaken its first. Reordering is a matter of milliseconds, but the first may
/// itself be waiting for an owner.
const FRAGMENT_WAITS_MS: [u64; 5] = [2, 10, 50, 250, 1_000];
/// ICMP errors per second (RFC 1812, 4.3.2.8): enough for traceroute, and for a browser finding the MTU.
const ERRORS_PER_CLIENT: u32 = 20;
const ERRORS_IN_ALL: u32 = 1_000;

/// What the node knows at the moment.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub now: Instant,
    pub node: NodeId,
    pub clients: &'a ClientNetworks,
    pub tables: &'a dyn Lookups,
    /// The largest client packet that fits every link of the mesh.
    pub mtu: u16,
}

impl Context<'_> {
    fn is_client(&self, address: Ip) -> bool {
        let family = address.family();
        self.clients.prefixes[family].contains(address) && address != self.clients.virtual_gateways[family]
    }

    /// The client that a packet is from, or else for.
    fn client_of(&self, packet: Packet<'_>) -> Ip {
        if self.is_client(packet.source()) { packet.source() } else { packet.destination() }
    }

    fn share_of(&self, client: Ip) -> Share {
        self.tables.owner_of(client).map_or(Share::Address(client), Share::Client)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Inject(Parcel),
    /// A packet is held until the protocols say who owns this flow.
    UnknownFlow(FlowKey),
    /// A packet is held until the protocols have found this.
    Miss(Missing),
    /// An IP packet for the virtual gateway's name server.
    Dns(Vec<u8>),
    /// What another node has passed on with [`Exceptions::send_multicast`].
    Multicast(NodeId, Vec<u8>),
    Dropped(Reason),
}

pub struct Exceptions {
    hold: Hold,
    pieces: Pieces,
    icmp: RateLimiter<Ip>,
    /// A packet from a new address has come since the tables were last looked at.
    has_newcomer: bool,
    outputs: Vec<Output>,
}

/// An exception that holds an IP packet.
struct Case<'a> {
    head: &'a Exception,
    /// Its own, or the one with which it reaches this node's gateway stage.
    header: Header,
    packet: Packet<'a>,
}

impl Case<'_> {
    /// Whether all of it is here, as one packet.
    fn is_injectable(&self) -> bool {
        self.packet.is_whole() && self.head.segment_size == 0
    }

    fn for_this_node(&self, node: NodeId, payload: Vec<u8>) -> Parcel {
        Parcel::to_node(self.header.kind, NodeId(u32::from_be(self.header.source)), node, payload)
    }
}

impl Exceptions {
    /// `seed` is random, so that split packets are not numbered like those of the last run.
    pub fn new(seed: u32) -> Self {
        Self {
            hold: Hold::default(),
            pieces: Pieces::new(seed),
            icmp: RateLimiter::new(ERRORS_PER_CLIENT, ERRORS_IN_ALL),
            has_newcomer: false,
            outputs: Vec::new(),
        }
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Instant {
        self.hold.deadline().min(self.pieces.deadline())
    }

    pub fn handle(&mut self, context: Context<'_>, head: &Exception, frame: &[u8]) {
        if let Err(reason) = self.dispatch(context, head, frame) {
            self.outputs.push(Output::Dropped(reason));
        }
    }

    pub fn handle_timer(&mut self, now: Instant) {
        for held in self.hold.take_due(now) {
            self.outputs.push(match held.waits {
                Waits::FirstFragment => Output::Inject(held.parcel),
                Waits::Owner { .. } | Waits::Source { .. } | Waits::Found(_) => Output::Dropped(Reason::HoldExpired),
            });
        }
        self.outputs.extend((0..self.pieces.expire(now)).map(|_| Output::Dropped(Reason::OrphanFragment)));
    }

    /// Injects the client's packets that wait for an owner.
    pub fn release(&mut self, client: Ip) {
        for held in self.hold.take(|held| matches!(held.waits, Waits::Owner { flow, .. } if flow.client == client)) {
            self.outputs.push(match held.waits {
                Waits::Owner { is_injectable: true, .. } => Output::Inject(held.parcel.replayed()),
                _ => Output::Dropped(Reason::HoldFull),
            });
        }
    }

    pub fn reset(&mut self, node: NodeId, flow: FlowKey) {
        for held in self.hold.take(|held| matches!(held.waits, Waits::Owner { flow: other, .. } if other == flow)) {
            Packet::parse(&held.parcel.payload).inspect(|packet| self.refuse(node, *packet));
        }
    }

    /// Sends a message of any size to these nodes' controllers.
    pub fn send_multicast(
        &mut self,
        context: Context<'_>,
        nodes: &BTreeSet<NodeId>,
        message: &[u8],
    ) -> Result<(), Reason> {
        for node in nodes {
            let header = Parcel::to_node(pieces::MULTICAST, context.node, *node, Vec::new()).header;
            self.outputs
                .extend(self.pieces.split(&header, message, context.mtu.into())?.into_iter().map(Output::Inject));
        }
        Ok(())
    }

    fn dispatch(&mut self, context: Context<'_>, head: &Exception, frame: &[u8]) -> Result<(), Reason> {
        let cause = Cause::from_number(head.cause).ok_or(Reason::UnknownVersion)?;
        let unwrapped = || {
            let kind = if cause == Cause::EarlyFragmentFromUplink { kind::FROM_UPLINK } else { kind::TO_GATEWAY };
            Some((Parcel::to_node(kind, context.node, context.node, Vec::new()).header, frame.get(ETHERNET_BYTES..)?))
        };
        let (header, payload) =
            if head.wrapped != 0 { overlay::unwrap(frame) } else { unwrapped() }.ok_or(Reason::Malformed)?;
        let mtu = context.mtu.min(head.mtu).into();
        match (cause, header.kind) {
            (Cause::UnknownSource, _) => return self.hold_for_source(context, head, frame),
            (Cause::Miss, _) => return self.hold_for_search(context, head, header, payload),
            (Cause::OverlayFragment, _) => {
                let whole = self.pieces.join(context.now, context.node, &header, payload)?;
                self.outputs.extend(whole.map(|whole| match whole.header.kind {
                    pieces::MULTICAST => Output::Multicast(whole.source(), whole.payload),
                    _ => Output::Inject(whole),
                }));
                return Ok(());
            }
            (Cause::Oversize, kind::FRAGMENT) => {
                self.outputs.extend(pieces::split_again(&header, payload, mtu)?.into_iter().map(Output::Inject));
                return Ok(());
            }
            _ => {}
        }
        let case = Case { head, header, packet: Packet::parse(payload).ok_or(Reason::Malformed)? };
        match cause {
            Cause::UnknownFlow => self.hold_for_owner(context, &case),
            Cause::EarlyFragment => self.hold_fragment(context, &case, context.share_of(case.packet.source())),
            Cause::EarlyFragmentFromUplink => self.hold_fragment(context, &case, Share::Uplink),
            Cause::Oversize => self.split(context, &case),
            Cause::OversizeForUplink => self.fragment(context, &case),
            Cause::TimeExceeded => {
                self.complain(context, &case, Icmp::TimeExceeded);
                Err(Reason::HopLimit)
            }
            Cause::Dns if case.packet.is_whole() => {
                self.outputs.push(Output::Dns(case.packet.with_checksum()));
                Ok(())
            }
            _ => Err(Reason::Malformed),
        }
    }

    fn hold_for_owner(&mut self, context: Context<'_>, case: &Case<'_>) -> Result<(), Reason> {
        let flow = case.packet.flow().ok_or(Reason::NoFlow)?;
        if case.header.kind == kind::TO_OWNER && flow.protocol == protocol::TCP {
            // Another gateway takes this one for the owner, so nobody else has the connection either.
            self.refuse(context.node, case.packet);
            return Ok(());
        }
        self.outputs.push(Output::UnknownFlow(flow));
        self.hold.push(Held {
            until: context.now + OWNER_WAIT,
            share: context.share_of(flow.client),
            waits: Waits::Owner { flow, is_injectable: case.is_injectable() },
            parcel: case.for_this_node(context.node, case.packet.with_checksum()),
        })
    }

    fn hold_fragment(&mut self, context: Context<'_>, case: &Case<'_>, share: Share) -> Result<(), Reason> {
        let attempts = u16::from_be(case.header.reserved);
        let wait = FRAGMENT_WAITS_MS.get(usize::from(attempts)).ok_or(Reason::OrphanFragment)?;
        if !case.is_injectable() {
            return Err(Reason::HoldFull);
        }
        let mut parcel = case.for_this_node(context.node, case.packet.bytes().to_vec());
        parcel.header.reserved = (attempts + 1).to_be();
        if usize::from(attempts) + 1 == FRAGMENT_WAITS_MS.len() {
            parcel = parcel.replayed();
        }
        let until = context.now + Duration::from_millis(*wait);
        self.hold.push(Held { until, share, waits: Waits::FirstFragment, parcel })
    }

    /// Sends the packet's sender an ICMP error. One for the outside is sent in the client's name, through the gateway
    /// that the packet came from, which translates it.
    fn complain(&mut self, context: Context<'_>, case: &Case<'_>, error: Icmp) {
        let (sender, client) = (case.packet.source(), context.client_of(case.packet));
        let router = context.clients.virtual_gateways[sender.family()];
        if sender == router || !self.icmp.allows(context.now, client, 1) {
            return;
        }
        let parcel = if sender == client {
            errors::icmp(router, error, case.packet).map(|error| Parcel::to_client(context.node, error))
        } else {
            let owner = NodeId(u32::from_be(case.header.source));
            errors::icmp(client, error, case.packet).map(|it| Parcel::to_node(kind::TO_OWNER, context.node, owner, it))
        };
        self.outputs.extend(parcel.map(Output::Inject));
    }

    fn refuse(&mut self, node: NodeId, segment: Packet<'_>) {
        self.outputs.extend(errors::reset(segment).map(|reset| Output::Inject(Parcel::to_client(node, reset))));
        self.outputs.push(Output::Dropped(Reason::NoFlow));
    }
}
