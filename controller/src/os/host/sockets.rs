//! The sockets that the controller sends from.

use std::{io, net::SocketAddr, os::fd::AsRawFd, time::Duration};

use baton_schema::{Mac, overlay::UDP_PORT};
use smoltcp::wire::EthernetFrame;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, UdpSocket};

use super::{interfaces::Interface, system::checked, uplink::UplinkRoute};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// `TC_PRIO_CONTROL`: ahead of clients' traffic in the interface's queue.
const CONTROL_PRIORITY: u32 = 7;

/// Sends whole frames on one interface, and receives nothing. A radio that is stuck fills only its own socket.
pub struct FrameSocket {
    socket: Socket,
    index: u32,
    is_layer_3: bool,
}

impl FrameSocket {
    pub fn open(interface: &Interface) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.set_priority(CONTROL_PRIORITY)?;
        Ok(Self { socket, index: interface.index, is_layer_3: interface.is_layer_3() })
    }

    /// Makes the network card accept a multicast address for as long as the socket is open.
    pub fn join(&self, Mac([a, b, c, d, e, f]): Mac) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.index as i32,
            mr_type: libc::PACKET_MR_MULTICAST as u16,
            mr_alen: 6,
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        let (fd, size) = (self.socket.as_raw_fd(), size_of_val(&request) as libc::socklen_t);
        // SAFETY: the pointer and the size are those of `request`, which is what this option takes.
        let result = unsafe {
            libc::setsockopt(fd, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, (&raw const request).cast(), size)
        };
        checked(result).map(drop)
    }

    /// On a layer-3 device, the Ethernet header stays behind.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        let ethernet = EthernetFrame::new_checked(frame).or(Err(io::ErrorKind::InvalidInput))?;
        let bytes = if self.is_layer_3 { ethernet.payload() } else { frame };
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: u16::from(ethernet.ethertype()).to_be(),
            sll_ifindex: self.index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, size) = (self.socket.as_raw_fd(), size_of_val(&address) as libc::socklen_t);
        // SAFETY: each pointer goes with the size of what it points to.
        checked(unsafe { libc::sendto(fd, bytes.as_ptr().cast(), bytes.len(), 0, (&raw const address).cast(), size) })
            .map(drop)
    }
}

/// The socket for control messages across the uplink.
pub fn open_tunnel_socket(route: &UplinkRoute) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(route.address.into(), UDP_PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.bind_device(Some(route.interface.name.as_bytes()))?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

/// Whether `remote` answers a TCP connection through this interface. A refusal is an answer too.
pub async fn answers(interface: &str, remote: SocketAddr) -> bool {
    let connect = async {
        let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind_device(Some(interface.as_bytes()))?;
        socket.connect(remote).await
    };
    match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
        Ok(Ok(_)) => true,
        Ok(Err(error)) => error.kind() == io::ErrorKind::ConnectionRefused,
        Err(_) => false,
    }
}
