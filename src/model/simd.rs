//! Runs hot loops with the newer instructions that the processor has.
//!
//! The binary is built for any x86-64, whose vectors hold two floats. Nearly every server has vectors of four, and
//! quicker shifts and bit counts. Both forms of a loop come from one source and give the same bits.

/// Runs `work`, compiled for AVX2 if the processor has that. Only code that is inlined gains, so the closure and what
/// it calls should be `#[inline(always)]`.
#[inline(always)]
pub fn accelerated<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }

        if has_avx2() {
            // SAFETY: the processor has every feature that the function enables.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

/// `Vec::extend` for use in [`accelerated`] work, into which the standard library's loop is not always inlined.
#[inline(always)]
pub fn append<T: Copy>(out: &mut Vec<T>, items: impl ExactSizeIterator<Item = T>) {
    out.reserve(items.len());
    let mut len = out.len();
    for (slot, item) in out.spare_capacity_mut().iter_mut().zip(items) {
        slot.write(item);
        len += 1;
    }
    // SAFETY: the loop has written every slot up to `len`, all within the capacity.
    unsafe { out.set_len(len) };
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn has_avx2() -> bool {
    static IS_DETECTED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("movbe")
    });
    *IS_DETECTED
}
