//! Checks, window by window, that thinned samples give the same results as all of the estimator's samples.
//!
//! More seeds: `THINNING_SEEDS=100..5000 cargo test --release --lib hints::tests`

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::*;
use crate::io::ManualClock;
use crate::io::sim_disk::SimDisk;
use crate::model::histogram::{FloatHistogram, Histogram};
use crate::model::{Bucket, DAY_MS, Labels, MatchKind, Matcher, Sample, Samples};
use crate::store::{Options, Store, WriteBatch};

const NOW: i64 = 20_000 * DAY_MS;
const WRITTEN: TimeRange = TimeRange::new(NOW - 8 * HOUR_MS, NOW);
const FUNCTIONS: [&str; 10] =
    ["", "sum", "last_over_time", "irate", "delta", "rate", "resets", "min_over_time", "max_over_time", "changes"];

/// A store with the series `m`, whose raw samples and 5-minute buckets last for these times.
fn aged_store(samples: &Samples, retention_ms: [i64; 2]) -> Store {
    let disk = SimDisk::new(1);
    let open = |retention| {
        let options = Options { retention, ..Options::default() };
        Store::open_on(Arc::new(disk.clone()), ManualClock::new(NOW), Path::new(""), &options).unwrap()
    };
    let store = open(vec![None]);
    let mut batch = WriteBatch::new();
    let [newest, labels] = ["newest", "m"].map(|name| Labels::new([("__name__", name)]));
    batch.add(&newest, [Sample::new(NOW, 1.0)]);
    batch.add(&labels, []);
    for at in 0..samples.len() {
        match samples.histogram(at) {
            Some(histogram) => batch.push_histogram(samples.times[at], histogram.clone()),
            None => batch.push(samples.get(at)),
        }
    }
    assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    store.flush().unwrap();
    drop(store);
    open(retention_ms.into_iter().map(|ms| Some(Duration::from_millis(ms as u64))).chain([None]).collect())
}

/// A counter, a gauge or a histogram, with jitter, gaps, resets, stale markers and NaN.
fn random_samples(rng: &mut Rng) -> Samples {
    let interval_ms = rng.choice([15_000, 30_000, 60_000]).unwrap();
    let shape = rng.u8(..5);
    let mut samples = Samples::default();
    let mut level = 0.0;
    let mut slot_ms = WRITTEN.start_ms + rng.i64(0..interval_ms);
    while slot_ms < NOW - interval_ms {
        let time_ms = slot_ms + rng.i64(0..=20);
        level = if shape == 0 { 100.0 * rng.f64() } else { level + f64::from(rng.u8(..9)) };
        match rng.u32(..400) {
            0..2 => level = 0.0,
            2 => slot_ms += interval_ms * rng.i64(1..200),
            _ => {}
        }
        match rng.u32(..300) {
            0 => samples.push(Sample::stale(time_ms)),
            1 if shape < 2 => samples.push(Sample::new(time_ms, f64::NAN)),
            _ if shape == 2 => {
                let float =
                    FloatHistogram { count: level, sum: level, positive: vec![(1, level)], ..Default::default() };
                samples.push_histogram(time_ms, Arc::new(Histogram::from_float(&float).unwrap()));
            }
            _ => samples.push(Sample::new(time_ms, level)),
        }
        slot_ms += interval_ms;
    }
    samples
}

fn read(store: &Store, range: TimeRange, fill: &RollupFill) -> Samples {
    let series =
        store.querier().select(&[Matcher::new("__name__", MatchKind::Equal, "m").unwrap()], TimeRange::ALL).unwrap();
    let mut cursor = store.querier().cursor(&series[0], range, fill);
    let mut piece = Samples::default();
    let mut all = Samples::default();
    while cursor.next(&mut piece).unwrap() {
        all.extend_from(&piece, TimeRange::ALL);
    }
    assert!(all.times.is_sorted_by(|a, b| a < b));
    all
}

fn read_with(store: &Store, hints: &Hints) -> Samples {
    let span = span(hints).unwrap();
    read(store, span, &fill(hints, Some(span)))
}

/// The hints that Prometheus sends for a query, and the windows that it evaluates.
fn random_query(rng: &mut Rng) -> (Hints, Vec<TimeRange>) {
    let function = rng.choice(FUNCTIONS).unwrap();
    let grain_ms = rng.choice([1, 1000, MINUTE_MS, 5 * MINUTE_MS, HOUR_MS]).unwrap();
    let mut some_ms = |least_ms: i64| least_ms.max((grain_ms * rng.i64(1..=3 * HOUR_MS / grain_ms)) >> rng.u8(..4));
    let step_ms = some_ms(MINUTE_MS);
    let range_ms = some_ms(1000);
    let window_ms = if matches!(function, "" | "sum") { 0 } else { range_ms };
    // Prometheus 2 includes a window's start.
    let length_ms = if window_ms > 0 { window_ms } else { LOOKBACK_MS } + rng.i64(0..=1);
    let last_ms = (NOW - rng.i64(0..6 * HOUR_MS)) / grain_ms * grain_ms;
    let first_ms = last_ms - rng.choice([0, 3 * HOUR_MS, 8 * DAY_MS, 40 * DAY_MS]).unwrap() / step_ms * step_ms;
    let (end_ms, phase_ms) = match rng.u8(..3) {
        _ if first_ms == last_ms => (last_ms, last_ms),
        0 => (last_ms, last_ms),
        1 => (last_ms + rng.i64(0..step_ms), last_ms),
        // A subquery.
        _ => (last_ms, 0),
    };
    let ends_ms = (0..).map(|steps| end_ms - (end_ms - phase_ms) % step_ms - steps * step_ms);
    let ends_ms = ends_ms.take_while(|&end_ms| end_ms >= first_ms.max(WRITTEN.start_ms));
    let hints = Hints { function: function.into(), step_ms, window_ms, start_ms: first_ms - length_ms + 1, end_ms };
    (hints, ends_ms.map(|end_ms| TimeRange::new(end_ms - length_ms + 1, end_ms)).collect())
}

/// All that the function's result depends on in a window.
fn what_counts(function: &str, samples: &Samples, window: TimeRange) -> String {
    let mut inside = Samples::default();
    inside.extend_from(samples, window);
    let text = |samples: &Samples, at: usize| format!("{:?} {:?}", samples.get(at), samples.histogram(at));
    if matches!(function, "" | "sum") {
        return inside.len().checked_sub(1).map(|last| text(&inside, last)).unwrap_or_default();
    }
    inside.remove(&Vec::from_iter(inside.iter().filter(|sample| sample.is_stale()).map(|sample| sample.time_ms)));
    let last = |count: usize| (inside.len().saturating_sub(count)..inside.len()).map(|at| text(&inside, at)).collect();
    let run = Bucket::of_range(&inside, window);
    let resets = (run.resets, run.reset_loss, run.histograms.as_ref().map(|run| run.resets));
    let span = run.measured();
    let count = run.measurements();
    match function {
        _ if count == 0 => String::new(),
        "last_over_time" => last(1),
        "irate" => last(2),
        "min_over_time" | "max_over_time" if run.count == 0 => String::new(),
        "min_over_time" => run.min.to_string(),
        "max_over_time" => run.max.to_string(),
        "resets" => format!("{resets:?}"),
        "delta" | "rate" => {
            let interval_ms = (span.end_ms - span.start_ms) as f64 / (count - 1).max(1) as f64;
            let extrapolated_ms = [span.start_ms - window.start_ms + 1, window.end_ms - span.end_ms]
                .map(|gap_ms| if gap_ms as f64 >= 1.1 * interval_ms { interval_ms / 2.0 } else { gap_ms as f64 });
            let resets = (function == "rate").then_some(resets);
            format!("{} {} {extrapolated_ms:?} {resets:?}", text(&inside, 0), text(&inside, inside.len() - 1))
        }
        _ => last(inside.len()),
    }
}

#[test]
fn thinned_samples_give_each_window_the_result_of_all_estimated_samples() {
    let chosen = std::env::var("THINNING_SEEDS").unwrap_or("0..40".into());
    let (first, end) = chosen.split_once("..").expect("THINNING_SEEDS is FIRST..END");
    let mut asked = 0;
    let mut thinned_well = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut rng = Rng::with_seed(seed);
        let store = aged_store(&random_samples(&mut rng), [rng.i64(1..2 * HOUR_MS), rng.i64(1..8 * HOUR_MS)]);
        let all = read(&store, TimeRange::ALL, &RollupFill::Estimates(None));
        for _ in 0..20 {
            let (hints, windows) = random_query(&mut rng);
            let thinned = read_with(&store, &hints);
            for window in windows {
                let [found, wanted] = [&thinned, &all].map(|samples| what_counts(&hints.function, samples, window));
                assert_eq!(found, wanted, "seed {seed}: {hints:?} in {window:?}");
            }
            asked += 1;
            thinned_well += usize::from(2 * thinned.len() < all.positions(span(&hints).unwrap()).len());
        }
    }
    assert!(thinned_well > asked / 4, "{thinned_well} of {asked}");
}

#[test]
fn a_long_range_costs_a_few_samples_for_each_step() {
    let scrapes = (0..10 * 2880).map(|at| Sample::new(NOW - 11 * DAY_MS + 30_000 * at + 7000, (at % 7000) as f64));
    let store = aged_store(&scrapes.collect(), [HOUR_MS, 6 * DAY_MS]);
    let step_ms = 6 * HOUR_MS;
    let end_ms = NOW - DAY_MS;
    for (function, window_ms, per_step) in
        [("", 0, 1), ("irate", 5 * MINUTE_MS, 2), ("max_over_time", step_ms, 1), ("rate", step_ms + MINUTE_MS, 6)]
    {
        let start_ms = end_ms - 35 * step_ms - if window_ms > 0 { window_ms } else { LOOKBACK_MS } + 1;
        let count = read_with(&store, &Hints { function: function.into(), step_ms, window_ms, start_ms, end_ms }).len();
        assert!((36..=36 * per_step).contains(&count), "{function}: {count}");
    }
}

#[test]
fn a_subquery_whose_steps_the_hints_hide_has_no_holes() {
    let scrapes = (0..2880).map(|at| Sample::new(NOW - 2 * DAY_MS + 30_000 * at, at as f64));
    let store = aged_store(&scrapes.collect(), [HOUR_MS, HOUR_MS]);
    let end_ms = NOW - 1234;
    let window_ms = 5 * MINUTE_MS;
    let hints = Hints { function: "rate".into(), step_ms: HOUR_MS, window_ms, start_ms: end_ms - 30 * DAY_MS, end_ms };
    let thinned = read_with(&store, &hints);
    assert!(thinned.len() < 2880 / 2 && thinned.times.windows(3).all(|three| three[2] - three[0] <= window_ms));
}

#[test]
fn a_subquery_that_the_hints_give_away_is_exact_at_any_offset() {
    let scrapes = (0..2880).map(|at| Sample::new(NOW - 2 * DAY_MS + 30_000 * at, at as f64));
    let store = aged_store(&scrapes.collect(), [HOUR_MS, HOUR_MS]);
    let all = read(&store, TimeRange::ALL, &RollupFill::Estimates(None));
    // What Prometheus sends for `FUNCTION((m offset 7m)[1y:1h])`, at 7 and at 20 minutes past the hour.
    for (function, end_ms) in [("max_over_time", NOW), ("deriv", NOW + 13 * MINUTE_MS)] {
        let start_ms = end_ms - 365 * DAY_MS - LOOKBACK_MS + 1;
        let found =
            read_with(&store, &Hints { function: function.into(), step_ms: HOUR_MS, window_ms: 0, start_ms, end_ms });
        for end_ms in (24..48).map(|hours| NOW - hours * HOUR_MS - 7 * MINUTE_MS) {
            let window = TimeRange::new(end_ms - LOOKBACK_MS + 1, end_ms);
            assert_eq!(what_counts("", &found, window), what_counts("", &all, window), "{function} in {window:?}");
        }
    }
}

#[test]
fn only_promql_gets_made_up_samples() {
    let fill_of = |function: &str, step_ms, window_ms, length_ms: i64| {
        let hints = Hints { function: function.into(), step_ms, window_ms, start_ms: NOW - length_ms, end_ms: NOW };
        fill(&hints, span(&hints))
    };
    assert_eq!(fill(&Hints::default(), None), RollupFill::Ends);
    assert_eq!(fill_of(RAW_ONLY, 0, 0, DAY_MS), RollupFill::Nothing);
    assert_eq!(fill_of(LABELS_ONLY, 0, 0, MINUTE_MS), RollupFill::Ends);
    assert_eq!(fill_of("", 0, DAY_MS, DAY_MS), RollupFill::Ends);
    assert_eq!(fill_of("", 0, 0, DAY_MS), RollupFill::Ends);
    assert!(matches!(fill_of("", 0, 0, LOOKBACK_MS), RollupFill::Estimates(Some(_))));
    for (step_ms, window_ms) in [(0, MINUTE_MS), (-1, 1), (i64::MAX, 1), (HOUR_MS, i64::MAX), (HOUR_MS, i64::MIN)] {
        assert_eq!(fill_of("rate", step_ms, window_ms, DAY_MS), RollupFill::Estimates(None), "{step_ms} {window_ms}");
    }
}
