//! Holds the shortcuts to the answers without them: plateaus, shared layouts, and long columns in parts.

use fastrand::Rng;

use super::tiers::assert_same;
use super::*;
use crate::model::TimeRange;

const INTERVAL_MS: i64 = 15_000;

/// Up to `len` scrapes that end at about `NOW`, with some jitter. One in `gap_odds` follows missed scrapes.
fn scrape_times(rng: &mut Rng, len: i64, gap_odds: u32) -> Vec<i64> {
    let mut slot = len;
    let next = || {
        slot -= if rng.u32(..gap_odds) == 0 { rng.i64(2..8) } else { 1 };
        (slot > 0).then(|| NOW - slot * INTERVAL_MS + if rng.u8(..10) == 0 { rng.i64(1..30) } else { 0 })
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_plateau_gives_the_answer_of_its_samples_through_flushes_restarts_late_writes_and_deletes() {
    const FUNCTIONS: [&str; 8] =
        ["rate", "irate", "changes", "stddev_over_time", "avg_over_time", "first_over_time", "present_over_time", ""];
    let [mut asked, mut shortened] = [0; 2];
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let disk = SimDisk::new(seed);
        let retention_ms = [rng.choice([DAY_MS, DAY_MS, DAY_MS, HOUR_MS]).unwrap()];
        let reopen = || open(&disk, &[5 * MINUTE_MS], &retention_ms);
        let mut store = reopen();
        let level = rng.choice([0.0, -0.0, 7.5, 7.5, f64::INFINITY]).unwrap();
        let gap_odds = rng.choice([50, 100_000, 100_000]).unwrap();
        let times = scrape_times(&mut rng, 600, gap_odds);
        let part_len = rng.usize(100..600);
        // Where the value changes with a flush, each page alone is a plateau.
        let changed_from = part_len * rng.usize(1..6);
        let sample = |(at, &time_ms)| Sample::new(time_ms, if at < changed_from { level } else { level + 1.0 });
        let samples = Samples::from_iter(times.iter().enumerate().map(sample));
        for part in Vec::from_iter(0..samples.len()).chunks(part_len) {
            match rng.u8(..6) {
                0..3 => store.flush().unwrap(),
                3 => {
                    store.close().unwrap();
                    drop(store);
                    store = reopen();
                }
                _ => {}
            }
            write(&store, "m", &samples, part.iter().copied());
            let odd_ms = times[rng.usize(..=part[part.len() - 1])] + rng.i64(0..2);
            let mut odd = Samples::default();
            match rng.u8(..24) {
                0 => odd.push(Sample::new(odd_ms, if level == 0.0 { -level } else { 1.0 })),
                1 => odd.push(Sample::stale(odd_ms)),
                2 => odd.push_histogram(odd_ms, histogram(level.min(9.0), 0)),
                3 => odd.push(Sample::new(odd_ms, level)),
                4 => drop(
                    store
                        .delete(
                            &[parse_selector("m").unwrap()],
                            TimeRange::new(odd_ms - 100_000, odd_ms),
                            &Budget::default(),
                        )
                        .unwrap(),
                ),
                _ => {}
            }
            write(&store, "m", &odd, 0..odd.len());
        }
        for _ in 0..20 {
            let function = rng.choice(FUNCTIONS).unwrap();
            let range_ms = rng.choice([15_000, 29_999, 30_100, 45_000, 60_000, 600_000]).unwrap();
            let text = if function.is_empty() { "m".into() } else { format!("{function}(m[{range_ms}ms])") };
            let (step_ms, len) = (rng.i64(1..120_000), rng.usize(1..80));
            let steps = match times.get(changed_from).filter(|_| rng.bool()) {
                Some(changed_ms) => Grid { start_ms: changed_ms + rng.i64(0..range_ms), step_ms, len: len.min(3) },
                None => Grid { start_ms: NOW + rng.i64(-600_000..30_000) - step_ms * (len as i64 - 1), step_ms, len },
            };
            let scope = Scope::of(store.querier());
            let context = format!("seed {seed}: {text} at {steps:?}");
            let wanted = ask_by(Reading::Samples, &scope, &text, steps);
            let found = ask(&scope, &text, steps);
            assert_same(&found, &wanted, &context);
            let signs =
                |answer: &Answer| Vec::from_iter(answer.numbers().into_iter().flatten().map(f64::is_sign_negative));
            assert!(level != 0.0 || found.is_estimate() || signs(&found) == signs(&wanted), "{context}");
            let hull = TimeRange::new(steps.start_ms - range_ms + 1, steps.end_ms());
            let series = scope.select_series(&parse_selector("m").unwrap(), hull, &Budget::default()).unwrap();
            let plateaus = SelectedSeries::plateaus(&series, hull).unwrap();
            asked += 1;
            shortened += usize::from(plateaus.iter().flatten().any(|plateau| plateau.fills(hull)));
        }
    }
    assert!((asked / 4..asked * 3 / 4).contains(&shortened), "{shortened} of {asked}");
}

#[test]
fn a_plateau_does_not_speak_for_samples_that_only_the_rollups_still_have() {
    let slots = |slots: std::ops::Range<i64>, value| {
        Samples::from_iter(slots.map(|slot| Sample::new(NOW + slot * INTERVAL_MS, value)))
    };
    let (old, recent) = (slots(-719..-479, 9.0), slots(-199..-99, 1.0));
    for parts in [[&old, &recent], [&recent, &old]] {
        let (disk, clock) = (SimDisk::new(1), ManualClock::new(NOW));
        let options = Options {
            tiers: vec![Duration::from_mins(5)],
            retention: vec![Some(Duration::from_hours(1)), None],
            grace_period: Duration::ZERO,
            ..Options::default()
        };
        let store = Store::open_on(Arc::new(disk.clone()), clock.clone(), Path::new(""), &options).unwrap();
        for samples in parts {
            write(&store, "m", samples, 0..samples.len());
            store.flush().unwrap();
            for _ in 0..5 {
                clock.advance(MINUTE_MS);
                store.maintain().unwrap();
            }
        }
        store.close().unwrap();
        drop(store);
        // With a longer retention, only the tier itself can tell that raw samples are missing.
        let store = open(&disk, &[5 * MINUTE_MS], &[DAY_MS]);
        write(&store, "m", &slots(-99..1, 1.0), 0..100);
        let ask = |text| ask(&Scope::of(store.querier()), text, Grid { start_ms: NOW, step_ms: 1, len: 1 });
        assert!(ask("mad_over_time(m[4h])").is_estimate());
        assert_eq!(ask("max_over_time(m[4h])").numbers(), [Some(9.0)]);
    }
}

#[test]
fn a_plateau_counts_its_samples_against_the_limit() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let samples = Samples::from_iter((-999..=0).map(|slot| Sample::new(NOW + slot * INTERVAL_MS, 1.0)));
    write(&store, "m", &samples, 0..samples.len());
    let is_within = |samples| {
        is_allowed(&Scope::of(store.querier()), "rate(m[1h])", QueryLimits { samples, ..QueryLimits::default() })
    };
    assert_eq!([239, 240].map(is_within), [false, true]);
}

#[test]
fn series_with_the_same_or_nearly_the_same_times_get_the_answers_that_each_has_alone() {
    const SERIES: usize = 8;
    for seed in 0..20 {
        let mut rng = Rng::with_seed(seed);
        let store = open(&SimDisk::new(seed), &[], &[]);
        let shared_times = scrape_times(&mut rng, 300, 100);
        for number in 0..SERIES {
            let mut times = shared_times.clone();
            if number % 3 == 2 {
                times[rng.usize(1..shared_times.len() - 1)] += 5000;
            }
            // Some counters start at zero, or are reset.
            let mut value = rng.choice([0.0, 1e6]).unwrap();
            let samples = Samples::from_iter(times.into_iter().map(|time_ms| {
                value = if rng.u8(..200) == 0 { 1.0 } else { value + f64::from(rng.u8(..9)) };
                Sample::new(time_ms, value)
            }));
            write(&store, &format!("m{number}"), &samples, 0..samples.len());
        }
        if seed % 2 == 0 {
            store.flush().unwrap();
        }
        let steps = Grid { start_ms: NOW - rng.i64(1..5_000_000), step_ms: rng.i64(5000..30_000), len: 200 };
        let scope = Scope::of(store.querier());
        let term = |number: usize| {
            let function = ["rate", "increase", "delta", "count_over_time"][(number + seed as usize) / 2 % 4];
            format!("label_replace({function}(m{number}[1m]), \"n\", \"{number}\", \"\", \"\")")
        };
        let Value::Matrix(together) = ask(&scope, &Vec::from_iter((0..SERIES).map(term)).join(" or "), steps).value
        else {
            panic!("not a range query")
        };
        assert_eq!(together.len(), SERIES);
        for (number, series) in together.iter().enumerate() {
            let found = (0..steps.len).map(|step| series.points.has(step).then(|| series.points.floats[step]));
            assert_eq!(Vec::from_iter(found), ask(&scope, &term(number), steps).numbers(), "seed {seed}: m{number}");
        }
    }
}

#[test]
fn a_column_in_parts_has_every_step_in_its_place() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let mut samples = Samples::default();
    for at in 0..7000 {
        match NOW - (7000 - at) * 10_000 {
            time_ms if at / 500 == 9 => samples.push_histogram(time_ms, histogram(at as f64, 0)),
            time_ms if at % 1000 > 100 => samples.push(Sample::new(time_ms, (at * at) as f64)),
            _ => {}
        }
    }
    write(&store, "m", &samples, 0..samples.len());
    let scope = Scope::of(store.querier());
    let steps = Grid { start_ms: NOW - 70_000_000, step_ms: 1000, len: 70_000 };
    for text in ["m", "rate(m[1m])", "quantile_over_time(time() % 2, m[30s])"] {
        let piecewise = (0..7).flat_map(|nth| {
            ask(&scope, text, Grid { start_ms: steps.time_ms(nth * 10_000), len: 10_000, ..steps }).numbers()
        });
        assert!(piecewise.eq(ask(&scope, text, steps).numbers()), "{text}");
    }
}

#[test]
fn a_query_meets_the_samples_that_are_flushed_after_its_first_read() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let samples = Samples::from_iter((0..100).map(|at| Sample::new(NOW + (at - 99) * INTERVAL_MS, (at / 50) as f64)));
    write(&store, "m", &samples, 0..60);
    let scope = Scope::of(store.querier());
    let steps = Grid { start_ms: NOW, step_ms: 1, len: 1 };
    assert_eq!(ask(&scope, "count_over_time(m[1h])", steps).numbers(), [Some(60.0)]);
    store.flush().unwrap();
    write(&store, "m", &samples, 60..100);
    for (text, wanted) in [("count_over_time(m[1h])", 100.0), ("changes(m[1h])", 1.0)] {
        assert_eq!(ask(&scope, text, steps).numbers(), [Some(wanted)], "{text}");
    }
}
