//! What must hold of a node's maps after every write: no entry points at a missing one, and no on-demand route loops.

use baton_proto::{Change, Routing};
use baton_schema::{LinkKey, NodeId};

use crate::{NodeRef, Sim, kernel::Kernel};

impl Sim {
    /// Checks a write to the maps, before it is done.
    pub(crate) fn check_change(&mut self, node: NodeRef, change: &Change) {
        let Some(Kernel { maps, is_adopted, .. }) = &self.machines[node].kernel else { return };
        let dangles = match *change {
            Change::Route(_, Some(link)) => !maps.links.contains_key(&link),
            Change::Address(_, Some(mac)) => !maps.clients.contains_key(&mac),
            Change::Link(link, None) => !is_adopted && maps.routes.values().any(|route| route.link == link),
            _ => false,
        };
        assert!(!dangles, "{node:?} leaves an entry that points at a missing one, by {change:?}");
        match *change {
            Change::Route(to, link) => {
                self.seen.route_changes += 1;
                if let Some(link) = link {
                    self.check_route(node, to, link);
                }
            }
            Change::Client(mac, entry) => self.check_service(node, mac, entry),
            _ => {}
        }
    }

    /// Link-state routes may loop while a flood spreads. On-demand routes never do.
    fn check_route(&self, node: NodeRef, to: NodeId, link: LinkKey) {
        let machine = &self.machines[node];
        let Some(kernel) = machine.kernel.as_ref().filter(|_| machine.config.routing == Routing::OnDemand) else {
            return;
        };
        let first = self.node_with(kernel.maps.links[&link].peer);
        let path = std::iter::successors(first, |here| self.node_with(self.next_hop(*here, to)?));
        let path: Vec<_> = path.take(self.machines.len()).collect();
        assert!(!path.contains(&node) || self.has_duplicate_ids(), "the new route of {node:?} to {to} loops: {path:?}");
    }

    fn has_duplicate_ids(&self) -> bool {
        self.nodes().any(|node| self.node_with(self.machines[node].identity.id) != Some(node))
    }
}
