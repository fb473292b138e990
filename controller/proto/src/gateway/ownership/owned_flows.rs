//! The flows that this gateway owns, by client. It mirrors the kernel's table, and so shares its limit.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use baton_schema::{FlowKey, Ip, NodeId};

use crate::wire::FlowPage;

#[derive(Debug, Default)]
pub(super) struct OwnedFlows {
    clients: BTreeMap<Ip, ClientFlows>,
}

#[derive(Debug, Default)]
struct ClientFlows {
    flows: BTreeSet<FlowKey>,
    /// The gateway that was last told of them.
    told: Option<NodeId>,
}

impl OwnedFlows {
    pub fn insert(&mut self, flow: FlowKey) -> bool {
        self.clients.entry(flow.client).or_default().flows.insert(flow)
    }

    pub fn remove(&mut self, flow: FlowKey) -> bool {
        let Some(entry) = self.clients.get_mut(&flow.client) else { return false };
        let removed = entry.flows.remove(&flow);
        if entry.flows.is_empty() {
            self.clients.remove(&flow.client);
        }
        removed
    }

    pub fn contains(&self, flow: FlowKey) -> bool {
        self.clients.get(&flow.client).is_some_and(|entry| entry.flows.contains(&flow))
    }

    pub fn count(&self, client: Ip) -> usize {
        self.clients.get(&client).map_or(0, |entry| entry.flows.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = FlowKey> {
        self.clients.values().flat_map(|entry| entry.flows.iter().copied())
    }

    /// Returns whether the client has flows here that `gateway` has not been told of.
    pub fn mark_told(&mut self, client: Ip, gateway: NodeId) -> bool {
        self.clients.get_mut(&client).is_some_and(|entry| entry.told.replace(gateway) != Some(gateway))
    }

    /// A client's flows after a given one. Connectionless flows have no owner, and are left out.
    pub fn page(&self, client: Ip, after: Option<FlowKey>) -> FlowPage {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let all = self.clients.get(&client).into_iter().flat_map(|entry| entry.flows.range(range));
        let mut owned = all.copied().filter(|flow| !flow.is_connectionless());
        let flows = owned.by_ref().take(FlowPage::MAX_FLOWS).collect();
        FlowPage { client, after, flows, more: owned.next().is_some() }
    }
}
