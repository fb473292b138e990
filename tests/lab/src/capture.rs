//! Packet capture at one member's port of a medium, and the little parsing that scenarios need.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, bind, recvfrom, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::traffic::{TICK, Worker};
use crate::{Host, Mac};

/// The UDP port of Baton's overlay and control traffic.
pub const OVERLAY_PORT: u16 = 7647;

/// Bytes kept of each frame: all of a DHCP message, or of a call's packet inside the overlay.
const SNAP_BYTES: usize = 640;

/// Room in the kernel for a burst that arrives while the capturing thread waits for a core.
const BUFFER_BYTES: usize = 16 << 20;

/// The most frames that one capture keeps, at some 700 bytes each.
const MAX_FRAMES: usize = 1_000_000;

const ETHERNET_HEADER_BYTES: usize = 14;

/// The start of one Ethernet frame.
#[derive(Clone, Debug)]
pub struct Frame {
    pub at: Instant,
    /// Whether the watched member sent it, rather than received it.
    pub sent: bool,
    pub bytes: Vec<u8>,
}

impl Frame {
    pub fn destination(&self) -> Mac {
        Mac(self.bytes[..6].try_into().unwrap())
    }

    pub fn source(&self) -> Mac {
        Mac(self.bytes[6..12].try_into().unwrap())
    }

    /// The IPv4 packet, if this is one.
    pub fn ipv4(&self) -> Option<&[u8]> {
        self.payload(libc::ETH_P_IP)
    }

    /// The IPv6 packet, if this is one.
    pub fn ipv6(&self) -> Option<&[u8]> {
        self.payload(libc::ETH_P_IPV6)
    }

    /// The source and destination of the IP packet, if this is one.
    pub fn addresses(&self) -> Option<[IpAddr; 2]> {
        match (self.ipv4(), self.ipv6()) {
            (Some(ip), _) => {
                Some([(*ip.get(12..)?.first_chunk::<4>()?).into(), (*ip.get(16..)?.first_chunk::<4>()?).into()])
            }
            (_, Some(ip)) => {
                Some([(*ip.get(8..)?.first_chunk::<16>()?).into(), (*ip.get(24..)?.first_chunk::<16>()?).into()])
            }
            _ => None,
        }
    }

    /// What directly follows the IP header, if it is of this protocol and no later fragment.
    pub fn transport(&self, protocol: i32) -> Option<&[u8]> {
        if let Some(packet) = self.ipv6() {
            return packet.get(40..).filter(|_| i32::from(packet[6]) == protocol);
        }
        let packet = self.ipv4()?;
        let header = packet.get(..20)?;
        let is_first = u16::from_be_bytes([header[6], header[7]]) & 0x1fff == 0;
        packet.get(usize::from(header[0] & 0xf) * 4..).filter(|_| i32::from(header[9]) == protocol && is_first)
    }

    /// The destination port and payload, if this is UDP.
    pub fn udp(&self) -> Option<(u16, &[u8])> {
        let (udp, payload) = self.transport(libc::IPPROTO_UDP)?.split_at_checked(8)?;
        Some((u16::from_be_bytes([udp[2], udp[3]]), payload))
    }

    /// Whether this is an overlay packet.
    pub fn is_overlay(&self) -> bool {
        self.udp().is_some_and(|(port, _)| port == OVERLAY_PORT)
    }

    /// The address that an ARP message gives as its sender's, if this is one.
    pub fn arp_sender(&self) -> Option<Ipv4Addr> {
        let address: [u8; 4] = self.payload(libc::ETH_P_ARP)?.get(14..18)?.try_into().ok()?;
        Some(address.into())
    }

    fn payload(&self, ether_type: i32) -> Option<&[u8]> {
        let (header, payload) = self.bytes.split_at_checked(ETHERNET_HEADER_BYTES)?;
        (header[12..] == (ether_type as u16).to_be_bytes()).then_some(payload)
    }
}

/// A running capture; see [`crate::Medium::capture`].
pub struct Capture {
    frames: Arc<Mutex<Vec<Frame>>>,
    worker: Worker<()>,
}

impl Capture {
    pub(crate) fn start(switch: &Host, port: &str) -> Self {
        let socket = switch.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).expect("a packet socket");
            setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).expect("a capture buffer");
            socket.set_read_timeout(Some(TICK)).expect("a read timeout");
            bind(socket.as_raw_fd(), &all_protocols_on(port)).expect("binding a packet socket");
            socket
        });
        let frames = Arc::<Mutex<Vec<Frame>>>::default();
        let kept = frames.clone();
        let worker = Worker::start(move |stop| {
            let mut buffer = [0; SNAP_BYTES];
            loop {
                match recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut buffer) {
                    Ok((length, address)) => {
                        // The socket is on the far end of the member's interface, so the directions are swapped.
                        let sent = address.is_some_and(|address| address.pkttype() != libc::PACKET_OUTGOING);
                        let frame = Frame { at: Instant::now(), sent, bytes: buffer[..length].to_vec() };
                        if stop.requested_at().is_some_and(|at| frame.at > at + TICK) {
                            return;
                        }
                        let mut kept = kept.lock().unwrap();
                        assert!(kept.len() < MAX_FRAMES, "a capture grew past {MAX_FRAMES} frames");
                        kept.push(frame);
                    }
                    Err(_) if stop.requested() => return,
                    Err(errno) => {
                        let kind = std::io::Error::from(errno).kind();
                        assert!(matches!(kind, ErrorKind::WouldBlock | ErrorKind::Interrupted), "capture: {errno}");
                    }
                }
            }
        });
        Self { frames, worker }
    }

    /// Takes the frames recorded since the last call.
    pub fn take(&self) -> Vec<Frame> {
        std::mem::take(&mut self.frames.lock().unwrap())
    }

    /// Ends the capture, and returns the frames not yet taken.
    pub fn finish(self) -> Vec<Frame> {
        self.worker.finish();
        std::mem::take(&mut self.frames.lock().unwrap())
    }
}

fn all_protocols_on(interface: &str) -> LinkAddr {
    use nix::sys::socket::SockaddrLike;
    let mut addresses = getifaddrs().expect("the list of interfaces").filter(|entry| entry.interface_name == interface);
    let link = addresses.find_map(|entry| entry.address?.as_link_addr().copied()).expect("a medium's port");
    let address = libc::sockaddr_ll { sll_protocol: (libc::ETH_P_ALL as u16).to_be(), ..*link.as_ref() };
    // SAFETY: the pointer is to a whole, initialised sockaddr_ll that outlives the call.
    unsafe { LinkAddr::from_raw((&raw const address).cast(), None) }.expect("a link address")
}
