//! Hands each event, and each message from another node, to its protocol.

use baton_schema::{Family, NodeId, Reason};

use super::{
    Node,
    pending::{ClientEvent, ClientEventKind},
};
use crate::{
    Action, Config, Endpoint, Event, MAX_OPERATOR_BYTES, StationEvent, Uplink, UplinkFault,
    clients::{
        communities::Multicast,
        handoff::{Activity, Handoffs},
    },
    fabric::FabricInput,
    link::Received,
    wire::{OperatorMessage, Unicast},
};

impl Node {
    pub(super) fn dispatch(&mut self, event: Event<'_>) {
        let cx = &mut self.cx;
        match event {
            Event::Timer => {}
            Event::PortUp(id, port) => {
                self.env.get(cx).ports.insert(id, port);
                self.on_interfaces();
            }
            Event::PortDown(id) => {
                self.env.get(cx).ports.remove(&id);
                self.on_interfaces();
            }
            Event::Reconfigure(config) => {
                self.env.get(cx).config = Config { routing: cx.config.routing, ..*config };
                self.host.on_config(cx);
                self.on_interfaces();
            }
            Event::Uplink(family, host) => self.on_uplink(family, host),
            Event::Admit { port, station, community } => self.directory.admit(cx, port, station, community),
            Event::Seek(subject) => self.seek(subject),
            Event::HostPort(port) => self.host.on_port(cx, &mut self.directory, port),
            Event::Post { bytes, .. } if bytes.len() > MAX_OPERATOR_BYTES => cx.count_drop(Reason::TooBig),
            Event::Post { to, bytes } => cx.send(to, OperatorMessage::Data(bytes.to_vec())),
            Event::Observe => self.tell_fabric(FabricInput::Observe),
            Event::Miss(missing) => self.tell_fabric(FabricInput::Miss(missing)),
            Event::RouteActivity { node, used } => self.tell_fabric(FabricInput::RouteActivity { node, used }),
            Event::Datagram { from, bytes, waited } => {
                let received = self.neighbours.receive(cx, &mut self.database, from, bytes, waited);
                self.on_received(received);
            }
            Event::EchoReply { link, token } => self.neighbours.on_echo(cx, link, token),
            Event::LinkActivity { link, sent, heard } => self.neighbours.on_activity(cx, link, sent, heard),
            Event::Client { port, mac, at, said } => {
                self.on_client_event(ClientEvent { port, mac, at, kind: ClientEventKind::Frame(said) })
            }
            Event::Multicast { port, sender, packet } => self.on_multicast(port, sender, packet),
            Event::RelayedMulticast { from, community, sender, packet } => {
                self.on_relayed_multicast(from, Multicast { community, sender, packet });
            }
            Event::ClientActivity { mac, heard, delivered } => {
                self.with_handoffs(|it, cx| it.on_activity(cx, mac, Activity { heard, delivered }));
            }
            Event::ClientSources { mac, sources } => self.with_handoffs(|it, cx| it.on_sources(cx, mac, sources)),
            Event::Station { port, mac, news } => {
                if let StationEvent::Measured { bit_rate_kbps: Some(kbps), .. } = news {
                    self.neighbours.on_bit_rate(Endpoint::Backbone(port, mac), kbps);
                }
                self.on_client_event(ClientEvent { port, mac, at: self.cx.now, kind: ClientEventKind::Station(news) });
            }
            Event::AccessPoint { port, bss } => {
                self.env.get(cx).access_points.remove(&port);
                self.env.get(cx).access_points.extend(bss.map(|bss| (port, bss)));
                self.with_handoffs(Handoffs::on_ports);
            }
            Event::UplinkActivity { came_in } => self.uplinks.on_activity(cx, came_in),
            Event::Connected { remote, answered } => self.uplinks.on_connected(remote, answered),
            Event::FlowOpened(flow) => {
                // Adopted flows are old: their silence says nothing.
                if !cx.restarting {
                    self.uplinks.on_flow(cx.now, flow);
                }
                self.ownership.on_opened(cx, flow.key);
            }
            Event::FlowClosed(flow) => self.ownership.on_closed(flow),
            Event::FlowsSynced => self.ownership.on_synced(cx),
            Event::UnknownFlow(flow) => self.with_ownership(|it, cx| it.on_unknown(cx, flow)),
            Event::Adopted { clients, used } => self.begin_graceful_restart(clients, used),
            Event::Stop => self.begin_leaving(),
        }
    }

    fn on_received(&mut self, mut received: Vec<Received>) {
        // Records go first: an edit that a unicast message causes must start from the newest.
        received.sort_by_key(|item| !matches!(item, Received::Record(_)));
        for item in received {
            match item {
                Received::Record(key) => self.on_flooded_record(key),
                Received::DuplicateId => self.take_new_identity(),
                Received::Unicast(from, unicast) => self.on_unicast(from, unicast),
                Received::Routed(routed) => self.with_fabric(|fabric, cx| fabric.forward(cx, routed)),
                Received::Route(from, message) => self.tell_fabric(FabricInput::RouteMessage { from, message }),
            }
        }
    }

    pub(super) fn on_unicast(&mut self, from: NodeId, unicast: Unicast) {
        match unicast {
            Unicast::Directory(message) => {
                self.tell_fabric(FabricInput::DirectoryMessage { from, message });
                self.review_pending();
            }
            // A graceful restart needs the directory, and leaves the other protocols idle.
            _ if self.cx.restarting => {}
            Unicast::Handoff(message) => self.with_handoffs(|it, cx| it.on_unicast(cx, from, message)),
            Unicast::Ownership(message) => self.with_ownership(|it, cx| it.on_unicast(cx, from, message)),
            Unicast::Backup(message) => self.with_ownership(|it, cx| it.on_backup(cx, from, message)),
            Unicast::Operator(OperatorMessage::Data(bytes)) => self.cx.act(Action::Deliver { from, bytes }),
        }
    }

    fn on_interfaces(&mut self) {
        self.neighbours.review_interfaces(&mut self.cx);
        self.with_handoffs(Handoffs::on_ports);
    }

    fn on_uplink(&mut self, family: Family, host: Result<Uplink, UplinkFault>) {
        if self.uplinks.on_host(&mut self.cx, family, host) {
            self.ownership.on_new_address(&mut self.cx, family);
        }
        self.neighbours.set_uplinks(&mut self.cx, self.uplinks.configured());
    }
}
