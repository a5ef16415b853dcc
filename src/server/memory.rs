//! Puts the memory limit in force at the server's start.

use std::sync::Arc;

use super::Config;
use crate::runtime::Resources;
use crate::runtime::memory::{MIN_LIMIT_BYTES, ProcessLimit};

/// Exemplars may take the memory limit divided by this number.
const EXEMPLAR_SHARE: u64 = 8;
/// The most further threads for the trials of reads, where no rlimit counts their stacks.
const MAX_SPARE_READ_THREADS: u32 = 72;
/// There is such a thread for each this many bytes of the limit, since the allocator keeps about 1 MiB for each.
const LIMIT_BYTES_PER_SPARE_THREAD: u64 = 16 << 20;

/// Finds the limit, and makes the process's resources within it. Lowers the settings that would not fit. Fails if the
/// limit is too small to run under.
pub fn resources_within_limit(config: &mut Config) -> Result<Arc<Resources>, String> {
    let limit = ProcessLimit::find(config.limits.memory);
    let resources = Resources::within(&limit, config.store.page_cache_bytes);
    let ProcessLimit { bytes, source, exceeded_bytes, .. } = limit;
    let mib = bytes >> 20;
    // An rlimit also counts the program itself.
    let used_bytes = resources.memory.stats().measured_bytes;
    let needed_bytes = MIN_LIMIT_BYTES.max(3 * used_bytes);
    if bytes < needed_bytes {
        let needed_mib = needed_bytes >> 20;
        return Err(format!(
            "too little memory: {source} leaves {mib} MiB for --memory-limit, and promtier needs at least {needed_mib} MiB"
        ));
    }
    tracing::info!("the memory limit is {mib} MiB, set by {source}");
    if let Some(available_bytes) = exceeded_bytes {
        tracing::warn!("--memory-limit is above the {} MiB that the cgroup or the machine has", available_bytes >> 20);
    }
    for permits in [&mut config.limits.concurrent_reads, &mut config.limits.concurrent_writes] {
        *permits = limit.max_concurrency().min(*permits);
    }
    let spare_threads = (bytes / LIMIT_BYTES_PER_SPARE_THREAD).min(MAX_SPARE_READ_THREADS.into()) as u32;
    config.limits.spare_read_threads = spare_threads.min(limit.max_concurrency() - config.limits.concurrent_reads);
    let exemplar_bytes = bytes / EXEMPLAR_SHARE;
    if config.store.exemplar_store_bytes > exemplar_bytes {
        tracing::info!("the memory limit lowers --exemplar-store-size to {} MiB", exemplar_bytes >> 20);
        config.store.exemplar_store_bytes = exemplar_bytes;
    }
    Ok(resources)
}
