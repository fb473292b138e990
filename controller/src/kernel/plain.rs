//! Between bytes and the plain types of the schema.

use aya::Pod;

pub fn bytes_of<T: Pod>(value: &T) -> &[u8] {
    // SAFETY: the schema's `Pod` types have no padding, so every byte of them is initialised.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
}

/// The `T` at the start of `bytes`, and the rest.
pub fn split<T: Pod>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
    // SAFETY: `head` has the size of a `T`, and any bytes are a valid `Pod`.
    Some((unsafe { head.as_ptr().cast::<T>().read_unaligned() }, rest))
}
