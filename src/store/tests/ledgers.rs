//! Metadata and exemplars: what is answered, what is bounded, and what survives a power cut.

use super::*;
use crate::model::{Exemplar, Metadata, MetricType, SentMetadata};

fn sent<'a>(family: &'a str, kind: MetricType, help: &'a str) -> SentMetadata<'a> {
    SentMetadata { family: family.as_bytes(), kind, help: help.as_bytes(), unit: b"seconds" }
}

fn describe(store: &Store, metadata: &[SentMetadata<'_>]) -> Result<Option<String>, Error> {
    let mut batch = WriteBatch::new();
    batch.metadata.extend(metadata);
    store.appender().write(&batch).map(|report| report.refusal)
}

fn helps(store: &Store, family: &str) -> Vec<String> {
    let found = store.querier().metadata().list(Some(family));
    found.into_iter().flat_map(|(_, all)| all).map(|metadata| metadata.help).collect()
}

fn exemplar(time_ms: i64) -> Exemplar {
    Exemplar { labels: Labels::new([("trace_id", &*format!("{time_ms:0200}"))]), sample: Sample::new(time_ms, -0.0) }
}

fn add_exemplars(store: &Store, exemplars: &[(Labels, Exemplar)]) -> Result<WriteReport, Error> {
    let mut batch = WriteBatch::new();
    for (series, exemplar) in exemplars {
        batch.add(series, []);
        batch.push_exemplar(exemplar.sample, |out| out.extend_from_slice(exemplar.labels.wire()));
    }
    store.appender().write(&batch)
}

/// Exemplars that alternate among three series.
fn exemplars_at(times_ms: impl IntoIterator<Item = i64>) -> Vec<(Labels, Exemplar)> {
    times_ms.into_iter().map(|time_ms| (labels(time_ms as usize % 3), exemplar(time_ms))).collect()
}

fn all_exemplars(store: &Store) -> Vec<(Labels, Exemplar)> {
    let by_series =
        store.querier().exemplars().select(&[vec![]], TimeRange::ALL, &Budget::default()).unwrap().into_iter();
    let mut all =
        Vec::from_iter(by_series.flat_map(|(series, own)| own.into_iter().map(move |one| (series.clone(), one))));
    all.sort_by_key(|(_, exemplar)| exemplar.sample.time_ms);
    all
}

#[test]
fn a_series_gets_the_type_of_its_family_or_else_of_its_name() {
    use MetricType::*;
    let store = Rig::new(0).open();
    let families =
        [("c", Counter), ("g", Gauge), ("g_total", Gauge), ("h", Histogram), ("s", Summary), ("q", GaugeHistogram)];
    describe(&store, &families.map(|(family, kind)| sent(family, kind, family))).unwrap();
    describe(&store, &[sent("u_total", Unknown, "u_total"), sent("h_sum", Unknown, "h_sum")]).unwrap();
    for (name, family, is_counter) in [
        ("c", Some("c"), true),
        ("c_total", Some("c"), true),
        ("c_created", None, false),
        ("g_total", Some("g_total"), false),
        ("g_count", None, true),
        ("h", Some("h"), true),
        ("h_bucket", Some("h"), true),
        ("h_sum", Some("h"), true),
        ("s", Some("s"), false),
        ("s_count", Some("s"), true),
        ("q_bucket", Some("q"), false),
        ("u_total", Some("u_total"), true),
        ("other", None, false),
    ] {
        assert_eq!(
            store.querier().metadata().of_metric(name, None).map(|metadata| metadata.help).as_deref(),
            family,
            "{name}"
        );
        assert_eq!(store.querier().metadata().is_counter(&Labels::new([("__name__", name)])), is_counter, "{name}");
    }
    let first = Metadata { kind: Counter, help: "c".into(), unit: "seconds".into() };
    assert_eq!(store.querier().metadata().list(None)[0], ("c".to_owned(), vec![first]));
}

#[test]
fn the_newest_metadata_in_use_ranks_first() {
    let rig = Rig::new(0);
    let store = rig.open();
    let [old, new] = ["old", "new"].map(|help| sent("m", MetricType::Gauge, help));
    for metadata in [old, new, sent("m", MetricType::Unknown, "untyped"), old] {
        rig.clock.advance(MINUTE_MS);
        describe(&store, &[metadata]).unwrap();
    }
    assert_eq!(helps(&store, "m"), ["new", "old", "untyped"]);
    rig.clock.advance(2 * HOUR_MS);
    describe(&store, &[old]).unwrap();
    store.close().unwrap();
    drop(store);
    assert_eq!(helps(&rig.open(), "m"), ["old", "new", "untyped"]);
}

#[test]
fn metadata_in_use_is_never_evicted() {
    let rig = Rig::new(0);
    let store = rig.open();
    let names = Vec::from_iter((0..2100).map(|number| number.to_string()));
    let long = "x".repeat(16 << 10);
    let one_family = Vec::from_iter(names[..257].iter().map(|help| sent("m", MetricType::Gauge, help)));
    let many_families = Vec::from_iter(names.iter().map(|family| sent(family, MetricType::Gauge, &long)));
    for (metadata, words) in [(one_family, "256 other descriptions"), (many_families, "bytes already")] {
        assert!(describe(&store, &metadata).unwrap().unwrap().contains(words));
        rig.clock.advance(2 * HOUR_MS);
        let ends = [metadata[0], metadata[metadata.len() - 1]];
        assert_eq!(describe(&store, &ends).unwrap(), None);
        for sent in ends {
            assert!(
                helps(&store, str::from_utf8(sent.family).unwrap()).iter().any(|help| help.as_bytes() == sent.help)
            );
        }
    }
    let before = store.querier().metadata().list(None);
    rig.kill(store);
    assert!(rig.open().querier().metadata().list(None) == before);
}

#[test]
fn bad_metadata_and_exemplars_are_named_and_the_others_kept() {
    let store = Rig::new(0).open();
    let good = sent("m", MetricType::Gauge, "good");
    let long = vec![b'x'; (16 << 10) + 1];
    for (bad, words) in [
        (SentMetadata { family: b"", ..good }, "no metric family"),
        (SentMetadata { help: b"\xff", ..good }, "UTF-8"),
        (SentMetadata { unit: &long, ..good }, "over 16384 bytes"),
    ] {
        assert!(describe(&store, &[bad, good]).unwrap().unwrap().contains(words));
    }
    assert_eq!(helps(&store, "m"), ["good"]);
    let bare = (labels(0), Exemplar { labels: Labels::default(), ..exemplar(1) });
    for (bad, words) in [
        ((Labels::new([("a", "1")]), exemplar(1)), "no metric name"),
        ((labels(0), Exemplar { labels: Labels::new([("a", "1"), ("a", "2")]), ..exemplar(1) }), "exemplar is bad"),
    ] {
        let report = add_exemplars(&store, &[bad, bare.clone()]).unwrap();
        assert!(report.stored_exemplars == 1 && report.refusal.unwrap().contains(words));
    }
    assert_eq!(all_exemplars(&store), [bare]);
}

#[test]
fn resent_metadata_and_exemplars_do_not_touch_the_disk() {
    let rig = Rig::new(0);
    let store = rig.open();
    let send = || {
        describe(&store, &[sent("m", MetricType::Gauge, "help")]).unwrap();
        assert_eq!(add_exemplars(&store, &exemplars_at([2, 1, 2])).unwrap().stored_exemplars, 3);
    };
    send();
    rig.clock.advance(DAY_MS);
    rig.disk.fail_after(0, Fault::Lasting);
    send();
    assert_eq!(all_exemplars(&store), exemplars_at([1, 2]));
}

#[test]
fn exemplars_are_selected_and_deleted_by_matchers_and_time() {
    let rig = Rig::new(0);
    let store = rig.open();
    add_exemplars(&store, &exemplars_at((0..12).rev())).unwrap();
    let selectors = ["2", "0"].map(|number| vec![Matcher::new("n", MatchKind::Equal, number).unwrap()]);
    let range = TimeRange::new(3, 8);
    let expected = [(labels(0), vec![exemplar(3), exemplar(6)]), (labels(2), vec![exemplar(5), exemplar(8)])];
    assert_eq!(store.querier().exemplars().select(&selectors, range, &Budget::default()).unwrap(), expected);
    let cancelled = Budget::default();
    cancelled.cancel(crate::runtime::Cancellation::ClientLeft);
    assert!(store.delete(&selectors, range, &cancelled).is_err());
    assert_eq!(store.querier().exemplars().select(&selectors, range, &Budget::default()).unwrap(), expected);
    store.delete(&selectors, range, &Budget::default()).unwrap();
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(all_exemplars(&rig.open()), exemplars_at([0, 1, 2, 4, 7, 9, 10, 11]));
}

#[test]
fn a_search_for_exemplars_ends_with_its_budget() {
    let store = Rig::new(0).open();
    add_exemplars(&store, &exemplars_at(0..3)).unwrap();
    let failure = |budget| store.querier().exemplars().select(&[vec![]], TimeRange::ALL, budget).unwrap_err().kind();
    let late = Budget::default();
    let left = Budget::default();
    late.shorten(Duration::ZERO);
    left.cancel(crate::runtime::Cancellation::ClientLeft);
    assert_eq!([failure(&late), failure(&left)], [ErrorKind::Timeout, ErrorKind::Cancelled]);
}

#[test]
fn the_exemplars_that_came_last_are_kept_within_the_bound() {
    let mut rig = Rig::new(0);
    rig.options.exemplar_store_bytes = 200 << 10;
    let store = rig.open();
    for first in (0..5000).step_by(50) {
        add_exemplars(&store, &exemplars_at(first..first + 50)).unwrap();
    }
    let kept = all_exemplars(&store);
    assert!((400..500).contains(&kept.len()), "{}", kept.len());
    assert_eq!(kept, exemplars_at(5000 - kept.len() as i64..5000));
    assert!(rig.disk.folder().open("ledgers/exemplars.log").unwrap().size().unwrap() < 400 << 10);
    rig.kill(store);
    assert_eq!(all_exemplars(&rig.open()), kept);
    rig.options.exemplar_store_bytes = 0;
    let store = rig.open();
    add_exemplars(&store, &kept).unwrap();
    assert_eq!(all_exemplars(&store), []);
}

/// As a sender does, each step repeats its request until it is acknowledged, through faults and restarts.
#[test]
fn no_acknowledged_metadata_or_exemplar_is_lost_in_a_power_cut() {
    for seed in 0..100 {
        let rig = Rig::new(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut store = rig.open();
        for step in 0..20 {
            let family = format!("m{step:02}");
            let exemplars = exemplars_at(step * 60..(step + 1) * 60);
            let send = |store: &Store| {
                describe(store, &[sent(&family, MetricType::Gauge, "help")])?;
                add_exemplars(store, &exemplars)
            };
            rig.disk.fail_after(dice.u64(..12), if dice.bool() { Fault::Once } else { Fault::Lasting });
            if send(&store).is_err() {
                if dice.bool() {
                    rig.kill(store);
                    store = rig.open();
                }
                rig.disk.heal();
                send(&store).unwrap();
            }
            if dice.u8(..4) == 0 || step == 19 {
                rig.kill(store);
                rig.disk.cut_power();
                store = rig.open();
                assert_eq!(store.querier().metadata().list(None).len() as i64, step + 1, "seed {seed}");
                assert!(all_exemplars(&store) == exemplars_at(0..(step + 1) * 60), "seed {seed}, step {step}");
            }
        }
    }
}

#[test]
fn a_damaged_ledger_record_costs_only_its_entries() {
    let rig = Rig::new(0);
    let store = rig.open();
    (0..3).for_each(|time_ms| drop(add_exemplars(&store, &exemplars_at([time_ms])).unwrap()));
    rig.kill(store);
    let file = rig.disk.folder().open_writable("ledgers/exemplars.log").unwrap();
    file.write_at(file.size().unwrap() / 2, b"\xff").unwrap();
    assert_eq!(all_exemplars(&rig.open()), exemplars_at([0, 2]));
}

#[test]
fn a_proxys_client_describes_only_its_own_series_unless_another_says_the_same() {
    let rig = Rig::new(1);
    let mut store = rig.open();
    let of_team = |team| Labels::new([("__name__", "m"), ("env", "prod"), ("team", team)]);
    let send = |store: &Store, team: &str, kind| {
        let client_labels = Labels::new([("env", "prod"), ("team", team)]).wire().into();
        let mut batch = WriteBatch::new();
        (batch.client_labels, batch.metadata) = (client_labels, vec![sent("m", kind, "")]);
        assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    };
    let counters =
        |store: &Store| ["red", "blue", "green"].map(|team| store.querier().metadata().is_counter(&of_team(team)));
    send(&store, "red", MetricType::Counter);
    send(&store, "blue", MetricType::Gauge);
    // The first start replays the log, and the second reads the file that the first change has rewritten.
    for (team, expected) in [("red", [true, false, false]), ("other", [true, false, true])] {
        rig.kill(store);
        store = rig.open();
        describe(&store, &[sent(team, MetricType::Gauge, "")]).unwrap();
        send(&store, team, MetricType::Counter);
        assert_eq!(counters(&store), expected);
    }
    rig.kill(store);
    let store = rig.open();
    assert_eq!((counters(&store), helps(&store, "m").len()), ([true, false, true], 2));
    assert!(!store.querier().metadata().is_counter(&Labels::new([("__name__", "m"), ("team", "red")])));
}
