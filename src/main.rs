//! The promtier server.

use std::ffi::{c_int, c_long};
use std::process::ExitCode;

/// Requests are allocated on one thread and freed on another, which costs mimalloc little and strands no memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Options of mimalloc 3 and their values. With the defaults, a burst of new series doubles peak memory, and memory
/// that threads free for each other piles up for hours.
///
/// The crate has no constants for these options, and their numbers depend on the version, which Cargo.toml pins.
const ALLOCATOR_OPTIONS: [(c_int, c_long); 3] = [
    // `purge_delay`: for how many milliseconds freed memory stays with the process.
    (15, 100),
    // `generic_collect`: after how many slow allocations a thread gathers what others have freed.
    (34, 100),
    // `page_full_retain`: how many full pages a thread keeps to itself.
    (36, 0),
];

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

fn main() -> ExitCode {
    for (option, value) in ALLOCATOR_OPTIONS {
        // SAFETY: options may be set while no other thread runs, and none has been started. Unknown ones are ignored.
        unsafe { mi_option_set_default(option, value) };
    }
    promtier::run_cli()
}
