//! What can be done to whole nodes: power, signals to the controller, and partitions.

use baton_proto::{Event, Instant};

use crate::{NodeRef, Sim};

impl Sim {
    /// The node loses everything but its identity, and goes silent.
    pub fn power_off(&mut self, node: NodeRef) {
        self.trace(format_args!("* {node:?} loses power"));
        self.unload(node);
        self.machines[node].booted = None;
    }

    /// Boots the node if it is off, and starts its controller if it has none.
    pub fn power_on(&mut self, node: NodeRef) {
        let machine = &mut self.machines[node];
        let was_off = machine.booted.is_none();
        machine.booted.get_or_insert(self.now);
        if machine.controller.is_none() {
            self.trace(format_args!("* {node:?} starts"));
            self.history.outdate();
            self.start_controller(node);
        }
        if was_off {
            self.start_radios(node);
        }
    }

    /// SIGKILL: the dataplane goes on with the tables that it has. [`Sim::restart`] adopts them.
    pub fn kill(&mut self, node: NodeRef) {
        self.trace(format_args!("* {node:?} is killed"));
        self.history.outdate();
        self.machines[node].controller = None;
    }

    pub fn restart(&mut self, node: NodeRef) {
        self.power_on(node);
    }

    /// SIGTERM: the node hands over, and then removes its programs.
    pub fn stop(&mut self, node: NodeRef) {
        self.trace(format_args!("* {node:?} is told to stop"));
        self.history.outdate();
        if let Some(controller) = &mut self.machines[node].controller {
            controller.stopping = true;
        }
        self.raise(node, Event::Stop);
    }

    /// SIGSTOP, or a busy CPU: events wait until [`Sim::resume`].
    pub fn pause(&mut self, node: NodeRef) {
        self.trace(format_args!("* {node:?} is paused"));
        self.history.outdate();
        if let Some(controller) = &mut self.machines[node].controller {
            controller.backlog.get_or_insert_default();
        }
    }

    pub fn resume(&mut self, node: NodeRef) {
        let Some(controller) = &mut self.machines[node].controller else { return };
        let Some(backlog) = controller.backlog.take() else { return };
        controller.alarm = Instant::NEVER;
        self.trace(format_args!("* {node:?} resumes"));
        self.history.outdate();
        // The order is the worst one: the overdue timer fires before the answers that came in time are read.
        self.handle(node, Event::Timer);
        for (since, input) in backlog {
            self.input(since, node, input);
        }
    }

    /// Cuts these nodes off from all others: by radio, by cable and over the Internet. Clients and servers still
    /// reach both sides.
    pub fn partition(&mut self, nodes: &[NodeRef]) {
        self.trace(format_args!("* {nodes:?} are cut off"));
        self.history.outdate();
        for (index, machine) in self.machines.iter_mut().enumerate() {
            machine.side = nodes.contains(&NodeRef(index)).into();
        }
    }

    pub fn heal(&mut self) {
        self.partition(&[]);
    }

    pub(crate) fn unload(&mut self, node: NodeRef) {
        self.history.outdate();
        let machine = &mut self.machines[node];
        (machine.controller, machine.kernel) = (None, None);
        self.note_server_vanished(node);
    }
}
