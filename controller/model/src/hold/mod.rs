//! The controller's hold queue. A packet that the programs cannot place yet waits here, and then goes back to them.
//!
//! | It waits for | Because of | Until |
//! | --- | --- | --- |
//! | Its source address | [`Cause::UnknownSource`] | The tables give the address to somebody |
//! | A client or a route | [`Cause::Miss`] | The programs would find a way for it |
//! | The owner of its flow | [`Cause::UnknownFlow`] | The protocols release or reset it |
//! | Its first fragment | [`Cause::EarlyFragment`] and its like from the uplink | Its next try is due |
//!
//! The queue is generic over the [`Payload`], so that the simulator runs it on packets that have no bytes.

mod lookups;
mod queue;

use std::time::Duration;

use baton_proto::{Instant, Missing};
use baton_schema::{
    Cause, FlowKey, Ip, Mac, NodeId, Reason, Settings,
    overlay::{Header, kind},
    protocol,
};

use self::queue::{Held, Queue, Quota, WaitsFor};
pub use self::{
    lookups::Lookups,
    queue::{MAX_BYTES, MAX_BYTES_PER_CLIENT},
};
use crate::{frame::Inner, header::HeaderExt, packet::Packet};

/// A node that may give out the address does so at once; one that has just started takes this long.
const SOURCE_WAIT: Duration = Duration::from_secs(1);
/// Longer than a search of the whole mesh, with a probe for a silent client.
const SEARCH_WAIT: Duration = Duration::from_secs(3);
/// Longer than the protocols take to find an owner that answers.
const OWNER_WAIT: Duration = Duration::from_secs(4);
/// The waits of a fragment that has overtaken its first. Reordering is a matter of milliseconds, but the first may
/// itself be waiting for an owner.
const FRAGMENT_WAITS_MS: [u64; 5] = [2, 10, 50, 250, 1_000];

/// What follows an overlay header, in whatever form the queue's user has it.
pub trait Payload: Sized {
    fn inner(&self) -> Inner;
    /// The bytes that it takes up in the queue.
    fn length(&self) -> usize;
    /// The reset that answers it, if it is a TCP segment other than a reset.
    fn reset(&self) -> Option<Self>;
}

/// What the node knows at the moment.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub now: Instant,
    /// Only the node, the clients' prefixes and the virtual gateways are read.
    pub settings: &'a Settings,
    pub tables: &'a dyn Lookups,
}

/// A packet that the programs have handed to the controller.
pub struct Raised<P> {
    pub cause: Cause,
    /// `None` if the frame was not encapsulated.
    pub header: Option<Header>,
    /// The frame's source.
    pub sender: Mac,
    /// False for a packet that was cut short and for a GSO batch, neither of which can be injected.
    pub is_whole: bool,
    pub payload: P,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output<P> {
    Inject(Header, P),
    /// A packet is held until the protocols say who owns this flow.
    UnknownFlow(FlowKey),
    /// A packet is held until the protocols have found this.
    Miss(Missing),
    Dropped(Reason, P),
}

pub struct HoldQueue<P> {
    queue: Queue<P>,
    /// A packet from a new address has come since the tables were last looked at.
    has_newcomer: bool,
    outputs: Vec<Output<P>>,
}

impl<P> Default for HoldQueue<P> {
    fn default() -> Self {
        Self { queue: Queue::default(), has_newcomer: false, outputs: Vec::new() }
    }
}

/// The header with which a packet reaches this node's gateway stage, if the frame had none.
pub fn implied_header(cause: Cause, node: NodeId) -> Header {
    let kind = if cause == Cause::EarlyFragmentFromUplink { kind::FROM_UPLINK } else { kind::TO_GATEWAY };
    Header::to_node(kind, node, node)
}

impl Context<'_> {
    fn is_client(&self, address: Ip) -> bool {
        let family = address.family();
        self.settings.clients[family].contains(address) && address != self.settings.virtual_gateway[family]
    }

    /// The client that a packet is from, or else for.
    pub fn client_of(&self, source: Ip, destination: Ip) -> Ip {
        if self.is_client(source) { source } else { destination }
    }

    fn quota_of(&self, client: Ip) -> Quota {
        self.tables.owner_of(client).map_or(Quota::Address(client), Quota::Client)
    }
}

impl<P: Payload> HoldQueue<P> {
    pub fn take_outputs(&mut self) -> Vec<Output<P>> {
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Instant {
        self.queue.deadline()
    }

    /// Takes a packet of one of the causes above. For an unknown source, the caller tells the protocols too, which
    /// decide whose the address is.
    pub fn handle(&mut self, cx: Context<'_>, raised: Raised<P>) {
        let header = raised.header.unwrap_or_else(|| implied_header(raised.cause, cx.settings.node));
        match (raised.cause, raised.payload.inner().packet()) {
            (Cause::Miss, _) if matches!(header.kind, kind::FRAGMENT | kind::PING) => {
                self.hold_for_search(cx, Quota::Nodes, header, raised);
            }
            (Cause::Miss, Some(packet)) => {
                let quota = cx.quota_of(cx.client_of(packet.source, packet.destination));
                self.hold_for_search(cx, quota, header, raised);
            }
            (Cause::UnknownSource, Some(packet)) => self.hold_for_source(cx, packet.source, raised),
            (Cause::UnknownFlow, Some(packet)) => self.hold_for_owner(cx, &packet, header, raised),
            (Cause::EarlyFragment, Some(packet)) => self.hold_fragment(cx, cx.quota_of(packet.source), header, raised),
            (Cause::EarlyFragmentFromUplink, Some(_)) => self.hold_fragment(cx, Quota::Uplink, header, raised),
            _ => self.drop(Reason::Malformed, raised.payload),
        }
    }

    pub fn handle_timer(&mut self, now: Instant) {
        for held in self.queue.take_due(now) {
            self.outputs.push(match held.waits_for {
                WaitsFor::FirstFragment => Output::Inject(held.header, held.payload),
                _ => Output::Dropped(Reason::HoldExpired, held.payload),
            });
        }
    }

    /// Lets go of what the tables have made a way for. Call it whenever all of their changes are in the maps.
    pub fn handle_tables(&mut self, cx: Context<'_>, have_changed: bool) {
        if !(std::mem::take(&mut self.has_newcomer) || have_changed) {
            return;
        }
        let is_over = |held: &Held<P>| match held.waits_for {
            WaitsFor::Source { address, .. } => cx.tables.owner_of(address).is_some(),
            WaitsFor::Search(missing) => lookups::missing(cx, held.header, held.payload.inner()) != Some(missing),
            WaitsFor::Owner { .. } | WaitsFor::FirstFragment => false,
        };
        for Held { until, quota, waits_for, header, payload } in self.queue.take(is_over) {
            match waits_for {
                WaitsFor::Source { address, mac } if cx.tables.owner_of(address) != Some(mac) => {
                    self.drop(Reason::SpoofedSource, payload);
                }
                // It may yet have to wait for an owner or a route, so this is not its last attempt.
                WaitsFor::Source { .. } => self.outputs.push(Output::Inject(header, payload)),
                _ => self.search_or_inject(cx, until, quota, header, payload),
            }
        }
    }

    /// Injects the client's packets that wait for an owner.
    pub fn release(&mut self, client: Ip) {
        let is_its = |held: &Held<P>| matches!(held.waits_for, WaitsFor::Owner { flow, .. } if flow.client == client);
        for held in self.queue.take(is_its) {
            self.outputs.push(match held.waits_for {
                WaitsFor::Owner { is_whole: true, .. } => Output::Inject(held.header.last_attempt(), held.payload),
                _ => Output::Dropped(Reason::HoldFull, held.payload),
            });
        }
    }

    /// Answers the packets of a connection that no gateway owns.
    pub fn reset(&mut self, node: NodeId, flow: FlowKey) {
        let is_its = |held: &Held<P>| matches!(held.waits_for, WaitsFor::Owner { flow: its, .. } if its == flow);
        for held in self.queue.take(is_its) {
            self.refuse(node, held.payload);
        }
    }

    fn hold_for_source(&mut self, cx: Context<'_>, address: Ip, raised: Raised<P>) {
        if !raised.is_whole {
            return self.drop(Reason::HoldFull, raised.payload);
        }
        self.hold(Held {
            until: cx.now + SOURCE_WAIT,
            quota: Quota::Newcomers,
            waits_for: WaitsFor::Source { address, mac: raised.sender },
            header: Header::to_node(kind::FROM_CLIENT, cx.settings.node, NodeId::NONE),
            payload: raised.payload,
        });
        // An earlier packet may have brought the address in already.
        self.has_newcomer = true;
    }

    fn hold_for_search(&mut self, cx: Context<'_>, quota: Quota, header: Header, raised: Raised<P>) {
        if raised.is_whole {
            self.search_or_inject(cx, cx.now + SEARCH_WAIT, quota, header, raised.payload);
        } else {
            // The search is for the sender's next try.
            self.search(cx, header, raised.payload.inner());
            self.drop(Reason::HoldFull, raised.payload);
        }
    }

    /// Holds the packet for the next thing that is missing, or else sends it on.
    fn search_or_inject(&mut self, cx: Context<'_>, until: Instant, quota: Quota, header: Header, payload: P) {
        match self.search(cx, header, payload.inner()) {
            Some(missing) => self.hold(Held { until, quota, waits_for: WaitsFor::Search(missing), header, payload }),
            None => self.outputs.push(Output::Inject(header.last_attempt(), payload)),
        }
    }

    /// Asks the protocols for the first thing that the packet lacks, and returns that.
    fn search(&mut self, cx: Context<'_>, header: Header, inner: Inner) -> Option<Missing> {
        let missing = lookups::missing(cx, header, inner)?;
        self.outputs.push(Output::Miss(missing));
        // The client may have left the node to which this one has addressed the packet.
        let is_addressed_here = header.kind == kind::TO_CLIENT && header.source() == cx.settings.node;
        if let (Missing::Route(_), true, Inner::Ip(packet)) = (missing, is_addressed_here, inner) {
            self.outputs.push(Output::Miss(Missing::Client(packet.destination)));
        }
        Some(missing)
    }

    fn hold_for_owner(&mut self, cx: Context<'_>, packet: &Packet, header: Header, raised: Raised<P>) {
        // A connectionless flow is claimed at once, so none comes here.
        let Some(flow) = packet.flow_key(&[]) else { return self.drop(Reason::NoFlow, raised.payload) };
        if header.kind == kind::TO_OWNER && flow.protocol == protocol::TCP {
            // Another gateway takes this one for the owner, so nobody else has the connection either.
            return self.refuse(cx.settings.node, raised.payload);
        }
        self.outputs.push(Output::UnknownFlow(flow));
        self.hold(Held {
            until: cx.now + OWNER_WAIT,
            quota: cx.quota_of(flow.client),
            waits_for: WaitsFor::Owner { flow, is_whole: raised.is_whole },
            header: Header::to_node(header.kind, header.source(), cx.settings.node),
            payload: raised.payload,
        });
    }

    /// The header's reserved field counts the tries, and comes back with the fragment if it is early again.
    fn hold_fragment(&mut self, cx: Context<'_>, quota: Quota, header: Header, raised: Raised<P>) {
        let tries = u16::from_be(header.reserved);
        let Some((wait, later_waits)) = FRAGMENT_WAITS_MS.get(tries.into()..).and_then(<[_]>::split_first) else {
            return self.drop(Reason::OrphanFragment, raised.payload);
        };
        if !raised.is_whole {
            return self.drop(Reason::HoldFull, raised.payload);
        }
        let header =
            Header { reserved: (tries + 1).to_be(), ..Header::to_node(header.kind, header.source(), cx.settings.node) };
        self.hold(Held {
            until: cx.now + Duration::from_millis(*wait),
            quota,
            waits_for: WaitsFor::FirstFragment,
            header: if later_waits.is_empty() { header.last_attempt() } else { header },
            payload: raised.payload,
        });
    }

    fn hold(&mut self, held: Held<P>) {
        if let Err(payload) = self.queue.push(held) {
            self.drop(Reason::HoldFull, payload);
        }
    }

    fn refuse(&mut self, node: NodeId, segment: P) {
        if let Some(reset) = segment.reset() {
            self.outputs.push(Output::Inject(Header::to_client(node), reset));
        }
        self.drop(Reason::NoFlow, segment);
    }

    fn drop(&mut self, reason: Reason, payload: P) {
        self.outputs.push(Output::Dropped(reason, payload));
    }
}
