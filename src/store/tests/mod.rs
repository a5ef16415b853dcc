//! Tests of the store on a simulated disk and clock.

mod anomalies;
mod audit;
mod cold;
mod companions;
mod concurrency;
mod crashes;
mod damage;
mod deltas;
mod formats;
mod full_disk;
mod grace;
mod histograms;
mod ledgers;
mod lookups;
mod losses;
mod memory;
mod model;
mod pairs;
mod removals;
mod replicas;
mod rollups;
mod rotation;
mod senders;
mod series_limits;
mod snapshots;
mod tiers;
mod virtual_buckets;
mod writes;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::histograms::histogram_of;
use parking_lot::Mutex;

use super::admin::open_read_only_on;
use super::*;
use crate::error::{Error, ErrorKind};
use crate::io::sim_disk::{Fault, SimDisk};
use crate::io::{Clock, Disk, Folder, ManualClock, OsDisk, Reporter, SystemClock};
use crate::model::histogram::tests::assert_run;
use crate::model::histogram::{Histogram, HistogramSample};
use crate::model::{
    Bucket, DAY_MS, HOUR_MS, Labels, MINUTE_MS, MatchKind, Matcher, Sample, Samples, SeriesId, TierId, TimeRange,
};
use crate::runtime::{Budget, QueryLimits, Resources};
use crate::tenant::Tenant;

/// Where the clock starts: a midnight.
const NOW: i64 = 20_000 * DAY_MS;

/// Opens a real folder, in which the start must find no damage.
fn open_sound(path: &Path, now_ms: i64, options: &Options) -> Tenant {
    let resources = Resources::on(Arc::new(OsDisk), ManualClock::new(now_ms), options.page_cache_bytes);
    let root = Folder::new(Arc::new(OsDisk), path).unwrap();
    let tenant = Tenant::open_unscheduled(root.clone(), options, &resources).unwrap();
    assert_eq!(root.reporter().findings().damage, [""; 0]);
    tenant
}

/// A disk, a clock and settings, on which stores are opened one after another.
struct Rig {
    disk: SimDisk,
    clock: Arc<ManualClock>,
    options: Options,
    /// The reporter of every store that is opened on the rig.
    reporter: Reporter,
}

impl Rig {
    /// With the default tiers, kept forever, and no grace period.
    fn new(seed: u64) -> Self {
        let options = Options { retention: vec![None], grace_period: Duration::ZERO, ..Options::default() };
        Self { disk: SimDisk::new(seed), clock: ManualClock::new(NOW), options, reporter: Reporter::default() }
    }

    fn try_open(&self) -> Result<Store, Error> {
        self.try_open_with(self.clock.clone())
    }

    fn try_open_with(&self, clock: Arc<dyn Clock>) -> Result<Store, Error> {
        Ok(Store::open(self.root()?, &self.options, &self.resources(clock))?.0)
    }

    /// A store with its anomaly detector.
    fn try_open_tenant(&self) -> Result<Tenant, Error> {
        Tenant::open_unscheduled(self.root()?, &self.options, &self.resources(self.clock.clone()))
    }

    fn root(&self) -> Result<Folder, Error> {
        Ok(Folder::new(Arc::new(self.disk.clone()), "")?.reporting_to(&self.reporter))
    }

    /// Each start has resources of its own, as each process has.
    fn resources(&self, clock: Arc<dyn Clock>) -> Arc<Resources> {
        Resources::on(Arc::new(self.disk.clone()), clock, self.options.page_cache_bytes)
    }

    fn open(&self) -> Store {
        self.try_open().unwrap()
    }

    /// A store for which two seconds pass between any two looks at the clock, so that a backfill takes one series in
    /// each tick.
    fn open_slow(&self) -> Store {
        struct FastClock(Arc<ManualClock>);
        impl Clock for FastClock {
            fn now_ms(&self) -> i64 {
                self.0.advance(2000);
                self.0.now_ms()
            }
        }
        let clock = Arc::new(FastClock(self.clock.clone()));
        self.try_open_with(clock).unwrap()
    }

    /// Ends a store as `kill -9` does: it gets no chance to touch the disk again.
    fn kill(&self, store: impl Sized) {
        self.disk.fail_after(0, Fault::Lasting);
        drop(store);
        self.disk.heal();
        if let Some(objects) = &self.options.simulated_cold_store {
            objects.heal();
        }
    }

    fn files(&self, folder: &str, suffix: &str) -> Vec<String> {
        let names = Folder::new(Arc::new(self.disk.clone()), folder).unwrap().list().unwrap();
        names.into_iter().filter(|name| name.ends_with(suffix)).collect()
    }

    fn remove(&self, path: &str) {
        self.disk.remove(Path::new(path)).unwrap();
    }

    /// Moves the clock on, with a maintenance tick every five minutes.
    fn pass(&self, store: &Store, duration_ms: i64) {
        for _ in 0..duration_ms / (5 * MINUTE_MS) {
            self.clock.advance(5 * MINUTE_MS);
            store.maintain().unwrap();
        }
    }
}

fn age(duration_ms: i64) -> Option<Duration> {
    Some(Duration::from_millis(duration_ms as u64))
}

fn labels(number: usize) -> Labels {
    Labels::new([("__name__", "m"), ("instance", &(number % 2).to_string()), ("n", &number.to_string())])
}

fn try_write(store: &Store, series: &[(usize, Vec<Sample>)]) -> Result<WriteReport, Error> {
    let all_labels = Vec::from_iter(series.iter().map(|&(number, _)| labels(number)));
    let mut batch = WriteBatch::new();
    for (labels, (_, samples)) in all_labels.iter().zip(series) {
        batch.add(labels, []);
        for &sample in samples {
            match histogram_of(sample) {
                Some(histogram) => batch.push_histogram(sample.time_ms, histogram),
                None => batch.push(sample),
            }
        }
    }
    store.appender().write(&batch)
}

fn write(store: &Store, number: usize, samples: &[Sample]) {
    assert_eq!(try_write(store, &[(number, samples.to_vec())]).unwrap().refusal, None);
}

fn find(store: &Store, number: usize) -> Option<Series> {
    let mut found = store
        .querier()
        .select(&[Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()], TimeRange::ALL)
        .unwrap();
    assert!(found.len() <= 1, "one label set has several ids: {found:?}");
    found.pop()
}

fn try_read(store: &Store, number: usize) -> Result<Vec<Sample>, Error> {
    let Some(series) = find(store, number) else { return Ok(Vec::new()) };
    let mut cursor = store.querier().cursor(&series, TimeRange::ALL, &RollupFill::Ends);
    let mut piece = Samples::default();
    let mut all = vec![];
    while cursor.next(&mut piece)? {
        (0..piece.len()).for_each(|at| assert_eq!(piece.histogram(at), histogram_of(piece.get(at)).as_ref()));
        all.extend(piece.iter());
    }
    Ok(all)
}

fn read(store: &Store, number: usize) -> Vec<Sample> {
    try_read(store, number).unwrap()
}

/// A sample every 15 s after `start_ms` and up to `end_ms`, with values that do not compress.
fn noise(start_ms: i64, end_ms: i64) -> Vec<Sample> {
    let sample = |time_ms| Sample::new(time_ms, fastrand::Rng::with_seed(time_ms as u64).f64());
    (start_ms + 15_000..=end_ms).step_by(15_000).map(sample).collect()
}

/// Checks an aggregate against plain arithmetic on the samples that it should stand for.
#[track_caller]
fn assert_aggregates(bucket: &Bucket, samples: &[Sample], context: impl std::fmt::Debug) {
    assert_aggregates_with(bucket, samples, histogram_of, context);
}

/// The same, where `histogram_of` decides which samples are histograms.
#[track_caller]
fn assert_aggregates_with(
    bucket: &Bucket,
    samples: &[Sample],
    histogram_of: impl Fn(Sample) -> Option<Arc<Histogram>>,
    context: impl std::fmt::Debug,
) {
    let measured = Vec::from_iter(samples.iter().copied().filter(|sample| !sample.is_stale()));
    assert!(
        measured.windows(2).all(|pair| pair[1].time_ms - pair[0].time_ms >= bucket.min_gap_ms.into()),
        "{bucket:?} has too wide a gap for {samples:?}: {context:?}"
    );
    let histogram = |&sample: &Sample| Some(HistogramSample { time_ms: sample.time_ms, value: histogram_of(sample)? });
    assert_run(bucket.histograms.as_deref(), &Vec::from_iter(measured.iter().filter_map(histogram)));
    let numbers = Vec::from_iter(measured.into_iter().filter(|&sample| histogram_of(sample).is_none()));
    let values = || numbers.iter().map(|sample| sample.value);
    let drops =
        Vec::from_iter(numbers.windows(2).filter(|pair| pair[1].value < pair[0].value).map(|pair| pair[0].value));
    let stale_ms = samples.last().filter(|last| last.is_stale()).map(|last| last.time_ms);
    assert_eq!(
        (bucket.count, bucket.resets, bucket.stale_ms),
        (numbers.len() as u64, drops.len() as u64, stale_ms),
        "{context:?}"
    );
    if let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) {
        assert_eq!((bucket.first, bucket.last), (first, last), "{context:?}");
        let found = [bucket.sum, bucket.reset_loss, bucket.min, bucket.max];
        let wanted =
            [values().sum(), drops.iter().sum(), values().fold(f64::NAN, f64::min), values().fold(f64::NAN, f64::max)];
        let is_close = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= 1e-9 * b.abs() || (a.is_nan() && b.is_nan());
        assert!(found.iter().zip(&wanted).all(is_close), "{found:?} is not {wanted:?}: {context:?}");
    }
}
