//! Hashes of labels. A hash alone never identifies a series: whatever a hash finds is compared byte for byte.

use std::hash::{BuildHasher, RandomState};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::model::labels::split;
use crate::model::{Placement, labels};

#[cfg(test)]
thread_local! {
    /// The bits of each hash that this thread keeps. Tests clear most of them to force collisions.
    pub static KEPT_BITS: std::cell::Cell<u64> = const { std::cell::Cell::new(u64::MAX) };
}

#[inline]
fn masked(hash: u64) -> u64 {
    #[cfg(test)]
    let hash = hash & KEPT_BITS.get();
    hash
}

/// The hasher for tables in memory, seeded at random so that no choice of labels is slow every time.
#[derive(Clone, Copy)]
pub struct SeededHasher(u64);

impl Default for SeededHasher {
    fn default() -> Self {
        Self(RandomState::new().hash_one(0))
    }
}

impl SeededHasher {
    #[inline]
    pub fn hash(self, bytes: &[u8]) -> u32 {
        masked(xxh3_64_with_seed(bytes, self.0)) as u32
    }
}

/// Spreads a hash over 64 bits, as `HashTable` reads both ends.
#[inline]
pub fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// The hash of a label set that segments store. It is a sum, so that writing a segment hashes each distinct pair once.
#[derive(Clone, Copy, Default)]
pub struct LabelSetKey(pub u64);

impl LabelSetKey {
    pub fn of(canonical: &[u8]) -> Self {
        split(canonical).map(Self::of_pair).sum()
    }

    pub fn of_pair(wire: &[u8]) -> Self {
        Self(masked(xxh3_64(wire)))
    }
}

impl std::iter::Sum for LabelSetKey {
    fn sum<I: Iterator<Item = Self>>(keys: I) -> Self {
        Self(keys.fold(0, |sum, key| sum.wrapping_add(key.0)))
    }
}

/// The hashes that group a series with related ones on disk. They are the same in every process.
pub fn placement(canonical: &[u8]) -> Placement {
    let mut name: &[u8] = &[];
    let mut job: &[u8] = &[];
    let mut instance: &[u8] = &[];
    for (label, value) in labels::pairs(canonical) {
        match label {
            b"__name__" => name = value,
            b"job" => job = value,
            b"instance" => instance = value,
            _ => {}
        }
    }
    let suffixes: [&[u8]; 3] = [b"_bucket", b"_sum", b"_count"];
    let family = suffixes.iter().find_map(|suffix| name.strip_suffix(*suffix)).unwrap_or(name);
    let second_gap = family.iter().enumerate().filter(|&(_, &byte)| byte == b'_').nth(1);
    let two_words = second_gap.map_or(family, |(at, _)| &family[..at]);
    let seed_offset = if job.is_empty() && instance.is_empty() { group_without_target(canonical) } else { 0 };
    let job = xxh3_64(job);
    Placement {
        target: job as u32 & 0xff00_0000 | xxh3_64_with_seed(instance, job ^ seed_offset) as u32 & 0x00ff_ffff,
        family: xxh3_64(two_words) as u32 & 0xffff_0000 | xxh3_64(family) as u32 & 0xffff,
    }
}

/// Spreads the series that have neither `job` nor `instance` over some made-up targets, since a target's series are
/// flushed together. The series of a histogram or a summary stay in one group.
fn group_without_target(canonical: &[u8]) -> u64 {
    /// Enough to fill the engine's 16 times of cutting evenly, and few enough for the series to share timestamps.
    const GROUPS: u64 = 64;
    let others = labels::pairs(canonical).filter(|(name, _)| !matches!(*name, b"__name__" | b"le" | b"quantile"));
    others.fold(0, |hash, (_, value)| xxh3_64_with_seed(value, hash)) % GROUPS
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;

    #[test]
    fn series_without_a_target_are_spread_and_a_histograms_stay_together() {
        let target = |name, pod: usize, le| {
            placement(Labels::new([("__name__", name), ("pod", &*pod.to_string()), ("le", le)]).wire()).target
        };
        let targets = std::collections::BTreeSet::from_iter((0..1000).map(|pod| target("m", pod, "")));
        assert_eq!(targets.len(), 64);
        assert!((0..100).all(|pod| target("m_bucket", pod, "1") == target("m_sum", pod, "")));
    }

    #[test]
    fn placement_follows_target_and_family() {
        let placement_of = |name, job, instance| {
            placement(Labels::new([("__name__", name), ("job", job), ("instance", instance)]).wire())
        };
        let base = placement_of("http_request_seconds_bucket", "api", "a");
        assert_eq!(placement_of("http_request_seconds_sum", "api", "a"), base);
        let similar = placement_of("http_request_bytes", "api", "b");
        assert_eq!((similar.job(), similar.family >> 16), (base.job(), base.family >> 16));
        assert!(similar.target != base.target && similar.family != base.family);
        let unrelated = placement_of("http_response_bytes", "db", "a");
        assert!(unrelated.job() != base.job() && unrelated.family >> 16 != base.family >> 16);
    }
}
