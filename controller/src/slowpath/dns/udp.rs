//! Asks the host's resolvers one question over UDP.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{net::UdpSocket, time};

const HEADER_BYTES: usize = 12;
/// A question with every option that is in use is far shorter.
pub const MAX_QUESTION_BYTES: usize = 1_500;
/// The most that an IPv4 datagram holds. The resolver keeps to the size that the client's question allows.
const MAX_ANSWER_BYTES: usize = 65_507;
/// The head start of each resolver over the next.
const STAGGER: Duration = Duration::from_millis(700);
/// Just under the five seconds after which a client asks again.
const TIMEOUT: Duration = Duration::from_secs(4);
const RESPONSE_BIT: u8 = 0x80;
const RECURSION_AVAILABLE: u8 = 0x80;
const SERVER_FAILURE: u8 = 2;
const REFUSED: u8 = 5;

pub fn is_question(message: &[u8]) -> bool {
    (HEADER_BYTES..=MAX_QUESTION_BYTES).contains(&message.len()) && message[2] & RESPONSE_BIT == 0
}

/// The first useful answer of any resolver, or else a failure, so that the client need not wait.
pub async fn ask(resolvers: &[SocketAddr], question: Vec<u8>) -> Vec<u8> {
    let mut failure = None;
    let race = async {
        let (mut waiting, mut asked) = (resolvers.iter(), FuturesUnordered::new());
        loop {
            asked.extend(waiting.next().map(|resolver| ask_one(*resolver, &question)));
            match time::timeout(STAGGER, asked.next()).await {
                Ok(Some(Ok(answer))) if matches!(answer[3] & 0xf, SERVER_FAILURE | REFUSED) => failure = Some(answer),
                Ok(Some(Ok(answer))) => return Some(answer),
                Ok(None) => return None,
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
    };
    let answer = time::timeout(TIMEOUT, race).await.ok().flatten();
    answer.or(failure).unwrap_or_else(|| self::failure(question))
}

pub fn failure(mut question: Vec<u8>) -> Vec<u8> {
    question[2] |= RESPONSE_BIT;
    question[3] = RECURSION_AVAILABLE | SERVER_FAILURE;
    question
}

/// Each question gets a port of its own, which the kernel picks at random (RFC 5452).
async fn ask_one(resolver: SocketAddr, question: &[u8]) -> io::Result<Vec<u8>> {
    let any: IpAddr = if resolver.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(resolver).await?;
    socket.send(question).await?;
    loop {
        // A waiting question holds no buffer.
        socket.peek(&mut []).await?;
        let mut answer = Vec::with_capacity(MAX_ANSWER_BYTES);
        socket.recv_buf(&mut answer).await?;
        if answer.len() >= HEADER_BYTES && answer[..2] == question[..2] && answer[2] & RESPONSE_BIT != 0 {
            answer.shrink_to_fit();
            return Ok(answer);
        }
    }
}
