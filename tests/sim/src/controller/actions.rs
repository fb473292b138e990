//! Does what the protocols and the hold queue ask for.

use std::rc::Rc;

use baton_model::{HeaderExt, hold::Output};
use baton_proto::{Action, Endpoint, Event, PortId};
use baton_schema::{
    LinkKey,
    overlay::{self, Header, flag, kind},
};

use crate::{
    NodeRef, Sim,
    kernel::time_of,
    packet::{Packet, Payload, Segment, ToClient},
    queue::{Input, Scheduled},
};

/// Bytes of IPv4 and UDP header around a control message.
const UDP_OVERHEAD: usize = 28;

impl Sim {
    pub(super) fn pass_on(&mut self, node: NodeRef, output: Output<Packet>) {
        match output {
            Output::Inject(header, packet) => {
                // A server's reset that has waited for its client is on its last attempt. Any other is this node's.
                if packet.segment == Segment::Reset && header.flags & flag::LAST_ATTEMPT == 0 {
                    self.check_reset(node, packet.call);
                }
                self.inject(node, header, packet);
            }
            Output::UnknownFlow(flow) => self.feed(node, Event::UnknownFlow(flow)),
            Output::Miss(missing) => self.feed(node, Event::Miss(missing)),
            Output::Dropped(reason, packet) => self.drop_packet(node, packet, reason),
        }
    }

    pub(super) fn act(&mut self, node: NodeRef, action: Action) {
        let machine = &mut self.machines[node];
        let (Some(kernel), Some(controller)) = (&mut machine.kernel, &mut machine.controller) else { return };
        let (maps, id) = (&mut kernel.maps, machine.identity.id);
        match action {
            Action::Send { to, bytes } => self.send_control(node, to, bytes.into()),
            Action::Echo { link, token, size } => self.send_echo(node, link, token, size),
            Action::Tell { port, mac, what } => self.access_out(node, port, mac, ToClient::Reply(Box::new(what))),
            Action::ReadLink(link) => {
                let entry = maps.links.get(&link).copied().unwrap_or_default();
                self.feed(node, Event::LinkActivity { link, sent: time_of(entry.sent), heard: time_of(entry.heard) });
            }
            Action::ReadClient(mac) => {
                let entry = maps.clients.get(&mac).copied().unwrap_or_default();
                let (heard, delivered) = (time_of(entry.heard), time_of(entry.delivered));
                self.feed(node, Event::ClientActivity { mac, heard, delivered });
                self.feed(node, Event::ClientSources { mac, sources: entry.sources });
            }
            Action::ReadRoute(to) => {
                let used = maps.routes.get(&to).and_then(|route| time_of(route.used));
                self.feed(node, Event::RouteActivity { node: to, used });
            }
            Action::ReadUplink => {
                let came_in = kernel.came_in;
                self.feed(node, Event::UplinkActivity { came_in });
            }
            Action::TryConnect(remote) => self.try_connect(node, remote),
            Action::SyncFlows => {
                self.read_journal(node);
                self.feed(node, Event::FlowsSynced);
            }
            Action::Release(client) => controller.hold.release(client),
            Action::Reset(flow) => controller.hold.reset(id, flow),
            Action::Poke(flow) => {
                if let Some(packet) = self.packet_of(flow) {
                    self.inject(node, Header::to_client(id), packet.answer(Segment::Syn));
                }
            }
            Action::Disown(flow) => maps.disown(&flow),
            Action::Replay { port, mac, age } => self.replay_held(node, port, mac, age),
            Action::ForwardMissed { mac, to } => self.forward_missed(node, mac, to),
            Action::AskToMove { port, mac, to } => self.ask_to_move(node, port, mac, to),
            Action::ForgetStation { port, mac } => self.forget_station(node, port, mac),
            Action::NewIdentity(identity) => {
                machine.set_identity(identity);
                self.history.interrupt(node);
            }
            Action::Relearned => self.remove_adopted(node),
            Action::Dropped(reason) => self.count_drop(node, reason),
            Action::Notify(notice) => {
                self.trace(format_args!("{node:?}: {notice}"));
                self.seen.notices.push((node, notice));
            }
            Action::HostAddresses(addresses) => machine.host_addresses = addresses,
            Action::Deliver { from, bytes } => self.seen.operator_messages.push((node, from, bytes)),
            Action::Stopped => self.unload(node),
            Action::RelayMulticast { .. } | Action::DeliverMulticast { .. } => {
                unreachable!("no simulated client sends multicast DNS")
            }
        }
    }

    fn send_control(&mut self, node: NodeRef, to: Endpoint, bytes: Rc<[u8]>) {
        let size = UDP_OVERHEAD + bytes.len();
        self.machines[node].usage.count(size);
        self.transmit(node, to, size, |at| Scheduled::Input(at.node, Input::Control(at.from, bytes.clone())));
    }

    /// `size` is the least that the outer IP packet may have.
    fn send_echo(&mut self, node: NodeRef, key: LinkKey, token: u64, size: u16) {
        let Some(maps) = self.machines[node].kernel.as_ref().map(|kernel| &kernel.maps) else { return };
        let Some(&link) = maps.links.get(&key) else { return };
        let header = Header::to_node(kind::ECHO_REQUEST, maps.settings.node, link.peer);
        let padded = usize::from(size).saturating_sub(overlay::overhead(link.destination_ip.family()));
        let echo = Payload::Echo { token, length: padded.max(size_of_val(&token)) as u32 };
        self.send_overlay(node, PortId(key.ifindex), &link, Header { secret: link.secret, ..header }, echo);
    }
}
