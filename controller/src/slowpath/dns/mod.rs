//! The virtual gateway's name server. It answers for the mesh's own names, passes other questions to the host's
//! resolvers, and keeps no cache.

mod resolvers;
mod responder;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;
mod zone;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use baton_schema::{Mac, Reason, protocol};
pub use resolvers::Resolvers;
use responder::Responder;
pub use responder::{Lookup, LookupResult};
use tokio::{sync::mpsc, task::JoinSet};
pub use zone::Zone;

use crate::slowpath::frames::{
    errors,
    ip::{self, Packet},
};

pub const PORT: u16 = 53;

/// Each question takes a socket for each resolver that it has been put to, of the 1,024 files that a process may open.
const QUESTIONS: Quota = Quota { per_client: 64, total: 256 };
const CONNECTIONS: Quota = Quota { per_client: 8, total: 32 };
/// Packets between this and a connection's task, and from all tasks back.
const CHANNEL_PACKETS: usize = 32;

struct Quota {
    per_client: usize,
    total: usize,
}

impl Quota {
    fn admit(&self, client: Mac, users: impl ExactSizeIterator<Item = Mac>) -> Result<(), Reason> {
        let has_room = users.len() < self.total && users.filter(|user| *user == client).count() < self.per_client;
        has_room.then_some(()).ok_or(Reason::RateLimited)
    }
}

pub struct Forwarder {
    resolvers: Resolvers,
    /// Whether questions go to the resolvers, as on a gateway. Another node gets questions while it knows of no
    /// gateway.
    forwards: bool,
    zone: Option<Arc<Zone>>,
    lookups: (mpsc::Sender<Lookup>, mpsc::Receiver<Lookup>),
    questions: Vec<Mac>,
    connections: BTreeMap<SocketAddr, (Mac, mpsc::Sender<Vec<u8>>)>,
    tasks: JoinSet<Finished>,
    replies: (mpsc::Sender<Vec<u8>>, mpsc::Receiver<Vec<u8>>),
    /// The identification of the last answer, for its fragments.
    last_id: u32,
}

pub enum Output {
    /// An IP packet for a client.
    Reply(Vec<u8>),
    Lookup(Lookup),
}

enum Finished {
    Question(Mac),
    Connection(SocketAddr),
}

impl Forwarder {
    pub fn new(resolvers: Resolvers) -> Self {
        Self {
            resolvers,
            forwards: true,
            zone: None,
            lookups: mpsc::channel(CHANNEL_PACKETS),
            questions: Vec::new(),
            connections: BTreeMap::new(),
            tasks: JoinSet::new(),
            replies: mpsc::channel(CHANNEL_PACKETS),
            last_id: 0,
        }
    }

    pub fn configure(&mut self, zone: Option<Zone>, forwards: bool) {
        (self.zone, self.forwards) = (zone.map(Arc::new), forwards);
    }

    /// Takes an IP packet of the client with this MAC. No reply will be larger than `mtu`, unless IPv6 demands it.
    pub fn handle(&mut self, bytes: &[u8], mac: Mac, mtu: u16) -> Result<(), Reason> {
        let packet = Packet::parse(bytes).filter(|packet| packet.fragment().is_none()).ok_or(Reason::Malformed)?;
        let (client, server) = packet.endpoints().ok_or(Reason::UnsupportedProtocol)?;
        let replies = self.replies.0.clone();
        if packet.protocol() == protocol::UDP {
            let question = packet.udp_payload().filter(|it| udp::is_question(it)).ok_or(Reason::Malformed)?.to_vec();
            QUESTIONS.admit(mac, self.questions.iter().copied())?;
            self.questions.push(mac);
            self.last_id = self.last_id.wrapping_add(1);
            let (responder, id) = (self.responder(client), self.last_id);
            self.tasks.spawn(async move {
                let reply = ip::build_udp(server, client, &responder.answer_datagram(question).await);
                for fragment in ip::fragment_own(reply, id, mtu) {
                    let _ = replies.send(fragment).await;
                }
                Finished::Question(mac)
            });
        } else if let Some((_, connection)) = self.connections.get(&client) {
            connection.try_send(bytes.to_vec()).map_err(|_| Reason::RateLimited)?;
        } else if packet.tcp().is_some_and(|tcp| tcp.syn() && !tcp.ack() && !tcp.rst()) {
            CONNECTIONS.admit(mac, self.connections.values().map(|(user, _)| *user))?;
            let (sender, segments) = mpsc::channel(CHANNEL_PACKETS);
            self.connections.insert(client, (mac, sender));
            let connection = tcp::Connection { server, mtu, syn: bytes.to_vec(), segments, replies };
            let responder = self.responder(client);
            self.tasks.spawn(async move {
                connection.serve(responder).await;
                Finished::Connection(client)
            });
        } else {
            if let Some(reset) = errors::reset(packet) {
                let _ = replies.try_send(reset);
            }
            return Err(Reason::NoFlow);
        }
        Ok(())
    }

    fn responder(&mut self, client: SocketAddr) -> Responder {
        let resolvers = if self.forwards { self.resolvers.current() } else { Arc::default() };
        Responder { asker: client.ip().into(), zone: self.zone.clone(), lookups: self.lookups.0.clone(), resolvers }
    }

    pub async fn next(&mut self) -> Output {
        loop {
            tokio::select! {
                            biased;
                            Some(Ok(finished)) = self.tasks.join_next() => match finished {
                                Finished::Connection(client) => drop(self.connections.remove(&client)),
                                Finished::Question(client) => {
                                    if let Some(index) = self.questions.iter().position(|other| *other == client) {
            self.questions.swap_remove(index);
            }
                                }
                            },
                            Some(packet) = self.replies.1.recv() => return Output::Reply(packet),
                            Some(lookup) = self.lookups.1.recv() => return Output::Lookup(lookup),
                        }
        }
    }
}
