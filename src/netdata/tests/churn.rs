//! Charts that have far more series in their history than in any window.

use super::*;
use crate::model::{HOUR_MS, MINUTE_MS, Meter};

const DAYS: i64 = 60;
const DAILY_PODS: i64 = 3;

/// A store with new pods for each day, which run for ten minutes. The last ones ended `silent_days` before `T`. A query
/// may select the pods of three days.
fn churned(silent_days: i64) -> Rig {
    let mut rig = Rig::new();
    for (day, pod) in (0..DAYS).flat_map(|day| (0..DAILY_PODS).map(move |pod| (day, pod))) {
        let end_ms = 1000 * T - (silent_days + day) * DAY_MS;
        rig.write(&format!("job;pod={day}-{pod}"), (0..10).map(|age| Sample::new(end_ms - age * MINUTE_MS, 1.0)));
    }
    rig.write("up", [Sample::new(1000 * T, 1.0)]);
    rig.limits.series = 3 * DAILY_PODS as u64;
    rig
}

#[test]
fn a_short_window_selects_only_its_own_series() {
    for silent_days in [0, 2, 45] {
        let rig = churned(silent_days);
        let end = -silent_days * 86_400;
        let earlier = end - 30 * 86_400;
        for (window, pod) in [
            ("after=-1h".into(), "pod=0-0"),
            ("after=-1h&before=-30d".into(), "pod=30-0"),
            (format!("after=@{}&before=@{}", earlier - 1800, earlier + 1800), "pod=30-0"),
        ] {
            let answer = rig.json(&format!("chart=job&{window}&points=60"));
            assert_eq!(answer["labels"][1], pod, "{window}");
            assert_eq!(answer["data"].as_array().unwrap().len(), 60, "the chart goes on at both ends of {window}");
        }
        let between_runs =
            format!("chart=job&after=@{}&before=@{}&dimensions=pod=7-0", earlier + 36_000, earlier + 39_600);
        assert_eq!(rig.json(&between_runs)["data"], json!([]));
        assert!(rig.badge("chart=job&after=-1h").contains(if silent_days == 0 { "job: 3<" } else { "job: -<" }));
        assert!(rig.error("chart=job&points=1").contains("--max-query-series"), "all history is still all series");
    }
}

#[test]
fn listings_select_only_a_day_of_series() {
    for silent_days in [0, 45] {
        let rig = churned(silent_days);
        let job = rig.description("chart=job");
        let last_s = T - silent_days * 86_400;
        assert_eq!(
            (&job["first_entry"], &job["last_entry"]),
            (&json!(last_s - (DAYS - 1) * 86_400 - 540), &json!(last_s))
        );
        assert_eq!(job["dimensions"].as_object().unwrap().len(), DAILY_PODS as usize);
        assert_eq!(rig.description("chart=job&after=-25h")["dimensions"].as_object().unwrap().len(), 6);
        for route in [charts, contexts, allmetrics, info] {
            assert!(rig.call("", route).is_ok());
        }
    }
}

#[test]
fn a_search_finds_the_same_ends_as_a_look_at_every_series() {
    for seed in 0..20 {
        let rig = Rig::new();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut accepted_ms = Vec::new();
        for number in 0..rng.usize(1..30) {
            let spread_ms = rng.choice([MINUTE_MS, DAY_MS, 900 * DAY_MS]).unwrap();
            let times_ms = [(); 3].map(|()| 1000 * T + HOUR_MS - rng.i64(0..spread_ms + 2 * HOUR_MS));
            let is_accepted = rng.bool();
            rig.write_ahead(
                &format!("m;n={number};ok={is_accepted}"),
                times_ms.map(|time_ms| Sample::new(time_ms, 1.0)),
            );
            accepted_ms.extend(times_ms.into_iter().filter(|&time_ms| is_accepted && time_ms <= 1000 * T));
            if rng.u8(..8) == 0 {
                rig.store.flush().unwrap();
            }
        }
        let budget = Budget::default();
        let accepts = |labels: &Labels, _: &Meter<'_>| labels.get("ok") == Some("true");
        let search = rig.store.querier().search(&[], &accepts, TimeRange::ALL.until(1000 * T), &budget);
        let oldest_ms = search.oldest().unwrap().map(|(_, summary)| summary.range.start_ms);
        let newest_ms = search.newest().unwrap().map(|(_, summary)| summary.range.end_ms);
        assert_eq!(oldest_ms, accepted_ms.iter().copied().min(), "seed {seed}");
        assert_eq!(newest_ms, accepted_ms.iter().copied().max(), "seed {seed}");
    }
}
