//! What must hold of a flow at every instant: while its owner is reachable and has a working uplink, the far end sees
//! one source address and port, and no node resets the connection.

use super::RECOVERY_TIME;
use crate::{CallRef, NodeRef, Sim, calls::Accepted};

impl Sim {
    /// Checks a packet that has reached the server against the last one that the server accepted.
    pub(crate) fn check_source(&mut self, call: CallRef, old: Accepted, new: Accepted) {
        let since = old.at - RECOVERY_TIME;
        let is_checked = self.has_sound_owner(call, new.gateway)
            && self.history.always_since(since, |epoch| epoch.working_gateways.contains(&new.gateway));
        if self.coverage.source_stays.count(is_checked) {
            assert!(
                new.source == old.source,
                "the far end of {call:?} sees {} of {:?}, though its owner {:?} at {} was reachable",
                new.source,
                new.gateway,
                old.gateway,
                old.source
            );
        }
    }

    /// Checks a reset that a node is about to send to a client.
    pub(crate) fn check_reset(&self, node: NodeRef, call: CallRef) {
        self.trace(format_args!("{node:?} resets {call:?}"));
        assert!(
            !(self.calls[call].is_open() && self.has_sound_owner(call, node)),
            "{node:?} resets {call:?}, though its owner {:?} is reachable and has a working uplink",
            self.calls[call].accepted.map(|accepted| accepted.gateway)
        );
    }

    /// A correct mesh sends only resets that are excused, so the cases are the moments at which it sent none.
    pub(crate) fn count_open_connection(&mut self, call: CallRef) {
        let server = self.serving(self.calls[call].client).first();
        let is_checked = server.is_some_and(|server| self.has_sound_owner(call, *server));
        self.coverage.connection_survives.count(is_checked);
    }

    /// Whether the flow's owner has worked and been reachable from a node ever since the far end last heard from it,
    /// and for the recovery time before. A client that has changed its address has left its flows behind.
    fn has_sound_owner(&self, call: CallRef, from: NodeRef) -> bool {
        let call = &self.calls[call];
        let Some(Accepted { gateway: owner, at, client_address, .. }) = call.accepted else { return false };
        let since = at - RECOVERY_TIME;
        let was_renumbered = client_address != call.client_address()
            || self.clients[call.client].service.renumbered_at.is_some_and(|at| at >= since);
        !was_renumbered
            && self.history.always_since(since, |it| it.joins(from, owner) && it.working_gateways.contains(&owner))
    }
}
