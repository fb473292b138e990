//! The rig's interfaces: taps without offloads, so that the kernel finishes checksums and segments on the way out.

use std::{
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    process::Command,
};

use crate::{
    frames::Frame,
    world::{Interface, LAYER_3},
};

/// The size of `virtio_net_hdr`, which goes before each frame.
const OFFLOAD_BYTES: usize = 10;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;

/// What a frame's sender has left for later.
#[derive(Clone, Copy, Default)]
pub struct Offload {
    /// Where the transport header starts, and its checksum within it.
    pub checksum: Option<(u16, u16)>,
    /// The payload of each TCP segment.
    pub segment_size: u16,
    pub is_ipv6: bool,
    /// How much of a frame larger than a page stays in the buffer's linear part.
    pub linear: u16,
}

pub struct Tap {
    pub interface: Interface,
    file: File,
}

impl Interface {
    pub fn name(self) -> String {
        format!("tap{}", self.index)
    }
}

impl Tap {
    /// Makes the interface in the calling thread's namespace.
    pub fn new(interface: Interface) -> Self {
        let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
        let file = file.expect("opening /dev/net/tun");
        let name = interface.name();
        let layer = if interface == LAYER_3 { libc::IFF_TUN } else { libc::IFF_TAP };
        // SAFETY: zeros are a valid `ifreq`, and each call gets the type that it expects.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            for (place, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
                *place = byte as _;
            }
            request.ifr_ifru.ifru_flags = (layer | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
            let is_made = libc::ioctl(file.as_raw_fd(), libc::TUNSETIFINDEX, &interface.index) == 0
                && libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &request) == 0;
            assert!(is_made, "making {name}: {}", io::Error::last_os_error());
        }
        if interface != LAYER_3 {
            ip(&format!("link set {name} address {}", interface.mac()));
        }
        ip(&format!("link set {name} mtu 9000 up"));
        Self { interface, file }
    }

    /// The kernel has dealt with the frame when this returns.
    pub fn write(&mut self, frame: &[u8], offload: Offload) {
        let (start, offset) = offload.checksum.unwrap_or_default();
        let batch = u8::from(offload.segment_size != 0) * if offload.is_ipv6 { GSO_TCPV6 } else { GSO_TCPV4 };
        let mut bytes = vec![u8::from(offload.checksum.is_some()), batch];
        bytes.extend([offload.linear, offload.segment_size, start, offset].map(u16::to_ne_bytes).concat());
        bytes.extend(frame);
        self.file.write_all(&bytes).expect("writing to a tap");
    }

    pub fn drain(&mut self) -> Vec<Frame> {
        let mut buffer = [0; 10_000];
        let next = || self.file.read(&mut buffer).ok().map(|length| Frame(buffer[OFFLOAD_BYTES..length].to_vec()));
        std::iter::from_fn(next).collect()
    }
}

pub fn ip(arguments: &str) {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let status = Command::new("ip").env("PATH", path).args(arguments.split(' ')).status();
    assert!(status.expect("running ip, from iproute2").success(), "`ip {arguments}` failed");
}
