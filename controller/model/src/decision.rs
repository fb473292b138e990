//! The model's output: what becomes of a frame and of its copies.

use baton_proto::Missing;
use baton_schema::{Cause, Link, Mac, NodeId, Outcome, Reason, limits::SERVING_SET, overlay::Header};

use crate::{maps::Effect, packet::Packet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    /// What becomes of the frame itself.
    pub verdict: Verdict,
    /// What becomes of its copies, in order. A destination that gets no copy is a drop here.
    pub copies: Vec<Verdict>,
    /// The client's packet, if translation, its time to live, its MSS or the answer to a ping has changed it.
    pub rewritten: Option<Packet>,
    pub effects: Vec<Effect>,
    /// What the frame has passed through, which is counted besides its verdict.
    pub also_counted: Option<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Goes to the next node. The header has the link's secret, and this copy's destinations pending.
    Forward {
        ifindex: u32,
        link: Link,
        header: Header,
        dscp: u8,
    },
    /// Goes to a client, without overlay headers.
    Deliver {
        ifindex: u32,
        client: Mac,
        gateway_mac: Mac,
    },
    /// Leaves by the uplink. Without a next hop, the kernel finds one.
    SendOut {
        ifindex: u32,
        source_mac: Mac,
        next_hop: Option<Mac>,
    },
    /// Has become its own answer, and goes back the way that it came.
    Answer(Answer),
    /// Goes to the controller, with a header if it is encapsulated. If it is too large, `mtu` would have fitted.
    Exception {
        cause: Cause,
        header: Option<Header>,
        mtu: u16,
    },
    /// Its first bytes go to the controller as [`Cause::Client`], because its sender is not expected here.
    Notice,
    /// Ends in the replay buffer of a node that stands by for the client.
    Buffered,
    Drop(Reason),
    /// Is not Baton's, and goes on to the host's network stack.
    Host,
    /// Was injected, and turns out to be the host's, which has had it already.
    Ignore,
    /// Goes on unchanged from XDP to TC, which starts over.
    LeaveToTc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Arp {
        gateway_mac: Mac,
    },
    /// A neighbour advertisement for the clients' router.
    Neighbour {
        gateway_mac: Mac,
    },
    /// The virtual gateway's reply to a ping.
    Ping,
    /// The reply to a link echo.
    Echo {
        link: Link,
        header: Header,
        dscp: u8,
    },
}

/// A step on the way to a [`Decision`], as [`explain`](crate::explain) reports it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A client's packet is for another address of the mesh.
    ForClient,
    /// A client's packet is for the outside, through this gateway.
    ForGateway(NodeId),
    /// It is addressed to its client's serving set.
    Addressed([NodeId; SERVING_SET]),
    /// It goes to these members of the serving set too, which its source did not know of.
    Diverted(Vec<NodeId>),
    /// This gateway owns its flow.
    Redirected(NodeId),
    /// The maps lack this.
    Missed(Missing),
}

impl Decision {
    /// The copies, and then the frame itself.
    pub fn verdicts(&self) -> impl Iterator<Item = Verdict> {
        self.copies.iter().copied().chain([self.verdict])
    }

    /// What is counted in `OUTCOMES`.
    pub fn outcomes(&self) -> impl Iterator<Item = Outcome> {
        let claims = self.effects.iter().filter(|effect| matches!(effect, Effect::Claim { .. }));
        let copies = self.copies.iter().filter_map(|copy| match copy {
            Verdict::Forward { .. } => Some(Outcome::Cloned),
            other => other.outcome(),
        });
        claims.map(|_| Outcome::Claimed).chain(copies).chain(self.verdict.outcome()).chain(self.also_counted)
    }

    /// What is counted in `DROPS`.
    pub fn drops(&self) -> impl Iterator<Item = Reason> {
        self.verdicts().filter_map(|verdict| if let Verdict::Drop(reason) = verdict { Some(reason) } else { None })
    }
}

impl Verdict {
    fn outcome(&self) -> Option<Outcome> {
        match self {
            Self::Forward { .. } => Some(Outcome::Forwarded),
            Self::Deliver { .. } => Some(Outcome::Delivered),
            Self::SendOut { .. } => Some(Outcome::SentOut),
            Self::Answer(_) => Some(Outcome::Answered),
            Self::Exception { .. } => Some(Outcome::Excepted),
            Self::Buffered => Some(Outcome::Held),
            Self::Notice | Self::Drop(_) | Self::Host | Self::Ignore | Self::LeaveToTc => None,
        }
    }
}
