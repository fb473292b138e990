//! Baton's dataplane. Each program in [`hooks`] takes a packet through the same four stages, which share what they know
//! in a [`context::Context`]:
//!
//! 1. [`receive`] parses the packet, identifies its sender, and ends whatever is for this link or for the host.
//! 2. [`policy`] drops what may not be forwarded.
//! 3. [`route`] finds the destination nodes, the address translation and the links.
//! 4. [`emit`] rewrites, copies, encapsulates and sends. No earlier stage changes a packet that is to be forwarded, so
//!    XDP can leave any packet to TC, which starts over.
//!
//! A stage ends a packet early with a [`stop::Stop`], and [`verdict`] counts the result and tells the kernel.
//!
//! The common path is all `#[inline(always)]`, because a return is costly where the kernel guards against speculation.
//! The rest is `#[inline(never)]`, which keeps the stack and the verifier's work small.

#![no_std]
#![feature(asm_experimental_arch)]

// Each group of modules builds on the groups before it.

mod checksum;
mod stop;
mod verifier;

mod address;
mod headers;
mod maps;
mod packet;

mod context;

mod counters;
mod parse;
mod rate_limit;

mod exception;
mod nat;
mod policy;

mod emit;
mod receive;
mod route;
mod verdict;

mod hooks;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
