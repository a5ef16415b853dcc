//! Holds what a store reads from a copy of the folder against the history.

use super::history::{self, Stage, at};
use super::*;
use crate::model::histogram::HistogramRun;
use crate::system::Findings;

/// Checks the folder as it is found, and again once this release has rewritten it.
pub fn assert_history(files: &Files, now_ms: i64) {
    let (copy, expected) = (copy_of(files), history::outcome(&Stage::ALL));
    let open = |path: &Path| {
        let open = || Store::open_on(Arc::new(OsDisk), ManualClock::new(now_ms), path, &history::options());
        let (store, findings) = Findings::gather(open);
        assert_eq!(findings.damage, [""; 0]);
        store.unwrap()
    };
    let findings = Audit::of(copy.path(), &Options::default()).unwrap().findings;
    assert!(findings.damage.is_empty() && findings.notes.is_empty(), "{findings:?}");

    let store = open(copy.path());
    assert_series(&store, &expected);
    assert_floors(&store);
    assert_ledgers(&store);
    store.flush().and_then(|()| store.compact()).and_then(|()| store.close()).unwrap();
    drop(store);
    let store = open(copy.path());
    assert_series(&store, &expected);
    assert_ledgers(&store);

    let snapshot = open(&copy.path().join("snapshots/20241004T000000Z-0001"));
    let [series] = &snapshot.select(&[], TimeRange::ALL).unwrap()[..] else { panic!("expected one series") };
    assert!(samples_of(&snapshot, series) == history::outcome(&[Stage::Snapshot])[series.labels()]);
}

fn samples_of(store: &Store, series: &Series) -> Samples {
    let (mut reader, mut samples) = (store.core.reader(series, TimeRange::ALL), Samples::default());
    reader.samples(TimeRange::ALL, &mut samples).unwrap();
    assert!(reader.take_damage().is_empty());
    samples
}

fn assert_series(store: &Store, expected: &BTreeMap<Labels, Samples>) {
    let select =
        |matchers: &[Matcher], range| store.select_with_companions(matchers, range, &Budget::default()).unwrap();
    let all = select(&[], TimeRange::ALL);
    assert_eq!(Vec::from_iter(all.iter().map(Series::labels)), Vec::from_iter(expected.keys()));
    for (series, (labels, samples)) in all.iter().zip(expected) {
        // A write finds a series by the hash of its labels, and a query by their postings and its hours.
        assert_eq!(store.core.registry.find(labels), Some(series.id), "{labels}");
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
    let mut reader = store.core.reader(series, TimeRange::ALL);
    for (tier, step_ms) in [(1, 5 * MINUTE_MS), (2, HOUR_MS)] {
        let (buckets, plain) = (reader.buckets(tier, TimeRange::ALL).unwrap(), Vec::from_iter(samples.iter()));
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
        let id = store.core.registry.find(&labels).unwrap();
        store.core.reader(&Series::new(labels, id), TimeRange::ALL).floor_ms(0).unwrap()
    };
    let filtered_ms = history::START_MS - 2 * DAY_MS;
    assert!(floor_ms("linear") < filtered_ms && floor_ms("filtered") > filtered_ms);
}

fn assert_ledgers(store: &Store) {
    assert_eq!(store.exemplars(&[vec![]], TimeRange::ALL, &Budget::default()).unwrap(), history::exemplars());

    let families = store.list_metadata(None, usize::MAX, usize::MAX).into_iter();
    let found =
        Vec::from_iter(families.flat_map(|(family, all)| all.into_iter().map(move |one| (family.clone(), one))));
    let kept = &history::metadata()[history::FORGOTTEN..];
    assert!(found.len() == kept.len() && kept.iter().all(|entry| found.contains(entry)), "{found:?}");

    // Each replica is shut out of the other's term, and the newest term reaches to its lease.
    for (replica, time_ms) in [("b", at(4) + 7000), ("a", at(12)), ("a", at(19))] {
        let (labels, mut batch) = (history::sent_by(replica, &history::labels("paired")), WriteBatch::new());
        batch.add(&labels, [Sample::new(time_ms, -1.0)]);
        assert_eq!(store.write(&batch).unwrap().standby_samples, 1, "{replica} at {time_ms}");
    }

    for (name, backlog) in [("watched", TimeRange::EMPTY), ("watched_late", TimeRange::at(history::UNJUDGED_MS))] {
        let id = store.core.registry.find(&history::labels(name)).unwrap();
        assert_eq!(store.core.detector.as_ref().unwrap().progress(id), (history::JUDGED_UNTIL_MS, backlog));
    }
}
