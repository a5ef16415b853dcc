//! One cache that is bounded in bytes, and counts its hits, misses and evictions.

use std::any::Any;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quick_cache::sync::Cache;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};

use crate::io::Result;

/// Roughly what the cache itself spends on an entry.
pub const ENTRY_BYTES: usize = 96;

#[cfg(not(test))]
pub type KeyHasher = hashbrown::DefaultHashBuilder;
/// A fixed hasher. Evictions decide which reads reach the simulated disk, and a test's seed must reproduce their
/// faults.
#[cfg(test)]
pub type KeyHasher = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;

/// The size of one cache, and what the cache has done since start-up.
#[derive(Clone, Copy, Debug)]
pub struct CacheStats {
    pub size_bytes: u64,
    pub target_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
}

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

    pub(super) fn stats(&self, size_bytes: u64, target_bytes: u64) -> CacheStats {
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
    pub(super) fn new(capacity_bytes: u64) -> Self {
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

    pub(super) fn entry_count(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn capacity_bytes(&self) -> u64 {
        self.entries.capacity()
    }

    /// Evicts at once what no longer fits.
    pub(super) fn resize(&self, capacity_bytes: u64) {
        self.entries.set_capacity(capacity_bytes);
    }

    pub(super) fn retain(&self, is_kept: impl Fn(&K) -> bool) {
        self.entries.retain(|key, _| is_kept(key));
    }
}
