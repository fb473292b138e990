//! Single UDP datagrams, for scenarios about addresses, sizes and errors.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use super::Endpoint;
use crate::Host;

/// How long one datagram may take. It covers an ARP exchange and a question to the gateways, on a busy machine.
const DELIVERY: Duration = Duration::from_secs(3);

/// A UDP socket on a lab machine.
pub struct Udp {
    socket: UdpSocket,
    host: String,
}

impl Udp {
    /// A socket on a free port of `host`, for the family that its lab's traffic uses.
    pub fn open(host: &Host) -> Self {
        Self::of_family(host, host.stack().has_ipv6())
    }

    /// A socket on a free port of `host`, from which `peer` can be reached.
    pub fn towards(host: &Host, peer: IpAddr) -> Self {
        Self::of_family(host, peer.is_ipv6())
    }

    fn of_family(host: &Host, is_ipv6: bool) -> Self {
        let address = if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        Self::listen(Endpoint { host, address }, 0)
    }

    /// A socket at `endpoint`; port 0 picks a free one.
    pub fn listen(endpoint: Endpoint, port: u16) -> Self {
        let socket = endpoint.enter(|| UdpSocket::bind((endpoint.address, port))).expect("binding a UDP socket");
        Self { socket, host: endpoint.name().to_owned() }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().expect("a bound socket")
    }

    #[track_caller]
    pub fn send(&self, payload: &[u8], to: SocketAddr) {
        if let Err(error) = self.socket.send_to(payload, to) {
            panic!("{} cannot send {} bytes to {to}: {error}", self.host, payload.len());
        }
    }

    /// The next datagram and its source, if one comes in time.
    pub fn receive_within(&self, limit: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        self.socket.set_read_timeout(Some(limit)).expect("a read timeout");
        let (length, source) = self.socket.recv_from(&mut buffer).ok()?;
        buffer.truncate(length);
        Some((buffer, source))
    }

    /// Sends one datagram of `length` bytes to `to`, which `receiver` must get intact. Returns the source that it sees.
    #[track_caller]
    pub fn deliver(&self, length: usize, to: SocketAddr, receiver: &Udp) -> SocketAddr {
        let payload = super::pattern(length, length);
        self.send(&payload, to);
        let Some((received, source)) = receiver.receive_within(DELIVERY) else {
            panic!("{length} bytes of UDP from {} to {to} never reached {}", self.host, receiver.host);
        };
        assert!(received == payload, "{length} bytes of UDP arrived as {} other bytes", received.len());
        source
    }

    /// Delivers `length` bytes to `peer`, and as many back. Returns the source that `peer` sees.
    #[track_caller]
    pub fn round_trip(&self, length: usize, peer: &Udp) -> SocketAddr {
        let seen_as = self.deliver(length, peer.address(), peer);
        assert_eq!(peer.deliver(length, seen_as, self), peer.address(), "the answer's source was changed");
        seen_as
    }

    pub fn socket(&self) -> &UdpSocket {
        &self.socket
    }

    pub fn into_socket(self) -> UdpSocket {
        self.socket
    }
}
