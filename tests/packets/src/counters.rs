//! Reads all of a map's counters in one system call, which aya does not offer. The rig reads them after every frame.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use aya::maps::MapData;
use aya_obj::generated::{bpf_attr, bpf_cmd};
use baton_schema::Counter;

/// The packets of the first `count` counters of a per-CPU array, each summed over the CPUs.
pub fn read(map: &MapData, count: usize) -> Vec<u64> {
    let cpus = aya::util::nr_cpus().expect("counting the CPUs");
    let (mut keys, mut values, mut next) = (vec![0_u32; count], vec![Counter::default(); count * cpus], 0_u32);
    // SAFETY: zeros are valid attributes, and the buffers hold `count` keys and as many counters for each CPU.
    let answer = unsafe {
        let mut attributes: bpf_attr = std::mem::zeroed();
        let batch = &mut attributes.batch;
        (batch.map_fd, batch.count) = (map.fd().as_fd().as_raw_fd() as u32, count as u32);
        (batch.keys, batch.values) = (keys.as_mut_ptr() as u64, values.as_mut_ptr() as u64);
        batch.out_batch = (&raw mut next) as u64;
        libc::syscall(libc::SYS_bpf, bpf_cmd::BPF_MAP_LOOKUP_BATCH as u32, &raw mut attributes, size_of::<bpf_attr>())
    };
    assert_eq!(answer, 0, "reading the counters: {}", io::Error::last_os_error());
    values.chunks(cpus).map(|counters| counters.iter().map(|counter| counter.packets).sum()).collect()
}
