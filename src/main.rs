//! The promtier server.

use std::ffi::{c_int, c_long};
use std::process::ExitCode;

/// Requests are allocated on one thread and freed on another, which costs mimalloc little and strands no memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the crate does not offer.
const PURGE_DELAY_OPTION: c_int = 15;
/// How long freed memory stays with the process. At the allocator's own second, a burst of new series doubles the peak.
const PURGE_DELAY_MS: c_long = 25;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

fn main() -> ExitCode {
    // SAFETY: options may be set while no other thread runs, and none has been started.
    unsafe { mi_option_set_default(PURGE_DELAY_OPTION, PURGE_DELAY_MS) };
    promtier::run_cli()
}
