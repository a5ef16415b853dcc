//! Tests of how the caches grow, shrink and evict.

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
