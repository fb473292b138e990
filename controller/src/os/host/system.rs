//! Small questions to the operating system.

use std::{fs, io, ops::RangeInclusive};

use anyhow::{Result, ensure};
use aya::util::KernelVersion;
use baton_proto::Instant;

/// The clock of the dataplane's stamps.
pub fn now() -> Instant {
    // SAFETY: all zeroes is a valid `timespec`, and the call writes only that.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    Instant::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    // SAFETY: the buffer has `N` bytes. The kernel fills up to 256 in one go.
    checked(unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), N, 0) })?;
    Ok(bytes)
}

/// Up to the first dot.
pub fn host_name() -> String {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    name.trim().split('.').next().unwrap_or_default().into()
}

pub fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut ports = text.split_whitespace().map(str::parse);
    Some(ports.next()?.ok()?..=ports.next()?.ok()?)
}

pub fn check_kernel() -> Result<()> {
    if let Ok(version) = KernelVersion::current() {
        ensure!(version >= KernelVersion::new(6, 1, 0), "this is Linux {version}; Baton needs 6.1 or later");
    }
    Ok(())
}

pub fn check_privileges() -> Result<()> {
    const SYS_ADMIN: u64 = 1 << 21;
    const NEEDED: [(&str, u64); 4] = [
        ("CAP_NET_ADMIN", 1 << 12),
        ("CAP_NET_RAW", 1 << 13),
        ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
        ("CAP_BPF", 1 << 39 | SYS_ADMIN),
    ];
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let is_missing = |bits: u64| held.is_some_and(|held| held & bits == 0);
    let missing: Vec<_> = NEEDED.iter().filter(|(_, bits)| is_missing(*bits)).map(|(name, _)| *name).collect();
    ensure!(missing.is_empty(), "this needs root privileges; use sudo, or grant {}", missing.join(", "));
    Ok(())
}

/// Gives freed memory back. Loading the programs takes several times what running them does.
pub fn trim_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Turns the -1 of a system call into its error.
pub fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
