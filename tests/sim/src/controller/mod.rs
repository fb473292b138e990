//! A node's controller: the event loop that feeds a real [`Node`] and the real hold queue, writes their changes to the
//! maps and does their actions. Its parts mirror the daemon's.

mod actions;
mod flows;
mod replay;
mod writer;

use std::time::Duration;

use baton_model::hold::{self, HoldQueue};
use baton_proto::{Event, Instant, Node};
use baton_schema::Family;
use cpu_time::ThreadTime;

use crate::{
    NodeRef, Sim,
    kernel::Kernel,
    machine::HOST,
    packet::Packet,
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
    hold: HoldQueue<Packet>,
    /// When it next reads its journal, and its radios' stations, by the machine's own clock.
    next_journal: Instant,
    next_survey: Instant,
    overdue_timers: u32,
}

impl Controller {
    pub fn is_paused(&self) -> bool {
        self.backlog.is_some()
    }

    fn deadline(&self) -> Instant {
        self.node.deadline().min(self.hold.deadline()).min(self.next_journal).min(self.next_survey)
    }
}

impl Sim {
    pub(crate) fn start_controller(&mut self, node: NodeRef) {
        let seed = self.random_bytes();
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let mut events = machine.kernel.as_mut().map(Kernel::adopt).unwrap_or_default();
        events.extend(machine.interfaces.iter().map(|interface| Event::PortUp(interface.id, interface.port)));
        if let Some(uplink) = machine.modem.as_ref().map(|modem| modem.as_the_host_sees_it()) {
            events.extend(Family::ALL.map(|family| Event::Uplink(family, uplink[family])));
        }
        events.push(Event::HostPort(Some(HOST)));
        events.extend(
            machine.interfaces.iter().filter_map(|it| {
                it.radio.as_ref().map(|radio| Event::AccessPoint { port: it.id, bss: Some(radio.bss) })
            }),
        );

        if machine.kernel.is_none() {
            machine.kernel = Some(Kernel::new(machine));
        }
        machine.controller = Some(Controller {
            node: Node::new(now, machine.identity, machine.config.clone(), seed),
            alarm: Instant::NEVER,
            backlog: None,
            stopping: false,
            hold: HoldQueue::default(),
            next_journal: if machine.modem.is_some() { now } else { Instant::NEVER },
            next_survey: if machine.has_wifi() { now } else { Instant::NEVER },
            overdue_timers: 0,
        });
        for event in events {
            self.feed(node, event);
        }
        self.drain(node);
    }

    /// Hands an event from the kernel or the host to the controller, if there is one.
    pub(crate) fn raise(&mut self, node: NodeRef, event: Event<'static>) {
        self.wake_controller(node, Input::Event(Box::new(event)));
    }

    pub(crate) fn wake_controller(&mut self, node: NodeRef, input: Input) {
        if self.machines[node].controller.is_some() {
            self.after(WAKE_UP, Scheduled::Input(node, input));
        }
    }

    /// `since` is when the input reached the machine.
    pub(crate) fn input(&mut self, since: Instant, node: NodeRef, input: Input) {
        let Some(controller) = &mut self.machines[node].controller else { return };
        match (&mut controller.backlog, input) {
            (Some(backlog), input) if backlog.len() < BACKLOG => backlog.push((since, input)),
            (Some(_), _) => {}
            (None, Input::Event(event)) => self.handle(node, *event),
            (None, Input::Control(from, bytes)) => {
                self.seen.record(node, from, &bytes);
                self.handle(node, Event::Datagram { from, bytes: &bytes, waited: self.now - since });
            }
            (None, Input::Exception(raised)) => {
                self.with_hold_queue(node, |queue, cx| queue.handle(cx, *raised));
                self.drain(node);
            }
        }
    }

    pub(crate) fn node_timer(&mut self, node: NodeRef) {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(controller) = &mut machine.controller else { return };
        if controller.alarm != self.now || controller.is_paused() {
            return;
        }
        controller.alarm = Instant::NEVER;
        if controller.deadline() > now {
            return self.set_alarm(node);
        }
        controller.overdue_timers += 1;
        assert!(controller.overdue_timers < MOST_OVERDUE_TIMERS, "{node:?} spins: its deadline stays in the past");
        controller.hold.handle_timer(now);
        let is_due = controller.node.deadline() <= now;
        let is_journal_due = tick(&mut controller.next_journal, now, flows::JOURNAL_INTERVAL);
        if tick(&mut controller.next_survey, now, crate::wifi::SURVEY_INTERVAL) {
            self.survey_stations(node);
        }
        if is_journal_due {
            self.tend_flows(node);
        }
        if is_due {
            self.feed(node, Event::Timer);
        }
        self.drain(node);
    }

    pub(crate) fn handle(&mut self, node: NodeRef, event: Event<'_>) {
        self.feed(node, event);
        self.drain(node);
    }

    /// Lets the node handle an event, and leaves what follows for [`Sim::drain`].
    fn feed(&mut self, node: NodeRef, event: Event<'_>) {
        self.machines[node].follow_host(&event);
        self.with_node(node, |protocols, now| protocols.handle(now, event));
    }

    fn with_node<T>(&mut self, node: NodeRef, work: impl FnOnce(&mut Node, Instant) -> T) -> Option<T> {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let protocols = &mut machine.controller.as_mut()?.node;
        let stopwatch = self.seen.metering.then(ThreadTime::now);
        let result = work(protocols, now);
        if let Some(stopwatch) = stopwatch {
            machine.usage.cpu += stopwatch.elapsed();
        }
        Some(result)
    }

    fn with_hold_queue<T>(
        &mut self,
        node: NodeRef,
        work: impl FnOnce(&mut HoldQueue<Packet>, hold::Context<'_>) -> T,
    ) -> Option<T> {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let (controller, settings) = (machine.controller.as_mut()?, &machine.kernel.as_ref()?.maps.settings);
        Some(work(&mut controller.hold, hold::Context { now, settings, tables: controller.node.tables() }))
    }

    /// Goes on until nothing is left to do, since an action may be answered by an event at once.
    fn drain(&mut self, node: NodeRef) {
        while let Some((changes, actions)) = self.with_node(node, |it, _| (it.take_changes(), it.take_actions())) {
            // Whatever is injected must find the maps as the tables are.
            let have_changed = !changes.is_empty();
            for change in changes {
                self.write(node, change);
            }
            let outputs = self.with_hold_queue(node, |queue, cx| {
                queue.handle_tables(cx, have_changed);
                queue.take_outputs()
            });
            let outputs = outputs.unwrap_or_default();
            if actions.is_empty() && outputs.is_empty() {
                return self.set_alarm(node);
            }
            for output in outputs {
                self.pass_on(node, output);
            }
            for action in actions {
                self.act(node, action);
            }
        }
    }

    fn set_alarm(&mut self, node: NodeRef) {
        let machine = &mut self.machines[node];
        let now = machine.clock(self.now);
        let Some(controller) = &mut machine.controller else { return };
        let wait = controller.deadline() - now;
        if !wait.is_zero() {
            controller.overdue_timers = 0;
        }
        let alarm = self.now + wait + WAKE_UP;
        if alarm < controller.alarm {
            controller.alarm = alarm;
            self.queue.push(alarm, Scheduled::NodeTimer(node));
        }
    }
}

/// Whether a periodic timer is due. If so, it is set again.
fn tick(next: &mut Instant, now: Instant, interval: Duration) -> bool {
    let is_due = *next <= now;
    if is_due {
        *next = now + interval;
    }
    is_due
}
