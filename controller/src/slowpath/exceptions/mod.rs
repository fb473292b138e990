//! The one exception path. A packet that the programs cannot finish is held, split, rejoined or answered here, and then
//! goes back to them. It does no I/O.
//!
//! Holding needs no bytes, so it is [`baton_model::hold`], which the simulator runs too. This module does the rest.

mod held;
mod icmp;
mod oversize;
mod splitter;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub use baton_model::hold::Lookups;
use baton_model::{
    HeaderExt,
    hold::{self, HoldQueue},
};
use baton_proto::{Instant, Missing, RateLimiter};
use baton_schema::{
    Cause, Exception, FlowKey, Ip, NodeId, Reason, Settings,
    overlay::{Header, kind},
};

use self::{held::Bytes, splitter::Splitter};
use crate::{
    config::ClientNetworks,
    slowpath::frames::{
        Ethernet,
        errors::Icmp,
        ip::Packet,
        overlay::{self, OverlayPacket},
    },
};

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
    /// Runs `work` with the same knowledge, in the hold queue's terms.
    fn for_hold<T>(&self, work: impl FnOnce(hold::Context<'_>) -> T) -> T {
        let ClientNetworks { prefixes: clients, virtual_gateways: virtual_gateway } = *self.clients;
        let settings = &Settings { node: self.node, clients, virtual_gateway, ..Settings::default() };
        work(hold::Context { now: self.now, settings, tables: self.tables })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Inject(OverlayPacket),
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
    hold: HoldQueue<Bytes>,
    splitter: Splitter,
    icmp_limiter: RateLimiter<Ip>,
    outputs: Vec<Output>,
}

/// An IP packet that cannot go on as it is.
struct Offender<'a> {
    head: &'a Exception,
    /// Its own, or the one with which it reaches this node's gateway stage.
    header: Header,
    packet: Packet<'a>,
}

impl Exceptions {
    /// `seed` is random, so that split packets are not numbered like those of the last run.
    pub fn new(seed: u32) -> Self {
        Self {
            hold: HoldQueue::default(),
            splitter: Splitter::new(seed),
            icmp_limiter: RateLimiter::new(icmp::ERRORS_PER_CLIENT, icmp::ERRORS_IN_ALL),
            outputs: Vec::new(),
        }
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Instant {
        self.hold.deadline().min(self.splitter.deadline())
    }

    pub fn handle(&mut self, context: Context<'_>, head: &Exception, frame: &[u8]) {
        if let Err(reason) = self.dispatch(context, head, frame) {
            self.outputs.push(Output::Dropped(reason));
        }
    }

    pub fn handle_timer(&mut self, now: Instant) {
        self.with_hold(|hold| hold.handle_timer(now));
        self.outputs.extend((0..self.splitter.expire(now)).map(|_| Output::Dropped(Reason::OrphanFragment)));
    }

    /// Lets go of what the tables have made a way for. Call it whenever all of their changes are in the maps.
    pub fn handle_tables(&mut self, context: Context<'_>, have_changed: bool) {
        context.for_hold(|context| self.with_hold(|hold| hold.handle_tables(context, have_changed)));
    }

    /// Injects the client's packets that wait for an owner.
    pub fn release(&mut self, client: Ip) {
        self.with_hold(|hold| hold.release(client));
    }

    /// Answers the packets of a connection that no gateway owns.
    pub fn reset(&mut self, node: NodeId, flow: FlowKey) {
        self.with_hold(|hold| hold.reset(node, flow));
    }

    /// Sends a message of any size to these nodes' controllers.
    pub fn send_multicast(
        &mut self,
        context: Context<'_>,
        nodes: &BTreeSet<NodeId>,
        message: &[u8],
    ) -> Result<(), Reason> {
        for node in nodes {
            let header = Header::to_node(splitter::MULTICAST, context.node, *node);
            let fragments = self.splitter.split(&header, message, context.mtu.into())?;
            self.inject_all(fragments);
        }
        Ok(())
    }

    fn dispatch(&mut self, context: Context<'_>, head: &Exception, frame: &[u8]) -> Result<(), Reason> {
        let cause = Cause::from_number(head.cause).ok_or(Reason::UnknownVersion)?;
        let ethernet = Ethernet::parse(frame).ok_or(Reason::Malformed)?;
        let (own_header, payload) = match head.wrapped {
            0 => (None, ethernet.payload),
            _ => overlay::unwrap(frame).map(|(header, payload)| (Some(header), payload)).ok_or(Reason::Malformed)?,
        };
        let header = own_header.unwrap_or_else(|| hold::implied_header(cause, context.node));
        let offender =
            || Packet::parse(payload).map(|packet| Offender { head, header, packet }).ok_or(Reason::Malformed);
        match cause {
            Cause::UnknownSource
            | Cause::Miss
            | Cause::UnknownFlow
            | Cause::EarlyFragment
            | Cause::EarlyFragmentFromUplink => {
                let raised = held::raised(head, cause, &ethernet, own_header, payload)?;
                context.for_hold(|context| self.with_hold(|hold| hold.handle(context, raised)));
            }
            Cause::OverlayFragment => match self.splitter.join(context.now, context.node, &header, payload)? {
                Some(whole) if whole.header.kind == splitter::MULTICAST => {
                    self.outputs.push(Output::Multicast(whole.source(), whole.payload));
                }
                whole => self.inject_all(whole),
            },
            Cause::Oversize if header.kind == kind::FRAGMENT => {
                self.inject_all(splitter::split_again(&header, payload, context.mtu.min(head.mtu).into())?);
            }
            Cause::Oversize => self.split_for_link(context, &offender()?)?,
            Cause::OversizeForUplink => self.fragment_for_uplink(context, &offender()?)?,
            Cause::TimeExceeded => {
                self.send_icmp_error(context, &offender()?, Icmp::TimeExceeded);
                return Err(Reason::HopLimit);
            }
            Cause::Dns => {
                let question = Packet::parse(payload).filter(|packet| packet.is_whole()).ok_or(Reason::Malformed)?;
                self.outputs.push(Output::Dns(question.with_checksum()));
            }
            // The daemon gives these to others.
            Cause::Control | Cause::EchoReply | Cause::Client | Cause::Ping | Cause::Multicast => {
                return Err(Reason::Malformed);
            }
        }
        Ok(())
    }

    /// Runs `work` on the hold queue, and takes over its outputs, so that all stay in order.
    fn with_hold(&mut self, work: impl FnOnce(&mut HoldQueue<Bytes>)) {
        work(&mut self.hold);
        self.outputs.extend(self.hold.take_outputs().into_iter().map(|output| match output {
            hold::Output::Inject(header, Bytes(payload)) => Output::Inject(OverlayPacket { header, payload }),
            hold::Output::UnknownFlow(flow) => Output::UnknownFlow(flow),
            hold::Output::Miss(missing) => Output::Miss(missing),
            hold::Output::Dropped(reason, _) => Output::Dropped(reason),
        }));
    }

    fn inject_all(&mut self, packets: impl IntoIterator<Item = OverlayPacket>) {
        self.outputs.extend(packets.into_iter().map(Output::Inject));
    }
}
