//! What must hold once things settle.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use baton_proto::Routing;
use baton_schema::{Family, FlowKey, Ip};
use rustc_hash::FxHashMap;

use super::history::Epoch;
use crate::{ClientRef, NodeRef, Sim, Stack, kernel::Kernel, machine::BOOT_SPREAD, millis, seconds};

/// Longer than any timer that a quiet mesh waits for.
const SETTLING_LIMIT: Duration = seconds(90);
/// How long a settled mesh must stay settled: longer than a standby, and than two checks of a client's presence.
const HOLD_TIME: Duration = seconds(5);
/// New nodes have booted by the first look.
const POLL: Duration = BOOT_SPREAD;

/// A client counts as sending for this long after its last packet.
const SENDS_FOR: Duration = millis(100);

impl Sim {
    /// Runs until the mesh has settled and stayed so for five seconds, and returns how long it took to settle. Panics
    /// if it does not.
    #[track_caller]
    pub fn settle(&mut self) -> Duration {
        self.settle_within(SETTLING_LIMIT)
    }

    /// The limit is on the start of those five seconds.
    #[track_caller]
    pub fn settle_within(&mut self, limit: Duration) -> Duration {
        self.run_until_settled(limit, HOLD_TIME)
    }

    /// Runs only until the first moment at which the mesh is settled, for a scenario that must act while it is young.
    #[track_caller]
    pub fn converge(&mut self) {
        self.run_until_settled(SETTLING_LIMIT, Duration::ZERO);
    }

    #[track_caller]
    fn run_until_settled(&mut self, limit: Duration, hold: Duration) -> Duration {
        let (start, mut settled_since, mut relapses) = (self.now, None, 0);
        loop {
            self.run(POLL);
            match self.check(settled_since.is_some()) {
                Ok(()) => {
                    let since = *settled_since.get_or_insert(self.now);
                    if self.now - since >= hold {
                        return since - start;
                    }
                }
                Err(unmet) => {
                    relapses += usize::from(settled_since.take().is_some());
                    assert!(self.now - start < limit, "not settled after {limit:?} and {relapses} relapses: {unmet}");
                }
            }
        }
    }

    /// Names the first invariant of a settled mesh that does not hold now. The cheap checks come first.
    pub fn check_settled(&self) -> Result<()> {
        self.check(false)
    }

    fn check(&self, has_settled: bool) -> Result<()> {
        let epoch = self.epoch_without(&[]);
        let live: Vec<_> = self
            .nodes()
            .filter(|node| epoch.island(*node).is_some())
            .filter_map(|node| Some((node, self.machines[node].kernel.as_ref()?)))
            .collect();
        let view = View { sim: self, epoch, live, has_settled };
        view.each_node_has_a_gateway()?;
        view.addresses_are_distinct()?;
        view.each_client_has_one_server()?;
        view.each_flow_has_one_owner()?;
        view.routes_lead_everywhere()?;
        view.all_nodes_agree_on_clients()?;
        view.maps_equal_tables()
    }
}

struct View<'a> {
    sim: &'a Sim,
    epoch: Epoch,
    live: Vec<(NodeRef, &'a Kernel)>,
    /// Every invariant has held at one moment, and the question is whether that lasts.
    has_settled: bool,
}

impl View<'_> {
    fn each_node_has_a_gateway(&self) -> Result<()> {
        for (&(node, kernel), family) in self.live.iter().flat_map(|live| Family::ALL.map(|family| (live, family))) {
            let nearest = kernel.nearest_gateway(family);
            let is_nearest = |gateway: &NodeRef| Some(self.sim.machines[*gateway].identity.id) == nearest;
            // An uplink that black-holes traffic looks sound until traffic shows it up.
            let has_carrier = |gateway: &&NodeRef| {
                let machine = &self.sim.machines[**gateway];
                machine.kernel.is_some()
                    && machine.modem.as_ref().is_some_and(|modem| modem.as_the_host_sees_it()[family].is_ok())
            };
            let is_sound = self.sim.gateways.iter().filter(has_carrier).any(is_nearest);
            ensure!(
                is_sound || !self.reaches_gateway(node, family),
                "{node:?} has {nearest:?} as its {family} gateway"
            );
        }
        Ok(())
    }

    fn reaches_gateway(&self, node: NodeRef, family: Family) -> bool {
        let carries = |gateway: NodeRef| self.sim.machines[gateway].modem.as_ref().is_some_and(|it| it.carries(family));
        self.epoch.working_gateways.iter().any(|gateway| self.epoch.joins(node, *gateway) && carries(*gateway))
    }

    /// Under on-demand routing, only gateways must know every client, and be known to every node.
    fn is_on_demand(&self, node: NodeRef) -> bool {
        self.sim.machines[node].config.routing != Routing::LinkState && !self.epoch.working_gateways.contains(&node)
    }

    /// Under geographic routing no node must know a client, and one that does may name any node that can pass a packet on.
    fn is_geographic(&self, node: NodeRef) -> bool {
        self.sim.machines[node].config.routing == Routing::Geographic
    }

    /// The address that a client sends from, if it is sending.
    fn source_of(&self, client: ClientRef) -> Option<Ip> {
        let (at, source) = self.sim.clients[client].last_sent?;
        (self.sim.now - at < SENDS_FOR).then_some(source)
    }

    fn addresses_are_distinct(&self) -> Result<()> {
        let mut holders = FxHashMap::default();
        for (client, near) in self.clients_in_range() {
            let address = self.sim.address(client).with_context(|| format!("{client:?} has no address"))?;
            if let Some(other) = holders.insert((self.epoch.island(near), address), client) {
                bail!("{client:?} and {other:?} both have {address}");
            }
            let lacks_ipv6 = self.sim.ipv6_addresses(client).is_empty();
            ensure!(!lacks_ipv6 || self.sim.clients[client].spec.stack == Stack::Ipv4, "{client:?} has no IPv6");
        }
        let mut hosts = FxHashMap::default();
        for &(node, _) in &self.live {
            let Some(address) = self.sim.host_addresses(node)[Family::V4] else { continue };
            let place = (self.epoch.island(node), address);
            ensure!(!holders.contains_key(&place), "{node:?} and a client both have {address}");
            ensure!(hosts.insert(place, node).is_none(), "{node:?} and another node both have {address}");
        }
        Ok(())
    }

    /// The clients in range that are owed a server. One with no lease to renew, or under `beacon` handoff, may go
    /// unnoticed until it sends. One that hears several beacons follows each in turn, so it has one server again and
    /// again, but never for long.
    fn clients_to_serve(&self) -> impl Iterator<Item = (ClientRef, NodeRef)> {
        self.clients_in_range().filter(|(client, near)| {
            let may_hide = self.sim.machines[*near].is_beacon() || self.sim.clients[*client].spec.stack == Stack::Ipv6;
            let follows_beacons = self.sim.machines[*near].is_beacon() && self.sim.clients[*client].in_range.len() > 1;
            (!may_hide || self.source_of(*client).is_some()) && !(self.has_settled && follows_beacons)
        })
    }

    /// Each client that a node with a way out hears well, and that node.
    fn clients_in_range(&self) -> impl Iterator<Item = (ClientRef, NodeRef)> {
        self.sim.clients.iter().enumerate().filter_map(|(index, client)| {
            let mut contacts = client.in_range.iter().filter(|contact| contact.good_since.is_some());
            Some((ClientRef(index), contacts.find(|contact| self.epoch.reaches_gateway(contact.node))?.node))
        })
    }

    fn each_client_has_one_server(&self) -> Result<()> {
        for (client, near) in self.clients_to_serve() {
            let state = &self.sim.clients[client];
            let servers = self.sim.serving(client);
            let contact = |server: NodeRef| state.in_range.iter().find(|contact| contact.node == server);
            let (server, contact) = servers
                .iter()
                .filter(|server| self.epoch.reaches_gateway(**server))
                .find_map(|&server| Some((server, contact(server)?)))
                .with_context(|| format!("{client:?} is beside {near:?}, but is served by {servers:?}"))?;
            let count = servers.iter().filter(|other| self.epoch.joins(server, **other)).count();
            ensure!(count == 1, "{client:?} is served by {servers:?}");

            let machine = &self.sim.machines[server];
            let port = machine.kernel.as_ref().and_then(|kernel| kernel.port_of(state.mac));
            ensure!(port == Some(contact.port), "{server:?} delivers to {client:?} on {port:?}");
            let mut gateways = state.gateway.0.iter().filter_map(|entry| entry.mac);
            let points_elsewhere = !machine.is_beacon() && gateways.any(|mac| mac != machine.gateway_mac(contact.port));
            ensure!(servers.len() > 1 || !points_elsewhere, "{client:?} does not send to its server {server:?}");
        }
        Ok(())
    }

    fn each_flow_has_one_owner(&self) -> Result<()> {
        let gateways = || self.live.iter().filter(|(node, _)| self.epoch.working_gateways.contains(node));
        // A client that has left has no home to settle a double claim. Its flows carry nothing until it has one again.
        let has_left = |address: Ip| self.sim.clients.iter().any(|it| it.has(address) && it.in_range.is_empty());
        let is_held = |address: Ip| self.sim.clients.iter().any(|it| it.has(address));
        let is_live = |flow: &FlowKey| !flow.is_connectionless() && is_held(flow.client) && !has_left(flow.client);
        let mut owners = BTreeMap::new();
        for &(node, kernel) in gateways() {
            for flow in kernel.owned_flows().filter(is_live) {
                if let Some(other) = owners.insert((self.epoch.island(node), flow), node) {
                    bail!("{node:?} and {other:?} both own {flow:?}");
                }
            }
        }
        for &(node, kernel) in gateways() {
            for (flow, target) in kernel.redirects() {
                let owner = owners.get(&(self.epoch.island(node), flow));
                let is_right = owner.is_none_or(|owner| self.sim.machines[*owner].identity.id == target);
                ensure!(is_right, "{node:?} redirects {flow:?} to {target}, past its owner {owner:?}");
            }
        }
        Ok(())
    }

    /// From every node, the next hops lead to every other of its island, with no loop.
    fn routes_lead_everywhere(&self) -> Result<()> {
        let mut with_id = FxHashMap::default();
        for &(node, _) in &self.live {
            if let Some(duplicate) = with_id.insert(self.sim.machines[node].identity.id, node) {
                ensure!(!self.epoch.joins(node, duplicate), "{node:?} and {duplicate:?} have one identity");
            }
        }
        let mut arrives = vec![false; self.sim.machines.len()];
        let mut walked = Vec::new();
        for &(destination, _) in self.live.iter().filter(|(node, _)| !self.is_on_demand(*node)) {
            let id = self.sim.machines[destination].identity.id;
            arrives.fill(false);
            arrives[destination.0] = true;
            for &(start, _) in self.live.iter().filter(|(node, _)| self.epoch.joins(*node, destination)) {
                let mut here = start;
                while !arrives[here.0] {
                    ensure!(!walked.contains(&here), "the route to {destination:?} loops: {walked:?}");
                    walked.push(here);
                    let next = self.sim.next_hop(here, id).and_then(|next| with_id.get(&next));
                    here = *next.with_context(|| format!("{here:?} has no live next hop to {destination:?}"))?;
                }
                for node in walked.drain(..) {
                    arrives[node.0] = true;
                }
            }
        }
        Ok(())
    }

    fn all_nodes_agree_on_clients(&self) -> Result<()> {
        let mut truth = Vec::new();
        for (client, _) in self.clients_to_serve() {
            let state = &self.sim.clients[client];
            let addresses = [state.address(Family::V4), self.source_of(client)];
            let servers = self.sim.serving(client).iter().filter(|server| self.epoch.reaches_gateway(**server));
            truth.extend(servers.map(|&it| (client, state.mac, addresses, it, self.sim.machines[it].identity.id)));
        }
        for &(node, kernel) in &self.live {
            for &(client, mac, addresses, server, id) in truth.iter().filter(|it| self.epoch.joins(node, it.3)) {
                if (self.is_on_demand(node) || self.is_geographic(node)) && !kernel.maps.clients.contains_key(&mac) {
                    continue;
                }
                for address in addresses.into_iter().flatten() {
                    let holder = kernel.maps.addresses.get(&address);
                    ensure!(holder == Some(&mac), "{node:?} gives {address} of {client:?} to {holder:?}");
                }
                let servers = kernel.maps.clients.get(&mac).map(|entry| entry.servers);
                let is_exact = |servers: [_; 3]| servers[0] == id && servers[1] == baton_schema::NodeId::NONE;
                let anchor =
                    servers.and_then(|servers| self.sim.node_with(servers[0])).filter(|_| self.is_geographic(node));
                let onward = anchor.and_then(|anchor| {
                    Some(self.sim.machines[anchor].kernel.as_ref()?.maps.clients.get(&mac)?.servers)
                });
                let is_right = servers.is_some_and(is_exact) || onward.is_some_and(is_exact);
                ensure!(is_right, "{node:?} sends to {client:?} at {servers:?}, not at {server:?} ({id}) alone");
            }
        }
        Ok(())
    }

    fn maps_equal_tables(&self) -> Result<()> {
        for &(node, kernel) in &self.live {
            ensure!(!kernel.is_adopted, "{node:?} has not ended its graceful restart");
            ensure!(self.sim.machines[node].maps_equal_tables(), "the maps of {node:?} differ from its tables");
        }
        Ok(())
    }
}
