//! A TCP download that runs until it is told to end, with every byte checked.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::{Connection, Endpoint, Stop, Worker, pattern};
use crate::Host;

/// One burst: enough for segmentation offload to matter. With the pause, 8 Mbit/s, which leaves the cores to the nodes.
const BURST_BYTES: usize = 20_000;
const PAUSE: Duration = Duration::from_millis(20);

pub struct Download {
    source: SocketAddr,
    server: Worker<io::Result<usize>>,
    client: Worker<io::Result<(usize, Duration)>>,
}

#[derive(Clone, Debug)]
pub struct DownloadReport {
    pub bytes: usize,
    /// The longest time without new data.
    pub longest_gap: Duration,
    /// The address and port that the server saw.
    pub source: SocketAddr,
}

impl Download {
    #[track_caller]
    pub fn start(client: &Host, server: Endpoint) -> Self {
        Self::in_bursts(BURST_BYTES, client, server)
    }

    /// A download at another speed.
    #[track_caller]
    pub fn paced(bytes_per_second: usize, client: &Host, server: Endpoint) -> Self {
        Self::in_bursts(bytes_per_second * PAUSE.as_millis() as usize / 1000, client, server)
    }

    #[track_caller]
    fn in_bursts(bytes: usize, client: &Host, server: Endpoint) -> Self {
        let connection = Connection::open(client, server);
        let source = connection.source();
        let Connection { near, far, .. } = connection;
        let server = Worker::start(move |stop| serve(far, bytes, stop));
        Self { source, server, client: Worker::start(|stop| fetch(near, stop)) }
    }

    /// The address and port that the server sees.
    pub fn source(&self) -> SocketAddr {
        self.source
    }

    /// Has the server end the file. It is an error unless the client then has all of it, unchanged.
    pub fn finish(self) -> io::Result<DownloadReport> {
        let sent = self.server.finish();
        let (bytes, longest_gap) = self.client.finish()?;
        match sent? {
            sent if sent == bytes => Ok(DownloadReport { bytes, longest_gap, source: self.source }),
            sent => Err(io::Error::new(ErrorKind::UnexpectedEof, format!("{bytes} of {sent} bytes arrived"))),
        }
    }
}

fn serve(mut stream: TcpStream, burst_bytes: usize, stop: Stop) -> io::Result<usize> {
    let mut sent = 0;
    while sent == 0 || !stop.requested() {
        stream.write_all(&pattern(sent, burst_bytes))?;
        sent += burst_bytes;
        sleep(PAUSE);
    }
    Ok(sent)
}

/// Reads to the end of the stream, or until the connection's time-out passes without data.
fn fetch(mut stream: TcpStream, _: Stop) -> io::Result<(usize, Duration)> {
    let (mut received, mut longest_gap, mut last) = (0, Duration::ZERO, Instant::now());
    let mut buffer = vec![0; BURST_BYTES];
    loop {
        let length = match stream.read(&mut buffer) {
            // A read with a time-out ends like this when the process is stopped and continued.
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        };
        longest_gap = longest_gap.max(last.elapsed());
        last = Instant::now();
        if length == 0 {
            return Ok((received, longest_gap));
        }
        if buffer[..length] != pattern(received, length) {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("wrong bytes after {received}")));
        }
        received += length;
    }
}
