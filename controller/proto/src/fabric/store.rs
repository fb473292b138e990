//! What a directory backend needs from the node's store of client records.

use std::time::Duration;

use baton_schema::{Ip, Mac, NodeId};

use crate::{Instant, context::Context, wire::ClientRecord};

/// The decoded records of the clients that this node knows. A backend reads them, and puts in what other nodes wrote.
/// It never edits one.
pub(crate) trait ClientStore {
    fn get(&self, mac: Mac) -> Option<&ClientRecord>;

    fn expires(&self, mac: Mac) -> Option<Instant>;

    fn records(&self) -> Box<dyn Iterator<Item = (Mac, &ClientRecord)> + '_>;

    /// The addresses that a client claims and has not lost to another.
    fn addresses(&self, mac: Mac) -> Vec<Ip>;

    /// The client that has an address.
    fn holder(&self, address: Ip) -> Option<Mac>;

    /// The winner and the loser of each address that this client claims along with another.
    fn conflicts(&self, mac: Mac) -> Vec<(Mac, Mac)>;

    /// Whether packets have to be sent after the client when it moves, because its old node no longer reaches it.
    fn breaks_before_make(&self, mac: Mac) -> bool;

    /// Takes a record with the time at which it expires, or forgets the client.
    fn learn(&mut self, cx: &mut Context, mac: Mac, record: Option<(ClientRecord, Instant)>);

    /// For a while, has the dataplane send the client's packets to its serving set, whatever node they are addressed
    /// to.
    fn divert(&mut self, cx: &mut Context, mac: Mac, duration: Duration);

    fn leader(&self, mac: Mac) -> Option<NodeId> {
        self.get(mac)?.leader()
    }
}
