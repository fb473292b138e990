//! Does what the protocols and the exception path ask for.

use baton_proto::{Action, Change, ClientReply, Endpoint, Event, Instant, PortId};
use baton_schema::{Link, LinkKey, Mac, Outcome, PerFamily, Reason, Stamp};
use tracing::{debug, info, warn};

use super::Daemon;
use crate::{
    os::{host::system::now, state::identity, wifi},
    slowpath::{
        exceptions::Output,
        frames::{
            Ethernet, client, control, errors, ip,
            overlay::{self, OverlayPacket},
        },
    },
};

impl Daemon {
    /// Goes on until nothing is left to do, since an action may be answered by an event at once.
    pub(super) fn settle(&mut self) {
        loop {
            // The maps come first: whatever is injected must find them as the tables are.
            let changes = self.protocols.take_changes();
            self.write(&changes);
            let (exceptions, context) = self.exception_path();
            exceptions.handle_tables(context, !changes.is_empty());
            let (outputs, actions) = (exceptions.take_outputs(), self.protocols.take_actions());
            if actions.is_empty() && outputs.is_empty() {
                break;
            }
            for output in outputs {
                let result = self.on_exception_output(output);
                self.kernel.count_failure(result);
            }
            for action in actions {
                self.act(action);
            }
        }
        self.flows.write_counts(&mut self.kernel, &self.protocols);
    }

    fn write(&mut self, changes: &[Change]) {
        for &change in changes {
            debug!("{change:?}");
            self.services.diagnostics.note_change(change, &self.protocols);
            match change {
                Change::Link(_, Some(link)) if let Endpoint::Wire(peer) = link.endpoint => {
                    self.interfaces.use_neighbour(peer.ip().into());
                }
                Change::Redirect(flow, _) => self.flows.recount(flow.client),
                Change::Exit(_) => self.interfaces.update_host_routes(&self.settings, self.protocols.tables()),
                _ => {}
            }
        }
        for reason in self.kernel.writer.write(changes, self.protocols.tables()) {
            self.kernel.counters.count(reason);
        }
    }

    fn on_exception_output(&mut self, output: Output) -> Result<(), Reason> {
        match output {
            Output::Inject(packet) => self.kernel.inject(&packet),
            Output::UnknownFlow(flow) => self.protocols.feed(Event::UnknownFlow(flow)),
            Output::Miss(missing) => self.protocols.feed(Event::Miss(missing)),
            Output::Multicast(from, bytes) => self.on_relayed_multicast(from, &bytes)?,
            Output::Dns(packet) => self.on_dns_packet(&packet)?,
            Output::Dropped(reason) => self.kernel.counters.count(reason),
        }
        Ok(())
    }

    fn act(&mut self, action: Action) {
        let Self { settings, protocols, kernel, flows, interfaces, services, .. } = self;
        match action {
            // Packets to send.
            Action::Send { to, bytes } => self.send_control(to, &bytes),
            Action::Echo { link, token, size } => self.send_echo(link, token, size),
            Action::Tell { port, mac, what } => self.reply_to_client(port, mac, &what),
            Action::Replay { port, mac, age } => self.replay(port, mac, age),
            Action::ForwardMissed { mac, to } => self.forward_missed(mac, to),
            Action::RelayMulticast { to, community, sender, packet } => {
                self.relay_multicast(&to, community, sender, &packet);
            }
            Action::DeliverMulticast { to, packet } => {
                for (port, mac) in to {
                    self.send_packet(port, mac, &packet);
                }
            }

            // What the programs have stamped and counted.
            Action::ReadLink(link) => {
                let Link { sent, heard, .. } = kernel.writer.link(link).unwrap_or_default();
                protocols.feed(Event::LinkActivity { link, sent: time_of(sent), heard: time_of(heard) });
            }
            Action::ReadClient(mac) => {
                let client = kernel.writer.client(mac).unwrap_or_default();
                let (heard, delivered) = (time_of(client.heard), time_of(client.delivered));
                protocols.feed(Event::ClientActivity { mac, heard, delivered });
                protocols.feed(Event::ClientSources { mac, sources: client.sources });
            }
            Action::ReadRoute(node) => {
                protocols.feed(Event::RouteActivity { node, used: kernel.writer.route_used(node) })
            }
            Action::ReadUplink => {
                let came_in = PerFamily([Outcome::CameIn, Outcome::CameInIpv6].map(|it| kernel.counters.passed(it)));
                protocols.feed(Event::UplinkActivity { came_in });
            }

            // A gateway's flows.
            Action::SyncFlows => flows.sync(kernel, interfaces, protocols),
            Action::Disown(flow) => flows.disown(flow, kernel),
            Action::Release(client) => services.exceptions.release(client),
            Action::Reset(flow) => services.exceptions.reset(protocols.id(), flow),
            Action::Poke(flow) => {
                kernel.inject(&OverlayPacket::to_client(protocols.id(), errors::challenge_syn(&flow)))
            }

            // The host and its radios.
            Action::TryConnect(remote) => interfaces.probe(settings, remote),
            Action::HostAddresses(addresses) => interfaces.set_host_addresses(addresses, settings, protocols.tables()),
            Action::AskToMove { port, mac, to } => interfaces.wifi.request(port, mac, wifi::Request::AskToMove(to)),
            Action::ForgetStation { port, mac } => interfaces.wifi.request(port, mac, wifi::Request::Forget),

            // The operator.
            Action::Dropped(reason) => kernel.counters.count(reason),
            Action::Deliver { from, bytes } => kernel.count_failure(services.diagnostics.take_message(from, &bytes)),
            Action::Notify(notice) => {
                if notice.is_warning() {
                    warn!("{notice}");
                } else {
                    info!("{notice}");
                }
                services.diagnostics.note(notice);
            }

            // The node's life.
            Action::NewIdentity(new) => {
                kernel.writer.set_node(new.id, protocols.tables());
                if let Err(error) = identity::store(&settings.config.state_dir, &new) {
                    warn!("{error:#}");
                }
            }
            Action::Relearned => {
                kernel.writer.remove_stale(protocols.tables());
                info!("the graceful restart has ended");
            }
            Action::Stopped => self.stop_by = now(),
        }
    }

    fn send_control(&mut self, to: Endpoint, bytes: &[u8]) {
        match to {
            Endpoint::Backbone(port, mac) => {
                let frame = control::build(self.protocols.id(), self.interfaces.ports.mac(port), mac, bytes);
                self.send_frame(port, &frame);
            }
            Endpoint::Wire(peer) => {
                if let Err(error) = self.interfaces.uplink.send(peer, bytes) {
                    debug!("cannot send to {peer}: {error}");
                    self.kernel.counters.count(Reason::KernelRefused);
                }
            }
        }
    }

    fn send_echo(&mut self, key: LinkKey, token: u64, size: u16) {
        let Some(link) = self.kernel.writer.link(key) else { return };
        let frame = overlay::echo(self.protocols.id(), &link, token, size);
        if link.flags & Link::UNRESOLVED == 0 {
            self.send_frame(PortId(key.ifindex), &frame);
        } else if let Some(datagram) = overlay::udp_payload(&frame) {
            // The kernel resolves the next hop of what leaves by the socket.
            let _ = self.interfaces.uplink.send(ip::endpoint(link.destination_ip, link.destination_port), datagram);
        }
    }

    fn reply_to_client(&mut self, port: PortId, mac: Mac, reply: &ClientReply) {
        let (config, ports) = (&self.settings.config, &self.interfaces.ports);
        let gateway = client::Gateway {
            mac: ports.gateway_mac(port),
            prefix: config.prefix,
            dns: &config.dns,
            domain: config.domain.as_deref(),
            mtu: ports.mtu(port).min(self.kernel.writer.mesh_mtu()),
        };
        match client::build(&gateway, mac, reply) {
            Some(frame) => self.send_frame(port, &frame),
            None => self.kernel.counters.count(Reason::Malformed),
        }
    }

    /// Sends a client an IP packet, from the gateway's MAC on its interface.
    pub(super) fn send_packet(&mut self, port: PortId, destination: Mac, payload: &[u8]) {
        let Some(packet) = ip::Packet::parse(payload) else { return self.kernel.counters.count(Reason::Malformed) };
        let (source, protocol) = (self.interfaces.ports.gateway_mac(port), ip::ethertype(packet.family()));
        self.send_frame(port, &Ethernet { destination, source, protocol, payload }.build());
    }

    pub(super) fn send_frame(&mut self, port: PortId, frame: &[u8]) {
        if let Err(error) = self.interfaces.ports.send(port, frame) {
            debug!("cannot send {} bytes on interface {}: {error}", frame.len(), port.0);
            self.kernel.counters.count(Reason::KernelRefused);
        }
    }
}

/// A stamp of 0 means never.
pub(super) fn time_of(stamp: Stamp) -> Option<Instant> {
    (stamp != 0).then_some(Instant::from_nanos(stamp))
}
