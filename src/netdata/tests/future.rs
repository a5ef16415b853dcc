//! Samples that are ahead of the server's clock.

use super::*;
use crate::model::{HOUR_MS, MINUTE_MS};

/// The answers of all routes that follow the newest data.
fn answers(rig: &Rig) -> Vec<String> {
    let mut answers = Vec::new();
    for name in ["load", "jobs_total"] {
        for window in ["", "after=-1", "after=-10m&points=2", "after=-10m&before=-5m", "after=@-600"] {
            let query = format!("chart={name}&{window}&options=unaligned");
            answers.extend([rig.text(&query), rig.badge(&query)]);
        }
        answers.push(rig.description(&format!("chart={name}")).to_string());
    }
    answers.extend([charts, contexts, allmetrics].map(|route| rig.call("format=json", route).unwrap().0));
    answers
}

#[test]
fn a_sample_from_the_future_changes_no_answer() {
    for (silence_ms, is_flushed) in [(0, false), (10_000, true), (3 * DAY_MS, false), (3 * DAY_MS, true)] {
        for ahead_ms in [5000, 2 * MINUTE_MS, 47 * HOUR_MS] {
            let rig = Rig::new();
            for name in ["load;host=a", "load;host=b", "jobs_total;host=a"] {
                let sample = |scrape: i64| Sample::new(1000 * (T + 15 * scrape - 100), (scrape * scrape) as f64);
                rig.write(name, (1..=80).map(sample));
            }
            rig.clock.advance(silence_ms);
            if is_flushed {
                rig.store.flush().unwrap();
            }
            let before = answers(&rig);
            for name in ["load;host=a", "load;host=fast", "jobs_total;host=a"] {
                rig.write_ahead(name, [Sample::new(rig.store.querier().now_ms() + ahead_ms, 1e9)]);
            }
            for _ in 0..2 {
                for (found, wanted) in answers(&rig).iter().zip(&before) {
                    assert_eq!(found, wanted, "silent for {silence_ms} ms, {ahead_ms} ms ahead");
                }
                rig.store.flush().unwrap();
            }
        }
    }
}

#[test]
fn a_sample_from_the_future_shows_when_asked_for_and_when_its_time_comes() {
    let rig = Rig::new();
    rig.each_second("m", [1, 2]);
    rig.write_ahead("m", [Sample::new(1000 * (T + 3600), 9.0)]);
    assert_eq!(rig.values("chart=m&after=@3599&before=@3600"), [9.0]);
    assert_eq!(rig.values("chart=m&after=@3599&before=253402300799&points=1&options=unaligned"), [9.0]);
    rig.clock.advance(HOUR_MS);
    assert_eq!(rig.values("chart=m&after=-1&options=unaligned"), [9.0]);
}

#[test]
fn a_chart_with_nothing_but_future_samples_shows_them() {
    let rig = Rig::new();
    rig.write_ahead("near", [Sample::new(1000 * (T + 5), 1.0)]);
    rig.write_ahead("far", [Sample::new(1000 * T + DAY_MS, 2.0)]);
    assert_eq!(rig.values("chart=far&after=-60"), [2.0]);
    assert!(rig.call("", charts).unwrap().0.contains(r#""charts_count":2"#));
    assert!(rig.badge("chart=near").contains("near: 1<") && rig.badge("chart=far").contains("far: -<"));
}
