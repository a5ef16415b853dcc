//! `tests/format-2-parts/`: a small folder for each thing that the larger folders of format 2 lack.

use super::history::{END_MS, START_MS, at, few_bits, noise};
use super::*;
use crate::model::{MetricType, SentMetadata, Step};

/// Raw samples alone, kept forever.
fn raw_only() -> Options {
    Options { tiers: Vec::new(), retention: vec![None], ..Options::default() }
}

fn rig(options: Options) -> Rig {
    Rig { clock: ManualClock::new(END_MS), options, ..Rig::new(1) }
}

fn selector(number: usize) -> Vec<Matcher> {
    vec![Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()]
}

/// Compares the samples of the first series, as they are found and again once this release has rewritten them.
fn assert_samples(store: &Store, expected: &[Vec<Sample>]) {
    for stage in ["as found", "rewritten"] {
        for (number, samples) in expected.iter().enumerate() {
            assert_eq!(&read(store, number), samples, "series {number} {stage}");
        }
        store.flush().and_then(|()| store.compact()).unwrap();
    }
}

/// Huffman streams in quarters, of narrow and of wide residuals, and links between floats on no decimal scale.
#[test]
fn quartered_streams_and_links_of_floats_are_read() {
    let curves: [fn(i64) -> f64; 6] = [
        |n| (noise(n) % 500) as f64,
        |n| (noise(-n) >> 40) as f64,
        |n| f32::from_bits(0x3f80_0000 | noise(1000 + n) as u32 >> 10).into(),
        |n| f32::from_bits((0x3f80_0000 | noise(1000 + n) as u32 >> 10) + (n % 3) as u32).into(),
        |n| f64::from_bits(0x3ff0 << 48 | noise(2000 + n) >> 13),
        |n| f64::from_bits((0x3ff0 << 48 | noise(2000 + n) >> 13) + (n % 3) as u64),
    ];
    let series = curves.map(|value| Vec::from_iter((1..=299).map(|n| Sample::new(at(n), value(n)))));
    let rig = rig(raw_only());
    let store = rig.open();
    series.iter().enumerate().for_each(|(number, samples)| write(&store, number, samples));
    // The delete has the file compacted, however small.
    write(&store, series.len(), &[Sample::new(at(1), 1.0)]);
    store.delete(&[selector(series.len())], TimeRange::ALL, &Budget::default()).unwrap();
    store.flush().and_then(|()| store.compact()).unwrap();
    pinned::check("format-2-parts/codings", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        assert_samples(open_sound(copy.path(), END_MS, &raw_only()).store(), &series);
    });
}

#[test]
fn a_block_whose_times_do_not_rise_is_read() {
    let samples = Vec::from_iter((1..=280).map(|n| Sample::new(at(n), (noise(n) % 100) as f64)));
    let rig = rig(raw_only());
    let store = rig.open();
    write(&store, 0, &samples[..10]);
    samples[10..].chunks(10).for_each(|part| [&part[9..], &part[..9]].iter().for_each(|part| write(&store, 0, part)));
    store.close().unwrap();
    pinned::check("format-2-parts/blocks", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        assert_samples(open_sound(copy.path(), END_MS, &raw_only()).store(), std::slice::from_ref(&samples));
    });
}

/// Series 0 has expired from the two finer tiers, and series 1 from the raw tier by a retention filter. Series 2 is whole,
/// in an extent that zstd has shrunk.
#[test]
fn floors_outlast_the_settings_that_raised_them() {
    let options = |days: i64| Options {
        retention: vec![age(10 * days * DAY_MS), age(10 * days * DAY_MS), None],
        retention_filters: vec![RetentionFilter::new(selector(1), vec![age(days * DAY_MS), None])],
        grace_period: Duration::ZERO,
        ..Options::default()
    };
    let series = [(20, 60), (2, 60), (0, 300)]
        .map(|(days, count)| Vec::from_iter((1..=count).map(|n| Sample::new(at(n) - days * DAY_MS, few_bits(n)))));
    let mut rig = rig(options(1000));
    for (number, samples) in series.iter().enumerate() {
        let store = rig.open();
        write(&store, number, samples);
        store.flush().and_then(|()| store.compact()).unwrap();
    }
    rig.options = options(1);
    let store = rig.open();
    // The delete has the file of series 2 compacted, however small.
    store.delete(&[selector(2)], TimeRange::at(at(300)), &Budget::default()).unwrap();
    store.compact().and_then(|()| store.settle()).unwrap();
    pinned::check("format-2-parts/floors", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS, &options(1000));
        let store = tenant.store();
        let lacks_samples = |number: usize, tier| {
            let reader = store.querier().reader(&find(store, number).unwrap(), TimeRange::ALL);
            reader.floor_ms(TierId(tier)) >= series[number].last().map(|last| last.time_ms)
        };
        let lacking = [0, 1, 2].map(|number| [0, 1, 2].map(|tier| lacks_samples(number, tier)));
        assert_eq!(lacking, [[true, true, false], [true, false, false], [false; 3]]);
        let hours = store.querier().reader(&find(store, 0).unwrap(), TimeRange::ALL).buckets(TierId(2), TimeRange::ALL);
        assert_aggregates_with(&hours.unwrap()[0], &series[0], |_| None, "the expired series");
        values::assert_buckets(store, &find(store, 1).unwrap(), &series[1].iter().copied().collect());
        assert_eq!(read(store, 2), series[2][..299]);
    });
}

/// A total of deltas is a plain sample, to which the next delta is added.
#[test]
fn totals_of_deltas_go_on_and_past_deletes_are_listed() {
    let add = |store: &Store, scrape, amount| {
        let series = labels(0);
        let mut batch = WriteBatch::new();
        batch.add(&series, [Sample::new(at(scrape), amount)]);
        batch.set_origin(Origin { point: Some(0), is_delta: true });
        assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    };
    let deleted = [TimeRange::ALL.until(at(1)), TimeRange::new(at(3), at(4))];
    let rig = rig(raw_only());
    let store = rig.open();
    add(&store, 1, 2.0);
    write(&store, 1, &[1, 2, 3, 5].map(|n| Sample::new(at(n), 0.5)));
    deleted.iter().for_each(|&range| _ = store.delete(&[selector(1)], range, &Budget::default()).unwrap());
    store.flush().unwrap();
    add(&store, 2, 3.0);
    pinned::check("format-2-parts/deltas-and-deletes", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS, &raw_only());
        let store = tenant.store();
        let record = store.past_deletes().unwrap();
        assert_eq!(record.deletes, deleted.map(|range| (r#"{"n"="1"}"#.to_owned(), range)));
        assert!(!record.is_incomplete);
        add(store, 2, 3.0);
        add(store, 3, 4.0);
        let totals = [(1, 2.0), (2, 5.0), (3, 9.0)].map(|(n, total)| Sample::new(at(n), total));
        assert_samples(store, &[totals.into(), [2, 5].map(|n| Sample::new(at(n), 0.5)).into()]);
    });
}

/// One client of a proxy has sent the description `own`, and two that share a label have sent `shared`.
#[test]
fn metadata_stays_with_the_clients_that_sent_it() {
    let rig = rig(raw_only());
    let store = rig.open();
    write(&store, 0, &[Sample::new(at(1), 1.0)]);
    for (family, site) in [("own", "east"), ("shared", "east"), ("shared", "west")] {
        let mut batch = WriteBatch::new();
        batch.client_labels = Labels::new([("site", site), ("team", "a")]).wire().into();
        batch.metadata.push(SentMetadata { family: family.as_bytes(), kind: MetricType::Gauge, help: b"", unit: b"" });
        assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    }
    pinned::check("format-2-parts/clients", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS, &raw_only());
        for (family, clients) in [("own", &[("site", "east"), ("team", "a")][..]), ("shared", &[("team", "a")])] {
            let clients = Labels::new(clients.iter().copied());
            let mut listed = tenant.store().querier().metadata().list_for(None, Some(&|wire| wire == clients.wire()));
            listed.retain(|(_, descriptions)| !descriptions.is_empty());
            assert_eq!(Vec::from_iter(listed.iter().map(|(name, _)| name.as_str())), [family]);
        }
    });
}

/// The replica `a` leads, and loses sight of series 0 to 3 at its tenth scrape. The replica `b` scrapes 7 s later.
#[test]
fn stale_markers_stay_withdrawn_and_can_still_be_withdrawn() {
    let options = Options { ha_replica_label: Some("replica".into()), ..raw_only() };
    let of_a = Vec::from_iter((1..10).map(|n| Sample::new(at(n), n as f64)));
    let of_b = |scrape| Sample::new(at(scrape) + 7000, -1.0);
    let send = |store: &Store, replica, number, samples: &[Sample]| {
        let series = history::sent_by(replica, &labels(number));
        let mut batch = WriteBatch::new();
        batch.add(&series, samples.iter().copied());
        assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    };
    let rig = rig(options.clone());
    let store = rig.open();
    for number in 0..5 {
        send(&store, "a", number, &of_a);
        send(&store, "b", number, &[of_b(8)]);
        let (replica, time_ms) = if number < 4 { ("a", at(10)) } else { ("b", of_b(9).time_ms) };
        send(&store, replica, number, &[Sample::stale(time_ms)]);
    }
    // The withdrawals end up as a tombstone, in the checkpoint and in the WAL.
    store.flush().unwrap();
    send(&store, "b", 0, &[of_b(10)]);
    store.flush().unwrap();
    send(&store, "b", 1, &[of_b(10)]);
    store.engine.maintenance().checkpoint_if_changed().unwrap();
    send(&store, "b", 2, &[of_b(10)]);
    pinned::check("format-2-parts/markers", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS, &options);
        let store = tenant.store();
        assert_eq!(read(store, 3), [&of_a[..], &[Sample::stale(at(10))]].concat());
        send(store, "b", 3, &[of_b(10)]);
        assert_samples(store, &[vec![[&of_a[..], &[of_b(10)]].concat(); 4], vec![of_a.clone()]].concat());
    });
}

/// Series 0 travels as buckets, 1 as its samples, and 2 as buckets with estimated times.
fn imported(number: usize) -> Samples {
    let every = if number == 1 { 50 } else { 1 };
    (1..=720).step_by(every).map(|n| Sample::new(at(n), (noise(n) % 100 + number as u64) as f64)).collect()
}

fn message() -> RollupMessage {
    let step = Step::from_ms(5 * MINUTE_MS).unwrap();
    let rollups = |number| {
        let samples = imported(number);
        let mut run = BucketRun::new(step, Bucket::on_grid(&samples, TimeRange::ALL, step).collect());
        if number == 1 {
            run.kept = samples;
        } else if number == 2 {
            run.buckets.iter_mut().for_each(|bucket| bucket.min_gap_ms = 0);
        }
        SeriesRollups { labels: labels(number).wire().into(), runs: vec![run] }
    };
    RollupMessage { raw_floor_ms: END_MS, next: labels(3).wire().into(), series: (0..3).map(rollups).collect() }
}

fn assert_imported(store: &Store) {
    for number in 0..3 {
        let series = find(store, number).unwrap();
        values::assert_buckets(store, &series, &imported(number));
        let buckets = store.querier().reader(&series, TimeRange::ALL).buckets(TierId(1), TimeRange::ALL).unwrap();
        assert!(buckets.iter().all(|bucket| bucket.has_estimated_times() == (number == 2)), "series {number}");
    }
    assert!(store.engine.tiers().raw().view().floor_ms >= Some(at(720)));
}

#[test]
fn a_message_of_rollups_is_merged() {
    pinned::check("format-2-parts/message", &Files::from([("rollups".into(), message().encode())]), |files| {
        let found = RollupMessage::decode(&files["rollups"], |_| Ok(())).unwrap();
        assert_eq!((found.raw_floor_ms, &found.next[..]), (END_MS, labels(3).wire()));
        assert!(found.series[1].runs[0].kept == imported(1));
        let store = rig(Rig::new(1).options).open();
        assert_eq!(store.appender().merge_rollups(&found).unwrap().refusal, None);
        assert_imported(&store);
    });
}

#[test]
fn imported_rollups_are_read_and_count_once() {
    let rig = rig(Rig::new(1).options);
    let store = rig.open();
    store.appender().merge_rollups(&message()).unwrap();
    pinned::check("format-2-parts/imported", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS, &rig.options);
        let store = tenant.store();
        assert_imported(store);
        assert_eq!(store.appender().merge_rollups(&message()).unwrap().counts.changed, 0);
        store.flush().and_then(|()| store.compact()).unwrap();
        assert_imported(store);
    });
}

/// Every kind of setting has become stricter an hour ago, and the raw tier has a recent backfill.
#[test]
fn grace_periods_go_on_where_they_were() {
    let options = |days: i64, dedup_interval| Options {
        tiers: vec![Duration::from_hours(1)],
        retention: vec![age(days * DAY_MS), None],
        retention_filters: vec![RetentionFilter::new(selector(1), vec![age(days * DAY_MS / 2), None])],
        disk_quota: vec![Some((days as u64) << 30)],
        exemplar_store_bytes: (days as u64) << 20,
        dedup_interval,
        ..Options::default()
    };
    let [former, stricter] = [options(4, None), options(2, age(MINUTE_MS))];
    let samples = [START_MS - 5 * DAY_MS, START_MS - 3 * DAY_MS, at(1), at(2)].map(|time_ms| Sample::new(time_ms, 1.0));
    let policy = |store: &Store| {
        let crate::engine::Policy { retention_ms, quota_bytes, filters, dedup } = store.grace.in_force().policy;
        (retention_ms, quota_bytes, filters, dedup)
    };
    let mut rig = rig(former);
    let store = rig.open();
    write(&store, 0, &samples);
    store.flush().unwrap();
    let former_policy = policy(&store);
    drop(store);
    rig.options = stricter.clone();
    let store = rig.open();
    rig.pass(&store, HOUR_MS);
    pinned::check("format-2-parts/grace", &after_kill(&rig, store), |files| {
        let copy = sound_copy(files);
        let tenant = open_sound(copy.path(), END_MS + HOUR_MS, &stricter);
        let grace = &tenant.store().grace;
        assert_eq!((grace.remaining_ms(), grace.in_force().exemplar_capacity_bytes), (23 * HOUR_MS, 4 << 20));
        assert_eq!(policy(tenant.store()), former_policy);
        drop(tenant);
        let forever = Options { tiers: stricter.tiers.clone(), ..raw_only() };
        assert_samples(open_sound(copy.path(), END_MS + HOUR_MS, &forever).store(), &[samples.into()]);
    });
}

/// A folder that has lost its record of deletes, its index and then its WAL, and whose last run ended with SIGBUS.
fn generate_losses() -> Files {
    let rig = rig(raw_only());
    let root = rig.disk.folder();
    let lose = |folder| {
        root.remove_tree(folder).unwrap();
        root.create(&format!("accept-loss-of-{folder}")).unwrap();
    };
    let store = rig.open();
    write(&store, 0, &[1, 2].map(|n| Sample::new(at(n), 1.0)));
    store.ledger_folder().replace("deletes", b"damaged").unwrap();
    store.delete(&[selector(0)], TimeRange::at(at(1)), &Budget::default()).unwrap();
    store.flush().and_then(|()| store.compact()).unwrap();
    drop(store);
    root.child("cold").unwrap();
    lose("index");
    drop(rig.open());
    lose("wal");
    let mapped = rig.files("tier0", ".njfv2").remove(0);
    root.existing("tier0").create(&format!("{mapped}{}", crate::io::bus_error::MARK_SUFFIX)).unwrap();
    after_kill(&rig, ())
}

#[test]
fn the_marks_of_losses_are_understood() {
    pinned::check("format-2-parts/losses", &generate_losses(), |files| {
        let copy = copy_of(files);
        let root = Folder::new(Arc::new(OsDisk), copy.path()).unwrap();
        let resources = Resources::on(Arc::new(OsDisk), ManualClock::new(END_MS), 1 << 20);
        let (store, recovery) = Store::open(root.clone(), &raw_only(), &resources).unwrap();
        let has_found = |words: &str| recovery.findings.damage.iter().any(|damage| damage.contains(words));
        assert!(
            has_found("wal: is empty or missing") && has_found("through its mapping") && !has_found("index: is empty")
        );
        assert!(store.past_deletes().unwrap().is_incomplete);
        // This start has marked a loss too, under the same name.
        assert_eq!(root.existing("cold").list().unwrap(), ["loss"]);
        assert!(!load(copy.path()).keys().any(|path| path.starts_with("accept-") || path.ends_with(".unreadable")));
    });
}

#[test]
fn a_folder_whose_restore_was_cut_short_is_refused() {
    let copy = copy_of(&committed("format-2-parts/restoring"));
    let error = crate::Store::open(copy.path(), &raw_only()).err().unwrap();
    assert!(error.to_string().contains("is restored only in part"), "{error}");
}
