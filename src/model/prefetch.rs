//! CPU prefetching. With hundreds of thousands of series, what a read or a write needs of one is never in the
//! processor's cache.

/// Hints that the memory at `address` will be read soon. Does nothing where Rust has no stable way to give the hint.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, whatever the address, and every x86-64 has the instruction.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
