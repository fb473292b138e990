//! As much HTTP/1.1 as the monitor needs: one GET or HEAD on each connection, bounded in size and in time.

use std::{fmt, io, net::IpAddr, time::Duration};

use anyhow::{Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time,
};

const MAX_HEAD_BYTES: usize = 8_192;
const MAX_HEADERS: usize = 64;
/// For a peer to send its request, or to take a response or one state of the map.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// Closing a socket with unread bytes in it resets the connection, and the peer may lose the response.
const LINGER: Duration = Duration::from_millis(500);

/// The policy lets a browser load nothing from elsewhere, and run no script but the page's own files.
const HEADERS: &str = "Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\
    Content-Security-Policy: default-src 'self'; base-uri 'none'; form-action 'none'\r\n\
    X-Content-Type-Options: nosniff\r\n";

/// A status, and what to do about it.
#[derive(Debug, PartialEq)]
pub struct HttpError(pub &'static str, pub &'static str);

impl fmt::Display for HttpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.0, self.1)
    }
}

impl std::error::Error for HttpError {}

#[derive(Debug, PartialEq)]
pub struct Request {
    pub path: String,
    /// Its `Host` is neither an address nor `localhost`.
    pub names_a_stranger: bool,
    wants_body: bool,
}

impl Request {
    /// `None` if more must come.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, HttpError> {
        let too_large = HttpError("431 Request Header Fields Too Large", "the limits are 8 KiB and 64 fields");
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        match head.parse(bytes) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => return Err(too_large),
            Err(_) => return Err(HttpError("400 Bad Request", "this port speaks plain HTTP/1.1")),
        }
        if !matches!(head.method, Some("GET" | "HEAD")) {
            return Err(HttpError("405 Method Not Allowed", "the monitor is read-only"));
        }
        let hosts = head.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
        Ok(Some(Self {
            names_a_stranger: !hosts.map(|host| String::from_utf8_lossy(host.value)).all(|host| is_literal(&host)),
            path: head.path.and_then(|path| path.split('?').next()).unwrap_or_default().into(),
            wants_body: head.method == Some("GET"),
        }))
    }
}

fn is_literal(host: &str) -> bool {
    let name = host.strip_prefix('[').map_or(host.split(':').next(), |rest| rest.split(']').next()).unwrap_or_default();
    name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
}

pub struct Connection {
    stream: TcpStream,
    wants_body: bool,
}

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        let _ = stream.set_nodelay(true);
        Self { stream, wants_body: true }
    }

    pub async fn read(&mut self) -> Result<Request> {
        let reading = async {
            let (mut head, mut length) = (vec![0; MAX_HEAD_BYTES], 0);
            loop {
                let count = self.stream.read(&mut head[length..]).await?;
                ensure!(count > 0, "the peer hung up");
                length += count;
                if let Some(request) = Request::parse(&head[..length])? {
                    self.wants_body = request.wants_body;
                    return Ok(request);
                }
            }
        };
        time::timeout(PEER_TIMEOUT, reading).await?
    }

    pub async fn send(&mut self, content_type: &str, body: &str) -> Result<()> {
        self.send_as("200 OK", content_type, body).await
    }

    pub async fn refuse(&mut self, error: HttpError) -> Result<()> {
        self.send_as(error.0, "text/plain", &format!("{error}\n")).await?;
        self.stream.shutdown().await?;
        time::timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await??;
        Ok(())
    }

    async fn send_as(&mut self, status: &str, content_type: &str, body: &str) -> Result<()> {
        if self.begin(status, content_type, Some(body.len())).await? { self.write(&[body]).await } else { Ok(()) }
    }

    /// Sends the head of the response, and returns whether a body must follow.
    pub async fn begin(&mut self, status: &str, content_type: &str, length: Option<usize>) -> Result<bool> {
        let length = length.map(|bytes| format!("Content-Length: {bytes}\r\n")).unwrap_or_default();
        let head = format!("HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\n{length}{HEADERS}\r\n");
        self.write(&[&head]).await.map(|()| self.wants_body)
    }

    pub async fn write(&mut self, pieces: &[&str]) -> Result<()> {
        let writing = async {
            for piece in pieces {
                self.stream.write_all(piece.as_bytes()).await?;
            }
            Ok(())
        };
        time::timeout(PEER_TIMEOUT, writing).await?
    }

    pub fn has_hung_up(&self) -> bool {
        self.stream
            .try_read(&mut [0])
            .map_or_else(|error| error.kind() != io::ErrorKind::WouldBlock, |count| count == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_taken_whole_or_refused() {
        let status = |text: &str| Request::parse(text.as_bytes()).map_err(|error| &error.0[..3]).map(|it| it.is_some());
        assert_eq!(status("GET /metrics HTTP/1.1\r\nHost: x"), Ok(false));
        assert_eq!(status("HEAD / HTTP/1.0\r\n\r\n"), Ok(true));
        assert_eq!(status("POST / HTTP/1.1\r\n\r\n"), Err("405"));
        assert_eq!(status("\x16\x03\x01"), Err("400"));
        assert_eq!(status(&format!("GET /{}", "a".repeat(MAX_HEAD_BYTES))), Err("431"));
        assert_eq!(status(&format!("GET / HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(65))), Err("431"));
    }

    #[test]
    fn only_addresses_and_localhost_are_literal() {
        assert!(["127.0.0.1:9477", "[::1]:80", "[::1]", "LocalHost:1"].into_iter().all(is_literal));
        assert!(
            !["example.org", "127.0.0.1.example.org:9477", "localhost.example.org", ""].into_iter().any(is_literal)
        );
    }
}
