//! Readers beside writers, flushes, checkpoints and rotation.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::*;

/// Sets a flag when dropped, so that a failing thread ends the others too.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn readers_see_no_gap_and_no_double_while_pages_move() {
    const ROUNDS: usize = 60;
    let rig = Rig::new(1);
    let store = rig.open();
    let samples = noise(NOW - 2 * DAY_MS, NOW);
    let acknowledged = AtomicUsize::new(0);
    let done = AtomicBool::new(false);
    let checked_reads = AtomicUsize::new(0);
    let flushes = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let _finish = Finish(&done);
            while !done.load(SeqCst) {
                store.flush().unwrap();
                flushes.fetch_add(1, SeqCst);
            }
        });
        scope.spawn(|| {
            let _finish = Finish(&done);
            while !done.load(SeqCst) {
                let least = acknowledged.load(SeqCst);
                let Some(series) = find(&store, 0) else { continue };
                let found = store.querier().read(&series, TimeRange::ALL).unwrap();
                assert!(found.len() >= least && samples.starts_with(&found));
                let bucket =
                    store.querier().planner(&series, TimeRange::ALL, None).aggregate(TimeRange::ALL).unwrap().bucket;
                assert!(bucket.count as usize >= found.len());
                assert_aggregates(&bucket, &samples[..bucket.count as usize], "a prefix");
                checked_reads.fetch_add(1, SeqCst);
            }
        });
        let _finish = Finish(&done);
        for (round, parts) in samples.chunks(samples.len() / ROUNDS).enumerate() {
            for part in parts.chunks(7) {
                write(&store, 0, part);
                acknowledged.fetch_add(part.len(), SeqCst);
                std::thread::sleep(Duration::from_micros(200));
            }
            // The writer never outruns the others, however the threads are scheduled.
            while checked_reads.load(SeqCst).min(flushes.load(SeqCst)) <= round && !done.load(SeqCst) {
                std::thread::yield_now();
            }
        }
    });
    assert!(checked_reads.into_inner() >= ROUNDS && flushes.into_inner() >= ROUNDS);
    assert_eq!(read(&store, 0), samples);
}

#[test]
fn the_gauges_wait_for_no_fsync_of_a_write_a_flush_or_a_compaction() {
    let rig = Rig::new(1);
    let store = Arc::new(rig.open());
    let scraped = Arc::downgrade(&store);
    let syncs = Arc::new(AtomicUsize::new(0));
    let counted = syncs.clone();
    rig.disk.before_sync(move || {
        let store = scraped.upgrade().unwrap();
        let (done, is_done) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            store.stats();
            done.send(())
        });
        // The limit only ends a test that hangs.
        is_done.recv_timeout(Duration::from_mins(1)).expect("the gauges wait for this sync");
        counted.fetch_add(1, SeqCst);
    });
    write(&store, 0, &noise(NOW - 2 * DAY_MS, NOW));
    store.flush().and_then(|()| store.compact()).unwrap();
    assert!(syncs.load(SeqCst) > 10);
}

#[test]
fn rival_writes_have_the_same_winners_after_a_crash() {
    let rig = Rig::new(1);
    let store = rig.open();
    let barrier = std::sync::Barrier::new(3);
    std::thread::scope(|scope| {
        for rival in 0..3 {
            let store = &store;
            let barrier = &barrier;
            scope.spawn(move || {
                for time_ms in NOW..NOW + 100 {
                    let batch =
                        Vec::from_iter((0..600).map(|number| (number, vec![Sample::new(time_ms, rival.into())])));
                    barrier.wait();
                    try_write(store, &batch).unwrap();
                }
            });
        }
    });
    let winners = |store: &Store| [0, 300, 599].map(|number| read(store, number));
    let before = winners(&store);
    assert!(before[0] == before[1] && before[1] == before[2], "a batch wins or loses as a whole");
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(winners(&rig.open()), before);
}
