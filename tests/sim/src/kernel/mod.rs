//! What a node keeps in its kernel, which outlives its controller: the maps, the replay buffer and the counters.
//!
//! Forwarding itself is [`baton_model`]'s. `programs` only hands it frames and carries out its verdicts.

mod programs;

use baton_model::{Capacity, Maps, ReplayBuffer, entries};
use baton_proto::{Instant, PortId};
use baton_schema::{Family, FlowKey, Mac, NodeId, PerFamily, Stamp};

use crate::{machine::Machine, packet::Packet};

/// The sizes of a gateway's flow table, as `limits.flows` and `limits.flows_per_client` set them.
#[derive(Clone, Copy, Debug)]
pub struct FlowLimits {
    pub flows: usize,
    pub flows_per_client: u32,
}

impl Default for FlowLimits {
    fn default() -> Self {
        Self { flows: 32_768, flows_per_client: 2_048 }
    }
}

pub(crate) struct Kernel {
    pub maps: Maps,
    pub replay_buffer: ReplayBuffer<Packet>,
    /// The packets of clients' flows that have come in by the uplink.
    pub came_in: PerFamily<u64>,
    /// Whether entries of an earlier run may still be there.
    pub is_adopted: bool,
}

impl Kernel {
    pub fn new(machine: &Machine) -> Self {
        let mut maps = Maps::new(entries::first_settings(machine.identity.id, &machine.config));
        maps.capacity = Capacity { flows: machine.flow_limits.flows, ..Capacity::default() };
        Self { maps, replay_buffer: ReplayBuffer::default(), came_in: PerFamily::default(), is_adopted: false }
    }

    pub fn nearest_gateway(&self, family: Family) -> Option<NodeId> {
        Some(self.maps.settings.nearest_gateway[family]).filter(|node| !node.is_none())
    }

    pub fn next_hop(&self, destination: NodeId) -> Option<NodeId> {
        Some(self.maps.links.get(&self.maps.routes.get(&destination)?.link)?.peer)
    }

    /// The interface on which this node delivers to a client.
    pub fn port_of(&self, mac: Mac) -> Option<PortId> {
        Some(PortId(self.maps.clients.get(&mac)?.ifindex)).filter(|port| port.0 != 0)
    }

    /// By the machine's own clock.
    pub fn last_heard(&self, mac: Mac) -> Option<Instant> {
        time_of(self.maps.clients.get(&mac)?.heard)
    }

    pub fn owned_flows(&self) -> impl Iterator<Item = FlowKey> {
        self.maps.flows.iter().filter(|(_, flow)| flow.owner.is_none()).map(|(key, _)| *key)
    }

    pub fn redirects(&self) -> impl Iterator<Item = (FlowKey, NodeId)> {
        self.maps.flows.iter().filter(|(_, flow)| !flow.owner.is_none()).map(|(key, flow)| (*key, flow.owner))
    }
}

/// `None` for a stamp that was never written.
pub(crate) fn time_of(stamp: Stamp) -> Option<Instant> {
    (stamp != 0).then_some(Instant::from_nanos(stamp))
}
