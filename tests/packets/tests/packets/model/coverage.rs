//! Counts the kinds of decision that a run has reached, so that agreement cannot come from never trying one.

use std::{collections::BTreeMap, fmt};

use baton_model::{
    Answer, Arrival, Content, Decision, Effect, Fragment, Hook, Inner, Program, Step, Transport, Verdict,
};
use baton_schema::{Cause, Family, Reason};

/// Each kind must come up at least once in this many cases.
const RAREST: u64 = 10_000;

/// The reasons that are the controller's own, or for what the model leaves out. A new one must be reached, or be here.
const UNREACHABLE: [Reason; 10] = [
    Reason::TooBig,
    Reason::RateLimited,
    Reason::ControllerBusy,
    Reason::HoldExpired,
    Reason::KernelRefused,
    Reason::BadSignature,
    Reason::Replayed,
    Reason::NoFreeAddress,
    Reason::JournalFull,
    Reason::TooManyAddresses,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Drop(Reason),
    /// By the number of its cause.
    Exception(u8),
    /// The frame itself is sent by this program.
    Sent(Program, Hook, Family),
    Named(&'static str),
}

const NAMED: [&str; 24] = [
    "forward",
    "forward over IPv6",
    "deliver",
    "send out",
    "answer ARP",
    "answer a solicitation",
    "answer a ping",
    "answer an echo",
    "notice",
    "stand by",
    "host",
    "ignore",
    "leave to TC",
    "bi-cast copy",
    "partial drop",
    "claim",
    "buffer a delivered packet",
    "divert",
    "redirect",
    "hairpin",
    "translate an error",
    "follow a first fragment",
    "clamp the MSS",
    "carry a client's overlay packet",
];

#[derive(Default)]
pub struct Coverage(BTreeMap<Kind, u64>);

impl Coverage {
    pub fn note(&mut self, arrival: &Arrival, decision: &Decision, steps: &[Step]) {
        for verdict in decision.verdicts() {
            self.count(kind_of(verdict));
        }
        let content = arrival.frame.content;
        let before = if let Content::Overlay { inner, .. } = content { inner.packet() } else { content.packet() };
        if let (Verdict::Forward { .. } | Verdict::Deliver { .. } | Verdict::SendOut { .. }, Some(packet)) =
            (decision.verdict, before)
        {
            self.count(Kind::Sent(arrival.program, arrival.hook, packet.family()));
        }
        let has_copy = |wanted: fn(&Verdict) -> bool| decision.copies.iter().any(wanted);
        let has_effect = |wanted: fn(&Effect) -> bool| decision.effects.iter().any(wanted);
        let has_step = |wanted: fn(&Step) -> bool| steps.iter().any(wanted);
        let rewritten = |wanted: fn(baton_model::Packet, baton_model::Packet) -> bool| {
            before.zip(decision.rewritten).is_some_and(|(before, after)| wanted(before, after))
        };
        let mss = |packet: Option<baton_model::Packet>| match packet?.transport {
            Transport::Tcp { mss, .. } => mss,
            _ => None,
        };
        let is_overlay_as_data = arrival.program == Program::Access
            && matches!(content, Content::Overlay { inner: Inner::Opaque(_), .. })
            && matches!(decision.verdict, Verdict::Forward { .. });
        for (name, is_reached) in [
            ("bi-cast copy", has_copy(|copy| matches!(copy, Verdict::Forward { .. }))),
            ("partial drop", has_copy(|copy| matches!(copy, Verdict::Drop(_)))),
            ("claim", has_effect(|effect| matches!(effect, Effect::Claim { .. }))),
            ("buffer a delivered packet", has_effect(|it| matches!(it, Effect::Buffer { is_delivered: true, .. }))),
            ("divert", has_step(|step| matches!(step, Step::Diverted(_)))),
            ("redirect", has_step(|step| matches!(step, Step::Redirected(_)))),
            (
                "hairpin",
                rewritten(|before, after| after.ttl + 1 == before.ttl && after.destination != before.destination),
            ),
            (
                "translate an error",
                rewritten(|before, after| {
                    matches!(before.transport, Transport::Error(_)) && before.transport != after.transport
                }),
            ),
            (
                "follow a first fragment",
                rewritten(|before, after| {
                    matches!(before.fragment, Fragment::Later(_))
                        && (before.source, before.destination) != (after.source, after.destination)
                }),
            ),
            ("clamp the MSS", decision.rewritten.is_some() && mss(before) != mss(decision.rewritten)),
            ("carry a client's overlay packet", is_overlay_as_data),
        ] {
            if is_reached {
                self.count(Kind::Named(name));
            }
        }
    }

    fn count(&mut self, kind: Kind) {
        *self.0.entry(kind).or_default() += 1;
    }

    pub fn assert_complete(&self, cases: u64) {
        let drops = Reason::ALL.iter().filter(|reason| !UNREACHABLE.contains(reason)).map(|reason| Kind::Drop(*reason));
        let exceptions = (0..=u8::MAX).filter(|number| Cause::from_number(*number).is_some()).map(Kind::Exception);
        let on_both_hooks = [Program::Access, Program::Backbone, Program::Shared, Program::Uplink]
            .into_iter()
            .flat_map(|program| [(program, Hook::Tc), (program, Hook::Xdp)]);
        let sent = on_both_hooks
            .chain([(Program::Inject, Hook::Tc)])
            .flat_map(|(program, hook)| Family::ALL.map(|family| Kind::Sent(program, hook, family)));
        let all = drops.chain(exceptions).chain(sent).chain(NAMED.map(Kind::Named));
        let rare: Vec<_> = all.filter(|kind| self.0.get(kind).copied().unwrap_or(0) < cases / RAREST).collect();
        assert!(rare.is_empty(), "reached fewer than {} times: {rare:?}", cases / RAREST);
    }
}

fn kind_of(verdict: Verdict) -> Kind {
    Kind::Named(match verdict {
        Verdict::Drop(reason) => return Kind::Drop(reason),
        Verdict::Exception { cause, .. } => return Kind::Exception(cause as u8),
        Verdict::Forward { link, .. } if link.destination_ip.family() == Family::V6 => "forward over IPv6",
        Verdict::Forward { .. } => "forward",
        Verdict::Deliver { .. } => "deliver",
        Verdict::SendOut { .. } => "send out",
        Verdict::Answer(Answer::Arp { .. }) => "answer ARP",
        Verdict::Answer(Answer::Neighbour { .. }) => "answer a solicitation",
        Verdict::Answer(Answer::Ping) => "answer a ping",
        Verdict::Answer(Answer::Echo { .. }) => "answer an echo",
        Verdict::Notice => "notice",
        Verdict::Buffered => "stand by",
        Verdict::Host => "host",
        Verdict::Ignore => "ignore",
        Verdict::LeaveToTc => "leave to TC",
    })
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, count) in &self.0 {
            match kind {
                Kind::Exception(number) => {
                    writeln!(f, "{count:8} Exception({:?})", Cause::from_number(*number).unwrap())
                }
                Kind::Named(name) => writeln!(f, "{count:8} {name}"),
                _ => writeln!(f, "{count:8} {kind:?}"),
            }?;
        }
        Ok(())
    }
}
