//! The pool's rules, under a limit of 100 MB and with a process whose size the test sets.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::pool::ProcessMeter;
use super::*;
use crate::error::ErrorKind;
use crate::model::SeriesId;
use crate::runtime::cache::Caches;
use crate::runtime::{Budget, QueryLimits};

const MB: usize = 1_000_000;

#[derive(Default)]
struct FakeProcess {
    live_mb: AtomicU64,
    freed_mb: AtomicU64,
    is_under_rlimit: bool,
}

impl ProcessMeter for Arc<FakeProcess> {
    fn used_bytes(&self) -> Option<u64> {
        Some((self.live_mb.load(Relaxed) + self.freed_mb.load(Relaxed)) * MB as u64)
    }

    fn release_freed(&self) {
        self.freed_mb.store(0, Relaxed);
    }

    fn is_under_rlimit(&self) -> bool {
        self.is_under_rlimit
    }
}

fn unmetered() -> Arc<MemoryPool> {
    MemoryPool::unmetered(100 * MB as u64)
}

fn metered(live_mb: u64, freed_mb: u64) -> (Arc<MemoryPool>, Arc<FakeProcess>) {
    let process = Arc::new(FakeProcess { live_mb: live_mb.into(), freed_mb: freed_mb.into(), is_under_rlimit: false });
    (MemoryPool::new(100 * MB as u64, Some(Box::new(process.clone())), None), process)
}

fn holding(pool: &Arc<MemoryPool>, part: Part, mb: usize) -> MemoryLease {
    let mut lease = pool.lease(part);
    lease.set(mb * MB);
    lease
}

fn ask(pool: &Arc<MemoryPool>, part: Part, mb: usize) -> Result<(), Shortage> {
    pool.lease(part).try_grow_to(mb * MB)
}

#[test]
fn as_heads_grow_the_flush_comes_first_then_queries_fail_and_writes_fail_last() {
    let pool = unmetered();
    let first_at = |fails: &dyn Fn() -> bool| (0..100).find(|&mb| (holding(&pool, Part::Heads, mb), fails()).1);
    assert_eq!(first_at(&|| pool.excess_bytes() > 0), Some(56));
    assert_eq!(first_at(&|| ask(&pool, Part::Queries, 2).is_err()), Some(74));
    assert_eq!(first_at(&|| ask(&pool, Part::Queries, 1).is_err()), Some(80));
    assert_eq!(first_at(&|| pool.lease(Part::Queries).try_grow_to(MB / 2).is_err()), Some(83));
    assert_eq!(first_at(&|| ask(&pool, Part::Queues, 1).is_err()), Some(85));
    assert_eq!(first_at(&|| ask(&pool, Part::Writes, 1).is_err()), Some(90));
    assert_eq!(first_at(&|| pool.series_room_bytes() == 0), None, "a flush can free the heads");
}

#[test]
fn only_under_an_rlimit_does_a_large_write_fit_beside_much_idle_memory_and_a_full_queue() {
    for is_under_rlimit in [false, true] {
        let process = Arc::new(FakeProcess { live_mb: 60.into(), freed_mb: 0.into(), is_under_rlimit });
        let pool = MemoryPool::new(100 * MB as u64, Some(Box::new(process)), None);
        let _bodies = holding(&pool, Part::Queues, 16);
        assert_eq!(ask(&pool, Part::Writes, 50).is_ok(), is_under_rlimit);
        let _query = holding(&pool, Part::Queries, 1);
        assert!(ask(&pool, Part::Writes, 50).is_err());
    }
}

#[test]
fn caches_give_way_to_a_query_and_grow_again_afterwards() {
    let caches = Arc::new(Caches::new(40 * MB as u64, 1024));
    let pool = MemoryPool::new(100 * MB as u64, None, Some(caches.clone()));
    let file = caches.new_key();
    let filled_mb = || {
        for series in 0..1000 {
            caches.clean.get((file, 0, SeriesId(series), 0), |()| MB / 10, || Ok(())).unwrap();
        }
        caches.size_bytes() as usize / MB
    };
    assert_eq!(filled_mb(), 39);
    let mut query = pool.lease(Part::Queries);
    query.try_grow_to(59 * MB).unwrap();
    assert!(caches.size_bytes() as usize <= 6 * MB && (1..=6).contains(&filled_mb()));
    drop(query);
    pool.measure_at(Instant::now());
    assert_eq!(filled_mb(), 39);
}

#[test]
fn only_what_stays_takes_room_from_new_series() {
    let (pool, process) = metered(0, 0);
    let room_mb = || pool.series_room_bytes() as usize / MB;
    let _stay = [(Part::Index, 5), (Part::Ledgers, 3), (Part::Promised, 20)].map(|(part, mb)| holding(&pool, part, mb));
    let passing = [Part::Queries, Part::Writes, Part::Merges, Part::Queues].map(|part| holding(&pool, part, 15));
    assert_eq!(room_mb(), 27);
    drop(passing);

    let start = Instant::now();
    process.live_mb.store(8 + 20, Relaxed);
    let room_at = |seconds| (pool.measure_at(start + Duration::from_secs(seconds)), room_mb()).1;
    assert_eq!([1, 11, 22].map(room_at), [27, 27, 7], "untracked memory counts once it has lasted");
    process.live_mb.store(8, Relaxed);
    assert_eq!(room_at(23), 27);
}

#[test]
fn untracked_memory_takes_room_and_neither_a_lease_hides_it_nor_does_freed_memory_count() {
    let (pool, process) = metered(50, 40);
    let mut write = pool.lease(Part::Writes);
    assert_eq!(write.try_grow_to(30 * MB), Ok(()));
    pool.measure_at(Instant::now());
    assert_eq!([5, 6].map(|mb| ask(&pool, Part::Writes, mb)), [Ok(()), Err(Shortage::Busy)]);
    process.live_mb.store(80, Relaxed);
    pool.measure_at(Instant::now());
    assert_eq!(ask(&pool, Part::Writes, 5), Ok(()), "a lease that has been allocated counts once");
}

#[test]
fn a_request_waits_for_memory_that_others_hold_unless_it_can_never_fit() {
    let pool = unmetered();
    let _heads = holding(&pool, Part::Heads, 30);
    let other = RefCell::new(Some(holding(&pool, Part::Queries, 40)));
    let never_asked = || panic!("waiting is useless");
    assert_eq!(pool.lease(Part::Queries).grow_to(46 * MB, never_asked), Err(Shortage::TooLarge));
    assert_eq!(pool.lease(Part::Writes).grow_to(56 * MB, never_asked), Err(Shortage::TooLarge));
    assert_eq!(ask(&pool, Part::Queries, 45), Err(Shortage::Busy));
    assert_eq!(pool.lease(Part::Queries).grow_to(45 * MB, || other.take().is_some()), Ok(()));
}

#[test]
fn of_two_queries_that_would_wait_for_each_other_the_second_fails_and_the_first_goes_on() {
    let pool = unmetered();
    let mut first = holding(&pool, Part::Queries, 35);
    let second = RefCell::new(Some(holding(&pool, Part::Queries, 35)));
    let meanwhile = || {
        let outcome = second.take().unwrap().grow_to(45 * MB, || panic!("both wait"));
        outcome == Err(Shortage::Busy)
    };
    assert_eq!(first.grow_to(45 * MB, meanwhile), Ok(()));
}

#[test]
fn a_waiting_write_holds_queries_back_and_calls_for_a_flush() {
    let pool = unmetered();
    let _heads = holding(&pool, Part::Heads, 50);
    let meanwhile = || {
        assert_eq!((ask(&pool, Part::Queries, 5), pool.excess_bytes()), (Err(Shortage::Busy), 10 * MB as u64));
        false
    };
    assert_eq!(pool.lease(Part::Writes).grow_to(45 * MB, meanwhile), Err(Shortage::Busy));
    assert_eq!((ask(&pool, Part::Queries, 5), pool.excess_bytes()), (Ok(()), 0));
}

#[test]
fn a_query_that_gave_way_to_another_starts_over_once_it_has_the_memory() {
    let pool = unmetered();
    let mut other = holding(&pool, Part::Queries, 50);
    let budget = Budget::in_pool(QueryLimits::default(), &pool, Duration::from_mins(1));
    assert!(budget.reserve(20 * MB).is_ok() && !budget.start_over(), "nothing has failed");
    let meanwhile = || budget.reserve(10 * MB).unwrap_err().kind() != ErrorKind::Unavailable;
    assert_eq!(other.grow_to(60 * MB, meanwhile), Err(Shortage::Busy));
    drop(other);
    assert!(budget.start_over() && pool.stats().parts.contains(&("queries", 50 * MB as u64)));
    assert!(budget.reserve(80 * MB).is_err() && !budget.start_over(), "this can never fit");
}

#[test]
fn a_budget_draws_on_the_pool_and_ends_its_query_when_the_process_is_overdrawn() {
    let (pool, process) = metered(0, 0);
    let budget = Budget::in_pool(QueryLimits::default(), &pool, Duration::ZERO);
    for _ in 0..3 {
        drop(budget.scratch(60 * MB).unwrap());
    }
    budget.reserve(60 * MB).unwrap();
    let error = budget.reserve(20 * MB).unwrap_err();
    assert!(error.kind() == ErrorKind::Limit && error.to_string().contains("--memory-limit"), "{error}");
    let answer = budget.keep_only(7);
    assert!(pool.stats().parts.contains(&("queries", 7)));
    drop(answer);

    process.live_mb.store(91, Relaxed);
    std::thread::sleep(2 * pool::MEASURE_INTERVAL);
    assert_eq!(budget.check().unwrap_err().kind(), ErrorKind::Unavailable);
}
