//! The `bpf` commands that aya does not offer.

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsFd, AsRawFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use aya::maps::MapData;

use crate::os::host::system::checked;

// From linux/bpf.h.
const MAP_UPDATE_ELEM: libc::c_int = 2;
const OBJ_GET: libc::c_int = 7;
const MAP_LOOKUP_BATCH: libc::c_int = 24;
const LINK_DETACH: libc::c_int = 34;
pub const ANY: u64 = 0;
pub const NOEXIST: u64 = 1;

/// Entries of a map, as bytes.
pub struct Batch {
    keys: Vec<u8>,
    values: Vec<u8>,
    key_size: usize,
    value_size: usize,
    /// Where the next batch starts; `None` after the last.
    pub next: Option<u32>,
}

impl Batch {
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.keys.chunks(self.key_size).zip(self.values.chunks(self.value_size))
    }
}

/// Up to `count` entries of a hash map or an array. Unlike a walk from key to key, a walk by batches does not start
/// over when its last key has been deleted.
pub fn lookup_batch(map: &MapData, start: Option<u32>, count: usize) -> io::Result<Batch> {
    #[repr(C)]
    struct Attributes {
        start: u64,
        next: u64,
        keys: u64,
        values: u64,
        count: u32,
        map: u32,
        flags: [u64; 2],
    }
    let (key_size, value_size) = sizes(map)?;
    let (mut keys, mut values, mut next) = (vec![0u8; count * key_size], vec![0u8; count * value_size], 0u32);
    let mut attributes = Attributes {
        start: start.as_ref().map_or(0, |start| address(start)),
        next: address(&raw mut next),
        keys: address(keys.as_mut_ptr()),
        values: address(values.as_mut_ptr()),
        count: count as u32,
        map: map.fd().as_fd().as_raw_fd() as u32,
        flags: [0; 2],
    };
    // SAFETY: the buffers hold `count` keys and values of this map, and the position in either kind of map is a `u32`.
    let next = match unsafe { bpf(MAP_LOOKUP_BATCH, &mut attributes) } {
        Ok(_) => Some(next),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    keys.truncate(attributes.count as usize * key_size);
    values.truncate(attributes.count as usize * value_size);
    Ok(Batch { keys, values, key_size, value_size, next })
}

/// Writes entries, each a key followed by its value. Returns how many of them the map now has.
pub fn update_all(map: &MapData, entries: impl IntoIterator<Item = Vec<u8>>, flags: u64) -> io::Result<usize> {
    #[repr(C)]
    struct Attributes([u32; 2], [u64; 3]);
    let (key_size, value_size) = sizes(map)?;
    let fd = map.fd().as_fd().as_raw_fd() as u32;
    let is_stored = |entry: &Vec<u8>| {
        let (key, value) = entry.split_at(key_size);
        let mut attributes = Attributes([fd, 0], [address(key.as_ptr()), address(value.as_ptr()), flags]);
        // SAFETY: the key and the value have this map's sizes.
        let result = unsafe { bpf(MAP_UPDATE_ELEM, &mut attributes) };
        !result.is_err_and(|error| error.kind() != io::ErrorKind::AlreadyExists)
    };
    Ok(entries.into_iter().filter(|entry| entry.len() == key_size + value_size).filter(is_stored).count())
}

/// Detaches a pinned link now. Removing its pin does so too, but only some time later.
pub fn detach_link(pin: &Path) -> io::Result<()> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    // SAFETY: the attributes are a path that ends in NUL, and no flags. The result is a new descriptor.
    let link = unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut [address(path.as_ptr()), 0])? as i32) };
    // SAFETY: the only attribute is the descriptor.
    unsafe { bpf(LINK_DETACH, &mut link.as_raw_fd()) }.map(drop)
}

/// Of a map that has one value per key, and not one per CPU.
fn sizes(map: &MapData) -> io::Result<(usize, usize)> {
    use aya::maps::MapType::{Array, Hash};
    let info = map.info().map_err(io::Error::other)?;
    match info.map_type() {
        Ok(Hash | Array) => Ok((info.key_size() as usize, info.value_size() as usize)),
        _ => Err(io::ErrorKind::Unsupported.into()),
    }
}

fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

/// # Safety
/// `attributes` must be the start of the `bpf_attr` of this command, and each address in it valid for the command.
unsafe fn bpf<T>(command: libc::c_int, attributes: &mut T) -> io::Result<libc::c_long> {
    // SAFETY: the caller vouches for the attributes, and the kernel takes those that are left off as zero.
    checked(unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>()) })
}
