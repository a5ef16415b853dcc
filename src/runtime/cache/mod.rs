//! The caches that all stores share, and their sizes.
//!
//! - The **main cache** is the hot and dirty pages, and clean pages: those that queries have decoded.
//! - The **extent cache** has checked extents, so that the pages of one cost a single read.
//! - The **open cache** has the indexes: those of the open datafiles, and the index journals that are mapped.
//!
//! All three grow and shrink (*balloon*) with the hot pages, as more active series mean larger queries. Pages and
//! extents are evicted by a scan-resistant policy: entries that are read once do not displace entries that are read
//! repeatedly. Clean pages get further room while queries decode the same pages again and again. The memory pool limits
//! clean pages and extents when memory is short.

mod byte_cache;
mod file_handles;
mod rereads;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

pub use byte_cache::{ByteCache, CacheCounters, CacheStats};
use byte_cache::{ENTRY_BYTES, KeyHasher};
use file_handles::FileHandles;
use rereads::Rereads;

use crate::io::Result;
use crate::model::SeriesId;

/// The extent cache and the open cache each get the main cache's target divided by this number, on top of that target.
const SIDE_CACHE_SHARE: u64 = 20;
/// Repeated queries can earn this fraction of the room that the memory pool leaves for caches, up to the size below.
const REREAD_FRACTION: u64 = 8;
const MAX_REREAD_BYTES: u64 = 512 << 20;
/// The cache is resized whenever that room has grown by this much.
const REREAD_STEP_BYTES: u64 = 2 << 20;

/// Identifies a datafile in the caches, across all stores. A file's own number would not do, since the number passes
/// to the file's compacted form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileKey(u32);

/// The key of a cached extent: its file and offset.
pub type ExtentKey = (FileKey, u32);
/// The key of a clean page: its extent's file and offset, its series, and its first timestamp.
pub type PageKey = (FileKey, u32, SeriesId, i64);

/// The caches of all stores.
pub struct Caches {
    pub clean: ByteCache<PageKey>,
    pub extents: ByteCache<ExtentKey>,
    /// The counters of the open cache. Its entries, the indexes, are held by the datafiles themselves.
    pub open: CacheCounters,
    pub handles: FileHandles,
    /// The sum of what the stores' [`CacheShare`]s have reported.
    usage: SharedUsage,
    floor_bytes: u64,
    /// What the memory pool leaves for clean pages and extents together.
    room_bytes: AtomicU64,
    rereads: Rereads,
    page_hasher: KeyHasher,
    files_opened: AtomicU32,
}

/// The memory that counts against the caches' targets, but that a store holds itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheUsage {
    pub hot_bytes: u64,
    pub dirty_bytes: u64,
    pub index_bytes: u64,
}

#[derive(Default)]
struct SharedUsage {
    hot_bytes: AtomicU64,
    dirty_bytes: AtomicU64,
    index_bytes: AtomicU64,
}

/// One store's part of the caches' usage. Dropping the share takes that part out.
pub struct CacheShare {
    caches: Arc<Caches>,
    reported: SharedUsage,
}

/// The state of all caches, for metrics.
#[derive(Clone, Copy, Debug)]
pub struct CachesStats {
    pub main: CacheStats,
    pub extent: CacheStats,
    pub open: CacheStats,
    pub clean_pages: usize,
    pub clean_bytes: u64,
    pub open_datafiles: usize,
}

impl Caches {
    /// `floor_bytes` is the minimum capacity for clean pages.
    pub fn new(floor_bytes: u64, open_file_limit: u64) -> Self {
        Self {
            clean: ByteCache::new(floor_bytes),
            extents: ByteCache::new(floor_bytes / 2),
            open: CacheCounters::default(),
            handles: FileHandles::new(open_file_limit),
            usage: SharedUsage::default(),
            floor_bytes,
            room_bytes: u64::MAX.into(),
            rereads: Rereads::default(),
            page_hasher: KeyHasher::default(),
            files_opened: 0.into(),
        }
    }

    /// As `clean.get`, for a query that is likely to come again. The cache grows for a page that has to be decoded
    /// twice, but only under a limit on memory, which says how much there is to spare.
    pub fn get_repeated<V: Any + Send + Sync>(
        &self,
        key: PageKey,
        size: fn(&V) -> usize,
        decode: impl FnOnce() -> Result<V>,
    ) -> Result<Arc<V>> {
        self.clean.get(key, size, || {
            let page = decode()?;
            let spare_bytes = Some(self.room_bytes.load(Relaxed)).filter(|&bytes| bytes < u64::MAX).unwrap_or(0);
            let max_bytes = (spare_bytes / REREAD_FRACTION).min(MAX_REREAD_BYTES);
            let steps_before = self.rereads.room_bytes() / REREAD_STEP_BYTES;
            self.rereads.note_decoded(self.page_hasher.hash_one(key), (size(&page) + ENTRY_BYTES) as u64, max_bytes);
            if self.rereads.room_bytes() / REREAD_STEP_BYTES > steps_before {
                self.balloon();
            }
            Ok(page)
        })
    }

    /// Takes back some of the room that repeated queries have earned, and resizes the caches.
    pub fn tick(&self, now: Instant) {
        self.rereads.decay(now);
        self.balloon();
    }

    /// Drops what is held for a file that no view has any more. A compaction leaves its input's extents behind.
    pub fn forget(&self, key: FileKey) {
        self.handles.close(key);
        self.extents.retain(|&(file, _)| file != key);
    }

    /// A key that no other file has.
    pub fn new_key(&self) -> FileKey {
        FileKey(self.files_opened.fetch_add(1, Relaxed))
    }

    /// The most that hot, dirty and clean pages should take together.
    fn main_target(&self) -> u64 {
        self.base_target().saturating_add(self.rereads.room_bytes())
    }

    /// The same, without the room for repeated queries.
    fn base_target(&self) -> u64 {
        (self.usage.hot_bytes.load(Relaxed) * 3 / 2).saturating_add(self.floor_bytes)
    }

    /// The size of the extent cache, and the size above which the open cache unmaps eagerly.
    fn side_target(&self) -> u64 {
        (self.base_target() / SIDE_CACHE_SHARE).max(self.floor_bytes / 2)
    }

    fn unflushed_bytes(&self) -> u64 {
        self.usage.hot_bytes.load(Relaxed) + self.usage.dirty_bytes.load(Relaxed)
    }

    pub fn is_open_cache_over_target(&self) -> bool {
        self.usage.index_bytes.load(Relaxed) > self.side_target()
    }

    /// Resizes the caches for the reported usage. Dirty pages take their room from clean ones. When that puts the main
    /// cache over its target, clean pages are evicted at once, below their floor if need be.
    fn balloon(&self) {
        let room_bytes = self.room_bytes.load(Relaxed);
        let extent_bytes = self.side_target().min(room_bytes / 3);
        let clean_bytes = self.clean_target().min(room_bytes - extent_bytes);
        // The room for repeated queries shrinks all the time, which is no sign of pressure.
        if self.clean.size() > clean_bytes + self.rereads.room_bytes() / REREAD_FRACTION {
            metrics::counter!("promtier_cache_critical_evictions_total").increment(1);
        }
        self.clean.resize(clean_bytes);
        self.extents.resize(extent_bytes);
    }

    fn clean_target(&self) -> u64 {
        self.main_target().saturating_sub(self.unflushed_bytes())
    }

    /// Keeps clean pages and extents within `room_bytes` together, from now on.
    pub(super) fn limit_to(&self, room_bytes: u64) {
        let before_bytes = self.room_bytes.swap(room_bytes, Relaxed);
        let ample_bytes = self.clean_target().saturating_add(self.side_target()).max(3 * self.side_target());
        if room_bytes != before_bytes && room_bytes.min(before_bytes) < ample_bytes {
            self.balloon();
        }
    }

    /// The size of the clean pages and the extents.
    pub fn size_bytes(&self) -> u64 {
        self.clean.size() + self.extents.size()
    }

    pub fn stats(&self) -> CachesStats {
        CachesStats {
            main: self.clean.counts.stats(self.unflushed_bytes() + self.clean.size(), self.main_target()),
            extent: self.extents.counts.stats(self.extents.size(), self.extents.capacity_bytes()),
            open: self.open.stats(self.usage.index_bytes.load(Relaxed), self.side_target()),
            clean_pages: self.clean.entry_count(),
            clean_bytes: self.clean.size(),
            open_datafiles: self.handles.len(),
        }
    }
}

impl CacheShare {
    pub fn new(caches: Arc<Caches>) -> Self {
        Self { caches, reported: SharedUsage::default() }
    }

    /// Replaces what the store has reported before.
    pub fn report(&self, usage: CacheUsage) {
        let totals = &self.caches.usage;
        for (total, reported, bytes) in [
            (&totals.hot_bytes, &self.reported.hot_bytes, usage.hot_bytes),
            (&totals.dirty_bytes, &self.reported.dirty_bytes, usage.dirty_bytes),
            (&totals.index_bytes, &self.reported.index_bytes, usage.index_bytes),
        ] {
            // Adding comes first, so that two reports at once cannot take a total below zero.
            total.fetch_add(bytes, SeqCst);
            total.fetch_sub(reported.swap(bytes, SeqCst), SeqCst);
        }
    }
}

impl Drop for CacheShare {
    fn drop(&mut self) {
        self.report(CacheUsage::default());
    }
}
