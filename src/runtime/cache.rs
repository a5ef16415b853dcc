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

use std::any::Any;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

use quick_cache::sync::Cache;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};

use super::file_handles::FileHandles;
use super::rereads::Rereads;
use crate::io::Result;
use crate::model::SeriesId;

/// The extent cache and the open cache each get the main cache's target divided by this number, on top of that target.
const SIDE_CACHE_SHARE: u64 = 20;
/// Repeated queries can earn this fraction of the room that the memory pool leaves for caches, up to the size below.
const REREAD_FRACTION: u64 = 8;
const MAX_REREAD_BYTES: u64 = 512 << 20;
/// The cache is resized whenever that room has grown by this much.
const REREAD_STEP_BYTES: u64 = 2 << 20;
/// Roughly what the cache itself spends on an entry.
const ENTRY_BYTES: usize = 96;

/// Identifies a datafile in the caches, across all stores. A file's own number would not do, since the number passes
/// to the file's compacted form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileKey(u32);

#[cfg(not(test))]
type KeyHasher = hashbrown::DefaultHashBuilder;
/// A fixed hasher. Evictions decide which reads reach the simulated disk, and a test's seed must reproduce their
/// faults.
#[cfg(test)]
type KeyHasher = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;

/// The key of a cached extent: its file and offset.
pub type ExtentKey = (FileKey, u32);
/// The key of a clean page: its extent's file and offset, its series, and its first timestamp.
pub type PageKey = (FileKey, u32, SeriesId, i64);

/// A cache's hits, misses and evictions since start-up.
#[derive(Default)]
pub struct CacheCounters {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub evictions: AtomicU64,
}

impl CacheCounters {
    pub fn lookup(&self, is_hit: bool) {
        if is_hit { &self.hits } else { &self.misses }.fetch_add(1, Relaxed);
    }

    pub fn evicted(&self) {
        self.evictions.fetch_add(1, Relaxed);
    }

    fn stats(&self, size_bytes: u64, target_bytes: u64) -> CacheStats {
        let [hits, misses, evictions] = [&self.hits, &self.misses, &self.evictions].map(|count| count.load(Relaxed));
        CacheStats { size_bytes, target_bytes, hits, misses, evictions }
    }
}

/// The callbacks through which `quick_cache` weighs entries and reports evictions.
#[derive(Clone, Default)]
struct CacheHooks(Arc<CacheCounters>);

impl<K, V> Lifecycle<K, V> for CacheHooks {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), _: K, _: V) {
        self.0.evicted();
    }
}

impl<K, V> Weighter<K, (V, usize)> for CacheHooks {
    fn weight(&self, _: &K, (_, size): &(V, usize)) -> u64 {
        (size + ENTRY_BYTES) as u64
    }
}

/// A cache that is bounded in bytes. Values are type-erased, since their types belong to the engine, a higher layer.
pub struct ByteCache<K> {
    entries: Cache<K, (Arc<dyn Any + Send + Sync>, usize), CacheHooks, KeyHasher, CacheHooks>,
    pub counts: Arc<CacheCounters>,
}

impl<K: Hash + Eq + Clone> ByteCache<K> {
    fn new(capacity_bytes: u64) -> Self {
        // The estimated item count sizes the policy's history of evicted keys. There are few shards, so that one shard
        // can hold the largest entry.
        let options =
            OptionsBuilder::new().estimated_items_capacity(16_384).shards(4).weight_capacity(capacity_bytes).build();
        let hooks = CacheHooks::default();
        let options = options.expect("both capacities are set");
        let counts = hooks.0.clone();
        Self { entries: Cache::with_options(options, hooks.clone(), KeyHasher::default(), hooks), counts }
    }

    /// Returns the cached value, or calls `load` and caches the result. All values of one cache must be of one type.
    pub fn get<V: Any + Send + Sync>(
        &self,
        key: K,
        size: fn(&V) -> usize,
        load: impl FnOnce() -> Result<V>,
    ) -> Result<Arc<V>> {
        let found = self.entries.get(&key);
        self.counts.lookup(found.is_some());
        if let Some((value, _)) = found {
            return Ok(value.downcast().expect("all values of one cache are of one type"));
        }
        let value = Arc::new(load()?);
        self.entries.insert(key, (value.clone(), size(&value)));
        Ok(value)
    }

    /// Whether the key is cached. The lookup does not count as a use.
    pub fn has(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn size(&self) -> u64 {
        self.entries.weight()
    }
}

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

/// The size of one cache, and what the cache has done since start-up.
#[derive(Clone, Copy, Debug)]
pub struct CacheStats {
    pub size_bytes: u64,
    pub target_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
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
        self.extents.entries.retain(|&(file, _), _| file != key);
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
        self.clean.entries.set_capacity(clean_bytes);
        self.extents.entries.set_capacity(extent_bytes);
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
            extent: self.extents.counts.stats(self.extents.size(), self.extents.entries.capacity()),
            open: self.open.stats(self.usage.index_bytes.load(Relaxed), self.side_target()),
            clean_pages: self.clean.entries.len(),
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

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Reads pages of 16 KiB, and counts those that had to be loaded.
    fn read(caches: &Caches, series: std::ops::Range<u64>) -> u64 {
        let before = caches.stats().main.misses;
        for series in series {
            caches.clean.get((FileKey(1), 0, SeriesId(series), 0), |()| 16 << 10, || Ok(())).unwrap();
        }
        caches.stats().main.misses - before
    }

    #[test]
    fn the_extents_of_a_forgotten_file_leave_the_cache() {
        let caches = Caches::new(8 * MIB, 1024);
        let keys = [(); 2].map(|()| (caches.new_key(), 0));
        keys.iter().for_each(|&key| _ = caches.extents.get(key, |()| 1000, || Ok(())).unwrap());
        caches.forget(keys[0].0);
        assert_eq!(keys.map(|key| caches.extents.has(&key)), [false, true]);
    }

    #[test]
    fn a_huge_scan_does_not_evict_what_dashboards_use() {
        let caches = Caches::new(8 * MIB, 1024);
        assert_eq!([read(&caches, 0..200), read(&caches, 0..200)], [200, 0]);
        read(&caches, 1000..6000);
        assert_eq!(read(&caches, 0..200), 0);
        assert!(caches.clean.size() <= 8 * MIB && caches.stats().main.evictions > 4000);
    }

    #[test]
    fn the_cache_grows_for_pages_that_queries_decode_twice_and_shrinks_again() {
        let caches = Caches::new(4 * MIB, 1024);
        let decoded = |pages: std::ops::Range<u64>| {
            let before = caches.stats().main.misses;
            for page in pages {
                caches.get_repeated((FileKey(1), 0, SeriesId(page), 0), |()| 16 << 10, || Ok(())).unwrap();
            }
            caches.stats().main.misses - before
        };
        assert!([(); 4].map(|()| decoded(0..1000))[3] > 700, "without a limit on memory");
        caches.limit_to(256 * MIB);
        assert_eq!(decoded(1000..3000), 2000);
        assert!(caches.clean.size() <= 4 * MIB, "a query that runs once");
        assert!([(); 4].map(|()| decoded(3000..4000))[3] < 50, "a dashboard");
        (0..4).for_each(|_| _ = decoded(4000..9000));
        assert!((30 * MIB..=36 * MIB).contains(&caches.clean.size()), "a dashboard that does not fit");
        let now = Instant::now();
        [now, now + std::time::Duration::from_secs(3600)].into_iter().for_each(|now| caches.tick(now));
        assert!(caches.clean.size() < 5 * MIB, "an hour later");
    }

    #[test]
    fn clean_pages_grow_with_the_hot_pages_of_all_stores_and_yield_to_dirty_ones() {
        let caches = Arc::new(Caches::new(MIB, 1024));
        let [first, second] = [(); 2].map(|()| CacheShare::new(caches.clone()));
        let clean_mib_after = |share: &CacheShare, hot_mib, dirty_mib| {
            share.report(CacheUsage { hot_bytes: hot_mib * MIB, dirty_bytes: dirty_mib * MIB, index_bytes: 0 });
            caches.balloon();
            read(&caches, 0..1000);
            caches.clean.size().div_ceil(MIB)
        };
        assert_eq!(clean_mib_after(&first, 0, 0), 1);
        assert_eq!(clean_mib_after(&first, 10, 0), 6);
        assert_eq!(clean_mib_after(&second, 4, 0), 8);
        assert_eq!(clean_mib_after(&second, 4, 6), 2);
        drop(first);
        assert_eq!(clean_mib_after(&second, 0, 2), 0);
    }
}
