//! What a handoff mode must do, and what it is given.

use baton_schema::{Mac, NodeId};

use super::context::HandoffContext;
use crate::{AccessPolicy, ClientMessage, Instant, PortId, StationEvent, wire::HandoffMessage};

/// One way to decide who serves a client. A node has one instance for all of its interfaces in that mode.
///
/// A mode gets the frames and station events of its own interfaces. It gets every other event whichever client it is
/// about, and ignores those about clients that it does not track.
pub(super) trait HandoffMode: Send {
    fn policy() -> AccessPolicy
    where
        Self: Sized;

    fn on_frame(&mut self, cx: &mut HandoffContext<'_>, frame: Frame);

    fn on_station(&mut self, _cx: &mut HandoffContext<'_>, _port: PortId, _mac: Mac, _event: StationEvent) {}

    fn on_message(&mut self, _cx: &mut HandoffContext<'_>, _from: NodeId, _message: &HandoffMessage) {}

    /// The answer to [`Action::ReadClient`](crate::Action::ReadClient).
    fn on_activity(&mut self, cx: &mut HandoffContext<'_>, mac: Mac, activity: Activity);

    /// The nodes that the dataplane has seen sending to a client.
    fn on_sources(&mut self, _cx: &mut HandoffContext<'_>, _mac: Mac, _sources: &[NodeId]) {}

    /// A client's record has changed, here or elsewhere.
    fn on_record(&mut self, cx: &mut HandoffContext<'_>, mac: Mac);

    /// The gateways or the reach of some node have changed.
    fn on_routes(&mut self, _cx: &mut HandoffContext<'_>) {}

    /// An interface or the configuration has changed.
    fn on_ports(&mut self, cx: &mut HandoffContext<'_>);

    /// Follows every event, and does whatever is due.
    fn on_timer(&mut self, cx: &mut HandoffContext<'_>);

    fn deadline(&self) -> Instant;

    /// Goes on serving a client that the node's previous run served on this interface.
    fn resume(&mut self, cx: &mut HandoffContext<'_>, port: PortId, mac: Mac);

    /// The clients that this mode serves, in the order of their MACs.
    fn served(&self) -> Vec<Mac>;

    /// Whether this mode has a reason to be in the client's serving set, be it only as a standby.
    fn is_member(&self, mac: Mac) -> bool;

    /// Whether a stopping node goes on hearing this client, so as to hand it over.
    fn hands_over(&self, _mac: Mac) -> bool {
        false
    }

    /// Whether a stopping node should wait, because another may yet take a client over.
    fn awaits_takeover(&self) -> bool {
        false
    }

    /// The node is about to stop, and this is the mode's last event.
    fn on_stop(&mut self, cx: &mut HandoffContext<'_>) {
        for mac in self.served() {
            cx.directory.leave(cx.base, mac);
        }
    }
}

/// A frame from a client.
pub(super) struct Frame {
    pub port: PortId,
    pub mac: Mac,
    /// When it reached the kernel.
    pub at: Instant,
    pub message: ClientMessage,
    /// It was meant for another node on the same switch, which serves the client and takes precedence.
    pub is_overheard: bool,
}

/// The dataplane's stamps of a client.
#[derive(Clone, Copy)]
pub(crate) struct Activity {
    /// Of the last packet from it.
    pub heard: Option<Instant>,
    /// Of the last packet to it.
    pub delivered: Option<Instant>,
}

/// A mode's policy and its constructor.
pub(super) struct Implementation {
    pub policy: AccessPolicy,
    pub create: fn() -> Box<dyn HandoffMode>,
}

impl Implementation {
    pub fn of<M: HandoffMode + Default + 'static>() -> Self {
        Self { policy: M::policy(), create: || Box::new(M::default()) }
    }
}
