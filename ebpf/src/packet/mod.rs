//! A packet under TC or XDP, behind one trait, and the one accessor through which its bytes are reached.

mod tc;
mod xdp;

use core::ops::Add;

use aya_ebpf::EbpfContext;
use baton_schema::{Family, Mac, Reason};
use zerocopy::{FromBytes, IntoBytes, Unaligned};

use crate::{
    checksum::TransportDelta,
    headers::ethernet::{Ethernet, ethertype},
    stop::{Step, Stop, ensure},
    verifier::opaque,
};

pub use {tc::Tc, xdp::Xdp};

/// What a helper returned: an error is a negative errno.
pub type HelperResult = Result<(), i32>;

/// The next device on a packet's path.
#[repr(C, align(8))]
#[derive(Clone, Copy)]
pub struct Hop {
    pub destination: Mac,
    pub source: Mac,
    pub ifindex: u32,
    /// XDP may redirect there.
    pub xdp: bool,
    /// False if the kernel must find `destination`.
    pub resolved: bool,
}

/// An offset among a frame's headers.
#[derive(Clone, Copy)]
pub struct Offset(u16);

impl Offset {
    /// No header that is read ends later: the overlay's, an ICMP error's and those that it quotes come to 462 bytes.
    pub const LIMIT: usize = 512;
}

impl From<u8> for Offset {
    #[inline(always)]
    fn from(offset: u8) -> Self {
        Self(offset.into())
    }
}

impl From<Offset> for usize {
    /// The remainder only shows the verifier that the number is small.
    #[inline(always)]
    fn from(offset: Offset) -> Self {
        Self::from(offset.0) % Offset::LIMIT
    }
}

impl Add<usize> for Offset {
    type Output = Self;

    #[inline(always)]
    fn add(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes as u16))
    }
}

/// Whatever may move the packet's bytes takes `&mut self`, so the borrow checker refuses the stale pointers that the
/// verifier would.
pub trait Packet {
    const IS_XDP: bool;
    const PASS: u32;
    const DROP: u32;
    const REDIRECT: u32;

    fn program_context(&self) -> &impl EbpfContext;
    fn ifindex(&self) -> u32;
    fn length(&self) -> u32;
    /// The payload of each segment if this is a batch, or 0.
    fn segment_size(&self) -> u32;
    /// The tag that the kernel has taken out of the frame.
    fn stripped_vlan(&self) -> Option<u16>;
    /// Whether the frame is known to be for another interface's MAC.
    fn is_for_other_host(&self) -> bool;

    /// The addresses between which the bytes can be reached directly.
    fn bounds(&self) -> (usize, usize);
    /// Tries to bring that many bytes within the bounds, or all if there are fewer.
    fn pull(&mut self, length: usize);
    /// Copies the start of the frame. `buffer` is not empty.
    fn copy_to(&self, buffer: &mut [u8]) -> HelperResult;

    fn update_checksum(&mut self, offset: usize, delta: TransportDelta) -> Step;
    fn trim(&mut self, length: u32) -> HelperResult;
    /// Makes or changes the room for the overlay headers. After this and after `decapsulate`, the first IP header
    /// will be of `family`, and the Ethernet header must be written again.
    fn encapsulate(&mut self, growth: i32, family: Family, was_encapsulated: bool) -> HelperResult;
    fn decapsulate(&mut self, growth: i32, family: Family) -> HelperResult;

    fn send_copy(&mut self, ifindex: u32) -> HelperResult;
    /// Names the interface on which the packet leaves when the program returns [`Self::REDIRECT`].
    fn redirect(&mut self, hop: &Hop);
    /// The action that sends the packet out where it came in.
    fn reflect(&mut self) -> u32;

    /// The header at `offset`, which the verifier must be able to tell is small. It must have been pulled.
    #[inline(always)]
    fn view<T: FromBytes + IntoBytes + Unaligned>(&mut self, offset: impl Into<usize>) -> Step<&mut T> {
        let address = locate::<T>(self.bounds(), offset.into());
        // SAFETY: the bytes are inside the packet, and the borrow ends before they can move. Any bytes at any address
        // are a valid `T`.
        address.map(|address| unsafe { &mut *(address as *mut T) }).ok_or(Stop::Drop(Reason::Malformed))
    }

    #[inline(always)]
    fn ethernet(&mut self) -> Step<&mut Ethernet> {
        self.view(0_u8)
    }

    /// The family of an untagged IP frame.
    #[inline(always)]
    fn family(&mut self) -> Option<Family> {
        if self.stripped_vlan().is_some() {
            return None;
        }
        match self.ethernet().ok()?.ethertype.get() {
            ethertype::IPV4 => Some(Family::V4),
            ethertype::IPV6 => Some(Family::V6),
            _ => None,
        }
    }

    /// Goes on only under TC.
    #[inline(always)]
    fn require_tc(&self) -> Step {
        ensure(!Self::IS_XDP, Stop::LeaveToTc)
    }
}

#[inline(always)]
fn locate<T>((start, end): (usize, usize), offset: usize) -> Option<usize> {
    let address = opaque(start.wrapping_add(offset));
    (address.wrapping_add(size_of::<T>()) <= end).then_some(address)
}

/// Reads the two packet pointers of a context. They are declared as 32 bits and widened by the kernel, so the compiler
/// must not know that their upper halves look empty.
///
/// # Safety
///
/// `context` is the program's, and the pointers lie at `START` and right after it.
#[inline(always)]
unsafe fn read_bounds<const START: usize>(context: *mut core::ffi::c_void) -> (usize, usize) {
    let (start, end);
    // SAFETY: the caller vouches for the fields.
    unsafe {
        core::arch::asm!(
            "{start} = *(u32 *)({context} + {offset})",
            "{end} = *(u32 *)({context} + {next})",
            context = in(reg) context,
            offset = const START,
            next = const START + 4,
            start = out(reg) start,
            end = lateout(reg) end,
            options(readonly, nostack),
        );
    }
    (start, end)
}

#[inline(always)]
fn helper_result(result: i64) -> HelperResult {
    if result == 0 { Ok(()) } else { Err(result as i32) }
}
