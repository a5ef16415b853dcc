//! Puts the memory limit in force, and keeps resting threads from holding memory.

use std::sync::Arc;

use super::Config;
use crate::runtime::Resources;
use crate::runtime::memory::{COLLECT_INTERVAL, MIN_LIMIT_BYTES, MemoryPool, ProcessLimit};
use crate::tenant::TenantsSettings;

/// Exemplars may take the memory limit divided by this number.
const EXEMPLAR_SHARE: u64 = 8;
/// The most further threads for the trials of reads, where no rlimit counts their stacks.
const MAX_SPARE_READ_THREADS: u32 = 72;
/// There is such a thread for each this many bytes of the limit, since the allocator keeps about 1 MiB for each.
const LIMIT_BYTES_PER_SPARE_THREAD: u64 = 16 << 20;

/// There may be an open store for each this many bytes of the limit. One without series takes a fifth of that.
const LIMIT_BYTES_PER_STORE: u64 = 256 << 10;
/// The files that an open store holds: its folders, its lock, its logs, and two for each tier.
const FILES_PER_STORE: u64 = 22;

/// Finds the limit, and makes the process's resources within it. Lowers the settings that would not fit. Fails if the
/// limit is too small to run under.
pub fn resources_within_limit(config: &mut Config) -> Result<Arc<Resources>, String> {
    let limit = ProcessLimit::find(config.limits.memory);
    let resources = Resources::within(&limit, config.tenants.defaults.store.page_cache_bytes);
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
    fit_to_limit(&mut config.tenants, &resources.memory);
    Ok(resources)
}

/// Lowers the settings of tenants that would not fit the memory limit.
pub fn fit_to_limit(tenants: &mut TenantsSettings, memory: &MemoryPool) {
    let exemplar_bytes = memory.share(EXEMPLAR_SHARE) as u64;
    if tenants.all().any(|settings| settings.store.exemplar_store_bytes > exemplar_bytes) {
        tracing::info!("the memory limit lowers --exemplar-store-size to {} MiB", exemplar_bytes >> 20);
        let sizes = tenants.all_mut().map(|settings| &mut settings.store.exemplar_store_bytes);
        sizes.for_each(|bytes| *bytes = exemplar_bytes.min(*bytes));
    }
}

/// How many stores may be open at once, by the memory limit and by the files that connections and reads leave.
pub fn max_open_stores(resources: &Resources, open_files: u64, max_connections: usize) -> usize {
    let left_files = open_files.saturating_sub((max_connections + resources.caches.handles.limit()) as u64);
    resources.memory.share(LIMIT_BYTES_PER_STORE).min((left_files / FILES_PER_STORE).try_into().unwrap_or(usize::MAX))
}

/// Has the threads of the worker pools return their unused memory whenever they rest. Never ends.
pub async fn collect_in_pools(resources: Arc<Resources>) {
    loop {
        tokio::time::sleep(COLLECT_INTERVAL).await;
        for pool in [&resources.query_pool, &resources.read_pool, &resources.flush_pool] {
            pool.collect_if_resting();
        }
    }
}
