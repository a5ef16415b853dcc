//! Merging the buckets of another store.

use super::histograms::{KINDS, histogram_sample};
use super::*;

const SPAN: TimeRange = TimeRange::new(NOW - 10 * DAY_MS + 1, NOW - 10 * DAY_MS + 6 * HOUR_MS);

/// All buckets of a store, after their way through a message.
fn export(store: &Store) -> RollupMessage {
    let querier = store.querier();
    let rollups = |series: Series| SeriesRollups {
        labels: series.labels().wire().into(),
        runs: querier.rollups(&series, SPAN, false, &Budget::default()).unwrap(),
    };
    let series = querier.select(&[], SPAN).unwrap().into_iter().map(rollups).collect();
    let message = RollupMessage { raw_floor_ms: querier.rollup_status().raw_floor_ms, series, next: Vec::new() };
    RollupMessage::decode(&message.encode(), |_| Ok(())).unwrap()
}

fn merge(store: &Store, message: &RollupMessage) -> Result<u64, Error> {
    let report = store.appender().merge_rollups(message)?;
    assert_eq!(report.refusal, None);
    Ok(report.counts.changed)
}

/// A store with these samples of series 0, which has lost this many of its finest tiers there.
fn aged(rig: &mut Rig, samples: &[Sample], lost_tiers: usize) -> Store {
    let store = rig.open();
    write(&store, 0, samples);
    write(&store, 9, &[Sample::new(NOW, 1.0)]);
    if lost_tiers == 0 {
        return store;
    }
    drop(store);
    rig.options.retention = [vec![age(DAY_MS); lost_tiers], vec![None]].concat();
    let store = rig.open();
    rig.pass(&store, 10 * MINUTE_MS);
    store
}

/// Checks each bucket of a step, and all of them together, against the samples.
#[track_caller]
fn assert_has(store: &Store, number: usize, samples: &[Sample], step_ms: i64, context: impl std::fmt::Debug) {
    let mut planner = store.querier().planner(&find(store, number).unwrap(), TimeRange::ALL, None);
    let spans = (SPAN.start_ms..SPAN.end_ms)
        .step_by(step_ms as usize)
        .map(|start_ms| TimeRange::new(start_ms, start_ms + step_ms - 1));
    for span in spans.chain([SPAN]) {
        let inside = Vec::from_iter(samples.iter().copied().filter(|sample| span.contains(sample.time_ms)));
        assert_aggregates(&planner.aggregate(span).unwrap().bucket, &inside, (span, &context));
    }
}

/// Moves all that a store has to the cold store.
fn cool(store: &Store) {
    store.flush().and_then(|()| store.compact()).and_then(|()| store.sync_cold()).unwrap();
    assert!(store.engine.tiers().has_cold_files());
}

/// Turns stretches of the samples into histograms of any kind, and some samples into stale markers.
fn mix(samples: &mut [Sample], dice: &mut fastrand::Rng) {
    let (mut kind, mut level) = (Some(0), 0);
    for sample in samples {
        if dice.u8(..40) == 0 {
            (kind, level) = ((dice.u8(..4) > 0).then(|| dice.u32(..KINDS)), 0);
        }
        level += dice.u16(..9);
        if dice.u8(..12) == 0 {
            *sample = Sample::stale(sample.time_ms);
        } else if let Some(kind) = kind {
            *sample = histogram_sample(sample.time_ms, kind, level);
        }
    }
}

#[test]
fn merged_buckets_count_once_through_faults_resends_and_compaction() {
    for seed in 0..96 {
        let mut dice = fastrand::Rng::with_seed(seed);
        let every = [1, 4, 40][dice.usize(..3)];
        let mut all = Vec::from_iter(noise(SPAN.start_ms + 6, SPAN.end_ms).into_iter().step_by(every));
        if seed % 2 == 1 {
            mix(&mut all, &mut dice);
        }
        let lost_tiers = dice.usize(1..3);
        let message = export(&aged(&mut Rig::new(seed), &all, lost_tiers));
        let step_ms = [5 * MINUTE_MS, HOUR_MS][lost_tiers - 1];

        // The receiver has the series with a hole, as raw samples or only as buckets, and another series whole.
        let mut rig = Rig::new(seed);
        let is_cold = seed % 3 == 0;
        if is_cold {
            rig.add_cold_store(seed, 20_000);
            rig.options.cold_after = vec![age(DAY_MS)];
        }
        let start = dice.usize(..all.len());
        let holed = [&all[..start], &all[dice.usize(start..=all.len())..]].concat();
        let store = rig.open();
        write(&store, 0, &holed);
        write(&store, 1, &all);
        if is_cold {
            cool(&store);
        }
        drop(store);
        let own_lost_tiers = dice.usize(..3);
        let step_ms = if own_lost_tiers == 2 { HOUR_MS } else { step_ms };
        let mut store = aged(&mut rig, &[], own_lost_tiers);
        if dice.bool() {
            rig.pass(&store, 10 * MINUTE_MS);
        }
        for _ in 0..3 {
            rig.disk.fail_after(dice.u64(..30), [Fault::Once, Fault::Lasting][dice.usize(..2)]);
            let is_acknowledged = merge(&store, &message).is_ok();
            rig.kill(store);
            rig.disk.cut_power();
            store = rig.open();
            if is_acknowledged {
                assert_has(&store, 0, &all, step_ms, (seed, "acknowledged"));
            }
        }
        merge(&store, &message).unwrap();
        assert_eq!(merge(&store, &message).unwrap(), 0, "seed {seed}");
        for stage in ["merged", "resent", "compacted", "cooled"] {
            match stage {
                "resent" => write(&store, 0, &all[dice.usize(..all.len())..]),
                "compacted" => store.flush().and_then(|()| store.compact()).unwrap(),
                "cooled" if is_cold => store.sync_cold().unwrap(),
                _ => {}
            }
            (0..2).for_each(|number| assert_has(&store, number, &all, step_ms, (seed, stage, number)));
        }
    }
}

#[test]
fn two_parts_of_a_bucket_are_joined_and_of_overlapping_ones_the_fuller_stays() {
    let all = noise(SPAN.start_ms + 6, SPAN.end_ms);
    let (early, late) = all.split_at(300);
    let store = aged(&mut Rig::new(1), early, 2);
    merge(&store, &export(&aged(&mut Rig::new(2), late, 2))).unwrap();
    assert_has(&store, 0, &all, HOUR_MS, "joined");

    let sparse = Vec::from_iter(all.iter().map(|sample| Sample::new(sample.time_ms - 3, 5.0)).step_by(2));
    assert_eq!(merge(&store, &export(&aged(&mut Rig::new(3), &sparse, 2))).unwrap(), 0);
    assert_has(&store, 0, &all, HOUR_MS, "fuller");
}

#[test]
fn the_samples_that_a_tier_keeps_move_with_its_buckets() {
    let slow = Vec::from_iter(noise(SPAN.start_ms + 6, SPAN.end_ms).into_iter().step_by(4));
    let slow = Vec::from_iter(slow.iter().map(|own| Sample::new(own.time_ms, (own.value * 100.0).round())));
    let source = aged(&mut Rig::new(1), &slow, 1);
    assert_eq!(read(&source, 0), slow);
    let store = Rig::new(2).open();
    merge(&store, &export(&source)).unwrap();
    assert_eq!(read(&store, 0), slow);
}

#[test]
fn buckets_are_left_alone_where_both_stores_have_raw_samples() {
    let all = noise(SPAN.start_ms + 6, SPAN.end_ms);
    let store = aged(&mut Rig::new(1), &all[..100], 0);
    assert_eq!(merge(&store, &export(&aged(&mut Rig::new(2), &all, 0))).unwrap(), 0);
    assert!(store.querier().rollups_only().is_empty());
}

#[test]
fn other_tiers_take_the_buckets_that_fit_them() {
    let all = noise(SPAN.start_ms + 6, SPAN.end_ms);
    let message = export(&aged(&mut Rig::new(1), &all, 1));
    let with_tiers = |minutes: &[u64]| {
        let mut rig = Rig::new(2);
        rig.options.tiers = minutes.iter().map(|&minutes| Duration::from_mins(minutes)).collect();
        rig.open()
    };
    let store = with_tiers(&[1, 15, 120]);
    merge(&store, &message).unwrap();
    assert_has(&store, 0, &all, 15 * MINUTE_MS, "regrouped");
    for minutes in [&[][..], &[30]] {
        let report = with_tiers(minutes).appender().merge_rollups(&message).unwrap();
        assert!(report.refusal.unwrap().contains("to --tiers") && report.counts.changed == 12 * minutes.len() as u64);
    }
}

#[test]
fn a_delete_is_remembered_up_to_the_newest_sample() {
    let rig = Rig::new(1);
    let store = rig.open();
    write(&store, 0, &[Sample::new(NOW, 1.0)]);
    let selector = vec![Matcher::new("n", MatchKind::Regex, "0|\"\\\\").unwrap()];
    for _ in 0..2 {
        store.delete(std::slice::from_ref(&selector), TimeRange::ALL, &Budget::default()).unwrap();
    }
    drop(store);
    let deletes = rig.open().past_deletes().unwrap().deletes;
    assert_eq!(deletes, [(Matcher::print_all(&selector), TimeRange::ALL.until(NOW))]);
    assert_eq!(crate::promql::parse_selector(&deletes[0].0).unwrap()[0].text(), selector[0].text());
}

#[test]
fn raw_samples_beside_an_offered_bucket_are_added_to_it_and_an_overlap_of_two_buckets_is_counted() {
    let all = noise(SPAN.start_ms + 6, SPAN.end_ms);
    let message = export(&aged(&mut Rig::new(1), &all[..400], 2));
    let store = aged(&mut Rig::new(2), &all[390..], 0);
    assert_eq!(store.appender().merge_rollups(&message).unwrap().counts.overlapping, 0);
    assert_has(&store, 0, &all, HOUR_MS, "cut over");
    assert_eq!(
        aged(&mut Rig::new(3), &all[390..], 2).appender().merge_rollups(&message).unwrap().counts.overlapping,
        1
    );
}

#[test]
fn buckets_with_estimated_times_never_add_to_the_same_samples() {
    let slow = Vec::from_iter(noise(SPAN.start_ms + 6, SPAN.end_ms).into_iter().step_by(20));
    let later = Vec::from_iter(slow.iter().map(|own| Sample::new(own.time_ms + 4 * MINUTE_MS, own.value)));
    let mut message = export(&aged(&mut Rig::new(1), &later, 1));
    for run in message.series.iter_mut().flat_map(|series| &mut series.runs) {
        *run =
            BucketRun::new(run.step, run.buckets.iter().map(|own| Bucket { min_gap_ms: 0, ..own.clone() }).collect());
    }
    for lost_tiers in 0..3 {
        assert_eq!(merge(&aged(&mut Rig::new(2), &slow, lost_tiers), &message).unwrap(), 0);
    }
}

/// The buckets of samples as Thanos's windows of a step give them: spread evenly up to the millisecond before the border.
fn windows(samples: &[Sample], step_ms: i64) -> RollupMessage {
    let step = crate::model::Step::from_ms(step_ms).unwrap();
    let window = |inside: &[Sample]| {
        let mut bucket = Bucket::of_range(&Samples::from_iter(inside.iter().copied()), TimeRange::ALL);
        bucket.last.time_ms = (inside[0].time_ms / step_ms + 1) * step_ms - 1;
        bucket.first.time_ms = bucket.last.time_ms - (inside.len() as i64 - 1) * (step_ms / inside.len() as i64);
        Bucket { min_gap_ms: 0, ..bucket }
    };
    let buckets = samples.chunk_by(|a, b| a.time_ms / step_ms == b.time_ms / step_ms).map(window).collect();
    let series = vec![SeriesRollups { labels: labels(0).wire().into(), runs: vec![BucketRun::new(step, buckets)] }];
    RollupMessage { raw_floor_ms: SPAN.end_ms, series, next: Vec::new() }
}

#[test]
fn windows_do_not_replace_exact_buckets_whose_samples_lie_on_the_borders() {
    let all = noise(SPAN.start_ms - 1, SPAN.end_ms);
    let inner = &all[..all.len() - 1];
    for lost_tiers in 0..3 {
        let store = aged(&mut Rig::new(1), &all, lost_tiers);
        assert_eq!(merge(&store, &windows(inner, 5 * MINUTE_MS)).unwrap(), 0, "{lost_tiers}");
    }
}

#[test]
fn raw_samples_and_exact_buckets_that_come_after_estimated_ones_count_once() {
    let count = |store: &Store| {
        let mut planner = store.querier().planner(&find(store, 0).unwrap(), TimeRange::ALL, None);
        planner.aggregate(SPAN).unwrap().bucket.count as usize
    };
    // With the offset -1, some samples lie on the borders. One of those is in both of two buckets where exact and estimated
    // ones meet.
    for (offset_ms, every) in [(6, 1), (6, 20), (-1, 1)] {
        let all = Vec::from_iter(noise(SPAN.start_ms + offset_ms, SPAN.end_ms - 1).into_iter().step_by(every));
        for (step_ms, lost_tiers) in [(5 * MINUTE_MS, 0), (5 * MINUTE_MS, 1), (5 * MINUTE_MS, 2), (HOUR_MS, 0)] {
            let assert_once = |store: &Store| {
                let context = (count(store), all.len(), offset_ms, step_ms, lost_tiers);
                assert!(context.0.abs_diff(all.len()) <= usize::from(offset_ms < 0), "{context:?}");
            };
            let [mut written, mut merged] = [1, 2].map(Rig::new);
            let [store, other] = [&mut written, &mut merged].map(|rig| aged(rig, &[], lost_tiers));
            merge(&store, &windows(&all, step_ms)).unwrap();
            // The mark has to last through the disk and a message.
            merge(&other, &export(&store)).unwrap();
            for part in all.chunks(500) {
                write(&store, 0, part);
                assert_once(&store);
                store.flush().unwrap();
            }
            store.compact().unwrap();
            assert_once(&store);
            merge(&other, &export(&aged(&mut Rig::new(3), &all, 1))).unwrap();
            assert_once(&other);
        }
    }
}

#[test]
fn a_merge_that_cannot_read_the_cold_store_fails_and_can_be_repeated() {
    let all = noise(SPAN.start_ms + 6, SPAN.end_ms);
    let message = export(&aged(&mut Rig::new(1), &all[700..], 2));
    let mut rig = Rig::new(2);
    let objects = rig.add_cold_store(2, 20_000);
    rig.options.cold_after = vec![age(DAY_MS)];
    let store = rig.open();
    write(&store, 0, &all[..700]);
    cool(&store);
    drop(store);
    let store = rig.open();
    objects.before_read(|_| Err(std::io::ErrorKind::TimedOut.into()));
    assert_eq!(merge(&store, &message).unwrap_err().kind(), ErrorKind::Unavailable);
    objects.before_read(|_| Ok(()));
    store.backup.as_ref().unwrap().tick().unwrap();
    merge(&store, &message).unwrap();
    assert_has(&store, 0, &all, HOUR_MS, "repeated");
}

#[test]
fn buckets_that_no_tier_keeps_and_those_of_a_replica_are_refused() {
    let message = export(&aged(&mut Rig::new(1), &noise(SPAN.start_ms, SPAN.end_ms), 2));
    for (retention, replica_label, words) in [
        (vec![None, None, age(DAY_MS)], None, "refused 6 bucket(s) that are older"),
        (vec![age(DAY_MS)], None, "older than the --retention"),
        (vec![None], Some("instance".into()), "--drop-label"),
    ] {
        let mut rig = Rig::new(2);
        (rig.options.retention, rig.options.ha_replica_label) = (retention, replica_label);
        let store = rig.open();
        write(&store, 9, &[Sample::new(NOW, 1.0)]);
        let report = store.appender().merge_rollups(&message).unwrap();
        assert!(report.counts.changed == 0 && report.refusal.as_ref().unwrap().contains(words), "{report:?}");
    }
}
