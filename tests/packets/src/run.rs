//! Gives a frame to the programs, by `BPF_PROG_TEST_RUN` or through a tap, and gathers what came of it.

use std::time::Duration;

use aya::programs::{Program, TestRun, TestRunOptions};
use baton_schema::{Cause, Outcome, Reason};

use crate::{Offload, Raised, Rig, Trace, frames::Frame, world::Interface};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    Tc,
    /// XDP first, on the interfaces that have it.
    Xdp,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Pass,
    Drop,
    Send,
}

pub fn on_both_hooks(test: impl Fn(&mut Rig)) {
    for hook in [Hook::Tc, Hook::Xdp] {
        test(&mut Rig::lock(hook));
    }
}

impl Rig {
    #[track_caller]
    pub fn check(&mut self, interface: Interface, frame: &Frame, expected: Trace) {
        self.table_of(interface, [("the frame", frame.clone(), expected)]);
    }

    /// Plays rows of a name, a frame and what must come of it, in order. Rate limits do not carry over between rows.
    #[track_caller]
    pub fn table_of<'a>(&mut self, interface: Interface, rows: impl IntoIterator<Item = (&'a str, Frame, Trace)>) {
        for (name, frame, mut expected) in rows {
            expected.needed_tc |= self.hook == Hook::Tc || !interface.has_xdp;
            self.reset_rate_limits();
            assert_eq!(self.receive(interface, &frame), expected, "{name}, on {:?}", self.hook);
        }
    }

    #[track_caller]
    pub fn receive(&mut self, interface: Interface, frame: &Frame) -> Trace {
        let (action, result, needed_tc) = self.run_hooks(interface, frame);
        let mut trace = Trace { reached_host: action == Action::Pass, needed_tc, ..self.observe() };
        trace.sent.extend((action == Action::Send).then_some(result));
        trace
    }

    /// Like [`Rig::receive`], but leaves the rings and counters for [`Rig::observe`].
    pub fn receive_unobserved(&mut self, interface: Interface, frame: &Frame) {
        self.run_hooks(interface, frame);
    }

    #[track_caller]
    fn run_hooks(&mut self, interface: Interface, frame: &Frame) -> (Action, Frame, bool) {
        let hooks = if self.hook == Hook::Xdp && interface.has_xdp { &[Hook::Xdp, Hook::Tc][..] } else { &[Hook::Tc] };
        for &hook in hooks {
            self.poisoner.poison();
            let (action, result, _) = self.run(hook, interface, frame);
            if action != Action::Pass {
                return (action, result, hook == Hook::Tc);
            }
            assert_eq!(&result, frame, "{hook:?} changed a frame that it passed on");
        }
        (Action::Pass, frame.clone(), true)
    }

    /// How long one run of the rig's hook takes, by the kernel's clock.
    pub fn time(&self, interface: Interface, frame: &Frame) -> Duration {
        self.run(self.hook, interface, frame).2
    }

    pub fn program(&self, hook: Hook, interface: Interface) -> &Program {
        let name = format!("{}_{}", interface.role, if hook == Hook::Tc { "tc" } else { "xdp" });
        self.programs.program(&name).expect(&name)
    }

    fn run(&self, hook: Hook, interface: Interface, frame: &Frame) -> (Action, Frame, Duration) {
        // `xdp_md` up to `ingress_ifindex`, or `__sk_buff` up to `ifindex`.
        let context = match hook {
            Hook::Xdp => vec![0, frame.0.len() as u32, 0, interface.index],
            Hook::Tc => [vec![0; 10], vec![interface.index]].concat(),
        };
        let context: Vec<u8> = context.into_iter().flat_map(u32::to_ne_bytes).collect();
        let mut output = vec![0; frame.0.len() + 256];
        let options = TestRunOptions {
            data_in: Some(&frame.0),
            data_out: Some(&mut output),
            ctx_in: Some(&context),
            ..TestRunOptions::new()
        };
        let result = match self.program(hook, interface) {
            Program::Xdp(program) => program.test_run(options),
            Program::SchedClassifier(program) => program.test_run(options),
            _ => unreachable!("the rig loads no other kind"),
        };
        let result = result.unwrap_or_else(|error| panic!("running {frame:?}: {error:?}"));
        output.truncate(result.data_size_out as usize);
        let action = match (hook, result.return_value as i32) {
            (Hook::Xdp, 2) | (Hook::Tc, -1) => Action::Pass,
            (Hook::Xdp, 1) | (Hook::Tc, 2) => Action::Drop,
            (Hook::Xdp, 3 | 4) | (Hook::Tc, 7) => Action::Send,
            (_, other) => panic!("{hook:?} returned {other}"),
        };
        (action, Frame(output), result.duration)
    }

    /// Sends bytes in through the attached TC programs, and gives what left on each interface. A test run cannot show
    /// where a frame is redirected to, or what the kernel's offloads make of it.
    pub fn transmit(&mut self, interface: Interface, bytes: &[u8], offload: Offload) -> Vec<(Interface, Frame)> {
        self.poisoner.poison();
        self.taps.iter_mut().find(|tap| tap.interface == interface).expect("a tap").write(bytes, offload);
        self.drain_taps()
    }

    fn drain_taps(&mut self) -> Vec<(Interface, Frame)> {
        let mut frames = Vec::new();
        for tap in &mut self.taps {
            frames.extend(tap.drain().into_iter().map(|frame| (tap.interface, frame)));
        }
        frames
    }

    /// The copies, exceptions and counts since the last call.
    pub fn observe(&mut self) -> Trace {
        let mut raised = Vec::new();
        for control in [true, false] {
            for (head, bytes) in self.exceptions(control) {
                let cause = Cause::from_number(head.cause).expect("a known cause");
                assert_eq!(
                    matches!(cause, Cause::Control | Cause::EchoReply),
                    control,
                    "{cause:?} is in the wrong ring"
                );
                raised.push(Raised { cause, mtu: head.mtu, frame: Frame(bytes) });
            }
        }
        Trace {
            sent: self.drain_taps().into_iter().map(|(_, frame)| frame).collect(),
            raised,
            outcomes: self.newly_counted(0, "OUTCOMES", Outcome::ALL),
            drops: self.newly_counted(1, "DROPS", Reason::ALL),
            ..Trace::default()
        }
    }

    fn newly_counted<T: Copy>(&mut self, kind: usize, name: &str, counters: &[T]) -> Vec<T> {
        let mut found = Vec::new();
        for (index, (counter, now)) in counters.iter().zip(self.packets_counted(name, counters.len())).enumerate() {
            let before = std::mem::replace(&mut self.counted[kind][index], now);
            found.extend((before..now).map(|_| *counter));
        }
        found
    }
}
