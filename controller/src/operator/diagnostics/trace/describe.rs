//! Puts the model's decision about a traced packet into words.

use std::net::SocketAddr;

use baton_model::{Answer, Decision, Effect, HeaderExt, Inner, MapView, Packet, Step, Verdict, decide, explain};
use baton_proto::Missing;
use baton_schema::{
    Cause, Client, LinkKey, NodeId, Reason, Uplink,
    overlay::{Header, kind},
};

use super::arrival;
use crate::operator::report::{self, Stage};

/// What the maps do not know, and the words need.
pub trait Names {
    fn node(&self, node: NodeId) -> report::Named;
    fn interface(&self, ifindex: u32) -> &str;
    /// Of this node's link to a neighbour.
    fn etx(&self, link: LinkKey) -> Option<f32>;
}

pub struct Description<'a> {
    maps: &'a dyn MapView,
    names: &'a dyn Names,
    packet: Packet,
    /// The packet has reached this node's gateway stage, if it gets any further.
    is_at_gateway: bool,
    pub verdict: report::Verdict,
    /// The last thing that the maps lacked.
    pub missing: Option<Missing>,
}

impl<'a> Description<'a> {
    pub fn of(maps: &'a dyn MapView, names: &'a dyn Names, traced: report::Packet, stage: &Stage) -> Self {
        let packet = arrival::first_packet(traced, maps.settings());
        let verdict = report::Verdict { packet: traced, steps: Vec::new(), onward: Vec::new(), answer: None };
        let is_at_gateway = matches!(stage, Stage::ToGateway(_) | Stage::ToOwner(_));
        let mut description = Self { maps, names, packet, is_at_gateway, verdict, missing: None };
        match arrival::arrival(maps, packet, stage) {
            Some(arrival) => {
                let (decision, steps) = explain(maps, &arrival);
                description.decision(&decision, &steps);
            }
            None => description.drop(Reason::SpoofedSource, format!("no client has {}", packet.source)),
        }
        description
    }

    /// The step of a search for what is missing.
    pub fn search(&self) -> Option<report::Step> {
        Some(match self.missing? {
            Missing::Client(address) => self.step("searches", &[], format!("for the node that serves {address}")),
            Missing::Route(node) => self.step("searches", &[node], format!("for a route to {}", self.list(&[node]))),
        })
    }

    fn decision(&mut self, decision: &Decision, steps: &[Step]) {
        // A trace follows one pair of addresses, so it ends where a packet is translated, even if it then hairpins.
        // Only a gateway that sends a packet on lowers its time to live.
        let leaves = decision.rewritten.is_some_and(|packet| packet.ttl < self.packet.ttl);
        let is_refused_by_router = decision.verdict == Verdict::Drop(Reason::ForbiddenDestination)
            && self.packet.destination == self.maps.settings().virtual_gateway[self.packet.family()];
        let mut unrouted = Vec::new();
        for step in steps {
            match *step {
                Step::ForClient => self.say("accepts", &[], self.sender()),
                Step::ForGateway(_) if is_refused_by_router => {}
                Step::ForGateway(gateway) => {
                    self.is_at_gateway = true;
                    let detail = format!("{}, for the gateway {}", self.sender(), self.list(&[gateway]));
                    self.say("accepts", &[gateway], detail);
                }
                _ if leaves => {}
                Step::Addressed(servers) => {
                    let servers: Vec<_> = servers.into_iter().filter(|node| !node.is_none()).collect();
                    let detail = format!("to the serving set of {}: {}", self.packet.destination, self.list(&servers));
                    self.say("addresses", &servers, detail);
                }
                Step::Diverted(ref nodes) => {
                    self.say("diverts", nodes, format!("to {}, where the client has gone", self.list(nodes)));
                }
                Step::Redirected(owner) => {
                    self.say("redirects", &[owner], format!("to {}, which owns the flow", self.list(&[owner])));
                }
                Step::Missed(missing) => {
                    self.missing = Some(missing);
                    if let Missing::Route(node) = missing {
                        unrouted.push(node);
                    }
                }
            }
        }
        if leaves {
            return self.departure(decision);
        }
        for verdict in decision.verdicts().filter(|it| *it != Verdict::Drop(Reason::NoRoute) || unrouted.is_empty()) {
            self.local_verdict(verdict);
        }
        for node in &unrouted {
            self.drop(Reason::NoRoute, format!("it has no route to {}", self.list(&[*node])));
        }
        self.forwards(decision, unrouted.len());
    }

    fn local_verdict(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Deliver { ifindex, client: mac, .. } => {
                let whom = match self.maps.client(mac) {
                    Some(client) if client.flags & Client::NODE != 0 => "to its own host".into(),
                    _ => format!("to {mac} on {}", self.names.interface(ifindex)),
                };
                self.say("delivers", &[], whom);
                self.verdict.answer = Some(Stage::FromClient);
            }
            Verdict::Buffered => {
                let mac = self.maps.holder(self.packet.destination).unwrap_or_default();
                self.say("keeps", &[], format!("a copy, in case {mac} arrives here"));
            }
            Verdict::Answer(Answer::Ping) => {
                self.say("answers", &[], format!("a ping {}, as the virtual gateway", self.sender()));
            }
            Verdict::Exception { cause: Cause::Dns, .. } => {
                self.say("answers", &[], "with its DNS forwarder".into());
                self.verdict.answer = Some(Stage::FromUplink);
            }
            Verdict::Exception { cause: Cause::Client, .. } => self.say("answers", &[], "with its DHCP server".into()),
            Verdict::Exception { cause: Cause::UnknownFlow, .. } => self.unknown_flow(),
            Verdict::Drop(reason) => self.drop(reason, self.why(reason)),
            _ => {}
        }
    }

    /// Goes on as the packet does if no other gateway owns its flow: this one is then the owner.
    fn unknown_flow(&mut self) {
        let here = self.maps.settings().node;
        let header = Header::to_node(kind::TO_OWNER, here, here);
        let decision = decide(self.maps, &baton_model::Arrival::injected(0, header, Inner::Ip(self.packet)));
        if claims(&decision) {
            self.say("holds", &[], "until the other gateways have said whether they own the flow".into());
        }
        self.decision(&decision, &[]);
    }

    fn departure(&mut self, decision: &Decision) {
        let uplink = self.uplink();
        let (address, interface) = (uplink.address, self.names.interface(uplink.ifindex));
        if uplink.flags & Uplink::ROUTED != 0 {
            self.say("routes", &[], format!("untranslated, out of {interface}"));
        } else if claims(decision) {
            self.say("claims", &[], format!("it as a new flow, translated to {address}, out of {interface}"));
        } else {
            let public = SocketAddr::new(address.into(), decision.rewritten.map_or(0, |packet| packet.source_port()));
            self.say("translates", &[], format!("as the flow's owner, to {public}, out of {interface}"));
        }
        self.verdict.answer = Some(Stage::FromUplink);
    }

    /// In the order of their destinations. `unrouted` more destinations get no copy.
    fn forwards(&mut self, decision: &Decision, unrouted: usize) {
        let forward = |verdict| match verdict {
            Verdict::Forward { ifindex, link, header, .. } => Some((ifindex, link, header)),
            _ => None,
        };
        let mut copies: Vec<_> = decision.verdicts().filter_map(forward).collect();
        copies.sort_by_key(|(.., header)| header.flags.trailing_zeros());
        let destinations = unrouted + copies.iter().flat_map(|(.., header)| header.pending_nodes()).count();
        for (ifindex, link, header) in copies {
            let mut detail = format!("to {} on {}", self.list(&[link.peer]), self.names.interface(ifindex));
            let route = header.pending_nodes().next().and_then(|node| self.maps.route(node));
            if let Some(etx) = route.and_then(|route| self.names.etx(route.link)) {
                detail += &format!(", ETX {etx:.2}");
            }
            if destinations > 1 {
                detail += &format!(", for {}", self.list(&header.pending_nodes().collect::<Vec<_>>()));
            }
            self.say("forwards", &[link.peer], detail);
            self.verdict.onward.push((self.names.node(link.peer), arrival::next_stage(&header)));
        }
    }

    /// A reason that has no words of its own here is described as its counter is.
    fn why(&self, reason: Reason) -> String {
        let (settings, Packet { source, destination, .. }) = (self.maps.settings(), self.packet);
        let family = self.packet.family();
        match reason {
            Reason::ForbiddenDestination if destination == settings.virtual_gateway[family] => {
                "the virtual gateway takes only DNS and ping".into()
            }
            Reason::ForbiddenDestination if settings.clients[family].contains(destination) => {
                format!("{destination} is a node, which only nodes may reach")
            }
            Reason::ForbiddenDestination if destination == self.uplink().address => "that is the gateway itself".into(),
            Reason::ForbiddenDestination => format!("{destination} is private or reserved; see uplink.allow_private"),
            Reason::OtherCommunity => format!("{destination} is in another community"),
            Reason::UnknownClient => format!("no client has {destination}"),
            Reason::ClientAway if self.missing.is_some() => format!("no node serves {destination}"),
            Reason::ClientAway => format!("{} is not here", self.maps.holder(destination).unwrap_or_default()),
            Reason::NoGateway if self.is_at_gateway => format!("it has no {family} uplink"),
            Reason::NoGateway => format!("no {family} gateway is reachable"),
            Reason::ClientFlowLimit => {
                format!("{source} has {} flows here already", self.maps.flow_count(source).unwrap_or(0))
            }
            _ => reason.meaning().into(),
        }
    }

    fn uplink(&self) -> Uplink {
        self.maps.uplink(self.packet.family())
    }

    fn sender(&self) -> String {
        let mac = self.maps.holder(self.packet.source).unwrap_or_default();
        format!("from {mac} on {}", self.names.interface(self.maps.client(mac).map_or(0, |client| client.ifindex)))
    }

    fn list(&self, nodes: &[NodeId]) -> String {
        nodes.iter().map(|node| self.names.node(*node).name).collect::<Vec<_>>().join(" and ")
    }

    fn step(&self, action: &str, to: &[NodeId], detail: String) -> report::Step {
        let to = to.iter().map(|node| self.names.node(*node).name).collect();
        report::Step { node: self.list(&[self.maps.settings().node]), action: action.into(), to, reason: None, detail }
    }

    fn say(&mut self, action: &str, to: &[NodeId], detail: String) {
        self.verdict.steps.push(self.step(action, to, detail));
    }

    fn drop(&mut self, reason: Reason, detail: String) {
        self.verdict.steps.push(report::Step { reason: Some(reason.name().into()), ..self.step("drops", &[], detail) });
    }
}

fn claims(decision: &Decision) -> bool {
    decision.effects.iter().any(|effect| matches!(effect, Effect::Claim { .. }))
}
