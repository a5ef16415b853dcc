//! What queries give where only hourly buckets are left.

use super::*;

const START: i64 = NOW - 3 * DAY_MS;

/// A store that has only the hours of a series' first day, with a scrape every 15 seconds where `sample` gives one.
fn hourly(name: &str, sample: impl Fn(i64, i64, &mut Samples)) -> Store {
    let disk = SimDisk::new(1);
    let steps_ms = [5 * MINUTE_MS, HOUR_MS];
    let mut samples = Samples::default();
    (0..5760).for_each(|at| sample(at, START + 15_000 * at + 4000, &mut samples));
    let store = open(&disk, &steps_ms, &[]);
    write(&store, name, &samples, 0..samples.len());
    write(&store, "newest", &Samples::from_iter([Sample::new(NOW, 1.0)]), [0]);
    store.flush().unwrap();
    drop(store);
    open(&disk, &steps_ms, &[HOUR_MS, HOUR_MS])
}

/// The estimate at each minute of these hours.
#[track_caller]
fn by_minute(store: &Store, query: &str, hours: std::ops::Range<i64>) -> Vec<Option<f64>> {
    let len = 60 * (hours.end - hours.start) as usize;
    let answer = ask(
        &Scope::of(store.querier()),
        query,
        Grid { start_ms: START + hours.start * HOUR_MS, step_ms: MINUTE_MS, len },
    );
    assert!(answer.is_estimate(), "{query}");
    answer.numbers()
}

#[track_caller]
fn assert_near(values: Vec<Option<f64>>, wanted: f64, share: f64) {
    let is_near = |value: &Option<f64>| value.is_some_and(|value| (value - wanted).abs() <= share * wanted);
    let misses = Vec::from_iter(values.iter().enumerate().filter(|(_, value)| !is_near(value)));
    assert!(misses.is_empty(), "{misses:?} are not near {wanted}");
}

#[test]
fn a_short_rate_is_a_line_without_holes_or_spikes_through_resets() {
    let level = |at: i64| (30 * (at % 1100 + 1)) as f64;
    let floats = hourly("m_total", |at, time_ms, out| out.push(Sample::new(time_ms, level(at))));
    let histograms = hourly("m_total", |at, time_ms, out| out.push_histogram(time_ms, histogram(level(at) / 2.0, 0)));
    for store in [floats, histograms] {
        for query in ["rate(m_total[1m])", "irate(m_total[1m])", "rate(m_total[90m])", "rate(m_total[5m:1m])"] {
            assert_near(by_minute(&store, query, 2..23), 2.0, if query.contains(':') { 0.3 } else { 0.05 });
        }
        assert_eq!(by_minute(&store, "resets(m_total[75s])", 1..23).into_iter().flatten().sum::<f64>(), 5.0);
    }
}

#[test]
fn a_series_stops_where_it_really_stopped_and_starts_where_it_started() {
    for (is_marked, last_minute) in [(true, 99), (false, 104)] {
        let store = hourly("up", |at, time_ms, out| match at {
            80..400 | 1000.. => out.push(Sample::new(time_ms, 1.0)),
            400 if is_marked => out.push(Sample::stale(time_ms - 5000)),
            _ => {}
        });
        let wanted = (0..360).map(|minute| ((21..=last_minute).contains(&minute) || minute > 250).then_some(1.0));
        assert_eq!(by_minute(&store, "up", 0..6), Vec::from_iter(wanted));
    }
}

#[test]
fn missed_scrapes_within_an_hour_spread_the_samples_and_keep_the_rate() {
    let store = hourly("m_total", |at, time_ms, out| {
        out.extend((!(10..230).contains(&(at % 240))).then_some(Sample::new(time_ms, at as f64)));
    });
    assert_near(by_minute(&store, "rate(m_total[10m])", 1..5), 1.0 / 15.0, 0.2);
    assert_near(by_minute(&store, "count_over_time(m_total[30m])", 1..5), 10.0, 0.1);
}

#[test]
fn an_outage_inside_a_bucket_keeps_its_length() {
    let store = hourly("up", |at, time_ms, out| out.push(Sample::new(time_ms, f64::from(!(540..660).contains(&at)))));
    assert_eq!(by_minute(&store, "up == 0", 1..5).into_iter().flatten().count(), 30);
    assert_near(by_minute(&store, "changes(up[1d])", 5..6), 2.0, 0.0);
}

#[test]
fn a_counter_without_a_suffix_restarts_and_does_not_slide_down() {
    let level = |at: i64| 15.0 * (if at < 610 { 100_000 + at } else { at - 610 }) as f64;
    let store = hourly("logins", |at, time_ms, out| out.push(Sample::new(time_ms, level(at))));
    assert_near(by_minute(&store, "rate(sum(logins)[5m:1m])", 1..5), 1.0, 0.3);
}

#[test]
fn a_gauge_keeps_its_mean_its_peaks_its_spread_and_its_whole_numbers() {
    let noise = |at: i64| {
        let mut rng = fastrand::Rng::with_seed(at as u64);
        44.0 + (0..12).map(|_| rng.f64()).sum::<f64>()
    };
    let store = hourly("m", |at, time_ms, out| out.push(Sample::new(time_ms, noise(at))));
    assert_near(by_minute(&store, "avg_over_time(m[5m])", 1..23), 50.0, 0.02);
    assert_near(by_minute(&store, "sum_over_time(m[5m])", 1..23), 1000.0, 0.02);
    assert_near(by_minute(&store, "stddev_over_time(m[30m])", 1..23), 1.0, 0.4);
    let peak = by_minute(&store, "max_over_time(m[5m])", 0..24).into_iter().flatten().reduce(f64::max);
    assert_eq!(peak, (0..5760).map(noise).reduce(f64::max));

    let store = hourly("up", |at, time_ms, out| out.push(Sample::new(time_ms, (at > 600).into())));
    let mut levels = by_minute(&store, "up", 1..5);
    levels.dedup();
    assert_eq!(levels, [Some(0.0), Some(1.0)]);
    assert_near(by_minute(&store, "changes(up[1d])", 5..6), 1.0, 0.0);
}

#[test]
fn a_gauge_that_is_named_like_a_counter_stays_within_its_range() {
    let store = hourly("open_count", |at, time_ms, out| out.push(Sample::new(time_ms, (95 + at * 7 % 11) as f64)));
    assert_near(by_minute(&store, "open_count", 1..5), 100.0, 0.05);
}

#[test]
fn a_range_selector_alone_gives_only_real_samples() {
    let store = hourly("m", |at, time_ms, out| out.push(Sample::new(time_ms, at as f64)));
    let text = "m[2h]";
    let times = Times::Instant { time_ms: START + 2 * HOUR_MS };
    let request = Request { text, expr: &parse(text).unwrap(), times, lookback_ms: 1, max_memory_bytes: u64::MAX };
    let answer = evaluate(&Scope::of(store.querier()), &Budget::default(), request).unwrap();
    let Value::RangeVector(series) = &answer.value else { panic!("not a range vector") };
    assert!(answer.is_estimate() && series[0].points.values == [0.0, 239.0, 240.0, 479.0]);
}
