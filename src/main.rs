//! The promtier server.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_int, c_long};
use std::process::ExitCode;

use libmimalloc_sys::{mi_malloc, mi_realloc, mi_zalloc};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// mimalloc. Requests are allocated on one thread and freed on another, which costs mimalloc little and strands no
/// memory.
///
/// The crate's own adapter asks for an alignment with each block. mimalloc then takes a slow path for most sizes, and
/// pads the block into a larger class. So this adapter asks only where a plain block would not do.
struct Allocator;

/// The alignment of every block of mimalloc's.
const PLAIN_ALIGNMENT: usize = 8;
/// A block of this size or more is a mapping of its own in either allocator. It comes from the system's, which grows
/// and shrinks a mapping in place, where mimalloc would copy it.
const MAPPED_BYTES: usize = 4 << 20;

// SAFETY: a block's size decides which allocator owns it, and each method passes its contract on to that allocator's
// function with the same one. A plain block meets any alignment up to `PLAIN_ALIGNMENT`, and `mi_free` takes plain and
// aligned blocks alike.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            match layout.size() {
                MAPPED_BYTES.. => System.alloc(layout),
                size if layout.align() <= PLAIN_ALIGNMENT => mi_malloc(size).cast(),
                _ => MiMalloc.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            match layout.size() {
                MAPPED_BYTES.. => System.alloc_zeroed(layout),
                size if layout.align() <= PLAIN_ALIGNMENT => mi_zalloc(size).cast(),
                _ => MiMalloc.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            match (layout.size() >= MAPPED_BYTES, size >= MAPPED_BYTES) {
                (false, false) if layout.align() <= PLAIN_ALIGNMENT => mi_realloc(block.cast(), size).cast(),
                (false, false) => MiMalloc.realloc(block, layout, size),
                (true, true) => System.realloc(block, layout, size),
                _ => self.move_to_other_allocator(block, layout, size),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe {
            if layout.size() >= MAPPED_BYTES { System.dealloc(block, layout) } else { MiMalloc.dealloc(block, layout) }
        }
    }
}

impl Allocator {
    /// # Safety
    ///
    /// As for [`GlobalAlloc::realloc`].
    #[cold]
    unsafe fn move_to_other_allocator(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's contract makes the new layout valid, and both blocks hold the bytes that are copied.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Options of mimalloc 3 and their values. With the defaults, a burst of new series doubles peak memory, and memory
/// that threads free for each other piles up for hours.
///
/// The crate has no constants for these options, and their numbers depend on the version, which Cargo.toml pins.
const ALLOCATOR_OPTIONS: [(c_int, c_long); 4] = [
    // `purge_delay`: for how many milliseconds freed memory stays with the process.
    (15, 100),
    // `generic_collect`: after how many slow allocations a thread gathers what others have freed.
    (34, 100),
    // `page_full_retain`: how many full pages a thread keeps to itself.
    (36, 0),
    // `arena_max_object_size`, in KiB: just below the 4 MiB of a page for large objects, which thus comes fresh from
    // the system. Laid over memory that a burst has freed, such a page would keep all of it for a single object.
    (45, 4032),
];

/// The most freed bytes in one piece that glibc keeps. By default glibc raises that limit to the size of any mapping
/// that is freed, and would then keep large blocks and zstd's contexts for good.
#[cfg(target_env = "gnu")]
const GLIBC_KEPT_BYTES: c_int = 1 << 20;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

fn main() -> ExitCode {
    for (option, value) in ALLOCATOR_OPTIONS {
        // SAFETY: options may be set while no other thread runs, and none has been started. Unknown ones are ignored.
        unsafe { mi_option_set_default(option, value) };
    }
    #[cfg(target_env = "gnu")]
    for threshold in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: the call takes only numbers.
        unsafe { libc::mallopt(threshold, GLIBC_KEPT_BYTES) };
    }
    promtier::run_cli()
}

/// Has the loader call `fit_allocators_to_rlimits`, since Rust's runtime allocates before `main`.
#[used]
// SAFETY: the section holds pointers to C functions that may ignore their arguments, and this one needs no runtime.
#[unsafe(link_section = ".init_array.00100")]
static BEFORE_FIRST_ALLOCATION: extern "C" fn() = fit_allocators_to_rlimits;

/// Makes the kernel's count of mapped memory follow the real use, if an rlimit applies to that count.
///
/// mimalloc maps arenas of up to 1 GiB and never unmaps them, so a large allocation could fail beside an empty arena.
/// Under an rlimit mimalloc gets one small arena, and maps and unmaps all further memory as needed.
extern "C" fn fit_allocators_to_rlimits() {
    use rustix::process::{Resource, getrlimit};

    /// `arena_reserve`: the size of further arenas.
    const ARENA_RESERVE: c_int = 23;
    /// mimalloc's smallest arena.
    const MIN_ARENA_BYTES: u64 = 32 << 20;
    unsafe extern "C" {
        fn mi_option_set(option: c_int, value: c_long);
        fn mi_process_init();
        fn mi_reserve_os_memory(size: usize, commit: bool, allow_large: bool) -> c_int;
    }

    let rlimits = [Resource::Data, Resource::As].map(|resource| getrlimit(resource).current);
    let Some(arena_bytes) = rlimits.into_iter().flatten().min().map(|bytes| (bytes / 8).min(8 << 30)) else { return };
    // SAFETY: no other thread runs yet, and the calls take only numbers. If the arena cannot be had, there is none.
    unsafe {
        mi_option_set(ARENA_RESERVE, 0);
        mi_process_init();
        if arena_bytes >= MIN_ARENA_BYTES {
            mi_reserve_os_memory(arena_bytes as usize, true, false);
        }
        // glibc would set 64 MiB of address space aside for each thread.
        #[cfg(target_env = "gnu")]
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_keeps_its_bytes_and_its_alignment_within_and_between_the_allocators() {
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[repr(align(64))]
        struct Aligned(usize);

        fn check<T: Copy + PartialEq>(item: impl Fn(usize) -> T) {
            let mut items = Vec::new();
            for bytes in [128, MAPPED_BYTES - 64, MAPPED_BYTES, 3 * MAPPED_BYTES, MAPPED_BYTES, 4096] {
                let len = bytes / size_of::<T>();
                items.truncate(len);
                items.shrink_to_fit();
                items.reserve_exact(len - items.len());
                items.extend((items.len()..len).map(&item));
                assert!(items.as_ptr().is_aligned() && items.iter().copied().eq((0..len).map(&item)), "{bytes}");
            }
        }
        check(|at| at);
        check(Aligned);
        assert!(vec![0u64; MAPPED_BYTES].iter().all(|&word| word == 0));
    }
}
