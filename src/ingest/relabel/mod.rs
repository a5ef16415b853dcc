//! Relabelling: Prometheus's rules, applied to the series of a write before a store sees them.
//!
//! The rules run when a series first comes. Their result is remembered by the labels as they were sent, for as long as
//! the series goes on.

mod file;
mod rules;
#[cfg(test)]
mod tests;
mod yaml;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

pub use rules::RelabelRules;

use crate::error::Error;
use crate::index::{LabelMap, Mapping, ResultKey};
use crate::io::has_passed;
use crate::model::MINUTE_MS;
use crate::runtime::Resources;
use crate::runtime::memory::{MemoryLease, Part};
use crate::store::WriteBatch;
use crate::sync::{RwLock, RwLockUpgradableReadGuard, rank};

/// The remembered results of all tenants may take the memory limit divided by this number. Further series run the rules
/// each time.
const CACHE_SHARE: u64 = 16;
/// A series that is not sent again within one or two of these intervals is forgotten.
const EVICTION_INTERVAL_MS: i64 = 15 * MINUTE_MS;

/// A set of rules, and what they have made of one tenant's series.
pub struct Relabeler {
    rules: Arc<RelabelRules>,
    cache: RwLock<Cache, rank::RelabelCache>,
    max_total_bytes: usize,
    evicted_ms: AtomicI64,
}

struct Cache {
    results: LabelMap,
    lease: MemoryLease,
    /// The size of all tenants' caches.
    total_bytes: Arc<AtomicUsize>,
}

impl Cache {
    fn report_memory(&mut self) {
        let bytes = self.results.memory_bytes();
        self.total_bytes.fetch_add(bytes, Relaxed);
        self.total_bytes.fetch_sub(self.lease.bytes(), Relaxed);
        self.lease.set(bytes);
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.lease.bytes(), Relaxed);
    }
}

/// The results of the series that a batch did not find in the cache.
#[derive(Default)]
struct NewResults {
    /// For each series its labels as sent, and then their replacement.
    labels: Vec<u8>,
    /// The lengths of those two, and the mapping.
    series: Vec<(usize, usize, Mapping)>,
}

impl Relabeler {
    pub fn new(rules: Arc<RelabelRules>, resources: &Resources) -> Self {
        let Resources { memory, clock, relabel_cache_bytes, .. } = resources;
        let (lease, total_bytes) = (memory.lease(Part::Index), relabel_cache_bytes.clone());
        let cache = RwLock::new(Cache { results: LabelMap::default(), lease, total_bytes });
        Self { rules, cache, max_total_bytes: memory.share(CACHE_SHARE), evicted_ms: clock.now_ms().into() }
    }

    pub fn has_rules(&self, rules: &RelabelRules) -> bool {
        self.rules.hash == rules.hash
    }

    /// Relabels a batch. `reserve` is as in [`WriteBatch::relabel`].
    pub fn apply(
        &self,
        batch: &mut WriteBatch<'_>,
        now_ms: i64,
        reserve: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.evict_if_due(now_ms);
        let symbols = batch.symbols.take();
        let mut new = NewResults::default();
        let cache = self.cache.read();
        let room_bytes = self.max_total_bytes.saturating_sub(cache.total_bytes.load(Relaxed));
        let mut cursor = cache.results.cursor(symbols.as_ref());
        let mut keys = Vec::with_capacity(batch.len());
        let outcome = batch.relabel(reserve, |sent, out| {
            let wire = match cursor.get(sent, out) {
                Ok(Mapping::Dropped) => return Mapping::Dropped,
                Ok(mapping) => {
                    keys.push(cursor.last_key());
                    return mapping;
                }
                Err(wire) => wire,
            };
            let start = out.len();
            let mapping = self.rules.apply(wire, out);
            keys.extend((mapping != Mapping::Dropped).then_some(ResultKey::NONE));
            if new.labels.len() < room_bytes {
                new.labels.extend([wire, &out[start..]].concat());
                new.series.push((wire.len(), out.len() - start, mapping));
            }
            if mapping == Mapping::Same && symbols.is_some() {
                out.extend_from_slice(wire);
                return Mapping::Changed;
            }
            mapping
        });
        drop(cursor);
        drop(cache);
        self.remember(&new);
        outcome.map(|_| batch.set_result_keys(keys))
    }

    fn remember(&self, new: &NewResults) {
        if new.series.is_empty() {
            return;
        }
        let mut cache = self.cache.write();
        let mut labels = &new.labels[..];
        for &(sent_len, replacement_len, mapping) in &new.series {
            let (sent, rest) = labels.split_at(sent_len);
            cache.results.insert(sent, mapping, &rest[..replacement_len]);
            labels = &rest[replacement_len..];
        }
        cache.report_memory();
    }

    fn evict_if_due(&self, now_ms: i64) {
        let is_due = |evicted_ms| has_passed(evicted_ms, now_ms, EVICTION_INTERVAL_MS).then_some(now_ms);
        if self.evicted_ms.fetch_update(Relaxed, Relaxed, is_due).is_err() {
            return;
        }
        // Writes of known series go on while the copy is made.
        let cache = self.cache.upgradable_read();
        if let Some(smaller) = cache.results.without_unused() {
            let cache = &mut *RwLockUpgradableReadGuard::upgrade(cache);
            cache.results = smaller;
            cache.report_memory();
        }
    }
}
