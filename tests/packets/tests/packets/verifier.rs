//! How close the programs are to the verifier's limits.

use std::collections::BTreeSet;

use aya_obj::{Object, generated::bpf_insn};

use crate::prelude::*;

/// A quarter of the kernel's limit, since older verifiers walk more and loading should stay quick.
const MAX_VERIFIED_INSTRUCTIONS: u32 = 250_000;

/// The kernel's limit for all frames of a chain of calls.
const MAX_STACK_BYTES: usize = 512;
/// Linux 6.1 rounds each frame up to this. Newer kernels round to less, and so load what it refuses.
const FRAME_ROUNDING: usize = 32;

// From the kernel's Documentation/bpf/standardization/instruction-set.rst.
const CLASS: u8 = 0x07;
const LDX: u8 = 0x01;
const ST: u8 = 0x02;
const STX: u8 = 0x03;
const ADD_CONSTANT: u8 = 0x07;
const MOVE_REGISTER: u8 = 0xbf;
const CALL: u8 = 0x85;
const LOAD_WIDE: u8 = 0x18;
const PSEUDO_CALL: u8 = 1;
const PSEUDO_FUNCTION: u8 = 4;
const FRAME_POINTER: u8 = 10;

#[test]
fn the_verifier_has_little_to_walk() {
    let rig = Rig::lock(Hook::Tc);
    for interface in INTERFACES {
        for hook in [Hook::Tc, Hook::Xdp].into_iter().filter(|hook| *hook == Hook::Tc || interface.has_xdp) {
            let walked = rig.program(hook, interface).info().unwrap().verified_instruction_count().unwrap();
            println!("{} on {hook:?}: {walked} instructions", interface.role);
            assert!((1..=MAX_VERIFIED_INSTRUCTIONS).contains(&walked), "{} on {hook:?}: {walked}", interface.role);
        }
    }
}

#[test]
fn the_stack_fits_the_oldest_kernel() {
    let mut object = Object::parse(OBJECT).unwrap();
    let sections = object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_calls(&sections).unwrap();
    let mut deepest = 0;
    for (name, program) in &object.programs {
        let depth = stack_depth(&object.functions[&program.function_key()].instructions, 0);
        println!("{name}: {depth} bytes");
        assert!(depth <= MAX_STACK_BYTES, "{name} needs {depth} bytes of stack on Linux 6.1");
        deepest = deepest.max(depth);
    }
    assert!(deepest > 4 * FRAME_ROUNDING, "the calls or the frames were not found");
}

/// The stack that the function at `start` needs, with the deepest of its callees and callbacks.
fn stack_depth(program: &[bpf_insn], start: usize) -> usize {
    let end = callees(program, 0..program.len()).into_iter().find(|next| *next > start).unwrap_or(program.len());
    let below = callees(program, start..end).into_iter().map(|callee| stack_depth(program, callee)).max();
    frame_bytes(&program[start..end]).max(1).next_multiple_of(FRAME_ROUNDING) + below.unwrap_or(0)
}

/// Where the functions start that these instructions call or take the address of.
fn callees(program: &[bpf_insn], instructions: std::ops::Range<usize>) -> BTreeSet<usize> {
    instructions
        .filter(|&at| {
            matches!((program[at].code, program[at].src_reg()), (CALL, PSEUDO_CALL) | (LOAD_WIDE, PSEUDO_FUNCTION))
        })
        .map(|at| (at + 1).wrapping_add_signed(program[at].imm as isize))
        .collect()
}

/// How far below the frame pointer a function loads, stores or points.
fn frame_bytes(function: &[bpf_insn]) -> usize {
    let (mut lowest, mut is_copy_of_frame_pointer) = (0, [false; 16]);
    for instruction in function {
        let (source, destination) = (instruction.src_reg(), instruction.dst_reg());
        let is_copy = &mut is_copy_of_frame_pointer[usize::from(destination)];
        match (instruction.code, instruction.code & CLASS) {
            (MOVE_REGISTER, _) => *is_copy = source == FRAME_POINTER,
            (ADD_CONSTANT, _) if std::mem::take(is_copy) => lowest = lowest.min(instruction.imm),
            (_, LDX) if source == FRAME_POINTER => lowest = lowest.min(instruction.off.into()),
            (_, ST | STX) if destination == FRAME_POINTER => lowest = lowest.min(instruction.off.into()),
            _ => {}
        }
    }
    lowest.unsigned_abs() as usize
}
