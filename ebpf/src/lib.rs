//! Baton's dataplane. Each program in [`hooks`] takes a packet through the same three steps:
//!
//! 1. **Decide.** Stages read the packet and the maps, and write what should happen into a [`parcel::Parcel`].
//! 2. **Act.** [`ip::rewrite`] and [`emit`] do it. Nothing before them changes a packet that is to be forwarded, so
//!    XDP can leave any packet to TC, which starts over.
//! 3. **Conclude.** [`verdict`] counts the result and tells the kernel.
//!
//! The common path is all `#[inline(always)]`, because a return is dear where the kernel guards against speculation.
//! The rest is `#[inline(never)]`, which keeps the stack and the verifier's work small. Most lookups on that path are
//! answered by [`memo`].

#![no_std]
#![feature(asm_experimental_arch)]

mod access;
mod backbone;
mod budget;
mod checksum;
mod copies;
mod destinations;
mod emit;
mod exception;
mod gateway;
mod hooks;
mod ip;
mod keep;
mod maps;
mod memo;
mod packet;
mod parcel;
mod recipient;
mod repeat;
mod route;
mod verdict;
mod wire;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
