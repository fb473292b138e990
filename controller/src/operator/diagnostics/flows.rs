//! Reads a gateway's flows straight from their map, a batch at a time, outside the node's loop.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use anyhow::{Result, ensure};
use baton_proto::Instant;
use baton_schema::{Family, Flow, FlowKey, Ip, NodeId};
use tokio::task;

use super::{ControlHandle, DaemonView};
use crate::{
    kernel::scan::{Scan, Table},
    operator::report::{self, Packet, Protocol},
    os::host::system::now,
};

/// The flows in an answer to another node. More would not fit it.
const MAX_COLLECTED: usize = 300;

pub struct FlowListing {
    table: Table<FlowKey, Flow>,
    scan: Scan,
    names: BTreeMap<NodeId, String>,
    client: Vec<IpAddr>,
    owner: Option<String>,
}

impl FlowListing {
    pub fn new(view: &DaemonView, client: Vec<IpAddr>, owner: Option<String>) -> Result<Self> {
        let status = view.node.status();
        ensure!(
            view.config.is_gateway(),
            "only a gateway has flows, and {} has no uplink; try `baton flows --node {}`",
            status.name,
            status.gateway.0.iter().flatten().next().map_or("GATEWAY", String::as_str)
        );
        let others = view.node.nodes().into_iter().map(|node| (node.id, node.name));
        let names = others.chain([(NodeId::NONE, status.name)]).collect();
        Ok(Self { table: view.programs.map("FLOWS")?, scan: Scan::default(), names, client, owner })
    }

    pub async fn next_batch(&mut self) -> Option<Vec<report::Flow>> {
        task::yield_now().await;
        let batch = (!self.scan.is_done()).then(|| self.scan.step(&self.table))?;
        let rows = (batch.into_iter())
            .filter(|(key, _)| self.client.is_empty() || self.client.contains(&key.client.into()))
            .map(|(key, flow)| self.row(key, flow))
            .filter(|row| self.owner.as_ref().is_none_or(|owner| owner.eq_ignore_ascii_case(&row.owner)));
        Some(rows.collect())
    }

    fn row(&self, key: FlowKey, flow: Flow) -> report::Flow {
        let is_owned = flow.owner.is_none();
        report::Flow {
            protocol: Protocol::of(key.protocol),
            client: SocketAddr::new(key.client.into(), key.client_port),
            remote: remote_of(key, flow),
            owner: self.names.get(&flow.owner).cloned().unwrap_or_else(|| flow.owner.to_string()),
            public_port: is_owned.then_some(flow.public_port),
            idle_s: is_owned.then(|| (now() - Instant::from_nanos(flow.used.stamp())).as_secs()),
        }
    }
}

pub async fn collect(control: &ControlHandle, client: Vec<IpAddr>, owner: Option<String>) -> Result<Vec<report::Flow>> {
    let mut listing = control.with(|it| FlowListing::new(it, client, owner)).await??;
    let mut flows = Vec::new();
    while let Some(batch) = listing.next_batch().await {
        flows.extend(batch);
        ensure!(flows.len() <= MAX_COLLECTED, "that is over {MAX_COLLECTED} flows; give --client, or ask on that node");
    }
    Ok(flows)
}

/// Fills in what `packet` leaves open from the flow that fits it best, and of those from the one last used.
pub async fn complete(table: Table<FlowKey, Flow>, packet: Packet) -> Packet {
    let (mut scan, mut best) = (Scan::default(), None);
    while !scan.is_done() {
        for (key, flow) in scan.step(&table) {
            let rank = fit(packet, key, flow).map(|is_exact| (is_exact, flow.used, key));
            if rank > best.map(|(rank, _)| rank) {
                best = rank.zip(Some(flow));
            }
        }
        task::yield_now().await;
    }
    let Some(((is_exact, _, key), flow)) = best else { return packet };
    Packet {
        source: SocketAddr::new(packet.source.ip(), key.client_port),
        destination: if is_exact { remote_of(key, flow) } else { packet.destination },
        protocol: Some(Protocol::of(key.protocol)),
    }
}

/// `Some(true)` if the flow goes to the packet's destination. `Some(false)` if it may: a UDP flow takes any remote.
fn fit(packet: Packet, key: FlowKey, flow: Flow) -> Option<bool> {
    let fits =
        |wanted: SocketAddr, end: SocketAddr| wanted.ip() == end.ip() && [0, end.port()].contains(&wanted.port());
    let protocol = Protocol::of(key.protocol);
    if !fits(packet.source, SocketAddr::new(key.client.into(), key.client_port))
        || packet.protocol.is_some_and(|wanted| wanted != protocol)
    {
        return None;
    }
    let is_exact = fits(packet.destination, remote_of(key, flow));
    let is_meant = packet.protocol.is_some() || packet.source.port() != 0;
    (is_exact || protocol == Protocol::Udp && !key.is_connectionless() && is_meant).then_some(is_exact)
}

fn remote_of(key: FlowKey, flow: Flow) -> SocketAddr {
    let (remote, port) =
        if flow.owner.is_none() { (flow.remote, flow.remote_port) } else { (key.remote, key.remote_port) };
    let is_any_ipv4 = remote == Ip::NONE && key.client.family() == Family::V4;
    SocketAddr::new(if is_any_ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { remote.into() }, port)
}
