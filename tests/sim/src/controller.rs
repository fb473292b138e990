//! The controller's event loop: it feeds a real [`Node`], writes its changes to the maps and does its actions.

use std::{rc::Rc, time::Duration};

use baton_proto::{Action, Endpoint, Event, Instant, Node};
use baton_schema::Family;
use cpu_time::ThreadTime;

use crate::{
    NodeRef, Sim,
    backbone::UDP_OVERHEAD,
    machine::HOST,
    packet::{Cargo, ToClient},
    queue::{Input, Scheduled},
};

/// From an exception or an expired timer until the controller runs.
const WAKE_UP: Duration = Duration::from_micros(100);

/// Events that the rings and sockets keep for a paused controller.
const BACKLOG: usize = 4096;

/// Timers in a row that may leave the deadline in the past, before the node counts as spinning.
const MOST_OVERDUE_TIMERS: u32 = 1000;

pub(crate) struct Controller {
    pub node: Node,
    /// When its timer fires. The queue's other timers for this node are stale.
    pub alarm: Instant,
    /// What waits for it while it is paused, and since when.
    pub backlog: Option<Vec<(Instant, Input)>>,
    pub stopping: bool,
    overdue_timers: u32,
}

impl Controller {
    pub fn is_paused(&self) -> bool {
        self.backlog.is_some()
    }
}

impl Sim {
    pub(crate) fn start_controller(&mut self, node: NodeRef) {
        let seed = self.random_bytes();
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let mut protocol = Node::new(now, machine.identity, machine.config.clone(), seed);
        let mut events = machine.maps.as_mut().map(|maps| maps.adopt()).unwrap_or_default();
        events.extend(machine.interfaces.iter().map(|interface| Event::PortUp(interface.id, interface.port)));
        let uplink = machine.modem.as_ref().map(|modem| modem.as_the_host_sees_it());
        events.extend(uplink.into_iter().flat_map(|it| Family::ALL.map(|family| Event::Uplink(family, it[family]))));
        events.push(Event::HostPort(Some(HOST)));
        events.into_iter().for_each(|event| protocol.handle(now, event));
        machine.maps.get_or_insert_default();
        machine.controller = Some(Controller {
            node: protocol,
            alarm: Instant::NEVER,
            backlog: None,
            stopping: false,
            overdue_timers: 0,
        });
        self.drain(node);
    }

    /// Hands an event from the kernel to the controller, if there is one.
    pub(crate) fn raise(&mut self, node: NodeRef, event: Event<'static>) {
        if self.machines[node].controller.is_some() {
            self.after(WAKE_UP, Scheduled::Input(node, Input::Event(Box::new(event))));
        }
    }

    pub(crate) fn input(&mut self, node: NodeRef, input: Input) {
        self.input_since(self.now, node, input);
    }

    pub(crate) fn input_since(&mut self, since: Instant, node: NodeRef, input: Input) {
        let Some(controller) = &mut self.machines[node].controller else { return };
        match (&mut controller.backlog, input) {
            (Some(backlog), input) => backlog.extend((backlog.len() < BACKLOG).then_some((since, input))),
            (None, Input::Event(event)) => self.handle(node, *event),
            (None, Input::Control(from, bytes)) => {
                self.seen.record(node, from, &bytes);
                self.handle(node, Event::Datagram { from, bytes: &bytes, waited: self.now - since });
            }
        }
    }

    pub(crate) fn node_timer(&mut self, node: NodeRef) {
        let machine = &mut self.machines[node];
        let clock = machine.clock(self.now);
        let Some(controller) = &mut machine.controller else { return };
        if controller.alarm != self.now || controller.is_paused() {
            return;
        }
        controller.alarm = Instant::NEVER;
        if controller.node.deadline() > clock {
            return self.set_alarm(node);
        }
        controller.overdue_timers += 1;
        assert!(controller.overdue_timers < MOST_OVERDUE_TIMERS, "{node:?} spins: its deadline stays in the past");
        self.handle(node, Event::Timer);
    }

    pub(crate) fn handle(&mut self, node: NodeRef, event: Event<'_>) {
        self.feed(node, event);
        self.drain(node);
    }

    /// Lets the node handle an event, and leaves what follows for [`Sim::drain`].
    pub(crate) fn feed(&mut self, node: NodeRef, event: Event<'_>) {
        self.with_node(node, |protocol, now| protocol.handle(now, event));
    }

    fn with_node<T>(&mut self, node: NodeRef, work: impl FnOnce(&mut Node, Instant) -> T) -> Option<T> {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let protocol = &mut machine.controller.as_mut()?.node;
        let stopwatch = self.seen.metering.then(ThreadTime::now);
        let result = work(protocol, now);
        if let Some(stopwatch) = stopwatch {
            machine.usage.cpu += stopwatch.elapsed();
        }
        Some(result)
    }

    pub(crate) fn drain(&mut self, node: NodeRef) {
        while let Some((changes, actions)) = self.with_node(node, |it, _| (it.take_changes(), it.take_actions())) {
            changes.into_iter().for_each(|change| self.write(node, change));
            self.release_held(node);
            if actions.is_empty() {
                return self.set_alarm(node);
            }
            actions.into_iter().for_each(|action| self.act(node, action));
        }
    }

    fn set_alarm(&mut self, node: NodeRef) {
        let machine = &mut self.machines[node];
        let clock = machine.clock(self.now);
        let Some(controller) = &mut machine.controller else { return };
        let wait = controller.node.deadline() - clock;
        if !wait.is_zero() {
            controller.overdue_timers = 0;
        }
        let alarm = self.now + wait + WAKE_UP;
        if alarm < controller.alarm {
            controller.alarm = alarm;
            self.queue.push(alarm, Scheduled::NodeTimer(node));
        }
    }

    fn act(&mut self, node: NodeRef, action: Action) {
        let machine = &mut self.machines[node];
        let Some(maps) = &mut machine.maps else { return };
        match action {
            Action::Send { to, bytes } => self.send_control(node, to, bytes.into()),
            Action::Echo { link, token, size } => self.send_over(node, link, Cargo::EchoRequest { token, size }),
            Action::Tell { port, mac, what } => self.access_out(node, port, mac, ToClient::ClientReply(Box::new(what))),
            Action::ReadLink(link) => {
                let event = maps.link_activity(link);
                self.feed(node, event);
            }
            Action::ReadClient(mac) => {
                let event = maps.client_activity(mac);
                self.feed(node, event);
            }
            Action::ReadRoute(to) => {
                let event = maps.route_activity(to);
                self.feed(node, event);
            }
            Action::ReadUplink => {
                let came_in = maps.nat.came_in;
                self.feed(node, Event::UplinkActivity { came_in });
            }
            Action::TryConnect(remote) => self.try_connect(node, remote),
            Action::SyncFlows => {
                self.read_journal(node);
                self.feed(node, Event::FlowsSynced);
            }
            Action::Release(client) => self.release(node, client),
            Action::Reset(flow) => self.reset(node, flow),
            Action::Poke(flow) => self.poke(node, flow),
            Action::Disown(flow) => maps.nat.disown(flow),
            Action::NewIdentity(identity) => {
                machine.identity = identity;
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
            // These need a radio that reports its stations, and the model's do not.
            Action::Replay { .. } | Action::ForwardMissed { .. } => {}
            Action::RelayMulticast { .. } | Action::DeliverMulticast { .. } => {}
            Action::AskToMove { .. } | Action::ForgetStation { .. } => {}
        }
    }

    fn send_control(&mut self, node: NodeRef, to: Endpoint, bytes: Rc<[u8]>) {
        let size = UDP_OVERHEAD + bytes.len();
        self.machines[node].usage.count(size);
        self.transmit(node, to, size, |arrival| {
            Scheduled::Input(arrival.node, Input::Control(arrival.from, bytes.clone()))
        });
    }
}
