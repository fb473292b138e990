//! Puts what the node knows into the form in which the commands show it.

use std::{collections::BTreeMap, net::Ipv4Addr};

use anyhow::{Result, bail, ensure};
use baton_proto::{Endpoint, Instant, NeighbourView};
use baton_schema::{Flow, FlowKey, Ip, NodeId, Reason, protocol};

use super::{
    Daemon, plan,
    socket::{Reply, Request},
};
use crate::{
    config::{
        Roles,
        values::{HANDOFFS, MEDIA, name_of},
    },
    dataplane::scan::{Scan, Table},
    host::system::now,
    report::{self, Answer, Question},
};

impl Daemon<'_> {
    pub(super) fn answer(&self, request: Request) {
        let _ = request.reply.send(self.reply_to(request.question));
    }

    fn reply_to(&self, question: Question) -> Result<Reply> {
        Ok(Reply::Whole(match question {
            Question::Status => Answer::Status(self.status()),
            Question::Nodes => {
                let nodes = self.node.nodes().into_iter().map(|node| report::Node {
                    name: node.name,
                    hops: node.hops,
                    next_hop: node.next_hop,
                    gateway: node.gateway,
                    etx: node.etx,
                    id: node.id.to_string(),
                });
                Answer::Nodes(sorted(nodes, |node| (node.hops, node.name.clone())))
            }
            Question::Neighbours => {
                let neighbours = self.node.neighbours().into_iter().map(|view| self.neighbour(view));
                Answer::Neighbours(sorted(neighbours, |link| (link.name.clone(), link.interface.clone())))
            }
            Question::Clients => {
                let clients = self.node.clients().into_iter().map(|client| report::Client {
                    mac: client.mac.to_string(),
                    ipv4: client.address.into(),
                    served_by: client.served_by,
                    host_name: client.host_name,
                });
                Answer::Clients(sorted(clients, |client| client.ipv4))
            }
            Question::Drops => {
                Answer::Drops(Reason::ALL.iter().map(|it| (it.name().into(), self.counters.dropped(*it))).collect())
            }
            Question::Flows { client, owner } => return Ok(Reply::Flows(Box::new(self.flows(client, owner)?))),
            Question::Upgrade => bail!("an upgrade has no answer"),
        }))
    }

    fn status(&self) -> report::Status {
        let status = self.node.status();
        report::Status {
            name: status.name,
            gateway: status.gateway,
            nodes: status.nodes,
            clients: status.clients,
            id: status.id.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            uplink: status
                .uplink
                .map(|health| health.map_or_else(|fault| format!("withdrawn: {fault}"), |()| "working".into())),
            interfaces: self.config.interfaces.iter().map(|roles| self.interface(roles)).collect(),
        }
    }

    fn interface(&self, roles: &Roles) -> report::Interface {
        let port = self.ports.attached.values().find(|port| port.interface.name == roles.interface);
        let carrier = if port.is_some_and(|port| port.interface.has_carrier) { "up" } else { "no carrier" };
        report::Interface {
            name: roles.interface.clone(),
            roles: plan::role_names(roles),
            kind: port.and_then(|port| port.plan.port.backbone).map(|kind| name_of(kind, MEDIA).into()),
            handoff: port.and_then(|port| port.plan.port.access).map(|handoff| name_of(handoff, HANDOFFS).into()),
            attach: port.map(|port| if port.has_xdp { "xdp" } else { "tc" }.into()),
            state: self.ports.troubles.get(&roles.interface).map_or(carrier, String::as_str).into(),
        }
    }

    fn neighbour(&self, view: NeighbourView) -> report::Neighbour {
        let (interface, address) = match view.endpoint {
            Endpoint::Backbone(port, mac) => (self.host.name_of(port.0), mac.to_string()),
            Endpoint::Wire(address) => (self.config.uplink_interface(), address.to_string()),
        };
        report::Neighbour {
            name: view.name,
            interface: interface.unwrap_or_default().into(),
            address,
            etx: view.etx,
            round_trip_ms: view.round_trip.as_micros() as f32 / 1_000.0,
            mtu: view.mtu,
        }
    }

    fn flows(&self, client: Option<Ipv4Addr>, owner: Option<String>) -> Result<FlowListing> {
        let status = self.node.status();
        ensure!(
            self.config.is_gateway(),
            "only a gateway has flows, and {} has no uplink; ask on {}",
            status.name,
            status.gateway.as_deref().unwrap_or("a gateway")
        );
        let others = self.node.nodes().into_iter().map(|node| (node.id, node.name));
        let names = others.chain([(NodeId::NONE, status.name)]).collect();
        let (client, scan) = (client.map(Ip::from), Scan::default());
        Ok(FlowListing { table: self.programs.map("FLOWS")?, scan, names, client, owner })
    }
}

/// Reads the flows straight from their map, a batch at a time.
pub struct FlowListing {
    table: Table<FlowKey, Flow>,
    scan: Scan,
    names: BTreeMap<NodeId, String>,
    client: Option<Ip>,
    owner: Option<String>,
}

impl FlowListing {
    pub fn next_answer(&mut self) -> Option<Answer> {
        let batch = (!self.scan.is_done()).then(|| self.scan.step(&self.table))?;
        let rows = (batch.into_iter())
            .filter(|(key, _)| self.client.is_none_or(|client| client == key.client))
            .map(|(key, flow)| self.row(key, flow))
            .filter(|row| self.owner.as_ref().is_none_or(|owner| owner.eq_ignore_ascii_case(&row.owner)))
            .collect();
        Some(if self.scan.is_done() { Answer::Flows(rows) } else { Answer::MoreFlows(rows) })
    }

    fn row(&self, key: FlowKey, flow: Flow) -> report::Flow {
        let is_owned = flow.owner.is_none();
        let (remote, port) = if is_owned { (flow.remote, flow.remote_port) } else { (key.remote, key.remote_port) };
        let protocol = match key.protocol {
            protocol::TCP => "tcp",
            protocol::UDP => "udp",
            _ => "icmp",
        };
        report::Flow {
            protocol: protocol.into(),
            client: format!("{}:{}", key.client, key.client_port),
            remote: format!("{remote}:{port}"),
            owner: self.names.get(&flow.owner).cloned().unwrap_or_else(|| flow.owner.to_string()),
            public_port: is_owned.then_some(flow.public_port),
            idle_s: is_owned.then(|| (now() - Instant::from_nanos(flow.used)).as_secs()),
        }
    }
}

fn sorted<T, K: Ord>(items: impl Iterator<Item = T>, key: impl FnMut(&T) -> K) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort_by_cached_key(key);
    items
}
