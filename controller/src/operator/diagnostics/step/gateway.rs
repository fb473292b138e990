//! A traced packet at a gateway: refused, redirected to its flow's owner, or translated for the uplink.

use std::net::SocketAddr;

use anyhow::Result;
use aya::maps::{Array, MapData};
use baton_schema::{Flow, FlowKey, Ip, Reason, Uplink};

use super::Walk;
use crate::{
    kernel::scan::Table,
    operator::report::{Id, Packet, Protocol, Stage},
};

impl Walk<'_> {
    pub(super) fn outbound(&mut self, was_redirected: bool) -> Result<()> {
        let (programs, family) = (self.view.programs, self.source.family());
        let uplink = programs.map::<Array<MapData, Uplink>>("UPLINK")?.get(&(family as u32), 0)?;
        if self.destination == self.settings.virtual_gateway[family] {
            self.say("answers", &[], "with its DNS forwarder".into());
            self.verdict.answer = Some(Stage::FromUplink);
            return Ok(());
        }
        if let Some(why) = self.objection(&uplink) {
            self.drop(Reason::ForbiddenDestination, why);
            return Ok(());
        }
        let key = key_of(self.verdict.packet, &uplink);
        let flow = programs.map::<Table<FlowKey, Flow>>("FLOWS")?.get(&key, 0).ok();
        let count = programs.map::<Table<Ip, u32>>("FLOW_COUNTS")?.get(&self.source, 0).unwrap_or(0);
        let interface = self.interface(uplink.ifindex);
        match flow {
            Some(Flow { owner, .. }) if !owner.is_none() => {
                self.say("redirects", &[owner], format!("to {}, which owns the flow", self.names(&[owner])));
                self.route(&[owner], |_| Stage::ToOwner(Id(owner)));
            }
            _ if uplink.ifindex == 0 => self.drop(Reason::NoGateway, format!("it has no {family} uplink")),
            _ if uplink.flags & Uplink::ROUTED != 0 => {
                self.leave("routes", format!("untranslated, out of {interface}"))
            }
            Some(flow) => {
                let public = SocketAddr::new(uplink.address.into(), flow.public_port);
                self.leave("translates", format!("as the flow's owner, to {public}, out of {interface}"));
            }
            None if count >= uplink.flows_per_client => {
                self.drop(Reason::ClientFlowLimit, format!("{} has {count} flows here already", self.source));
            }
            None => {
                let may_be_old = Protocol::of(key.protocol) != Protocol::Tcp && !key.is_connectionless();
                let is_home = programs.map::<Table<Ip, u8>>("HOMES")?.get(&self.source, 0).is_ok();
                if may_be_old && !is_home && !was_redirected {
                    self.say("holds", &[], "until the other gateways have said whether they own the flow".into());
                }
                self.leave("claims", format!("it as a new flow, translated to {}, out of {interface}", uplink.address));
            }
        }
        Ok(())
    }

    fn objection(&self, uplink: &Uplink) -> Option<String> {
        let Packet { destination, protocol, .. } = self.verdict.packet;
        if self.destination == uplink.address {
            let is_translated = destination.port().wrapping_sub(uplink.first_port) < uplink.port_count;
            return (!is_translated || protocol == Some(Protocol::Icmp)).then(|| "that is the gateway itself".into());
        }
        let why = || format!("{} is private or reserved; see uplink.allow_private", self.destination);
        (!uplink.reaches(self.destination)).then(why)
    }

    fn leave(&mut self, action: &str, detail: String) {
        self.say(action, &[], detail);
        self.verdict.answer = Some(Stage::FromUplink);
    }
}

fn key_of(Packet { source, destination, protocol }: Packet, uplink: &Uplink) -> FlowKey {
    let (client, protocol) = (Ip::from(source.ip()), protocol.unwrap_or(Protocol::Tcp));
    let (remote, remote_port) = match protocol {
        Protocol::Tcp => (destination.ip().into(), destination.port()),
        Protocol::Udp if uplink.connectionless_ports.contains(&destination.port()) => (Ip::NONE, destination.port()),
        Protocol::Udp => (Ip::NONE, 0),
        Protocol::Icmp => (destination.ip().into(), 0),
    };
    let protocol = protocol.number(client.family());
    FlowKey { client, remote, client_port: source.port(), remote_port, protocol, ..FlowKey::default() }
}
