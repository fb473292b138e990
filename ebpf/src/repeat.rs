//! A loop whose body the verifier walks once, and not once for every turn.

use core::ops::ControlFlow;

use aya_ebpf::helpers::bpf_loop;

/// Calls `body` with 0, 1 and so on, until it breaks or has had `turns` turns.
///
/// Whatever changes from turn to turn must be in the parcel. Older verifiers take the stack to look on every turn as it
/// does on the first, and cut out the branches that they then think dead.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> ControlFlow<()>>(turns: u32, mut body: F) {
    extern "C" fn turn<F: FnMut(u32) -> ControlFlow<()>>(index: u64, body: &mut F) -> u64 {
        body(index as u32).is_break().into()
    }
    // SAFETY: the helper calls `turn` with the pointer that it is given, and only before it returns.
    unsafe { bpf_loop(turns, turn::<F> as *mut _, (&raw mut body).cast(), 0) };
}
