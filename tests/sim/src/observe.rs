//! What a scenario can ask about the world. Nothing here changes its course, apart from `redeliver` and `operate`.

use std::{collections::BTreeMap, mem, rc::Rc, time::Duration};

use baton_proto::{ClientReply, Endpoint, Event, Node, Notice};
use baton_schema::{Family, Ip, Mac, NodeId, PerFamily, Reason};
use rustc_hash::FxHashSet;

use crate::{
    ClientRef, Coverage, NodeRef, Sim,
    packet::Packet,
    queue::{Input, Scheduled},
};

/// What a node has spent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Control messages and echoes that it sent.
    pub packets: u64,
    /// Their size as IP packets.
    pub bytes: u64,
    /// Time in the protocol code while [`Sim::meter_cpu`] was on.
    pub cpu: Duration,
}

impl Usage {
    pub(crate) fn count(&mut self, bytes: usize) {
        self.packets += 1;
        self.bytes += bytes as u64;
    }
}

/// Control messages as they arrived.
#[derive(Default)]
pub struct Recording(Vec<(NodeRef, Endpoint, Rc<[u8]>)>);

#[derive(Default)]
pub(crate) struct Observations {
    pub notices: Vec<(NodeRef, Notice)>,
    pub operator_messages: Vec<(NodeRef, NodeId, Vec<u8>)>,
    pub metering: bool,
    pub route_changes: u64,
    drops: BTreeMap<Reason, u64>,
    tap: Option<Tap>,
}

#[derive(Default)]
struct Tap {
    recording: Recording,
    replies: Vec<(NodeRef, ClientRef, ClientReply)>,
    crossings: FxHashSet<(NodeRef, (u32, NodeId), Packet)>,
    repeated_crossings: usize,
}

impl Observations {
    pub fn record(&mut self, node: NodeRef, from: Endpoint, bytes: &Rc<[u8]>) {
        if let Some(tap) = &mut self.tap {
            tap.recording.0.push((node, from, bytes.clone()));
        }
    }

    pub fn note_reply(&mut self, node: NodeRef, client: ClientRef, reply: &ClientReply) {
        if let Some(tap) = &mut self.tap {
            tap.replies.push((node, client, reply.clone()));
        }
    }

    /// A link is named by its interface and its peer.
    pub fn note_crossing(&mut self, node: NodeRef, link: (u32, NodeId), packet: Packet) {
        if let (Some(tap), Some(_)) = (&mut self.tap, packet.number) {
            tap.repeated_crossings += usize::from(!tap.crossings.insert((node, link, packet)));
        }
    }
}

impl Sim {
    /// The protocol state of a node whose controller is alive.
    #[track_caller]
    pub fn protocol(&self, node: NodeRef) -> &Node {
        &self.machines[node].controller.as_ref().expect("the node has no controller").node
    }

    /// Whether the entries of an earlier run have been removed from the node's maps.
    pub fn has_ended_graceful_restart(&self, node: NodeRef) -> bool {
        self.machines[node].kernel.as_ref().is_some_and(|kernel| !kernel.is_adopted)
    }

    pub fn mac(&self, client: ClientRef) -> Mac {
        self.clients[client].mac
    }

    /// The address that the client believes it has: its IPv4 one, unless it speaks only IPv6.
    pub fn address(&self, client: ClientRef) -> Option<Ip> {
        self.clients[client].address(self.clients[client].main_family())
    }

    /// The oldest first.
    pub fn ipv6_addresses(&self, client: ClientRef) -> &[Ip] {
        &self.clients[client].slaac.addresses
    }

    pub fn has_ipv6_default_route(&self, client: ClientRef) -> bool {
        self.now < self.clients[client].slaac.router_until
    }

    pub fn host_addresses(&self, node: NodeRef) -> PerFamily<Option<Ip>> {
        self.machines[node].host_addresses
    }

    /// Does what an operator's command does.
    pub fn operate(&mut self, node: NodeRef, event: Event<'_>) {
        self.handle(node, event);
    }

    /// The messages that other nodes' operators have sent to a node.
    pub fn operator_messages(&self, node: NodeRef) -> impl Iterator<Item = &[u8]> {
        self.seen.operator_messages.iter().filter(move |(to, ..)| *to == node).map(|(.., bytes)| &bytes[..])
    }

    /// The nodes that, by their own maps, serve a client; the oldest first.
    pub fn serving(&self, client: ClientRef) -> &[NodeRef] {
        &self.clients[client].service.servers
    }

    /// How often a node has begun to serve a client after another had.
    pub fn handoffs(&self, client: ClientRef) -> usize {
        self.clients[client].service.handoffs
    }

    /// The steering node that a client's ARP cache names as its gateway.
    pub fn steered_at(&self, client: ClientRef) -> Option<NodeRef> {
        let mac = self.clients[client].gateway[self.clients[client].main_family()].mac?;
        self.nodes().find(|node| self.machines[*node].interfaces[0].port.mac == mac)
    }

    /// The nodes after `from` that the maps take a packet through, or `None` if it gets lost or loops.
    pub fn path(&self, from: NodeRef, to: NodeRef) -> Option<Vec<NodeRef>> {
        let mut path = Vec::new();
        let mut here = from;
        while here != to && path.len() < self.machines.len() {
            here = self.node_with(self.next_hop(here, self.machines[to].identity.id)?)?;
            path.push(here);
        }
        (here == to).then_some(path)
    }

    pub fn nearest_gateway(&self, node: NodeRef) -> Option<NodeRef> {
        self.node_with(self.machines[node].kernel.as_ref()?.nearest_gateway(Family::V4)?)
    }

    pub fn notices(&self) -> impl Iterator<Item = &(NodeRef, Notice)> {
        self.seen.notices.iter()
    }

    /// How often any node's route to any other has been written or removed.
    pub fn route_changes(&self) -> u64 {
        self.seen.route_changes
    }

    /// Drops by all nodes together.
    pub fn drops(&self, reason: Reason) -> u64 {
        self.seen.drops.get(&reason).copied().unwrap_or(0)
    }

    /// The cases that the safety invariants have checked and excused so far.
    pub fn coverage(&self) -> Coverage {
        self.coverage
    }

    /// What each node has spent since the last call.
    pub fn take_usage(&mut self) -> Vec<Usage> {
        self.machines.iter_mut().map(|machine| mem::take(&mut machine.usage)).collect()
    }

    /// Times the protocol code on the thread's CPU clock, which slows the simulator down.
    pub fn meter_cpu(&mut self, on: bool) {
        self.seen.metering = on;
    }

    /// Starts to note, afresh, each frame for a client, each control message and each crossing of a link.
    pub fn tap(&mut self) {
        self.seen.tap = Some(Tap::default());
    }

    /// What nodes have told a client since [`Sim::tap`].
    pub fn replies_to(&self, client: ClientRef) -> impl Iterator<Item = (NodeRef, &ClientReply)> {
        self.tapped().replies.iter().filter(move |(_, to, _)| *to == client).map(|(node, _, reply)| (*node, reply))
    }

    /// How often since [`Sim::tap`] a link has carried a call's packet again in the same direction.
    pub fn repeated_crossings(&self) -> usize {
        self.tapped().repeated_crossings
    }

    /// Ends the tap, and returns the control messages that it saw.
    pub fn take_recording(&mut self) -> Recording {
        self.seen.tap.take().expect("call Sim::tap first").recording
    }

    /// Delivers each recorded message again, at once and in order.
    pub fn redeliver(&mut self, recording: &Recording) {
        for (node, from, bytes) in &recording.0 {
            self.after(Duration::ZERO, Scheduled::Input(*node, Input::Control(*from, bytes.clone())));
        }
    }

    fn tapped(&self) -> &Tap {
        self.seen.tap.as_ref().expect("call Sim::tap first")
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeRef> + use<> {
        (0..self.machines.len()).map(NodeRef)
    }

    pub(crate) fn next_hop(&self, node: NodeRef, destination: NodeId) -> Option<NodeId> {
        self.machines[node].kernel.as_ref()?.next_hop(destination)
    }

    pub(crate) fn node_with(&self, id: NodeId) -> Option<NodeRef> {
        self.nodes().find(|node| self.machines[*node].identity.id == id)
    }

    pub(crate) fn count_drop(&mut self, node: NodeRef, reason: Reason) {
        self.trace(format_args!("{node:?} drops a message: {}", reason.name()));
        *self.seen.drops.entry(reason).or_default() += 1;
    }

    pub(crate) fn drop_packet(&mut self, node: NodeRef, packet: Packet, reason: Reason) {
        self.trace(format_args!("{node:?} drops {:?} from {}: {}", packet.call, packet.source, reason.name()));
        *self.seen.drops.entry(reason).or_default() += 1;
    }
}
