//! The one owner of everything that stores share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::cache::Caches;
use super::memory::{MemoryPool, ProcessLimit};
use super::newest_sample::NewestSample;
use super::scheduler::Scheduler;
use super::worker_pool::WorkerPool;
use super::write_pool::WritePool;
use crate::io::objects::ObjectClients;
use crate::io::{Clock, Disk, OsDisk, SystemClock, cores};

/// The disk, the clock, the threads, the memory and the caches of a process. Threads start when they are first needed.
pub struct Resources {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    /// Runs the stores' background tasks.
    pub scheduler: Scheduler,
    /// Decodes and applies the writes that come as requests.
    pub write_pool: Arc<WritePool>,
    /// Joins PromQL queries. A query's own thread works too, so there is a thread for each further core.
    pub query_pool: Arc<WorkerPool>,
    /// Encodes large remote reads. Its threads often wait for a client or a disk, so there are more than cores.
    pub read_pool: WorkerPool,
    /// Joins flushes while the backlog is high. Flushes have their own pool so that no query can starve them.
    pub flush_pool: WorkerPool,
    pub memory: Arc<MemoryPool>,
    pub caches: Arc<Caches>,
    pub object_clients: ObjectClients,
    pub newest_sample: Arc<NewestSample>,
    /// The memory that all tenants take to remember the results of relabelling.
    pub relabel_cache_bytes: Arc<AtomicUsize>,
}

impl Resources {
    /// Resources on the real disk and clock, without a limit on memory. `page_cache_bytes` is the least room for clean
    /// pages.
    pub fn new(page_cache_bytes: u64) -> Arc<Self> {
        Self::on(Arc::new(OsDisk), Arc::new(SystemClock), page_cache_bytes)
    }

    /// As `new`, for a process that has its memory to itself and must stay within `limit`.
    pub fn within(limit: &ProcessLimit, page_cache_bytes: u64) -> Arc<Self> {
        let memory = |caches| MemoryPool::of_process(limit, caches);
        Self::with_memory(Arc::new(OsDisk), Arc::new(SystemClock), page_cache_bytes, memory)
    }

    /// Resources on any disk and clock, such as simulated ones.
    pub fn on(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, page_cache_bytes: u64) -> Arc<Self> {
        Self::with_memory(disk, clock, page_cache_bytes, |_| MemoryPool::unlimited())
    }

    /// As `on`, with the pool that `memory` makes for the caches.
    pub fn with_memory(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        page_cache_bytes: u64,
        memory: impl FnOnce(Arc<Caches>) -> Arc<MemoryPool>,
    ) -> Arc<Self> {
        let cores = cores();
        let caches = Arc::new(Caches::new(page_cache_bytes, disk.open_file_limit()));
        Arc::new(Self {
            memory: memory(caches.clone()),
            caches,
            disk,
            clock,
            scheduler: Scheduler::default(),
            write_pool: Arc::new(WritePool::new(cores)),
            query_pool: Arc::new(WorkerPool::new("query", cores - 1)),
            read_pool: WorkerPool::new("read", if cores > 1 { 2 * cores } else { 0 }),
            flush_pool: WorkerPool::new("flush", cores - 1),
            object_clients: ObjectClients::default(),
            newest_sample: Arc::default(),
            relabel_cache_bytes: Arc::default(),
        })
    }
}
