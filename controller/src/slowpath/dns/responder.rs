//! Finds the answer to one client's questions: in the mesh's directory if they are about its names, or else upstream.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use baton_proto::{Named, Subject};
use baton_schema::Ip;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpStream, UnixStream},
    sync::{mpsc, oneshot},
    time,
};

use super::{Zone, udp};

/// Where a name must be searched for, the directory is read this often, and for this long: well within the five
/// seconds after which a client asks again.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_POLLS: u32 = 40;
/// A search may be lost, so it is started again after this many polls.
const POLLS_PER_SEARCH: u32 = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// A question to the directory, which only the node's own loop may read.
pub struct Lookup {
    pub asker: Ip,
    pub subject: Subject,
    pub may_search: bool,
    pub finding: oneshot::Sender<LookupResult>,
}

pub enum LookupResult {
    Certain(Option<Named>),
    /// A search is under way.
    NotYet,
}

pub struct Responder {
    pub asker: Ip,
    pub zone: Option<Arc<Zone>>,
    pub lookups: mpsc::Sender<Lookup>,
    pub resolvers: Arc<[SocketAddr]>,
}

impl Responder {
    pub async fn answer_datagram(&self, question: Vec<u8>) -> Vec<u8> {
        match self.answer_from_mesh(&question).await {
            Some(answer) => answer,
            None => udp::ask(&self.resolvers, question).await,
        }
    }

    /// Answers one question after another, until the client is done or sends something else.
    pub async fn answer_stream(&self, mut client: UnixStream) -> io::Result<()> {
        let mut upstream = None;
        loop {
            let question = read_message(&mut client, udp::MAX_QUESTION_BYTES).await?;
            if !udp::is_question(&question) {
                return Ok(());
            }
            let answer = match self.answer_from_mesh(&question).await {
                Some(answer) => answer,
                None => self.ask_over_tcp(&mut upstream, &question).await.unwrap_or_else(|| udp::failure(question)),
            };
            write_message(&mut client, &answer).await?;
        }
    }

    async fn answer_from_mesh(&self, message: &[u8]) -> Option<Vec<u8>> {
        let zone = self.zone.as_ref()?;
        let question = zone.question(message)?;
        let found = match &question.subject {
            Some(subject) => self.look_up(subject).await,
            None => None,
        };
        Some(zone.answer(question, found).unwrap_or_else(|| udp::failure(message.to_vec())))
    }

    async fn look_up(&self, subject: &Subject) -> Option<Named> {
        for poll in 0..MAX_POLLS {
            let may_search = poll % POLLS_PER_SEARCH == 0;
            let (finding, found) = oneshot::channel();
            self.lookups
                .send(Lookup { asker: self.asker, subject: subject.clone(), may_search, finding })
                .await
                .ok()?;
            match found.await.ok()? {
                LookupResult::Certain(named) => return named,
                LookupResult::NotYet => time::sleep(POLL_INTERVAL).await,
            }
        }
        None
    }

    /// Asks the resolver that answered last, if it has not hung up since, and then each in turn.
    async fn ask_over_tcp(&self, open: &mut Option<TcpStream>, question: &[u8]) -> Option<Vec<u8>> {
        let mut resolvers = self.resolvers.iter();
        loop {
            let mut upstream = match open.take() {
                Some(upstream) => upstream,
                None => match time::timeout(CONNECT_TIMEOUT, TcpStream::connect(resolvers.next()?)).await {
                    Ok(Ok(upstream)) => upstream,
                    _ => continue,
                },
            };
            if write_message(&mut upstream, question).await.is_ok()
                && let Ok(answer) = read_message(&mut upstream, u16::MAX.into()).await
            {
                *open = Some(upstream);
                return Some(answer);
            }
        }
    }
}

async fn read_message(stream: &mut (impl AsyncRead + Unpin), max_bytes: usize) -> io::Result<Vec<u8>> {
    let length = Some(usize::from(stream.read_u16().await?)).filter(|length| *length <= max_bytes);
    let mut message = vec![0; length.ok_or(io::ErrorKind::InvalidData)?];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

async fn write_message(stream: &mut (impl AsyncWrite + Unpin), message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}
