//! Sender and sink in one thread, for datagrams, raw frames and a TCP stream. Only what arrives intact counts.

use std::io::{ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use baton_lab::{Host, TIMEOUT, wait_for};
use baton_packets::frames::filler;
use baton_schema::{Family, PerFamily};
use nix::sys::socket::{
    LinkAddr, MsgFlags, MultiHeaders, bind, recvmmsg, sendmmsg, setsockopt, sockopt::UdpGsoSegment,
};
use socket2::{Domain, Socket, Type};

use super::chain::{Chain, SERVER};
use super::rounds::Trial;

/// Packets in a round: some ten milliseconds' worth.
pub const PACKETS: usize = 2048;
/// Packets in a system call.
const BATCH: usize = 32;
/// The UDP payload of a 64-byte Ethernet frame. IPv6 makes that frame 84 bytes.
const PAYLOAD_BYTES: usize = 18;
const STREAM_BYTES: usize = 16 << 20;
/// A write is a whole number of the filler's periods, so a byte's value follows from its place in the stream.
const WRITE_BYTES: usize = 251 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Up,
    Down,
}

pub struct Pump {
    sender: OwnedFd,
    sink: OwnedFd,
    /// The packets that each message becomes.
    burst: usize,
}

impl Pump {
    /// A new UDP flow between the chain's client and its server.
    pub fn udp(chain: &Chain, family: Family, direction: Direction) -> Self {
        let address = chain.address(family);
        let server = chain.server().enter(|| UdpSocket::bind((SERVER[family], 0))).expect("a socket on the server");
        let client = chain.client().enter(|| UdpSocket::bind((address, 0))).expect("a socket on the client");
        client.connect(server.local_addr().unwrap()).expect("a route to the server");
        for socket in [&client, &server] {
            socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        }
        // There and back twice, after which connection tracking takes the flow for established.
        for _ in 0..2 {
            wait_for(&format!("{} carries UDP over {family}", chain.system.name()), || {
                client.send(&[0]).ok()?;
                server.send_to(&[0], server.recv_from(&mut [0]).ok()?.1).ok()?;
                client.recv(&mut [0]).ok()?;
                client.send(&[0]).ok()?;
                server.connect(server.recv_from(&mut [0]).ok()?.1).ok()
            });
        }
        let (sender, sink) = if direction == Direction::Up { (client, server) } else { (server, client) };
        Self { sender: sender.into(), sink: sink.into(), burst: 1 }
    }

    /// Has the sender's kernel cut each message into a batch of packets, which then wait in a queue together, as they do
    /// in a busy network card.
    pub fn in_bursts(self) -> Self {
        setsockopt(&self.sender, UdpGsoSegment, &(PAYLOAD_BYTES as i32)).expect("setting the segment size");
        Self { burst: BATCH, ..self }
    }

    /// Whole frames, from the client's interface to the server's.
    pub fn raw(chain: &Chain, family: Family) -> Self {
        let open = |host: &Host, interface, ethertype: u16| {
            let link = link_address(host, interface);
            let socket =
                host.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(ethertype.to_be()).into())));
            let socket = socket.expect("a packet socket");
            bind(socket.as_raw_fd(), &link).expect("binding a packet socket");
            socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
            socket.into()
        };
        Self {
            sender: open(chain.client(), "up0", 0),
            sink: open(chain.server(), "down0", PerFamily([libc::ETH_P_IP, libc::ETH_P_IPV6])[family] as u16),
            burst: 1,
        }
    }

    /// Sends the messages, and gives the time that it took and the number that arrived intact.
    pub fn run(&self, messages: &[Vec<u8>], is_intact: impl Fn(&[u8]) -> bool) -> (Duration, usize) {
        let slices: Vec<_> = messages.iter().map(|message| [IoSlice::new(message)]).collect();
        let [mut outgoing, mut incoming] = [(); 2].map(|()| MultiHeaders::<()>::preallocate(BATCH, None));
        let mut buffers = [[0; 128]; BATCH];
        let (start, mut intact) = (Instant::now(), 0);
        for batch in slices.chunks(BATCH / self.burst) {
            let sent = sendmmsg(self.sender.as_raw_fd(), &mut outgoing, batch, [None; BATCH], [], MsgFlags::empty());
            let mut awaited = sent.expect("sending a batch").count() * self.burst;
            while awaited > 0 {
                let mut places = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
                let flags = MsgFlags::MSG_WAITFORONE;
                let Ok(arrived) = recvmmsg(self.sink.as_raw_fd(), &mut incoming, &mut places[..awaited], flags, None)
                else {
                    break;
                };
                for message in arrived {
                    awaited -= 1;
                    intact += usize::from(message.iovs().next().is_some_and(&is_intact));
                }
            }
        }
        (start.elapsed(), intact)
    }

    /// Nanoseconds for each packet that arrives intact.
    pub fn cost(&self, messages: &[Vec<u8>], is_intact: impl Fn(&[u8]) -> bool) -> f64 {
        let (time, intact) = self.run(messages, is_intact);
        let sent = messages.len() * self.burst;
        assert!(intact > sent / 2, "only {intact} of {sent} packets arrived intact");
        time.as_nanos() as f64 / intact as f64
    }

    /// A round of the smallest datagrams.
    pub fn datagram_cost(&self) -> f64 {
        let payload = filler(PAYLOAD_BYTES);
        self.cost(&vec![payload.repeat(self.burst); PACKETS / self.burst], |bytes| bytes == payload)
    }
}

pub fn datagrams(pump: Pump) -> Trial<'static> {
    Box::new(move || pump.datagram_cost())
}

/// A download, in Gb/s.
pub fn stream(chain: &Chain, family: Family) -> Trial<'static> {
    let listener = chain.server().enter(|| TcpListener::bind((SERVER[family], 0))).expect("a socket on the server");
    let address = listener.local_addr().unwrap();
    let mut sink = chain.client().enter(|| TcpStream::connect_timeout(&address, TIMEOUT)).expect("a connection");
    let (mut sender, _) = listener.accept().expect("a connection");
    sender.set_nodelay(true).and(sender.set_nonblocking(true)).and(sink.set_read_timeout(Some(TIMEOUT))).unwrap();
    let (data, mut buffer) = (filler(WRITE_BYTES), vec![0; WRITE_BYTES]);
    let (mut written, mut read) = (0, 0);
    Box::new(move || {
        let (start, first) = (Instant::now(), read);
        while read < first + STREAM_BYTES {
            match sender.write(&data[written % WRITE_BYTES..]) {
                Ok(length) => written += length,
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock, "the stream broke"),
            }
            while read < written {
                let length = sink.read(&mut buffer).expect("the stream stalled");
                // A byte of each segment, since checking all would cost more than carrying them.
                let is_intact = (0..length).step_by(1024).all(|at| buffer[at] == data[(read + at) % WRITE_BYTES]);
                assert!(length > 0 && is_intact, "the stream was damaged");
                read += length;
            }
        }
        (read - first) as f64 * 8.0 / start.elapsed().as_nanos() as f64
    })
}

pub fn link_address(host: &Host, interface: &str) -> LinkAddr {
    let find = || {
        let mut addresses = nix::ifaddrs::getifaddrs().ok()?.filter(|entry| entry.interface_name == interface);
        addresses.find_map(|entry| entry.address?.as_link_addr().copied())
    };
    host.enter(find).unwrap_or_else(|| panic!("{} has no {interface}", host.name()))
}
