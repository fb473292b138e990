//! One TCP connection, held by both ends, that is idle unless the scenario uses it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use super::{Endpoint, pattern};
use crate::{Host, TIMEOUT};

pub struct Connection {
    pub near: TcpStream,
    pub far: TcpStream,
    source: SocketAddr,
}

impl Connection {
    #[track_caller]
    pub fn open(from: &Host, to: Endpoint) -> Self {
        match Self::try_open(from, to, TIMEOUT) {
            Ok(connection) => connection,
            Err(error) => panic!("{} cannot connect to {}: {error}", from.name(), to.address),
        }
    }

    /// Gives up after `limit`. Below a second, that is a single SYN.
    pub fn try_open(from: &Host, to: Endpoint, limit: Duration) -> io::Result<Self> {
        let listener = to.enter(|| TcpListener::bind((to.address, 0)))?;
        let address = listener.local_addr()?;
        let near = from.enter(|| TcpStream::connect_timeout(&address, limit))?;
        SockRef::from(&listener).set_read_timeout(Some(limit))?;
        let (far, source) = listener.accept()?;
        for end in [&near, &far] {
            end.set_nodelay(true)?;
            end.set_read_timeout(Some(TIMEOUT))?;
            end.set_write_timeout(Some(TIMEOUT))?;
        }
        Ok(Self { near, far, source })
    }

    /// The address and port that the far end sees. TCP itself ensures that they never change.
    pub fn source(&self) -> SocketAddr {
        self.source
    }

    /// Sends `length` bytes from the near end, and checks them at the far end.
    pub fn upload(&self, length: usize) -> io::Result<()> {
        transfer(&self.near, &self.far, length)
    }

    /// Sends `length` bytes from the far end, and checks them at the near end.
    pub fn download(&self, length: usize) -> io::Result<()> {
        transfer(&self.far, &self.near, length)
    }

    /// Moves `length` bytes each way, which must work. The far end speaks first, which is the harder case for a NAT.
    #[track_caller]
    pub fn exchange(&self, length: usize) {
        self.download(length).expect("TCP towards the near end");
        self.upload(length).expect("TCP from the near end");
    }

    /// Whether the near end, waiting to read, is told within `limit` that the connection was reset.
    pub fn is_reset_within(&self, limit: Duration) -> bool {
        self.near.set_read_timeout(Some(limit)).expect("a read timeout");
        (&self.near).read_exact(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::ConnectionReset)
    }
}

fn transfer(mut from: &TcpStream, mut to: &TcpStream, length: usize) -> io::Result<()> {
    let (sent, mut received) = (pattern(0, length), vec![0; length]);
    thread::scope(|scope| {
        let sent = &sent;
        let writer = scope.spawn(move || from.write_all(sent));
        let read = to.read_exact(&mut received);
        if read.is_err() {
            // Frees a writer that is blocked.
            from.shutdown(Shutdown::Write).ok();
        }
        read.and(writer.join().expect("the writer does not panic"))
    })?;
    if received == sent { Ok(()) } else { Err(io::Error::new(ErrorKind::InvalidData, "the bytes were changed")) }
}
