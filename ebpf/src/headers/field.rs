//! Header fields that may lie at any address, and still move a word at a time.
//!
//! A reference to a misaligned integer is undefined behaviour, and the compiler turns an unaligned access into one for
//! each byte. So the loads and stores are written out. On a processor that needs alignment, the verifier checks it.

use core::arch::asm;

use baton_schema::Mac;
use zerocopy::{FromBytes, IntoBytes, Unalign, Unaligned, transmute};

/// A `T` at offset `AT` of its header. The offset becomes part of each instruction, which saves an addition.
#[repr(transparent)]
#[derive(FromBytes, IntoBytes, Unaligned)]
pub struct Field<T, const AT: usize>(Unalign<T>);

impl<T: Words, const AT: usize> Field<T, AT> {
    /// The value as it lies in the packet, in network byte order.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the bytes are those of `self`.
        unsafe { T::load::<AT>((&raw const *self).cast::<u8>().wrapping_sub(AT)) }
    }

    #[inline(always)]
    pub fn set(&mut self, value: T) {
        // SAFETY: the bytes are those of `self`.
        unsafe { value.store::<AT>((&raw mut *self).cast::<u8>().wrapping_sub(AT)) }
    }

    #[inline(always)]
    pub fn replace(&mut self, value: T) -> T {
        let old = self.get();
        self.set(value);
        old
    }

    #[inline(always)]
    pub fn swap<const OTHER: usize>(&mut self, other: &mut Field<T, OTHER>) {
        other.set(self.replace(other.get()));
    }
}

impl<const AT: usize> Field<u16, AT> {
    /// The value in host byte order.
    #[inline(always)]
    pub fn number(&self) -> u16 {
        u16::from_be(self.get())
    }
}

/// A value that is loaded and stored as one or more words.
pub trait Words: Sized {
    /// # Safety
    ///
    /// The value's bytes may be read at `base + AT`.
    unsafe fn load<const AT: usize>(base: *const u8) -> Self;

    /// # Safety
    ///
    /// The value's bytes may be written at `base + AT`.
    unsafe fn store<const AT: usize>(self, base: *mut u8);
}

/// Implements [`Words`] for each type, given the type of its words, and their names and offsets.
macro_rules! words {
    ($($type:ty = $word:ident { $($name:ident: $offset:literal),+ })*) => {$(
        #[allow(clippy::useless_transmute, reason = "some of the types are arrays of words already")]
        impl Words for $type {
            #[inline(always)]
            unsafe fn load<const AT: usize>(base: *const u8) -> Self {
                $(
                    let $name: $word;
                    // SAFETY: the caller vouches for the bytes.
                    unsafe {
                        asm!(
                            concat!("{0} = *(", stringify!($word), " *)({1} + {2})"),
                            lateout(reg) $name, in(reg) base, const AT + $offset,
                            options(pure, readonly, nostack),
                        );
                    }
                )+
                transmute!([$($name),+])
            }

            #[inline(always)]
            unsafe fn store<const AT: usize>(self, base: *mut u8) {
                let [$($name),+]: [$word; size_of::<$type>() / size_of::<$word>()] = transmute!(self);
                $(
                    // SAFETY: the caller vouches for the bytes.
                    unsafe {
                        asm!(
                            concat!("*(", stringify!($word), " *)({1} + {2}) = {0}"),
                            in(reg) $name, in(reg) base, const AT + $offset,
                            options(nostack),
                        );
                    }
                )+
            }
        }
    )*};
}

words! {
    u16 = u16 { a: 0 }
    u32 = u32 { a: 0 }
    Mac = u16 { a: 0, b: 2, c: 4 }
    [u32; 2] = u32 { a: 0, b: 4 }
    [u32; 3] = u32 { a: 0, b: 4, c: 8 }
    [u32; 4] = u32 { a: 0, b: 4, c: 8, d: 12 }
}
