//! The numbers do not depend on the tier that they come from.

use std::time::Duration;

use super::*;

/// Days before `T` of jittered scrapes with outages, stale markers and resets.
fn history(seed: u64, days: i64) -> Vec<Sample> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut samples = Vec::new();
    let mut time_ms = 1000 * T - days * DAY_MS + rng.i64(0..15_000);
    let mut value = 0.0;
    while time_ms <= 1000 * T {
        value = if rng.u16(..500) == 0 { 0.0 } else { value } + f64::from(rng.u8(..)) / 4.0;
        samples.push(Sample::new(time_ms, value));
        if rng.u16(..2000) == 0 {
            samples.push(Sample::stale(time_ms + 15_000));
            time_ms += 15_000 * rng.i64(1..600);
        }
        time_ms += 15_000 + rng.i64(-20..=20);
    }
    samples
}

#[test]
fn any_window_gives_the_raw_samples_numbers() {
    for seed in 0..4 {
        let rig = Rig::new();
        let samples = history(seed, 3);
        let mut rng = fastrand::Rng::with_seed(seed);
        let (flushed, hot) = samples.split_at(rng.usize(1..samples.len()));
        rig.write("m", flushed.iter().copied());
        rig.store.flush().unwrap();
        rig.write("m", hot.iter().copied());
        let numbers = Vec::from_iter(samples.iter().filter(|sample| !sample.is_stale()));
        for _ in 0..25 {
            let steps = [rng.i64(1..300), rng.i64(300..20_000), 300 * rng.i64(1..30), 3600 * rng.i64(1..6)];
            let step = rng.choice(steps).unwrap();
            let points = rng.i64(1..12);
            let before = -rng.i64(0..150_000);
            let options = rng.choice(["unaligned", "raw"]).unwrap();
            let window =
                format!("chart=m&after=@{}&before=@{before}&points={points}&options={options}", before - step * points);
            let rows = rig.rows(&window);
            let ends = Vec::from_iter(rows.as_array().unwrap().iter().map(|row| 1000 * (T + row[0].as_i64().unwrap())));
            let position = |time_ms| numbers.partition_point(|sample| sample.time_ms <= time_ms);
            let check = |rest: &str, model: &dyn Fn(std::ops::Range<usize>) -> f64| {
                let rows = ends.iter().map(|&end_ms| position(end_ms - 1000 * step)..position(end_ms));
                let wanted = Vec::from_iter(rows.map(|row| if row.is_empty() { f64::NAN } else { model(row) }));
                let fitting = [1, 300, 3600]
                    .into_iter()
                    .take_while(|tier_s| ends.iter().all(|end| end / 1000 % tier_s == 0) && step % tier_s == 0);
                for tier in (0..fitting.count()).map(|tier| tier.to_string()).chain([String::new()]) {
                    let query = format!("{window}&{rest}&tier={tier}");
                    assert_close(&rig.values(&query), &wanted, &query);
                    assert!(!rig.ask(&query).unwrap().1, "{query} is called an estimate");
                }
            };
            let values = |row: std::ops::Range<usize>| numbers[row].iter().map(|sample| sample.value);
            check("group=sum", &|row| values(row).sum());
            check("group=average", &|row| values(row.clone()).sum::<f64>() / row.len() as f64);
            check("group=min", &|row| values(row).fold(f64::NAN, f64::min));
            check("group=max", &|row| values(row).fold(f64::NAN, f64::max));
            check("group=incremental-sum", &|row| numbers[row.end - 1].value - numbers[row.start].value);
            check("algorithm=incremental", &|row| {
                let is_near = row.start > 0
                    && numbers[row.start].time_ms - numbers[row.start - 1].time_ms <= 1000 * step.max(300);
                let run = &numbers[row.start - usize::from(is_near)..row.end];
                let rise =
                    |pair: &[&Sample]| pair[1].value - if pair[1].value < pair[0].value { 0.0 } else { pair[0].value };
                1000.0 * run.windows(2).map(rise).sum::<f64>() / (run[run.len() - 1].time_ms - run[0].time_ms) as f64
            });
        }
    }
}

#[test]
fn past_the_raw_retention_answers_are_exact_or_say_that_they_are_not() {
    let whole = Rig::new();
    let aged = Rig::with(&Options {
        retention: vec![Some(Duration::from_hours(20)), Some(Duration::from_hours(45)), None],
        ..Options::default()
    });
    for rig in [&whole, &aged] {
        rig.write("m", history(9, 3));
        rig.store.flush().unwrap();
    }
    let hours = "chart=m&after=@-259200&before=@0&points=72";
    for rest in ["group=average", "group=max", "algorithm=incremental"] {
        let query = format!("{hours}&{rest}");
        assert_close(&aged.values(&query), &whole.values(&query), rest);
        assert!(!aged.ask(&query).unwrap().1, "{rest}");
    }
    for rest in ["group=median", "algorithm=incremental&group=max"] {
        let query = format!("{hours}&{rest}");
        let found = aged.values(&query);
        let exact = whole.values(&query);
        assert_close(&found[53..], &exact[53..], "raw samples are read while they exist");
        assert!(
            found.iter().zip(&exact).all(|(a, b)| a.is_nan() == b.is_nan()) && aged.ask(&query).unwrap().1,
            "{rest}"
        );
    }
    let quarters = "chart=m&after=@-250200&before=@-196200&points=60";
    let hourly = |rows: Vec<f64>| {
        Vec::from_iter(rows[2..58].chunks(4).map(|hour| hour.iter().filter(|sum| !sum.is_nan()).sum()))
    };
    let [found, exact] = [&aged, &whole].map(|rig| hourly(rig.values(&format!("{quarters}&group=sum"))));
    assert_close(&found, &exact, "rows that are shorter than a bucket add up to the bucket");
    assert!(aged.ask("chart=m&after=@-200007&before=@-100007&points=10&options=unaligned").unwrap().1);
    for (after, step) in [(-3600, 15), (-100_000, 300), (-200_000, 3600)] {
        assert_eq!(aged.json(&format!("chart=m&after={after}&options=jsonwrap"))["view_update_every"], step);
    }
}

#[test]
fn a_year_in_a_thousand_rows_comes_from_the_hourly_tier() {
    let rig = Rig::new();
    rig.write("m_total", (0..366 * 288).map(|n| Sample::new(1000 * T - 300_000 * n - 7000, -n as f64 + 1e6)));
    rig.store.flush().unwrap();
    for window in ["after=-1y", "after=@-31536000&before=@0"] {
        let answer = rig.json(&format!("chart=m_total&{window}&points=1000&options=jsonwrap"));
        assert_eq!((&answer["view_update_every"], &answer["points"]), (&json!(9 * 3600), &json!(974)));
        let points = [0, 1, 2].map(|tier| answer["db_points_per_tier"][tier].as_u64().unwrap());
        assert!(points[0] + points[1] < 50 && points[2] < 9000, "{points:?}");
    }
    assert_eq!(rig.json("chart=m_total&after=-1y&points=100&options=jsonwrap")["view_update_every"], 315_360);
}
