//! Compares the answers from the tiers with those from raw samples, and the latter with plain arithmetic.
//!
//! More seeds: `TIER_SEEDS=100..5000 cargo test --release --lib promql::tests::tiers`

use fastrand::Rng;

use super::*;
use crate::model::TimeRange;
use crate::store::RollupFill;

/// The rollup steps. They are small, so that an hour of samples fills several pages of every tier.
const STEPS_MS: [i64; 2] = [5000, 20_000];
const QUERIES_PER_SEED: usize = 40;
const FUNCTIONS: &str = "rate increase delta resets min_over_time max_over_time sum_over_time count_over_time \
                         avg_over_time last_over_time present_over_time ts_of_last_over_time";
/// The functions that need more than a window's aggregate, unless the window is constant.
const OF_SAMPLES: &str = "changes irate irate idelta deriv stddev_over_time mad_over_time";
/// Functions and modifiers that need a window's first sample or its neighbours.
const OF_EDGES: &str = "first_over_time: ts_of_first_over_time: rate:anchored increase:anchored delta:anchored \
                        resets:anchored changes:anchored rate:smoothed increase:smoothed delta:smoothed :smoothed";
const EDGE_QUERIES_PER_SEED: usize = 12;

/// An hour of a counter or a gauge, with constant stretches, jitter, gaps, resets, stale markers, odd numbers and
/// perhaps histograms.
fn random_samples(rng: &mut Rng) -> Samples {
    let interval_ms = rng.choice([500, 1000, 1000, 3000, 30_000]).unwrap();
    let jitter_ms = rng.choice([0, 0, 20]).unwrap();
    let is_counter = rng.bool();
    let has_odd_numbers = rng.u8(..4) == 0;
    let may_switch = rng.u8(..6) == 0;
    let mut is_histogram = rng.u8(..5) == 0;
    // One in this many samples changes the value, and sometimes as few are special.
    let change_odds = rng.choice([1, 1, 1, 200, 5000]).unwrap();
    let rarity = rng.choice([1, 1, 30]).unwrap();
    let mut schema = 0;
    let mut samples = Samples::default();
    let mut level = rng.choice([0.0, 7.5]).unwrap();
    let mut slot_ms = NOW - HOUR_MS + if rng.bool() { 0 } else { rng.i64(0..interval_ms) };
    while slot_ms < NOW - interval_ms {
        let time_ms = slot_ms + rng.i64(0..=jitter_ms);
        if rng.u32(..change_odds) == 0 {
            level = if is_counter { level + f64::from(rng.u8(..9)) } else { 0.1 + 100.0 * rng.f64() };
        }
        match rng.u32(..400 * rarity) {
            0..2 => level = f64::from(rng.u8(..3)),
            2 => slot_ms += interval_ms * rng.i64(1..120),
            3 => is_histogram ^= may_switch,
            4 => schema = rng.i32(0..2),
            _ => {}
        }
        match rng.u32(..300 * rarity) {
            0..3 => samples.push(Sample::stale(time_ms)),
            _ if is_histogram => samples.push_histogram(time_ms, histogram(level, schema)),
            3 if has_odd_numbers => {
                samples.push(Sample::new(time_ms, rng.choice([f64::NAN, f64::INFINITY, 1e308, 1e308]).unwrap()));
            }
            _ => samples.push(Sample::new(time_ms, level)),
        }
        slot_ms += interval_ms;
    }
    samples
}

/// Writes the samples in parts, some of them late or twice, and leaves some in memory.
fn fill(store: &Store, samples: &Samples, rng: &mut Rng) {
    let mut start = 0;
    let mut late = Vec::new();
    while start < samples.len() {
        let end = samples.len().min(start + rng.usize(1..2500));
        let has_late = rng.u8(..4) == 0;
        let (later, now): (Vec<_>, Vec<_>) = (start..end).partition(|_| has_late && rng.u8(..50) == 0);
        write(store, "m", samples, std::mem::replace(&mut late, later).into_iter().chain(now));
        match rng.u8(..4) {
            0 => {}
            1 => store.maintain().unwrap(),
            _ => store.flush().unwrap(),
        }
        start = end - if rng.u8(..8) == 0 { rng.usize(..end - start) } else { 0 };
    }
    write(store, "m", samples, late);
}

struct RandomQuery {
    function: &'static str,
    /// `anchored`, `smoothed` or nothing.
    modifier: &'static str,
    range_ms: i64,
    offset_ms: i64,
    steps: Grid,
}

impl RandomQuery {
    fn random(rng: &mut Rng) -> Self {
        let grain_ms = rng.choice([1, 1000, STEPS_MS[0], STEPS_MS[1], STEPS_MS[1]]).unwrap();
        let some_ms = |rng: &mut Rng| {
            let most_ms = rng.choice([10_000, 60_000, 600_000, 2_000_000]).unwrap();
            grain_ms * rng.i64(1..=(most_ms / grain_ms).max(1))
        };
        let functions = Vec::from_iter([FUNCTIONS, OF_SAMPLES].into_iter().flat_map(str::split_whitespace).chain([
            "",
            "",
            "timestamp",
        ]));
        let function = rng.choice(functions).unwrap();
        let range_ms = match function {
            "" | "timestamp" => DEFAULT_LOOKBACK_MS,
            // Grafana adds a scrape to the step.
            _ => some_ms(rng) + rng.choice([0, 0, 500, 1000]).unwrap(),
        };
        let offset_ms = rng.choice([0, 0, 1, -1]).unwrap() * some_ms(rng);
        let step_ms = some_ms(rng);
        let start_ms = (NOW - rng.i64(0..HOUR_MS + 60_000)) / grain_ms * grain_ms;
        let len = rng.usize(1..=60).min(((NOW - start_ms) / step_ms) as usize + 2);
        Self { function, modifier: "", range_ms, offset_ms, steps: Grid { start_ms, step_ms, len } }
    }

    fn of_edges(rng: &mut Rng) -> Self {
        let choice = rng.choice(Vec::from_iter(OF_EDGES.split_whitespace())).unwrap();
        let (function, modifier) = choice.split_once(':').unwrap();
        let query = Self::random(rng);
        let range_ms = if function.is_empty() { DEFAULT_LOOKBACK_MS } else { query.range_ms };
        Self { function, modifier, range_ms, ..query }
    }

    fn text(&self) -> String {
        let Self { function, modifier, range_ms, offset_ms, .. } = *self;
        let range = if matches!(function, "" | "timestamp") { String::new() } else { format!("[{range_ms}ms]") };
        let offset = if offset_ms == 0 { String::new() } else { format!(" offset {offset_ms}ms") };
        format!("{function}(m{range} {modifier}{offset})")
    }

    fn window(&self, step: usize) -> TimeRange {
        let end_ms = self.steps.time_ms(step) - self.offset_ms;
        TimeRange::new(end_ms - self.range_ms + 1, end_ms)
    }

    /// The answer by plain arithmetic, for the functions that show which samples a window was given.
    fn plain_answer(&self, samples: &Samples) -> Option<Vec<Option<f64>>> {
        let answer = |step| {
            let all = Vec::from_iter(samples.iter().filter(|sample| self.window(step).contains(sample.time_ms)));
            let numbers = Vec::from_iter(all.iter().filter(|sample| !sample.is_stale()));
            let seconds = |sample: &Sample| sample.time_ms as f64 / 1000.0;
            match self.function {
                "count_over_time" => Some((!numbers.is_empty()).then_some(numbers.len() as f64)),
                "ts_of_first_over_time" => Some(numbers.first().copied().map(seconds)),
                "ts_of_last_over_time" => Some(numbers.last().copied().map(seconds)),
                "timestamp" => Some(all.last().filter(|last| !last.is_stale()).map(seconds)),
                _ => None,
            }
        };
        (0..self.steps.len).map(answer).collect()
    }
}

#[track_caller]
pub fn assert_same(found: &Answer, wanted: &Answer, context: &str) {
    assert_same_points(found, wanted, context);
    assert_eq!((&found.warnings, &found.infos), (&wanted.warnings, &wanted.infos), "{context}");
}

#[track_caller]
fn assert_same_points(found: &Answer, wanted: &Answer, context: &str) {
    let numbers = |point: Option<StepValue>| match point {
        None => Vec::new(),
        Some(StepValue::Float(value)) => vec![value],
        Some(StepValue::Histogram(histogram)) => {
            let buckets = histogram.positive.iter().flat_map(|&(index, count)| [index.into(), count]);
            [histogram.schema.into(), histogram.count, histogram.sum].into_iter().chain(buckets).collect()
        }
    };
    let is_close =
        |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= 1e-9 * b.abs().max(1e-3) || (a.is_nan() && b.is_nan());
    for (step, (found, wanted)) in found.points().into_iter().zip(wanted.points()).enumerate() {
        let found = numbers(found);
        let wanted = numbers(wanted);
        let is_same = found.len() == wanted.len() && found.iter().zip(&wanted).all(is_close);
        assert!(is_same, "{context}, step {step}: {found:?} is not {wanted:?}");
    }
}

/// A store without tiers, whose raw samples are those that a remote client gets of `m`.
fn copy_with_estimates(store: &Store) -> Store {
    let copy = open(&SimDisk::new(1), &[], &[]);
    let mut piece = Samples::default();
    for series in store.querier().select(&parse_selector("m").unwrap(), TimeRange::ALL).unwrap() {
        let mut cursor = store.querier().cursor(&series, TimeRange::ALL, &RollupFill::Estimates(None));
        while cursor.next(&mut piece).unwrap() {
            write(&copy, "m", &piece, 0..piece.len());
        }
    }
    copy
}

#[test]
fn the_tiers_give_the_raw_answer_or_flag_an_estimate() {
    let chosen = std::env::var("TIER_SEEDS").unwrap_or("0..100".into());
    let (first, end) = chosen.split_once("..").expect("TIER_SEEDS is FIRST..END");
    let mut asked = 0;
    let mut from_rollups = 0;
    let mut exact_without_samples = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut rng = Rng::with_seed(seed);
        let disk = SimDisk::new(seed);
        let samples = random_samples(&mut rng);
        let raw = open(&SimDisk::new(seed), &[], &[]);
        let tiered = open(&disk, &STEPS_MS, &[]);
        fill(&raw, &samples, &mut rng);
        fill(&tiered, &samples, &mut rng);
        let mut queries = Vec::from_iter((0..QUERIES_PER_SEED).map(|_| RandomQuery::random(&mut rng)));
        // Whether an overflowing spread is infinite or NaN depends on where the pages end.
        let overflows = samples.values.contains(&1e308);
        queries.retain(|query| !(overflows && matches!(query.function, "deriv" | "stddev_over_time")));
        let mut edge_rng = Rng::with_seed(!seed);
        queries.extend((0..EDGE_QUERIES_PER_SEED).map(|_| RandomQuery::of_edges(&mut edge_rng)));
        let cases = Vec::from_iter(queries.into_iter().map(|query| {
            let context = format!("seed {seed}: {} at {:?}", query.text(), query.steps);
            let wanted = ask(&Scope::of(raw.querier()), &query.text(), query.steps);
            assert!(query.plain_answer(&samples).is_none_or(|plain| plain == wanted.numbers()), "{context}");
            assert_same(&ask(&Scope::of(tiered.querier()), &query.text(), query.steps), &wanted, &context);
            for reading in [Reading::Samples, Reading::WindowEnds] {
                let found = ask_by(reading, &Scope::of(tiered.querier()), &query.text(), query.steps);
                assert_same(&found, &wanted, &format!("{context}, by {reading:?}"));
            }
            let found = ask_rollups(&Scope::of(tiered.querier()), &query.text(), query.steps);
            assert_same(&found, &wanted, &format!("{context}, from rollups"));
            asked += 1;
            from_rollups += usize::from(found.stats.points_read[1..] != [0, 0]);
            (query, wanted, context)
        }));

        drop(tiered);
        let retention_ms = [rng.i64(1..HOUR_MS / 2), rng.i64(1..2 * HOUR_MS)];
        let aged = open(&disk, &STEPS_MS, &retention_ms);
        let estimated = copy_with_estimates(&aged);
        for (query, wanted, context) in cases {
            let found =
                if rng.bool() { ask } else { ask_rollups }(&Scope::of(aged.querier()), &query.text(), query.steps);
            let context = format!("{context}, kept {retention_ms:?}");
            let margin_ms = if query.modifier.is_empty() { 0 } else { DEFAULT_LOOKBACK_MS };
            let has_samples = query.window(0).start_ms - margin_ms > NOW - retention_ms[0];
            let edges_ms = [query.window(0).end_ms, query.steps.step_ms, query.range_ms];
            let is_aligned = edges_ms.iter().all(|ms| ms % STEPS_MS[1] == 0);
            // Sums of histograms and sums that overflow need their samples.
            let is_plain = !samples.has_histograms() && samples.values.iter().all(|&value| value != 1e308);
            // Schemas that change inside a bucket of histograms, and overflows, are only approximated.
            if is_plain {
                assert_same_points(
                    &found,
                    &ask(&Scope::of(estimated.querier()), &query.text(), query.steps),
                    &format!("{context}, copied"),
                );
            }
            let needs_samples = OF_SAMPLES.split_whitespace().any(|function| function == query.function);
            if found.is_estimate() {
                assert!(!has_samples, "{context}");
                assert!(!is_aligned || !is_plain || needs_samples, "{context}");
            } else {
                assert_same(&found, &wanted, &context);
                exact_without_samples += usize::from(!has_samples);
            }
        }
    }
    assert!(
        from_rollups > asked / 4 && exact_without_samples > asked / 5,
        "{from_rollups} {exact_without_samples} {asked}"
    );
}

#[test]
fn grafanas_windows_read_the_tiers_that_cost_least() {
    let store = open(&SimDisk::new(1), &[5 * MINUTE_MS, HOUR_MS], &[]);
    // The 5-minute buckets of the fast series are stored, and those of the usual one are virtual.
    for (name, interval_ms, rise) in [("fast", 5000, 1.0), ("usual", 15_000, 1.0), ("constant", 15_000, 0.0)] {
        let sample = |at| Sample::new(NOW - 4 * DAY_MS + interval_ms * at + 2000, rise * at as f64);
        let samples = Samples::from_iter((0..4 * DAY_MS / interval_ms).map(sample));
        write(&store, name, &samples, 0..samples.len());
    }
    store.flush().unwrap();
    let steps = |step_ms| Grid { start_ms: NOW - 2 * DAY_MS, step_ms, len: 40 };
    for (query, step_ms, points) in [
        ("usual", HOUR_MS, [0, 0, 40]),
        ("fast", 10 * MINUTE_MS, [0, 40, 0]),
        ("max_over_time(usual[1h])", HOUR_MS, [0, 0, 40]),
        ("rate(usual[1h15s])", HOUR_MS, [0, 0, 80]),
        ("rate(fast[5m5s])", 5 * MINUTE_MS, [0, 80, 0]),
        ("rate(usual[5m15s])", 5 * MINUTE_MS, [21 + 39 * 20, 0, 0]),
        // Overlapping windows share their buckets, from the second window on.
        ("increase(usual[1d])", HOUR_MS, [0, 0, 24 + 24 + 38]),
        // Edges that cut buckets lead into every raw page, so the buckets would only add to the cost.
        ("rate(usual[1h1m])", HOUR_MS, [4 + 40 * 240, 0, 0]),
        ("max_over_time(usual[1h] offset 30m)", HOUR_MS, [40 * 240, 0, 0]),
        // Edges that cut only hourly buckets, as from a browser at UTC+5:30, open the finer tier.
        ("max_over_time(fast[1h] offset 30m)", HOUR_MS, [0, 40 * 12, 80]),
        ("irate(usual[1h])", HOUR_MS, [40 * 240, 0, 0]),
        ("irate(constant[1h])", HOUR_MS, [0, 0, 40]),
        ("changes(constant[1h])", HOUR_MS, [0, 0, 40]),
        ("changes(usual[1h])", HOUR_MS, [40 * 240, 0, 0]),
        ("first_over_time(usual[1h])", HOUR_MS, [0, 0, 40]),
        ("rate(usual[1h] anchored)", HOUR_MS, [0, 0, 80]),
        ("rate(usual[1h] smoothed)", HOUR_MS, [0, 0, 120]),
        ("usual smoothed", HOUR_MS, [0, 0, 80]),
        ("rate(usual[5m])", MINUTE_MS, [20 + 39 * 4, 0, 0]),
    ] {
        assert_eq!(ask(&Scope::of(store.querier()), query, steps(step_ms)).stats.points_read, points, "{query}");
    }
    // Of a long window that cuts buckets, `irate` looks at two samples.
    let two_hourly = Grid { start_ms: NOW - 2 * DAY_MS + MINUTE_MS, step_ms: 2 * HOUR_MS, len: 20 };
    assert_eq!(ask(&Scope::of(store.querier()), "irate(usual[2h])", two_hourly).stats.points_read, [40, 0, 0]);
    // A few long windows leave most raw pages unread, although their edges cut buckets.
    let daily = Grid { start_ms: NOW - 2 * DAY_MS, step_ms: 2 * DAY_MS, len: 2 };
    assert_eq!(ask(&Scope::of(store.querier()), "rate(fast[2d1m])", daily).stats.points_read, [12, 1, 97]);
}

#[test]
fn raw_samples_replace_a_damaged_rollup_and_damaged_raw_samples_give_a_warning() {
    let samples =
        Samples::from_iter((0..5760).map(|at| Sample::new(NOW - DAY_MS + 15_000 * at, (at * at % 997) as f64)));
    let steps = Grid { start_ms: NOW - DAY_MS + HOUR_MS, step_ms: HOUR_MS, len: 23 };
    for (tier, query, wanted) in [(1, "count_over_time(m[1h])", Some(240.0)), (0, "changes(m[1h])", None)] {
        let disk = SimDisk::new(1);
        let store = open(&disk, &[HOUR_MS], &[]);
        write(&store, "m", &samples, 0..samples.len());
        store.flush().unwrap();
        drop(store);
        disk.corrupt(format!("tier{tier}/datafile-1-0000000001.ndf"), |bytes| *bytes.last_mut().unwrap() ^= 0x55);
        let answer = ask(&Scope::of(open(&disk, &[HOUR_MS], &[]).querier()), query, steps);
        assert_eq!(answer.numbers(), [wanted; 23]);
        assert_eq!(answer.warnings.concat().contains("damaged"), wanted.is_none());
    }
}
