//! Asks whether a port of the uplink's address belongs to one of the host's own sockets.

use aya_ebpf::{
    EbpfContext,
    bindings::BPF_F_CURRENT_NETNS,
    helpers::{bpf_sk_lookup_tcp, bpf_sk_lookup_udp, bpf_sk_release},
};
use baton_schema::Family;

use crate::{context::datagram::Endpoint, packet::Packet};

/// The kernel's `bpf_sock_tuple`, in the form of one family.
#[repr(C)]
struct Tuple<Address>([Address; 2], [u16; 2]);

/// Whether a socket would take a packet from `remote` to `local`.
#[inline(always)]
pub fn has_socket<const IS_TCP: bool>(packet: &impl Packet, family: Family, remote: Endpoint, local: Endpoint) -> bool {
    let (from, to, ports) = (remote.address.words(), local.address.words(), [remote.port.to_be(), local.port.to_be()]);
    match family {
        Family::V4 => look_up::<IS_TCP, _>(packet, Tuple([from[3], to[3]], ports)),
        Family::V6 => look_up::<IS_TCP, _>(packet, Tuple([from, to], ports)),
    }
}

#[inline(always)]
fn look_up<const IS_TCP: bool, Address>(packet: &impl Packet, mut tuple: Tuple<Address>) -> bool {
    let (context, size) = (packet.program_context().as_ptr(), size_of_val(&tuple) as u32);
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
