//! Native histograms: the ones that the other tests write, and what only histograms can get wrong.

use super::*;
use crate::model::Samples;
use crate::model::histogram::tests::{any_samples, assert_close, counts};
use crate::model::histogram::{CUSTOM_SCHEMA, Histogram, Layout, MAX_BUCKETS, ResetHint, Span};

/// A sample whose value has this fraction stands for a histogram with that sum, so that a model can stay a map of
/// floats.
const MARK: f64 = 12_345.0 / (1 << 24) as f64;
pub const KINDS: u32 = 8;

/// Stands for a histogram of one of the kinds, whose counts rise with `level`.
pub fn histogram_sample(time_ms: i64, kind: u32, level: u16) -> Sample {
    Sample::new(time_ms, f64::from(u32::from(level) * KINDS + kind) + MARK)
}

/// The histogram that a sample stands for.
pub fn histogram_of(sample: Sample) -> Option<Arc<Histogram>> {
    let number = (sample.value.fract() == MARK).then_some(sample.value as u64)?;
    let level = number / u64::from(KINDS);
    let kind = number % u64::from(KINDS);
    let buckets = Vec::from_iter((0..6).map(|nth| level >> (2 * nth)).filter(|&count| count > 0));
    let mut layout =
        Layout { positive: Span::covering((0..buckets.len() as i32).map(|nth| nth * nth)), ..Layout::default() };
    match kind {
        3 => layout.schema = -1,
        4 => layout.zero_threshold = 0.75,
        5 | 6 => {
            (layout.schema, layout.custom_bounds) = (CUSTOM_SCHEMA, (0..30).map(|nth| (nth * kind) as f64).collect())
        }
        _ => {}
    }
    let word = |&count: &u64| if kind == 1 { (count as f64).to_bits() } else { count };
    let words = [buckets.iter().sum(), 0].iter().chain(&buckets).map(word).collect();
    let hint = if kind == 2 { ResetHint::Gauge } else { ResetHint::from_number(level % 3)? };
    Some(Arc::new(Histogram::new(Arc::new(layout), words, kind == 1, sample.value, hint).unwrap()))
}

fn write_all(store: &Store, samples: &Samples) -> WriteReport {
    let labels = labels(0);
    let mut batch = WriteBatch::new();
    batch.add(&labels, []);
    for at in 0..samples.len() {
        match samples.histogram(at) {
            Some(histogram) => batch.push_histogram(samples.times[at], histogram.clone()),
            None => batch.push(samples.get(at)),
        }
    }
    store.appender().write(&batch).unwrap()
}

fn pieces(store: &Store, fill: RollupFill) -> Vec<Samples> {
    let series = find(store, 0).unwrap();
    let mut cursor = store.querier().cursor(&series, TimeRange::ALL, &fill);
    let mut piece = Samples::default();
    Vec::from_iter(std::iter::from_fn(|| cursor.next(&mut piece).unwrap().then(|| piece.clone())))
}

fn read_all(store: &Store, fill: RollupFill) -> Samples {
    let mut all = Samples::default();
    pieces(store, fill).iter().for_each(|piece| all.extend_from(piece, TimeRange::ALL));
    all
}

fn of(histograms: impl IntoIterator<Item = (i64, Arc<Histogram>)>) -> Samples {
    let mut samples = Samples::default();
    histograms.into_iter().for_each(|(time_ms, histogram)| samples.push_histogram(time_ms, histogram));
    samples
}

#[test]
fn histograms_read_back_exactly_from_memory_the_wal_a_checkpoint_and_a_datafile() {
    for seed in 0..20 {
        let rig = Rig::new(seed);
        let samples = any_samples(&mut fastrand::Rng::with_seed(seed), 700);
        let mut store = rig.open();
        assert_eq!(write_all(&store, &samples).stored_histograms, samples.histograms.iter().flatten().count() as u64);
        for step in [|_: &Store| Ok(()), Store::maintain, Store::flush] {
            step(&store).unwrap();
            assert!(read_all(&store, RollupFill::Ends) == samples, "seed {seed}");
            rig.kill(store);
            rig.disk.cut_power();
            store = rig.open();
            assert!(read_all(&store, RollupFill::Ends) == samples, "seed {seed}");
        }
    }
}

#[test]
fn a_sample_with_the_same_sum_is_not_taken_for_a_resend() {
    let float = Samples::from_iter([Sample::new(NOW, 7.0)]);
    let versions =
        [of([(NOW, counts(&[1], 7.0))]), of([(NOW, counts(&[2], 7.0))]), float, of([(NOW, counts(&[2], 7.0))])];
    for flushes in [false, true] {
        let store = Rig::new(1).open();
        for version in &versions {
            write_all(&store, version);
            flushes.then(|| store.flush().unwrap());
            assert_eq!(&read_all(&store, RollupFill::Ends), version);
            let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(TierId(2)));
            assert!(
                planner.aggregate(TimeRange::ALL).unwrap().bucket.same_as(&Bucket::of_range(version, TimeRange::ALL))
            );
        }
    }
}

#[test]
fn the_widest_histograms_are_stored_and_read_in_bounded_pieces() {
    let rig = Rig::new(1);
    let mut dice = fastrand::Rng::with_seed(1);
    let mut widest = || counts(&Vec::from_iter((0..MAX_BUCKETS).map(|_| dice.u64(..1 << 48))), 1.0);
    let versions = [widest(), widest(), widest()];
    let samples = of((0..150).map(|nth| (NOW - DAY_MS + nth * MINUTE_MS, versions[nth as usize % 3].clone())));
    let store = rig.open();
    write_all(&store, &samples);
    store.flush().unwrap();
    assert!(pieces(&store, RollupFill::Ends).iter().all(|piece| piece.heap_bytes() < 17 << 20));
    assert!(read_all(&store, RollupFill::Ends) == samples);
    let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(TierId(1)));
    assert_eq!(planner.aggregate(TimeRange::ALL).unwrap().bucket.measurements(), 150);
}

#[test]
fn past_the_raw_retention_a_client_finds_a_histograms_true_increase() {
    for seed in 0..30 {
        let mut rig = Rig::new(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        rig.options.retention = vec![age(dice.i64(20..100) * MINUTE_MS), age(dice.i64(100..200) * MINUTE_MS), None];
        let store = rig.open();
        let mut level = 0;
        let samples = of((-1000..0).map(|nth| {
            level = if dice.u8(..30) == 0 { 0 } else { level } + dice.u16(1..50);
            (NOW + 15_000 * nth, histogram_of(histogram_sample(0, 0, level)).unwrap())
        }));
        write_all(&store, &samples);
        store.flush().unwrap();
        let increase = |of: &Samples| Bucket::of_range(of, TimeRange::ALL).histograms.unwrap().increase().unwrap();
        let ends = read_all(&store, RollupFill::Ends);
        let filled = read_all(&store, RollupFill::Estimates(None));
        assert!(ends.len() < 500 && increase(&ends).count < increase(&samples).count);
        assert_eq!(filled.len(), samples.len());
        assert_close(&increase(&filled), &increase(&samples), 1e4);
    }
}
