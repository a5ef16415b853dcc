//! Which rows a request gets.

use super::*;

/// Days before `T`, with a sample 7 seconds into each quarter of a minute.
fn scraped(days: i64) -> Rig {
    let rig = Rig::new();
    rig.write("m", (1000 * (T + 7) - days * DAY_MS..1000 * T).step_by(15_000).map(|time_ms| Sample::new(time_ms, 1.0)));
    rig
}

/// The step, the number of rows, and the last row's time from `T`.
fn grid(rig: &Rig, query: &str) -> [i64; 3] {
    let answer = rig.json(&format!("chart=m&options=jsonwrap&{query}"));
    let [step, rows, before] = ["view_update_every", "points", "before"].map(|key| answer[key].as_i64().unwrap());
    [step, rows, before - T]
}

#[test]
fn a_refresh_does_not_reshape_the_chart() {
    let rig = Rig::new();
    for seconds in [4, 5] {
        rig.each_second("m", 1..=seconds);
        assert_eq!(rig.rows("chart=m&after=-4&points=2"), json!([[2, 1.5], [4, 3.5]]));
    }
    assert_eq!(rig.rows("chart=m&after=-4&points=2&options=unaligned"), json!([[3, 2.5], [5, 4.5]]));
    assert_eq!(rig.rows("chart=m&after=-2&before=-1"), json!([[3, 3], [4, 4]]));
    assert_eq!(rig.rows("chart=m&after=-3600&points=1"), json!([[3600, 3]]), "a part of a row is better than none");
}

#[test]
fn steps_follow_the_points_the_interval_and_the_tiers() {
    let rig = scraped(3);
    for (query, wanted) in [
        ("", [15, 3 * 5760, 0]),
        ("after=-1", [15, 1, 0]),
        ("after=-10&points=1", [15, 1, 0]),
        ("after=-10m&points=600", [15, 40, 0]),
        ("after=-600&points=600&options=virtual-points", [1, 600, -8]),
        ("after=-1000&points=10&options=unaligned", [100, 10, -8]),
        ("after=-2d&points=25&options=unaligned", [6912, 25, -8]),
        ("after=-600&points=10", [60, 10, 0]),
        ("after=-600&gtime=60", [60, 10, 0]),
        ("after=-600&points=7", [90, 7, 0]),
        ("after=@-1200&before=@-600&points=600", [1, 600, -600]),
        ("after=@-600&before=@-1200&points=6&options=natural-points,unaligned", [105, 6, -600]),
        ("after=@-86400&before=@0&points=101", [900, 96, 0]),
        ("after=@-172800&before=@0&points=11", [18_000, 10, 0]),
        ("after=@-86400&before=@0&tier=2", [3600, 24, 0]),
    ] {
        assert_eq!(grid(&rig, query), wanted, "{query}");
    }
}

#[test]
fn the_newest_row_waits_for_every_live_series() {
    let rig = Rig::new();
    rig.write("m;k=a", [2, 17, 32].map(|at| Sample::new(1000 * (T + at), at as f64)));
    rig.write("m;k=b", [9, 24].map(|at| Sample::new(1000 * (T + at), at as f64)));
    assert_eq!(rig.rows("chart=m&after=-1"), json!([[30, 17, 24]]));
    assert_eq!(rig.rows("chart=m")[2], json!([45, 32, null]));
}

#[test]
fn rows_follow_the_scrapes_of_the_series_that_are_shown() {
    let rig = Rig::new();
    rig.write("m;k=fast", (-20..=2).map(|scrape| Sample::new(1000 * (T + 15 * scrape), 1.0)));
    rig.write("m;k=slow", (-5..0).map(|scrape| Sample::new(1000 * (T + 60 * scrape + 50), 10.0)));
    assert_eq!(rig.rows("chart=m&after=-120&dimensions=k=slow"), json!([[-60, 10], [0, 10]]));
    assert_eq!(rig.rows("chart=m&after=-15"), json!([[30, 1, null]]));
    let (drawn, _) = rig.call("chart=m", |scope, args| badge(scope, args, &selector(args)?)).unwrap();
    assert!(drawn.contains("<title>m: 11<"), "{drawn}");
}

#[test]
fn only_rows_outside_all_of_the_charts_series_are_dropped() {
    let rig = Rig::new();
    rig.write("m;k=old", [Sample::new(1000 * T - 9 * DAY_MS, 1.0)]);
    rig.write("m;k=new", [Sample::new(1000 * T - DAY_MS, 2.0)]);
    let days = |after: i64, before: i64| {
        rig.values(&format!("chart=m&after=@{}&before=@{}&points={}", after * 86_400, before * 86_400, before - after))
    };
    assert_close(&days(-12, -7), &[1.0, f64::NAN, f64::NAN], "the chart goes on");
    assert_close(&days(-3, 2), &[f64::NAN, 2.0], "the chart began earlier");
    assert!(days(-20, -15).is_empty() && days(1, 2).is_empty());
    assert_eq!(rig.json("chart=m&after=-60")["labels"], json!(["time", "k=new"]));
}

#[test]
fn bad_requests_say_what_is_wrong() {
    let rig = Rig::new();
    rig.each_second("m", [1, 2, 3, 4]);
    rig.write("m", [Sample::new(1000 * T - 20 * DAY_MS, 0.0)]);
    (0..11)
        .for_each(|n| rig.write(&format!("wide;n={n}"), [0, 11 * DAY_MS].map(|age| Sample::new(1000 * T - age, 0.0))));
    (0..10_001).for_each(|n| rig.each_second(&format!("many;n={n}"), [1]));
    for (query, words) in [
        ("chart=*", "no chart or context"),
        ("chart=z", "has no series"),
        ("chart=m&group=z", "one of average, avg, mean, min"),
        ("chart=m&group=min5", "one of average"),
        ("chart=m&group=percentile101", "0 to 100"),
        ("chart=m&format=z", "one of json, jsonp"),
        ("chart=m&options=flip,z", "one of flip"),
        ("chart=m&after=1700000000000", "expected seconds"),
        ("chart=m&points=-1", "from 0 to 1000000"),
        ("chart=m", "rows, over the limit of 1000000"),
        ("chart=wide&after=@-950400&before=@0&points=950400", "over the limit of 10000000 values"),
        ("chart=many", "10001 dimensions"),
    ] {
        assert!(rig.error(query).contains(words), "{query}: {}", rig.error(query));
    }
    assert_eq!(rig.rows("chart=many&group_by=job"), json!([[1, 10_001]]));
}

#[test]
fn extreme_windows_and_times_give_valid_answers() {
    let rig = Rig::new();
    rig.write("m_total", [-60_000_000_000_000, -1, 0, 1000 * T].map(|time_ms| Sample::new(time_ms, f64::MAX)));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut answered = 0;
    for _ in 0..500 {
        let mut time =
            || rng.choice(["0", "1", "-1", "94608001", "@0", "@1", "250000000000", "-250000000000"]).unwrap();
        let window = format!("after={}&before={}&gtime={}", time(), time(), time());
        let points = rng.choice([0, 1, 7]).unwrap();
        let group = rng.choice(["avg", "des", "median"]).unwrap();
        let options = rng.choice(["unaligned", "jsonwrap", "ms", "percentage"]).unwrap();
        if let Ok((body, _)) = rig
            .ask(&format!("chart=m_total&{window}&points={points}&group={group}&options={options}&format=csvjsonarray"))
        {
            answered += usize::from(serde_json::from_str::<Value>(&body).unwrap().to_string().contains("],["));
        }
    }
    assert!(answered > 100, "{answered}");
}
