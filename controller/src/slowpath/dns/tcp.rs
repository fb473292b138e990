//! One client's DNS connection over TCP. The host has no address that clients can reach, so the server's end runs on
//! smoltcp.

use std::{
    io,
    net::{Shutdown, SocketAddr},
    time::Duration,
};

use futures_util::FutureExt;
use smoltcp::{
    iface::{Config, Interface, SocketSet},
    phy::{self, DeviceCapabilities, Medium},
    socket::tcp::{Socket, SocketBuffer, State},
    time::Instant,
    wire::{HardwareAddress, IpCidr},
};
use tokio::{net::UnixStream, sync::mpsc, time};

use super::responder::Responder;
use crate::os::host::system;

/// How long a connection may go without an answer (RFC 7766, 6.2.3).
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const QUESTION_BUFFER_BYTES: usize = 2 << 10;
const ANSWER_BUFFER_BYTES: usize = 16 << 10;

pub struct Connection {
    pub server: SocketAddr,
    pub mtu: u16,
    pub syn: Vec<u8>,
    pub segments: mpsc::Receiver<Vec<u8>>,
    pub replies: mpsc::Sender<Vec<u8>>,
}

impl Connection {
    pub async fn serve(self, responder: Responder) {
        let Ok((near, far)) = UnixStream::pair() else { return };
        // The last answer is still to be delivered when the responder is done.
        let answering = responder.answer_stream(far).then(|_| std::future::pending());
        tokio::select! {
            () = self.relay_to(near) => {}
            () = answering => {}
        }
    }

    /// Copies bytes both ways between the client and a stream.
    async fn relay_to(mut self, upstream: UnixStream) {
        let mut device = Device { inbound: Some(self.syn), outbound: Vec::new(), mtu: self.mtu.into() };
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = u64::from_ne_bytes(system::random().unwrap_or_default());
        let clock = || Instant::from_micros((system::now().as_nanos() / 1_000) as i64);
        let mut interface = Interface::new(config, &mut device, clock());
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(self.server.ip().into(), 0)]));
        let buffer = |bytes| SocketBuffer::new(vec![0; bytes]);
        let mut socket = Socket::new(buffer(QUESTION_BUFFER_BYTES), buffer(ANSWER_BUFFER_BYTES));
        socket.set_nagle_enabled(false);
        let _ = socket.listen(self.server.port());
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);

        let mut give_up = time::Instant::now() + IDLE_TIMEOUT;
        loop {
            interface.poll(clock(), &mut device, &mut sockets);
            for packet in device.outbound.drain(..) {
                let _ = self.replies.send(packet).await;
            }
            let delay = interface.poll_delay(clock(), &sockets).map_or(IDLE_TIMEOUT, Into::into);
            let client = sockets.get_mut::<Socket>(handle);
            if !client.is_active() {
                return;
            }
            if client.state() == State::CloseWait && !client.can_recv() {
                let _ = socket2::SockRef::from(&upstream).shutdown(Shutdown::Write);
            }
            let moved = tokio::select! {
                Some(segment) = self.segments.recv() => {
                    device.inbound = Some(segment);
                    continue;
                }
                () = time::sleep(delay) => continue,
                () = time::sleep_until(give_up) => Err(io::ErrorKind::TimedOut.into()),
                _ = upstream.writable(), if client.can_recv() => {
                    client.recv(|bytes| counted(upstream.try_write(bytes))).unwrap_or(Ok(0))
                }
                _ = upstream.readable(), if client.can_send() => {
                    let read = client.send(|room| counted(upstream.try_read(room))).unwrap_or(Ok(0));
                    read.inspect(|_| give_up = time::Instant::now() + IDLE_TIMEOUT)
                }
            };
            match moved {
                Ok(0) => client.close(),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => client.abort(),
                _ => {}
            }
        }
    }
}

fn counted(result: io::Result<usize>) -> (usize, io::Result<usize>) {
    (*result.as_ref().unwrap_or(&0), result)
}

/// What smoltcp takes for a network card.
struct Device {
    inbound: Option<Vec<u8>>,
    outbound: Vec<Vec<u8>>,
    mtu: usize,
}

struct Received(Vec<u8>);
struct Outbound<'a>(&'a mut Vec<Vec<u8>>);

impl phy::Device for Device {
    type RxToken<'a> = Received;
    type TxToken<'a> = Outbound<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received, Outbound<'_>)> {
        Some((Received(self.inbound.take()?), Outbound(&mut self.outbound)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Outbound<'_>> {
        Some(Outbound(&mut self.outbound))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = self.mtu;
        capabilities
    }
}

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Outbound<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        self.0.push(packet);
        result
    }
}
