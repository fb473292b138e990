//! Ways to write code that the kernel's verifier can check, and can check quickly.

use core::ops::ControlFlow;

use aya_ebpf::helpers::bpf_loop;
use baton_schema::{Family, PerFamily};

/// Hides a value's origin from the compiler, which would rearrange a bounds check until the verifier lost track of it.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the instruction changes nothing. Without one, the kernel would refuse the line table.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Indexes by family with a visible bound, since the verifier does not know an enum's range.
#[inline(always)]
pub fn pick<T>(values: &PerFamily<T>, family: Family) -> &T {
    &values.0[opaque(family as usize) & 1]
}

/// Calls `body` with 0, 1 and so on, until it breaks or has run `iterations` times. The verifier walks it only once.
///
/// Whatever changes between iterations must be in the packet's context. Older verifiers assume that the stack looks in
/// every iteration as it does in the first, and remove the branches that they then think dead.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> ControlFlow<()>>(iterations: u32, mut body: F) {
    extern "C" fn callback<F: FnMut(u32) -> ControlFlow<()>>(index: u64, body: &mut F) -> u64 {
        body(index as u32).is_break().into()
    }
    // SAFETY: the helper calls `callback` with the pointer that it is given, and only before it returns.
    unsafe { bpf_loop(iterations, callback::<F> as *mut _, (&raw mut body).cast(), 0) };
}
