//! What is kept in memory of the files, and how much.
//!
//! - The **main cache** is the hot and dirty pages, and clean pages: those that queries have decoded.
//! - The **extent cache** has checked extents, so that the pages of one cost a single read.
//! - The **open cache** has the indexes: those of the open datafiles, and the index journals that are mapped.
//!
//! All three balloon with the hot pages, as more active series mean larger queries. Pages and extents are evicted by a
//! scan-resistant policy: what is read once passes through without displacing what is read again and again.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use quick_cache::sync::Cache;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};

use super::files::Extent;
use super::handles::Handles;
use super::memory::Usage;
use super::page::Points;
use crate::model::SeriesId;
use crate::system::Result;

/// The part of the main cache's target that the extent cache and the open cache each get beside it.
const SIDE_CACHE_SHARE: u64 = 20;
/// Roughly what the cache itself spends on an entry.
const ENTRY_BYTES: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileKey {
    pub tier: u8,
    /// Counts the files opened since start-up. A file's own number passes to its compacted form.
    serial: u32,
}

#[cfg(not(test))]
type KeyHasher = quick_cache::DefaultHashBuilder;
/// What is evicted decides which reads reach the disk, and a seed must replay their faults.
#[cfg(test)]
type KeyHasher = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;

/// A file and an offset.
pub type ExtentKey = (FileKey, u32);
/// An extent, a series and the page's first time.
pub type PageKey = (FileKey, u32, SeriesId, i64);

/// Where a page that was read came from.
#[derive(Clone, Copy)]
pub enum Source {
    Main,
    Extent,
    Disk,
}

/// What a cache has done since start-up.
#[derive(Default)]
pub struct Counts {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub evictions: AtomicU64,
}

impl Counts {
    pub fn lookup(&self, is_hit: bool) {
        if is_hit { &self.hits } else { &self.misses }.fetch_add(1, Relaxed);
    }

    pub fn evicted(&self) {
        self.evictions.fetch_add(1, Relaxed);
    }
}

#[derive(Clone, Default)]
struct Accountant(Arc<Counts>);

impl<K, V> Lifecycle<K, V> for Accountant {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), _: K, _: V) {
        self.0.evicted();
    }
}

impl<K, V> Weighter<K, (V, usize)> for Accountant {
    fn weight(&self, _: &K, (_, size): &(V, usize)) -> u64 {
        (size + ENTRY_BYTES) as u64
    }
}

/// A cache that is bounded in bytes.
pub struct Pool<K, V> {
    entries: Cache<K, (Arc<V>, usize), Accountant, KeyHasher, Accountant>,
    pub counts: Arc<Counts>,
}

impl<K: Hash + Eq + Clone, V> Pool<K, V> {
    fn new(capacity_bytes: u64) -> Self {
        // Sizes the policy's memory of evicted keys. Few shards, so that one can hold the largest entry.
        let options =
            OptionsBuilder::new().estimated_items_capacity(16_384).shards(4).weight_capacity(capacity_bytes).build();
        let accountant = Accountant::default();
        let (options, counts) = (options.expect("both capacities are set"), accountant.0.clone());
        Self { entries: Cache::with_options(options, accountant.clone(), KeyHasher::default(), accountant), counts }
    }

    fn get(&self, key: K, size: fn(&V) -> usize, load: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let found = self.entries.get(&key);
        self.counts.lookup(found.is_some());
        if let Some((value, _)) = found {
            return Ok(value);
        }
        let value = Arc::new(load()?);
        self.entries.insert(key, (value.clone(), size(&value)));
        Ok(value)
    }

    /// Counts as no use.
    pub fn has(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn size(&self) -> u64 {
        self.entries.weight()
    }

    pub fn target(&self) -> u64 {
        self.entries.capacity()
    }
}

pub struct Caches {
    pub clean: Pool<PageKey, Points>,
    pub extents: Pool<ExtentKey, Extent>,
    pub open: Counts,
    pub handles: Handles,
    /// By tier and `Source`.
    pub pages_read: Vec<[AtomicU64; 3]>,
    floor_bytes: u64,
    files_opened: AtomicU32,
}

impl Caches {
    pub fn new(tiers: usize, floor_bytes: u64, open_file_limit: u64) -> Self {
        Self {
            clean: Pool::new(floor_bytes),
            extents: Pool::new(floor_bytes / 2),
            open: Counts::default(),
            handles: Handles::new(open_file_limit),
            pages_read: (0..tiers).map(|_| Default::default()).collect(),
            floor_bytes,
            files_opened: 0.into(),
        }
    }

    /// A key for a datafile's entries that no other file has.
    pub fn new_key(&self, tier: usize) -> FileKey {
        FileKey { tier: tier as u8, serial: self.files_opened.fetch_add(1, Relaxed) }
    }

    /// Finds a clean page, or has `load` make it and say from what.
    pub fn page(&self, key: PageKey, load: impl FnOnce(&mut Source) -> Result<Points>) -> Result<Arc<Points>> {
        let mut source = Source::Main;
        let page = self.clean.get(key, Points::size, || load(&mut source))?;
        self.pages_read[usize::from(key.0.tier)][source as usize].fetch_add(1, Relaxed);
        Ok(page)
    }

    /// Finds an extent, or has `read` fetch it, and sets `source` to which it was.
    pub fn extent(
        &self,
        key: ExtentKey,
        source: &mut Source,
        read: impl FnOnce() -> Result<Extent>,
    ) -> Result<Arc<Extent>> {
        *source = Source::Extent;
        self.extents.get(key, Extent::size, || {
            *source = Source::Disk;
            read()
        })
    }

    /// The most that hot, dirty and clean pages should take together.
    pub fn main_target(&self, usage: Usage) -> u64 {
        (usage.hot_bytes as u64 * 3 / 2).saturating_add(self.floor_bytes)
    }

    /// The size of the extent cache, and the size above which the open cache unmaps eagerly.
    pub fn side_target(&self, usage: Usage) -> u64 {
        (self.main_target(usage) / SIDE_CACHE_SHARE).max(self.floor_bytes / 2)
    }

    /// Resizes the caches for the pages that are in memory now. Dirty pages take their room from clean ones, and when
    /// that puts the main cache over its target, clean pages are evicted at once, below their floor if need be.
    pub fn balloon(&self, usage: Usage) {
        let room = self.main_target(usage).saturating_sub((usage.hot_bytes + usage.dirty_bytes) as u64);
        if self.clean.size() > room {
            metrics::counter!("promtier_cache_critical_evictions_total").increment(1);
        }
        self.clean.entries.set_capacity(room);
        self.extents.entries.set_capacity(self.side_target(usage));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Sample;

    const MIB: usize = 1 << 20;

    /// Reads pages of 16 KiB, and counts those that had to be loaded.
    fn read(caches: &Caches, series: std::ops::Range<u64>) -> u64 {
        let before = caches.clean.counts.misses.load(Relaxed);
        for series in series {
            let load =
                |_: &mut Source| Ok(Points { samples: (0..1024).map(Sample::stale).collect(), buckets: Vec::new() });
            caches.page((FileKey { tier: 0, serial: 1 }, 0, SeriesId(series), 0), load).unwrap();
        }
        caches.clean.counts.misses.load(Relaxed) - before
    }

    #[test]
    fn a_huge_scan_does_not_evict_what_dashboards_use() {
        let caches = Caches::new(1, 8 * MIB as u64, 1024);
        assert_eq!([read(&caches, 0..200), read(&caches, 0..200)], [200, 0]);
        read(&caches, 1000..6000);
        assert_eq!(read(&caches, 0..200), 0);
        assert!(caches.clean.size() <= 8 * MIB as u64 && caches.clean.counts.evictions.load(Relaxed) > 4000);
    }

    #[test]
    fn clean_pages_grow_with_hot_ones_and_yield_to_dirty_ones() {
        let caches = Caches::new(1, MIB as u64, 1024);
        let size_after = |hot_bytes, dirty_bytes| {
            caches.balloon(Usage { hot_bytes, dirty_bytes, ..Usage::default() });
            read(&caches, 0..1000);
            (caches.clean.size() as usize).div_ceil(MIB)
        };
        assert_eq!(
            [size_after(0, 0), size_after(14 * MIB, 0), size_after(14 * MIB, 6 * MIB), size_after(0, 2 * MIB)],
            [1, 8, 2, 0]
        );
    }
}
