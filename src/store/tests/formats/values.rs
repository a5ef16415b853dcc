//! Checks what a store reads from a copy of the folder against the history.

use super::history::{self, Stage, at};
use super::*;
use crate::model::histogram::HistogramRun;

/// Checks the folder as it is found, and again once this release has rewritten it.
pub fn assert_history(files: &Files, now_ms: i64) {
    let copy = copy_of(files);
    let expected = history::outcome(&Stage::ALL);
    let open = |path: &Path| open_sound(path, now_ms, &history::options());
    let findings = Audit::of(copy.path(), &Options::default()).unwrap().findings;
    assert!(findings.damage.is_empty() && findings.notes.is_empty(), "{findings:?}");

    let tenant = open(copy.path());
    assert_series(tenant.store(), &expected);
    assert_floors(tenant.store());
    assert_ledgers(&tenant);
    tenant.store().flush().and_then(|()| tenant.store().compact()).and_then(|()| tenant.close()).unwrap();
    drop(tenant);
    let tenant = open(copy.path());
    assert_series(tenant.store(), &expected);
    assert_ledgers(&tenant);

    let snapshot = open(&copy.path().join("snapshots/20241004T000000Z-0001")).store().clone();
    let [series] = &snapshot.querier().select(&[], TimeRange::ALL).unwrap()[..] else { panic!("expected one series") };
    assert!(samples_of(&snapshot, series) == history::outcome(&[Stage::Snapshot])[series.labels()]);
}

fn samples_of(store: &Store, series: &Series) -> Samples {
    let mut reader = store.querier().reader(series, TimeRange::ALL);
    let mut samples = Samples::default();
    reader.samples(TimeRange::ALL, &mut samples).unwrap();
    assert!(reader.take_damage().is_empty());
    samples
}

pub fn assert_series(store: &Store, expected: &BTreeMap<Labels, Samples>) {
    let select = |matchers: &[Matcher], range| {
        store.querier().select_with_companions(matchers, range, &Budget::default()).unwrap()
    };
    let all = select(&[], TimeRange::ALL);
    assert_eq!(Vec::from_iter(all.iter().map(Series::labels)), Vec::from_iter(expected.keys()));
    for (series, (labels, samples)) in all.iter().zip(expected) {
        // A write finds a series by the hash of its labels, and a query by their postings and its hours.
        assert_eq!(store.index.find(labels), Some(series.id), "{labels}");
        let matchers = labels.iter().map(|(name, value)| Matcher::new(name, MatchKind::Equal, value).unwrap());
        let matchers = Vec::from_iter(matchers);
        for time_ms in [samples.range().start_ms, samples.range().end_ms] {
            assert!(select(&matchers, TimeRange::at(time_ms)).contains(series), "{labels}");
        }
        let is_expired = history::EXPIRED.contains(&labels.get("__name__").unwrap());
        let raw = samples_of(store, series);
        assert!(if is_expired { raw.is_empty() } else { raw == *samples }, "{labels}");
        assert_buckets(store, series, samples);
    }
}

pub fn assert_buckets(store: &Store, series: &Series, samples: &Samples) {
    let mut reader = store.querier().reader(series, TimeRange::ALL);
    for (tier, step_ms) in [(1, 5 * MINUTE_MS), (2, HOUR_MS)] {
        let buckets = reader.buckets(TierId(tier), TimeRange::ALL).unwrap();
        let plain = Vec::from_iter(samples.iter());
        let number = |sample: &Sample| (sample.time_ms - 1).div_euclid(step_ms);
        let groups = Vec::from_iter(plain.chunk_by(|a, b| number(a) == number(b)));
        assert_eq!(buckets.len(), groups.len(), "{} in tier {tier}", series.labels());
        for (bucket, group) in buckets.iter().zip(groups) {
            let context = (series.labels(), tier, group[0].time_ms);
            let histogram =
                |sample: Sample| samples.histogram(samples.times.binary_search(&sample.time_ms).ok()?).cloned();
            assert_aggregates_with(bucket, group, histogram, context);
            // What has one right answer whatever the order of adding, and so leaves no room for rounding.
            let exact = |bucket: &Bucket| {
                let run = |run: &HistogramRun| (run.coarsest_schema, run.traits);
                (format!("{:?}", [bucket.min, bucket.max]), bucket.histograms.as_deref().map(run))
            };
            assert_eq!(exact(bucket), exact(&Bucket::of_range(samples, Sample::hull(group))), "{context:?}");
        }
    }
}

/// The manifest knows what the raw tier has lost, and that the retention filter cost only its own series.
fn assert_floors(store: &Store) {
    let floor_ms = |name| {
        let labels = history::labels(name);
        let id = store.index.find(&labels).unwrap();
        store.querier().reader(&Series::new(labels, id), TimeRange::ALL).floor_ms(TierId::RAW).unwrap()
    };
    let filtered_ms = history::START_MS - 2 * DAY_MS;
    assert!(floor_ms("linear") < filtered_ms && floor_ms("filtered") > filtered_ms);
}

fn assert_ledgers(tenant: &Tenant) {
    let store = tenant.store();
    assert_eq!(
        store.querier().exemplars().select(&[vec![]], TimeRange::ALL, &Budget::default()).unwrap(),
        history::exemplars()
    );

    let families = store.querier().metadata().list(None).into_iter();
    let found =
        Vec::from_iter(families.flat_map(|(family, all)| all.into_iter().map(move |one| (family.clone(), one))));
    let kept = &history::metadata()[history::FORGOTTEN..];
    assert!(found.len() == kept.len() && kept.iter().all(|entry| found.contains(entry)), "{found:?}");

    // Each replica is shut out of the other's term, and the newest term reaches to its lease.
    for (replica, time_ms) in [("b", at(4) + 7000), ("a", at(12)), ("a", at(19))] {
        let labels = history::sent_by(replica, &history::labels("paired"));
        let mut batch = WriteBatch::new();
        batch.add(&labels, [Sample::new(time_ms, -1.0)]);
        assert_eq!(store.appender().write(&batch).unwrap().standby_samples, 1, "{replica} at {time_ms}");
    }

    for (name, backlog) in [("watched", TimeRange::EMPTY), ("watched_late", TimeRange::at(history::UNJUDGED_MS))] {
        let id = store.index.find(&history::labels(name)).unwrap();
        assert_eq!(tenant.detector().unwrap().progress(id), (history::JUDGED_UNTIL_MS, backlog));
    }
}

/// The manifest knows a filter by a hash of its selector. If that hash changed, the filter's floor would be lost.
#[test]
fn the_floor_of_a_filter_in_format_1_outlasts_a_longer_retention() {
    let copy = copy_of(&committed("format-1"));
    let mut options = history::options();
    options.retention_filters[0].retention = vec![age(4 * DAY_MS), None];
    assert_floors(open_sound(copy.path(), history::END_MS, &options).store());
}

#[test]
fn a_mistyped_first_start_on_a_format_1_folder_can_be_undone() {
    let copy = copy_of(&committed("format-1"));
    let clock = ManualClock::new(history::END_MS);
    let open = |options: &Options| Store::open_on(Arc::new(OsDisk), clock.clone(), copy.path(), options).unwrap();
    let store = open(&Options {
        retention: vec![age(6 * MINUTE_MS)],
        dedup_interval: age(5 * MINUTE_MS),
        exemplar_store_bytes: 0,
        ..history::options()
    });
    store.flush().and_then(|()| store.maintain()).and_then(|()| store.compact()).and_then(|()| store.close()).unwrap();
    drop(store);
    let tenant = open_sound(copy.path(), history::END_MS, &history::options());
    assert_series(tenant.store(), &history::outcome(&Stage::ALL));
    assert_ledgers(&tenant);
}
