//! What the model test does not cover: precision, memory, limits and threads.

use std::sync::Barrier;

use super::*;
use crate::model::{LabelError, MINUTE_MS, labels};

#[test]
fn label_order_and_empty_values_create_no_series_and_invalid_labels_fail_alone() {
    let fixture = Fixture::new(0, IndexLimits::DEFAULT);
    let index = SeriesIndex::open(fixture.folder.clone(), fixture.clock.clone(), SeriesId(7)).unwrap();
    let mut unsorted = Vec::new();
    for (name, value) in [("pod", "pod-00000"), ("empty", ""), ("__name__", "up")] {
        labels::put_label(&mut unsorted, name.as_bytes(), value.as_bytes());
    }
    let sorted = pods(0..2);
    let nameless = Labels::new([("pod", "a")]);
    let wires = [&unsorted, nameless.wire(), sorted[1].wire(), sorted[0].wire(), b"\xff"];
    for _ in 0..2 {
        let results =
            index.resolve(wires.map(|labels| SeriesToResolve::new(labels, TimeRange::at(NOW_MS))), None).unwrap();
        let ids = Vec::from_iter(results.into_results().map(|result| result.map(|known| known.id.0)));
        assert_eq!(ids, [Ok(7), Err(LabelError::NoName.into()), Ok(8), Ok(7), Err(LabelError::Malformed.into())]);
        // The second round would fail if it wrote anything.
        fixture.disk.fail_after(0, Fault::Lasting);
    }
}

#[test]
fn a_select_leaves_out_other_days_and_stops_past_its_limit() {
    let index = Fixture::new(0, IndexLimits::DEFAULT).open();
    let day = |day: u32| NOW_MS + i64::from(day) * DAY_MS;
    let days = Vec::from_iter((0..20).map(|n| write(&index, &pods(n * 50..n * 50 + 50), day(n))));
    for _ in 0..2 {
        assert_eq!(ids_during(&index, TimeRange::at(day(7))).unwrap(), days[7]);
        let count = |limit| index.select(&[], TimeRange::new(day(3), day(4)), limit).unwrap().map(|all| all.len());
        assert_eq!([count(100), count(99), count(0)], [Some(100), None, None]);
        index.flush().unwrap();
    }
    let segments = index.state.read().segments.clone();
    let rows = segments[0].body().unwrap().rows_during(Hours::of(TimeRange::at(day(7))));
    assert_eq!(rows.flatten().count(), 50);
}

#[test]
fn a_large_segment_selects_like_brute_force() {
    let index = Fixture::new(0, IndexLimits::DEFAULT).open();
    let mut rng = fastrand::Rng::with_seed(0);
    let mut all = Vec::new();
    for batch in 0..60 {
        let range =
            TimeRange::new(NOW_MS + batch % 6 * 20 * DAY_MS, NOW_MS + batch % 6 * 20 * DAY_MS + batch * HOUR_MS);
        let series = Vec::from_iter((0..50).map(|n| {
            let name = format!("m{}", n / 8);
            let pod = format!("p{}", batch * 7 + n % 7);
            let code = rng.u8(..4).to_string();
            Labels::new([("__name__", &*name), ("pod", &pod), ("code", code.trim_matches('0')), ("n", &n.to_string())])
        }));
        let ids = try_write(&index, &series, range).unwrap();
        all.extend(series.into_iter().zip(ids).map(|series| (series, range)));
    }
    index.flush().unwrap();
    all.sort_by(|a, b| a.0.cmp(&b.0));
    let choices = [
        ("__name__", &["m3", "m[1-4]", "m1|m6|zz", ".+", "m"][..]),
        ("pod", &["p77", "p1.*", ".*7", "p9|p99|p419|p0", "p[23].+", "q.*"]),
        ("code", &["", "1", "2|", ".+", ".*"]),
    ];
    for _ in 0..500 {
        let matchers = Vec::from_iter((0..rng.u8(1..4)).map(|_| {
            let (name, texts) = rng.choice(choices).unwrap();
            matcher(
                name,
                if rng.u8(..4) == 0 { MatchKind::NotRegex } else { MatchKind::Regex },
                rng.choice(texts).unwrap(),
            )
        }));
        // Borders lie between the batches' leases.
        let start_ms = NOW_MS + (rng.i64(0..6) * 20 - 10) * DAY_MS;
        let range = TimeRange::new(start_ms, start_ms + rng.i64(1..6) * 20 * DAY_MS);
        let accepts =
            |labels: &Labels| matchers.iter().all(|m| m.matches(labels.get(m.name()).unwrap_or("").as_bytes()));
        let expected = all.iter().filter(|((labels, _), own)| own.overlaps(range) && accepts(labels));
        let expected = Vec::from_iter(expected.map(|(series, _)| series.clone()));
        assert!(index.select(&matchers, range, usize::MAX).unwrap() == Some(expected), "{matchers:?}");
    }
}

#[test]
fn idle_series_give_their_memory_back_and_keep_their_ids() {
    let fixture = Fixture::new(0, IndexLimits::DEFAULT);
    let index = fixture.open();
    let ids = write(&index, &pods(0..2000), NOW_MS);
    let busy_bytes = index.stats().memory_bytes;
    for _ in 0..4 {
        fixture.clock.advance(10 * MINUTE_MS);
        assert_eq!(write(&index, &pods(1990..2000), NOW_MS), ids[1990..]);
        index.maintain().unwrap();
    }
    let stats = index.stats();
    assert_eq!((stats.series, stats.cached_series, stats.files), (2000, 10, 1));
    assert!(stats.memory_bytes < busy_bytes / 100);
    assert_eq!(write(&index, &pods(0..2000), NOW_MS), ids);
}

#[test]
fn churn_under_retention_stays_flat_and_is_counted_exactly() {
    let fixture =
        Fixture::new(0, IndexLimits { freeze_entries: 50, max_memtable_entries: 400, max_merge_weight: 150_000 });
    let mut index = fixture.open();
    let mut history = Vec::new();
    for round in 0..120 {
        let now_ms = fixture.clock.now_ms();
        write(&index, &pods(0..20), now_ms);
        write(&index, &pods(100 + round * 100..200 + round * 100), now_ms);
        index.expire(now_ms - 7 * DAY_MS);
        index.maintain().unwrap();
        history.push(index.stats());
        assert_eq!(index.stats().series, ids_during(&index, TimeRange::ALL).unwrap().len() as u64);
        fixture.clock.advance(6 * HOUR_MS);
        if round % 50 == 49 {
            index = fixture.open();
        }
    }
    for stats in &history[30..] {
        assert!(
            stats.series <= 3120 && stats.files <= 16 && stats.disk_bytes < history[28].disk_bytes * 5 / 4,
            "{stats:?}"
        );
    }
}

#[test]
fn ids_are_not_reused_after_everything_has_expired() {
    let fixture = Fixture::new(0, SMALL);
    let index = fixture.open();
    write(&index, &pods(0..10), NOW_MS);
    index.expire(NOW_MS + DAY_MS);
    index.maintain().unwrap();
    assert_eq!(index.stats().series, 0);
    assert_eq!(write(&index, &pods(0..1), NOW_MS), [SeriesId(10)]);
    index.expire(NOW_MS + DAY_MS);
    index.flush().unwrap();
    drop(index);
    fixture.disk.cut_power();
    assert_eq!(write(&fixture.open(), &pods(0..1), NOW_MS), [SeriesId(11)]);
}

#[test]
fn a_series_revived_after_a_purge_failed_at_any_call_stays() {
    for calls in 0..10 {
        let fixture = Fixture::new(calls, IndexLimits::DEFAULT);
        let index = fixture.open();
        write(&index, &pods(0..10), NOW_MS);
        index.flush().unwrap();
        index.expire(NOW_MS + DAY_MS);
        fixture.disk.fail_after(calls, Fault::Once);
        let _ = index.maintain();
        fixture.disk.heal();
        let ids = write(&index, &pods(3..4), NOW_MS);
        drop(index);
        assert!(ids_during(&fixture.open(), TimeRange::at(NOW_MS)).unwrap().contains(&ids[0]), "after {calls} calls");
    }
}

#[test]
fn a_series_revived_during_a_purge_stays() {
    for seed in 0..40 {
        let fixture = Fixture::new(seed, IndexLimits::DEFAULT);
        let index = fixture.open();
        let series = pods(0..1000);
        let start = Barrier::new(2);
        write(&index, &series, NOW_MS);
        index.flush().unwrap();
        index.expire(NOW_MS + DAY_MS);
        let ids = std::thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                index.maintain().unwrap();
            });
            start.wait();
            (0..seed).for_each(|_| drop(index.select(&[matcher("pod", MatchKind::Regex, ".*77")], TimeRange::ALL, 9)));
            Vec::from_iter(series[..100].chunks(1).flat_map(|one| write(&index, one, NOW_MS)))
        });
        index.maintain().unwrap();
        assert_eq!(ids_during(&index, TimeRange::ALL).unwrap()[..100], ids);
    }
}

#[test]
fn threads_that_create_the_same_series_get_the_same_durable_ids() {
    for seed in 0..20 {
        let fixture = Fixture::new(seed, SMALL);
        let index = fixture.open();
        let series = pods(0..400);
        fixture.disk.fail_after(100 + seed * 20, Fault::Lasting);
        let writer = || {
            let batches = series.chunks(5).map_while(|batch| {
                let ids = try_write(&index, batch, TimeRange::at(NOW_MS)).ok()?;
                let visible = ids_during(&index, TimeRange::ALL).unwrap();
                assert!(ids.iter().all(|id| visible.contains(id)));
                Some(ids)
            });
            Vec::from_iter(batches.flatten())
        };
        let results = std::thread::scope(|scope| {
            let writers = [(); 4].map(|()| scope.spawn(writer));
            while !writers.iter().all(|writer| writer.is_finished()) {
                let _ = index.maintain();
                std::thread::yield_now();
            }
            writers.map(|writer| writer.join().unwrap())
        });
        drop(index);
        fixture.disk.cut_power();
        let durable = ids_during(&fixture.open(), TimeRange::ALL).unwrap();
        assert!(results.iter().all(|ids| durable.starts_with(ids)) && results.iter().any(|ids| !ids.is_empty()));
    }
}

#[test]
fn a_commit_after_a_failed_fsync_starts_a_new_log() {
    let fixture = Fixture::new(0, IndexLimits::DEFAULT);
    let index = fixture.open();
    write(&index, &pods(0..1), NOW_MS);
    fixture.disk.fail_after(1, Fault::Once);
    try_write(&index, &pods(1..2), TimeRange::at(NOW_MS)).unwrap_err();
    assert_eq!(write(&index, &pods(1..2), NOW_MS), [SeriesId(1)]);
    assert_eq!(log::numbers(&fixture.folder).unwrap(), [1, 2]);
}

#[test]
fn an_unsynced_entry_that_a_restart_reads_is_synced_before_use() {
    for seed in 0..20 {
        let fixture = Fixture::new(seed, IndexLimits::DEFAULT);
        let index = fixture.open();
        write(&index, &pods(0..1), NOW_MS);
        fixture.disk.fail_after(1, Fault::Once);
        try_write(&index, &pods(1..2), TimeRange::at(NOW_MS)).unwrap_err();
        drop(index);
        // The start-up freeze fails too.
        fixture.disk.fail_after(1, Fault::Once);
        let index = SeriesIndex::open(fixture.folder.clone(), fixture.clock.clone(), SeriesId(0)).unwrap();
        assert_eq!(write(&index, &pods(1..2), NOW_MS), [SeriesId(1)]);
        drop(index);
        fixture.disk.cut_power();
        assert_eq!(ids_during(&fixture.open(), TimeRange::ALL).unwrap(), [0, 1].map(SeriesId));
    }
}
