//! One node's part of a trace: follows a packet through the kernel's own maps, as the programs would, and changes none
//! of them. The stages have the names of those in `ebpf/`.

mod gateway;

use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, MapData};
use baton_proto::{Event, Missing};
use baton_schema::{Client, Family, Ip, Link, LinkKey, Mac, NodeId, Reason, Route, Settings};
use tokio::time;

use super::{ControlHandle, DaemonView, Output, flows, named};
use crate::{
    kernel::scan::Table,
    operator::report::{Id, Packet, Protocol, Stage, Step, Verdict},
    os::host::system::now,
};

/// On demand, a miss starts a search as a packet would. The trace waits for it, though less long than its asker does.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(2);
const SEARCH_POLL: Duration = Duration::from_millis(50);
const DNS_PORT: u16 = 53;

pub async fn take(control: &ControlHandle, mut packet: Packet, stage: Stage) -> Result<Verdict> {
    let is_outward = matches!(stage, Stage::FromClient | Stage::ToGateway(_) | Stage::ToOwner(_));
    if is_outward
        && (packet.source.port() == 0 || packet.destination.port() == 0 || packet.protocol.is_none())
        && let Some(table) = control.with(|it| it.config.is_gateway().then(|| it.programs.map("FLOWS"))).await?
    {
        packet = flows::complete(table?, packet).await;
    }
    let (start, mut searches) = (now(), Vec::<Step>::new());
    loop {
        let stage = stage.clone();
        let (mut verdict, search) = control.with(move |it| look(it, packet, stage)).await??;
        match search {
            Some(search) if now() - start < SEARCH_TIMEOUT => {
                if searches.iter().all(|earlier| earlier.detail != search.detail) {
                    searches.push(search);
                }
                time::sleep(SEARCH_POLL).await;
            }
            _ => {
                verdict.steps.splice(..0, searches);
                return Ok(verdict);
            }
        }
    }
}

/// Also returns the step of a search that it has started.
fn look(view: &mut DaemonView, packet: Packet, stage: Stage) -> Result<(Verdict, Option<Step>)> {
    let mut walk = Walk::new(view, packet)?;
    walk.arrive(stage)?;
    let missing = walk.missing.filter(|_| walk.settings.flags & Settings::REPORT_MISSES != 0);
    let search = missing.map(|missing| match missing {
        Missing::Client(address) => walk.step("searches", &[], format!("for the node that serves {address}")),
        Missing::Route(node) => walk.step("searches", &[node], format!("for a route to {}", walk.names(&[node]))),
    });
    let verdict = walk.verdict;
    view.outputs.extend(missing.map(|missing| Output::Event(Event::Miss(missing))));
    Ok((verdict, search))
}

struct Walk<'a> {
    view: &'a DaemonView<'a>,
    settings: Settings,
    addresses: Table<Ip, Mac>,
    clients: Table<Mac, Client>,
    routes: Table<NodeId, Route>,
    links: Table<LinkKey, Link>,
    source: Ip,
    destination: Ip,
    verdict: Verdict,
    missing: Option<Missing>,
}

impl<'a> Walk<'a> {
    fn new(view: &'a DaemonView, packet: Packet) -> Result<Self> {
        let programs = view.programs;
        Ok(Self {
            view,
            settings: programs.map::<Array<MapData, Settings>>("SETTINGS")?.get(&0, 0)?,
            addresses: programs.map("ADDRESSES")?,
            clients: programs.map("CLIENTS")?,
            routes: programs.map("ROUTES")?,
            links: programs.map("LINKS")?,
            source: packet.source.ip().into(),
            destination: packet.destination.ip().into(),
            verdict: Verdict { packet, steps: Vec::new(), onward: Vec::new(), answer: None },
            missing: None,
        })
    }

    fn arrive(&mut self, stage: Stage) -> Result<()> {
        let me = self.settings.node;
        match stage {
            Stage::FromClient => return self.access(),
            Stage::FromUplink => self.address(None),
            Stage::ToGateway(node) if node.0 == me => return self.outbound(false),
            Stage::ToOwner(node) if node.0 == me => return self.outbound(true),
            Stage::ToNode(node) if node.0 == me => {}
            Stage::ToGateway(node) | Stage::ToOwner(node) | Stage::ToNode(node) => {
                self.route(&[node.0], |_| stage.clone())
            }
            Stage::ToClient(pending, listed) => {
                let ids = |nodes: Vec<Id>| nodes.into_iter().map(|node| node.0).collect();
                self.carry(ids(pending), ids(listed));
            }
        }
        Ok(())
    }

    fn access(&mut self) -> Result<()> {
        let (source, destination, family) = (self.source, self.destination, self.source.family());
        let Some((mac, sender)) = self.holder(source) else {
            self.drop(Reason::SpoofedSource, format!("no client has {source}"));
            return Ok(());
        };
        let from = format!("from {mac} on {}", self.interface(sender.ifindex));
        let mut gateway = self.settings.nearest_gateway[family];
        if destination == self.settings.virtual_gateway[family] {
            if !self.is_dns() {
                match self.verdict.packet.protocol {
                    None | Some(Protocol::Icmp) if self.verdict.packet.destination.port() == 0 => {
                        self.say("answers", &[], format!("a ping {from}, as the virtual gateway"));
                    }
                    _ => self.drop(Reason::ForbiddenDestination, "the virtual gateway takes only DNS and ping".into()),
                }
                return Ok(());
            }
            let other = if family == Family::V4 { Family::V6 } else { Family::V4 };
            // On an island, the node itself still answers for the clients' names.
            let choices = [gateway, self.settings.nearest_gateway[other]];
            gateway = choices.into_iter().find(|node| !node.is_none()).unwrap_or(self.settings.node);
        } else if self.settings.clients[family].contains(destination) {
            self.say("accepts", &[], from);
            self.address((sender.flags & Client::NODE == 0).then_some(sender.community));
            return Ok(());
        }
        if gateway.is_none() {
            self.drop(Reason::NoGateway, format!("no {family} gateway is reachable"));
            return Ok(());
        }
        self.say("accepts", &[gateway], format!("{from}, for the gateway {}", self.names(&[gateway])));
        self.arrive(Stage::ToGateway(Id(gateway)))
    }

    /// `community` is the sender's, if that is a client: nodes and answers from the uplink may reach anyone.
    fn address(&mut self, community: Option<u32>) {
        let destination = self.destination;
        let client = self.holder(destination).map(|(_, client)| client);
        let servers = client.as_ref().map(servers_of).unwrap_or_default();
        if client.is_some_and(|client| client.flags & Client::NODE != 0) && community.is_some() {
            self.drop(Reason::ForbiddenDestination, format!("{destination} is a node, which only nodes may reach"));
        } else if client.zip(community).is_some_and(|(client, community)| client.community != community) {
            self.drop(Reason::OtherCommunity, format!("{destination} is in another community"));
        } else if servers.is_empty() {
            self.missing = Some(Missing::Client(destination));
            match client {
                Some(_) => self.drop(Reason::ClientAway, format!("no node serves {destination}")),
                None => self.drop(Reason::UnknownClient, format!("no client has {destination}")),
            }
        } else {
            self.say("addresses", &servers, format!("to the serving set of {destination}: {}", self.names(&servers)));
            self.carry(servers.clone(), servers);
        }
    }

    /// Takes this node's share of a packet for a client, and sends on the rest.
    fn carry(&mut self, mut pending: Vec<NodeId>, mut listed: Vec<NodeId>) {
        let (me, holder) = (self.settings.node, self.holder(self.destination));
        if let Some((_, client)) = holder {
            let (servers, diverts) = (servers_of(&client), client.flags & Client::DIVERTS != 0);
            let has_left = pending.contains(&me) && client.ifindex == 0 && client.flags & Client::BUFFERS == 0;
            let unlisted: Vec<_> = servers.iter().copied().filter(|node| !listed.contains(node)).collect();
            if (diverts || has_left) && !unlisted.is_empty() {
                self.say("diverts", &unlisted, format!("to {}, where the client has gone", self.names(&unlisted)));
                pending.retain(|node| servers.contains(node) || !diverts && *node != me);
                pending.extend(&unlisted);
                listed.extend(unlisted);
            }
        }
        if pending.contains(&me) {
            pending.retain(|node| *node != me);
            self.deliver(holder);
        }
        let ids = |nodes: &[NodeId]| nodes.iter().copied().map(Id).collect();
        self.route(&pending, |share| Stage::ToClient(ids(share), ids(&listed)));
    }

    fn deliver(&mut self, holder: Option<(Mac, Client)>) {
        match holder {
            Some((mac, client)) if client.ifindex != 0 => {
                let whom = match client.flags & Client::NODE {
                    0 => format!("to {mac} on {}", self.interface(client.ifindex)),
                    _ => "to its own host".into(),
                };
                self.say("delivers", &[], whom);
                self.verdict.answer = Some(Stage::FromClient);
            }
            Some((mac, client)) if client.flags & Client::BUFFERS != 0 => {
                self.say("keeps", &[], format!("a copy, in case {mac} arrives here"));
            }
            Some((mac, _)) => self.drop(Reason::ClientAway, format!("{mac} is not here")),
            None => self.drop(Reason::UnknownClient, format!("no client has {}", self.destination)),
        }
    }

    /// Sends one copy over each link that leads to some of `destinations`.
    fn route(&mut self, destinations: &[NodeId], stage_for: impl Fn(&[NodeId]) -> Stage) {
        let mut legs = Vec::<(NodeId, LinkKey, Vec<NodeId>)>::new();
        for &node in destinations {
            let key = self.routes.get(&node, 0).ok().map(|route| route.link);
            let Some((key, link)) = key.and_then(|key| Some((key, self.links.get(&key, 0).ok()?))) else {
                self.missing = Some(Missing::Route(node));
                self.drop(Reason::NoRoute, format!("it has no route to {}", self.names(&[node])));
                continue;
            };
            match legs.iter_mut().find(|(peer, ..)| *peer == link.peer) {
                Some((.., share)) => share.push(node),
                None => legs.push((link.peer, key, vec![node])),
            }
        }
        let neighbours = self.view.node.neighbours();
        for (peer, key, share) in legs {
            let mut detail = format!("to {} on {}", self.names(&[peer]), self.interface(key.ifindex));
            detail.extend(neighbours.iter().find(|it| it.link == key).map(|it| format!(", ETX {:.2}", it.etx)));
            detail.extend((destinations.len() > 1).then(|| format!(", for {}", self.names(&share))));
            self.say("forwards", &[peer], detail);
            self.verdict.onward.push((named(self.view.node, peer), stage_for(&share)));
        }
    }

    fn is_dns(&self) -> bool {
        self.verdict.packet.destination.port() == DNS_PORT && self.verdict.packet.protocol != Some(Protocol::Icmp)
    }

    fn holder(&self, address: Ip) -> Option<(Mac, Client)> {
        let mac = self.addresses.get(&address, 0).ok()?;
        Some((mac, self.clients.get(&mac, 0).ok()?))
    }

    fn interface(&self, index: u32) -> &'a str {
        self.view.host.name_of(index).unwrap_or("an unknown interface")
    }

    fn names(&self, nodes: &[NodeId]) -> String {
        nodes.iter().map(|node| self.view.node.name_of(*node)).collect::<Vec<_>>().join(" and ")
    }

    fn step(&self, action: &str, to: &[NodeId], detail: String) -> Step {
        let to = to.iter().map(|node| self.view.node.name_of(*node)).collect();
        Step { node: self.names(&[self.settings.node]), action: action.into(), to, reason: None, detail }
    }

    fn say(&mut self, action: &str, to: &[NodeId], detail: String) {
        self.verdict.steps.push(self.step(action, to, detail));
    }

    fn drop(&mut self, reason: Reason, detail: String) {
        self.verdict.steps.push(Step { reason: Some(reason.name().into()), ..self.step("drops", &[], detail) });
    }
}

fn servers_of(client: &Client) -> Vec<NodeId> {
    client.servers.into_iter().filter(|node| !node.is_none()).collect()
}
