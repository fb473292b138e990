//! Asks whether a port of the uplink's address belongs to one of the host's own sockets.

use aya_ebpf::{
    EbpfContext,
    bindings::BPF_F_CURRENT_NETNS,
    helpers::{bpf_sk_lookup_tcp, bpf_sk_lookup_udp, bpf_sk_release},
};

use crate::{ipv4::datagram::Endpoint, packet::Packet};

/// Whether a socket would take a packet from `remote` to `local`.
#[inline(always)]
pub fn has_socket<const IS_TCP: bool>(packet: &impl Packet, remote: Endpoint, local: Endpoint) -> bool {
    /// The IPv4 form of the kernel's `bpf_sock_tuple`.
    #[repr(C)]
    struct Tuple([u32; 2], [u16; 2]);

    let mut tuple =
        Tuple([remote.address.words()[3], local.address.words()[3]], [remote.port.to_be(), local.port.to_be()]);
    let (context, size) = (packet.context().as_ptr(), size_of::<Tuple>() as u32);
    let look_up = if IS_TCP { bpf_sk_lookup_tcp } else { bpf_sk_lookup_udp };
    // SAFETY: the size tells the helper which form the tuple has, and a socket that it finds is released.
    unsafe {
        let socket = look_up(context, (&raw mut tuple).cast(), size, BPF_F_CURRENT_NETNS as u64, 0);
        if socket.is_null() {
            return false;
        }
        bpf_sk_release(socket.cast());
    }
    true
}
