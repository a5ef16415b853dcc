//! What the model leaves open: precision, memory, limits and threads.

use std::sync::Barrier;

use super::*;
use crate::model::MINUTE_MS;
use crate::model::{LabelError, labels};

#[test]
fn spelling_makes_no_new_series_and_a_bad_one_fails_alone() {
    let rig = Rig::new(0, Limits::DEFAULT);
    let registry = Registry::open(rig.folder.clone(), rig.clock.clone(), SeriesId(7)).unwrap();
    let mut unsorted = Vec::new();
    for (name, value) in [("pod", "pod-00000"), ("empty", ""), ("__name__", "up")] {
        labels::put_label(&mut unsorted, name.as_bytes(), value.as_bytes());
    }
    let (sorted, nameless) = (pods(0..2), Labels::new([("pod", "a")]));
    let wires = [&unsorted, nameless.wire(), sorted[1].wire(), sorted[0].wire(), b"\xff"];
    for _ in 0..2 {
        let answers =
            registry.resolve(wires.map(|labels| Wanted { labels, range: TimeRange::at(NOW_MS) }), None).unwrap();
        let ids = Vec::from_iter(answers.into_answers().map(|answer| answer.map(|known| known.id.0)));
        assert_eq!(ids, [Ok(7), Err(LabelError::NoName.into()), Ok(8), Ok(7), Err(LabelError::Malformed.into())]);
        // The second round would fail if it wrote anything.
        rig.disk.fail_after(0, Fault::Lasting);
    }
}

#[test]
fn a_select_leaves_out_other_days_and_stops_past_its_limit() {
    let registry = Rig::new(0, Limits::DEFAULT).open();
    let day = |day: u32| NOW_MS + i64::from(day) * DAY_MS;
    let days = Vec::from_iter((0..20).map(|n| write(&registry, &pods(n * 50..n * 50 + 50), day(n))));
    for _ in 0..2 {
        assert_eq!(ids_during(&registry, TimeRange::at(day(7))).unwrap(), days[7]);
        let count = |limit| registry.select(&[], TimeRange::new(day(3), day(4)), limit).unwrap().map(|all| all.len());
        assert_eq!([count(100), count(99), count(0)], [Some(100), None, None]);
        registry.flush().unwrap();
    }
    let segments = registry.state.read().segments.clone();
    let rows = segments[0].body().unwrap().rows_during(Hours::of(TimeRange::at(day(7))));
    assert_eq!(rows.flatten().count(), 50);
}

#[test]
fn a_large_segment_selects_like_brute_force() {
    let (registry, mut dice) = (Rig::new(0, Limits::DEFAULT).open(), fastrand::Rng::with_seed(0));
    let mut all = Vec::new();
    for batch in 0..60 {
        let range =
            TimeRange::new(NOW_MS + batch % 6 * 20 * DAY_MS, NOW_MS + batch % 6 * 20 * DAY_MS + batch * HOUR_MS);
        let series = Vec::from_iter((0..50).map(|n| {
            let (name, pod, code) =
                (format!("m{}", n / 8), format!("p{}", batch * 7 + n % 7), dice.u8(..4).to_string());
            Labels::new([("__name__", &*name), ("pod", &pod), ("code", code.trim_matches('0')), ("n", &n.to_string())])
        }));
        let ids = try_write(&registry, &series, range).unwrap();
        all.extend(series.into_iter().zip(ids).map(|series| (series, range)));
    }
    registry.flush().unwrap();
    all.sort_by(|a, b| a.0.cmp(&b.0));
    let choices = [
        ("__name__", &["m3", "m[1-4]", "m1|m6|zz", ".+", "m"][..]),
        ("pod", &["p77", "p1.*", ".*7", "p9|p99|p419|p0", "p[23].+", "q.*"]),
        ("code", &["", "1", "2|", ".+", ".*"]),
    ];
    for _ in 0..500 {
        let matchers = Vec::from_iter((0..dice.u8(1..4)).map(|_| {
            let (name, texts) = dice.choice(choices).unwrap();
            matcher(
                name,
                if dice.u8(..4) == 0 { MatchKind::NotRegex } else { MatchKind::Regex },
                dice.choice(texts).unwrap(),
            )
        }));
        // Borders lie between the batches' leases.
        let start_ms = NOW_MS + (dice.i64(0..6) * 20 - 10) * DAY_MS;
        let range = TimeRange::new(start_ms, start_ms + dice.i64(1..6) * 20 * DAY_MS);
        let accepts =
            |labels: &Labels| matchers.iter().all(|m| m.matches(labels.get(m.name()).unwrap_or("").as_bytes()));
        let expected = all.iter().filter(|((labels, _), own)| own.overlaps(range) && accepts(labels));
        let expected = Vec::from_iter(expected.map(|(series, _)| series.clone()));
        assert!(registry.select(&matchers, range, usize::MAX).unwrap() == Some(expected), "{matchers:?}");
    }
}

#[test]
fn idle_series_give_their_memory_back_and_keep_their_ids() {
    let rig = Rig::new(0, Limits::DEFAULT);
    let registry = rig.open();
    let ids = write(&registry, &pods(0..2000), NOW_MS);
    let busy_bytes = registry.stats().memory_bytes;
    for _ in 0..4 {
        rig.clock.advance(10 * MINUTE_MS);
        assert_eq!(write(&registry, &pods(1990..2000), NOW_MS), ids[1990..]);
        registry.maintain().unwrap();
    }
    let stats = registry.stats();
    assert_eq!((stats.series, stats.cached_series, stats.files), (2000, 10, 1));
    assert!(stats.memory_bytes < busy_bytes / 100);
    assert_eq!(write(&registry, &pods(0..2000), NOW_MS), ids);
}

#[test]
fn churn_under_retention_stays_flat_and_is_counted_exactly() {
    let rig = Rig::new(0, Limits { freeze_entries: 50, max_recent_entries: 400, max_merge_weight: 150_000 });
    let (mut registry, mut history) = (rig.open(), Vec::new());
    for round in 0..120 {
        let now_ms = rig.clock.now_ms();
        write(&registry, &pods(0..20), now_ms);
        write(&registry, &pods(100 + round * 100..200 + round * 100), now_ms);
        registry.expire(now_ms - 7 * DAY_MS);
        registry.maintain().unwrap();
        history.push(registry.stats());
        assert_eq!(registry.stats().series, ids_during(&registry, TimeRange::ALL).unwrap().len() as u64);
        rig.clock.advance(6 * HOUR_MS);
        if round % 50 == 49 {
            registry = rig.open();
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
    let rig = Rig::new(0, SMALL);
    let registry = rig.open();
    write(&registry, &pods(0..10), NOW_MS);
    registry.expire(NOW_MS + DAY_MS);
    registry.maintain().unwrap();
    assert_eq!(registry.stats().series, 0);
    assert_eq!(write(&registry, &pods(0..1), NOW_MS), [SeriesId(10)]);
    registry.expire(NOW_MS + DAY_MS);
    registry.flush().unwrap();
    drop(registry);
    rig.disk.cut_power();
    assert_eq!(write(&rig.open(), &pods(0..1), NOW_MS), [SeriesId(11)]);
}

#[test]
fn a_series_revived_after_a_purge_failed_at_any_call_stays() {
    for calls in 0..10 {
        let rig = Rig::new(calls, Limits::DEFAULT);
        let registry = rig.open();
        write(&registry, &pods(0..10), NOW_MS);
        registry.flush().unwrap();
        registry.expire(NOW_MS + DAY_MS);
        rig.disk.fail_after(calls, Fault::Once);
        let _ = registry.maintain();
        rig.disk.heal();
        let ids = write(&registry, &pods(3..4), NOW_MS);
        drop(registry);
        assert!(ids_during(&rig.open(), TimeRange::at(NOW_MS)).unwrap().contains(&ids[0]), "after {calls} calls");
    }
}

#[test]
fn a_series_revived_during_a_purge_stays() {
    for seed in 0..40 {
        let rig = Rig::new(seed, Limits::DEFAULT);
        let (registry, series, start) = (rig.open(), pods(0..1000), Barrier::new(2));
        write(&registry, &series, NOW_MS);
        registry.flush().unwrap();
        registry.expire(NOW_MS + DAY_MS);
        let ids = std::thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                registry.maintain().unwrap();
            });
            start.wait();
            (0..seed)
                .for_each(|_| drop(registry.select(&[matcher("pod", MatchKind::Regex, ".*77")], TimeRange::ALL, 9)));
            Vec::from_iter(series[..100].chunks(1).flat_map(|one| write(&registry, one, NOW_MS)))
        });
        registry.maintain().unwrap();
        assert_eq!(ids_during(&registry, TimeRange::ALL).unwrap()[..100], ids);
    }
}

#[test]
fn threads_that_create_the_same_series_get_the_same_durable_ids() {
    for seed in 0..20 {
        let rig = Rig::new(seed, SMALL);
        let (registry, series) = (rig.open(), pods(0..400));
        rig.disk.fail_after(100 + seed * 20, Fault::Lasting);
        let writer = || {
            let batches = series.chunks(5).map_while(|batch| {
                let ids = try_write(&registry, batch, TimeRange::at(NOW_MS)).ok()?;
                let visible = ids_during(&registry, TimeRange::ALL).unwrap();
                assert!(ids.iter().all(|id| visible.contains(id)));
                Some(ids)
            });
            Vec::from_iter(batches.flatten())
        };
        let answers = std::thread::scope(|scope| {
            let writers = [(); 4].map(|()| scope.spawn(writer));
            while !writers.iter().all(|writer| writer.is_finished()) {
                let _ = registry.maintain();
                std::thread::yield_now();
            }
            writers.map(|writer| writer.join().unwrap())
        });
        drop(registry);
        rig.disk.cut_power();
        let durable = ids_during(&rig.open(), TimeRange::ALL).unwrap();
        assert!(answers.iter().all(|ids| durable.starts_with(ids)) && answers.iter().any(|ids| !ids.is_empty()));
    }
}

#[test]
fn a_log_that_failed_is_written_no_more() {
    let rig = Rig::new(0, Limits::DEFAULT);
    let registry = rig.open();
    write(&registry, &pods(0..1), NOW_MS);
    rig.disk.fail_after(1, Fault::Once);
    try_write(&registry, &pods(1..2), TimeRange::at(NOW_MS)).unwrap_err();
    assert_eq!(write(&registry, &pods(1..2), NOW_MS), [SeriesId(1)]);
    assert_eq!(log::numbers(&rig.folder).unwrap(), [1, 2]);
}

#[test]
fn an_unsynced_entry_that_a_restart_reads_is_synced_before_use() {
    for seed in 0..20 {
        let rig = Rig::new(seed, Limits::DEFAULT);
        let registry = rig.open();
        write(&registry, &pods(0..1), NOW_MS);
        rig.disk.fail_after(1, Fault::Once);
        try_write(&registry, &pods(1..2), TimeRange::at(NOW_MS)).unwrap_err();
        drop(registry);
        // The start-up freeze fails too.
        rig.disk.fail_after(1, Fault::Once);
        let registry = Registry::open(rig.folder.clone(), rig.clock.clone(), SeriesId(0)).unwrap();
        assert_eq!(write(&registry, &pods(1..2), NOW_MS), [SeriesId(1)]);
        drop(registry);
        rig.disk.cut_power();
        assert_eq!(ids_during(&rig.open(), TimeRange::ALL).unwrap(), [0, 1].map(SeriesId));
    }
}
