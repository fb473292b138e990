//! Overwrites the programs' packet context between packets, so that a stage that reads a value which it has not been
//! given for this packet fails its tables.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use aya::{
    Ebpf,
    maps::{Map, MapData},
    util::nr_cpus,
};
use aya_obj::generated::{bpf_attr, bpf_cmd};
use object::{Object, ObjectSection, ObjectSymbol};

/// Every flag reads as set, every `Option` as `Some`, and every number as large.
const POISON: u8 = 1;

pub struct Poisoner {
    context: MapData,
    /// How much of each CPU's value belongs to one packet. The rest holds the caches, which must stay.
    per_packet_bytes: usize,
    /// The value of each possible CPU, one after the other.
    values: Vec<u8>,
    value_bytes: usize,
}

impl Poisoner {
    pub fn new(programs: &Ebpf, elf: &[u8]) -> Self {
        let Some(Map::PerCpuArray(map)) = programs.map("CONTEXT") else { panic!("CONTEXT is no per-CPU array") };
        let context = MapData::from_fd(map.fd().as_fd().try_clone_to_owned().unwrap()).expect("CONTEXT");
        let value_bytes = context.info().expect("CONTEXT").value_size() as usize;
        let per_packet_bytes = constant(elf, "PER_PACKET_BYTES").expect("the object exports PER_PACKET_BYTES") as usize;
        let values = vec![0; value_bytes * nr_cpus().expect("the number of CPUs")];
        Self { context, per_packet_bytes, values, value_bytes }
    }

    pub fn poison(&mut self) {
        self.transfer(bpf_cmd::BPF_MAP_LOOKUP_ELEM);
        for value in self.values.chunks_mut(self.value_bytes) {
            value[..self.per_packet_bytes].fill(POISON);
        }
        self.transfer(bpf_cmd::BPF_MAP_UPDATE_ELEM);
    }

    /// aya's own calls need the value's size at compile time.
    fn transfer(&mut self, command: bpf_cmd) {
        let key = 0_u32;
        // SAFETY: zeros are valid attributes, and `values` has room for each possible CPU's value.
        let result = unsafe {
            let mut attributes: bpf_attr = std::mem::zeroed();
            let element = &mut attributes.__bindgen_anon_2;
            element.map_fd = self.context.fd().as_fd().as_raw_fd() as u32;
            element.key = (&raw const key) as u64;
            element.__bindgen_anon_1.value = self.values.as_mut_ptr() as u64;
            libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
        };
        assert_eq!(result, 0, "{command:?} on CONTEXT: {}", io::Error::last_os_error());
    }
}

/// The value of a `u32` that the object exports.
fn constant(elf: &[u8], name: &str) -> Option<u32> {
    let file = object::File::parse(elf).ok()?;
    let symbol = file.symbol_by_name(name)?;
    let bytes = file.section_by_index(symbol.section_index()?).ok()?.data_range(symbol.address(), 4).ok()??;
    Some(u32::from_ne_bytes(bytes.try_into().ok()?))
}
