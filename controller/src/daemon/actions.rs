//! Does what the protocols and the exception path ask for.

use baton_proto::{Action, Change, ClientReply, Endpoint, Event, Instant, PortId};
use baton_schema::{Link, LinkKey, Mac, Outcome, PerFamily, Reason, Stamp};
use tracing::{debug, info, warn};

use super::Daemon;
use crate::{
    os::{
        host::{sockets, system::now},
        state::identity,
        wifi::Request,
    },
    slowpath::{
        exceptions::Output,
        frames::{
            client, control, errors,
            ip::{self, Packet},
            overlay::{self, Parcel},
        },
    },
};

impl Daemon<'_> {
    /// Goes on until nothing is left to do, since an action may be answered by an event at once.
    pub(super) fn settle(&mut self) {
        loop {
            // Whatever is injected must find the maps as the tables are.
            let changes = self.node.take_changes();
            let have_changed = !changes.is_empty();
            changes.into_iter().for_each(|change| self.write(change));
            let (exceptions, context) = self.exception_path();
            exceptions.handle_tables(context, have_changed);
            let (outputs, actions) = (self.exceptions.take_outputs(), self.node.take_actions());
            if actions.is_empty() && outputs.is_empty() {
                return self.write_flow_counts();
            }
            outputs.into_iter().for_each(|output| self.pass_on(output));
            actions.into_iter().for_each(|action| self.act(action));
        }
    }

    pub(super) fn inject(&mut self, parcel: &Parcel) {
        if let Err(error) = self.tap.write(&parcel.for_injection()) {
            debug!("cannot inject a packet: {error}");
            self.counters.count(Reason::KernelRefused);
        }
    }

    fn write(&mut self, change: Change) {
        debug!("{change:?}");
        self.diagnostics.note_change(change, &self.node);
        match change {
            Change::Link(_, Some(link)) if let Endpoint::Wire(peer) = link.endpoint => self.note_use(peer.ip().into()),
            Change::Redirect(flow, _) => self.gateway.recount(flow.client),
            Change::Exit(_) => self.publish_interest(),
            _ => {}
        }
        if self.writer.apply(change).is_err() {
            let is_flow = matches!(change, Change::Redirect(..));
            self.counters.count(if is_flow { Reason::FlowTableFull } else { Reason::TableFull });
        }
    }

    fn pass_on(&mut self, output: Output) {
        match output {
            Output::Inject(parcel) => self.inject(&parcel),
            Output::UnknownFlow(flow) => self.node.handle(now(), Event::UnknownFlow(flow)),
            Output::Miss(missing) => self.node.handle(now(), Event::Miss(missing)),
            Output::Multicast(from, bytes) => {
                if let Err(reason) = self.take_multicast(from, &bytes) {
                    self.counters.count(reason);
                }
            }
            Output::Dropped(reason) => self.counters.count(reason),
            Output::Dns(packet) => {
                let client =
                    Packet::parse(&packet).and_then(|packet| self.node.tables().addresses.get(&packet.source()));
                if let Err(reason) = self.dns.handle(&packet, client.unwrap_or(Mac::ZERO), self.writer.mesh_mtu()) {
                    self.counters.count(reason);
                }
            }
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Send { to: Endpoint::Backbone(port, mac), bytes } => {
                let frame = control::build(self.node.id(), self.ports.own_mac(port), mac, &bytes);
                self.send(port, &frame);
            }
            Action::Send { to: Endpoint::Wire(peer), bytes } => {
                if let Err(error) = self.uplink.send(peer, &bytes) {
                    debug!("cannot send to {peer}: {error}");
                    self.counters.count(Reason::KernelRefused);
                }
            }
            Action::Echo { link, token, size } => self.echo(link, token, size),
            Action::Tell { port, mac, what } => self.tell(port, mac, &what),
            Action::ReadLink(link) => {
                let Link { sent, heard, .. } = self.writer.link(link).unwrap_or_default();
                self.node.handle(now(), Event::LinkActivity { link, sent: moment(sent), heard: moment(heard) });
            }
            Action::ReadClient(mac) => {
                let client = self.writer.client(mac).unwrap_or_default();
                let (heard, delivered) = (moment(client.heard), moment(client.delivered));
                self.node.handle(now(), Event::ClientActivity { mac, heard, delivered });
                self.node.handle(now(), Event::ClientSources { mac, sources: client.sources });
            }
            Action::ReadRoute(node) => {
                let used = self.writer.route_used(node);
                self.node.handle(now(), Event::RouteActivity { node, used });
            }
            Action::ReadUplink => {
                let came_in = PerFamily([Outcome::CameIn, Outcome::CameInIpv6].map(|it| self.counters.passed(it)));
                self.node.handle(now(), Event::UplinkActivity { came_in });
            }
            Action::TryConnect(remote) => {
                let interface = self.config.uplink_interface().unwrap_or_default().to_owned();
                self.errands.spawn(async move {
                    Event::Connected { remote, answered: sockets::answers(&interface, remote).await }
                });
            }
            Action::SyncFlows => self.sync_flows(),
            Action::Release(client) => self.exceptions.release(client),
            Action::Reset(flow) => self.exceptions.reset(self.node.id(), flow),
            Action::Poke(flow) => self.inject(&Parcel::to_client(self.node.id(), errors::poke(&flow))),
            Action::Disown(flow) => {
                self.writer.flows.disown(flow);
                self.gateway.recount(flow.client);
            }
            Action::NewIdentity(new) => {
                self.writer.set_node(new.id, self.node.tables());
                // The host's MAC follows from the id.
                self.watcher.snapshots.mark_changed();
                if let Err(error) = identity::store(&self.config.state_dir, &new) {
                    warn!("{error:#}");
                }
            }
            Action::HostAddresses(addresses) => self.set_own_addresses(addresses),
            Action::Relearned => {
                self.writer.remove_stale(self.node.tables());
                info!("relearned the mesh");
            }
            Action::Dropped(reason) => self.counters.count(reason),
            Action::Notify(notice) => {
                if notice.is_warning() {
                    warn!("{notice}")
                } else {
                    info!("{notice}")
                }
                self.diagnostics.note(notice);
            }
            Action::Deliver { from, bytes } => {
                if let Err(reason) = self.diagnostics.take_message(from, &bytes) {
                    self.counters.count(reason);
                }
            }
            Action::Replay { port, mac, age } => self.replay(port, mac, age),
            Action::ForwardMissed { mac, to } => self.forward_missed(mac, to),
            Action::AskToMove { port, mac, to } => self.wifi.request(port, mac, Request::AskToMove(to)),
            Action::ForgetStation { port, mac } => self.wifi.request(port, mac, Request::Forget),
            Action::Stopped => self.stop_by = now(),
        }
    }

    fn echo(&mut self, key: LinkKey, token: u64, size: u16) {
        let Some(link) = self.writer.link(key) else { return };
        let frame = overlay::echo(self.node.id(), &link, token, size);
        if link.flags & Link::UNRESOLVED == 0 {
            return self.send(PortId(key.ifindex), &frame);
        }
        // The kernel finds the next hop of what leaves by the socket.
        if let Some(datagram) = overlay::udp_payload(&frame) {
            let _ = self.uplink.send(ip::endpoint(link.destination_ip, link.destination_port), datagram);
        }
    }

    fn tell(&mut self, port: PortId, mac: Mac, what: &ClientReply) {
        let (prefix, dns, domain) = (self.config.prefix, &self.config.dns, self.config.domain.as_deref());
        let mtu = self.ports.mtu(port).min(self.writer.mesh_mtu());
        match client::build(&client::Gateway { mac: self.ports.gateway_mac(port), prefix, dns, domain, mtu }, mac, what)
        {
            Some(frame) => self.send(port, &frame),
            None => self.counters.count(Reason::Malformed),
        }
    }

    pub(super) fn send(&mut self, port: PortId, frame: &[u8]) {
        if let Err(error) = self.ports.send(port, frame) {
            debug!("cannot send {} bytes on interface {}: {error}", frame.len(), port.0);
            self.counters.count(Reason::KernelRefused);
        }
    }
}

fn moment(stamp: Stamp) -> Option<Instant> {
    (stamp != 0).then_some(Instant::from_nanos(stamp))
}
