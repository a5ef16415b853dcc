//! Compares `anchored` and `smoothed` with plain arithmetic on all of a series' samples.

use fastrand::Rng;

use super::*;

/// The value that a modifier gives an edge, and the position of the first sample after it.
fn edge(near: &[Sample], time_ms: i64, is_smoothed: bool, is_counter: bool) -> (f64, usize) {
    let next = near.partition_point(|sample| sample.time_ms <= time_ms);
    let value = match (near[..next].last(), near.get(next).filter(|_| is_smoothed)) {
        (Some(before), Some(after)) if before.time_ms < time_ms => {
            let from = if is_counter && after.value < before.value { 0.0 } else { before.value };
            from + (after.value - from) * (time_ms - before.time_ms) as f64 / (after.time_ms - before.time_ms) as f64
        }
        (before, _) => before.unwrap_or(&near[0]).value,
    };
    (value, next)
}

fn plain_answer(samples: &Samples, function: &str, is_smoothed: bool, start_ms: i64, end_ms: i64) -> Option<f64> {
    let reach = start_ms - DEFAULT_LOOKBACK_MS + 1..=end_ms + i64::from(is_smoothed) * DEFAULT_LOOKBACK_MS;
    let near = Vec::from_iter(samples.iter().filter(|sample| reach.contains(&sample.time_ms) && !sample.is_stale()));
    if near.last()?.time_ms <= start_ms || near[0].time_ms > end_ms {
        return None;
    }
    let [(left, first), (right, end)] =
        [start_ms, end_ms].map(|time_ms| edge(&near, time_ms, is_smoothed, function == "increase"));
    let values = [vec![left], near[first..end].iter().map(|sample| sample.value).collect(), vec![right]].concat();
    let pairs = values.windows(2);
    Some(match function {
        "delta" => right - left,
        "increase" => pairs.map(|pair| if pair[1] < pair[0] { pair[1] } else { pair[1] - pair[0] }).sum(),
        "resets" => pairs.filter(|pair| pair[1] < pair[0]).count() as f64,
        _ => pairs.filter(|pair| pair[1] != pair[0]).count() as f64,
    })
}

#[test]
fn a_modifier_measures_from_edge_to_edge_across_pages_gaps_and_resets() {
    for seed in 0..8 {
        let mut rng = Rng::with_seed(seed);
        let mut samples = Samples::default();
        let (mut time_ms, mut level) = (NOW - 6 * HOUR_MS, 0.0);
        while time_ms < NOW {
            level = if rng.u8(..60) == 0 { f64::from(rng.i8(-2..3)) } else { level + f64::from(rng.u8(..3)) };
            samples.push(if rng.u8(..80) == 0 { Sample::stale(time_ms) } else { Sample::new(time_ms, level) });
            time_ms += if rng.u16(..300) == 0 { 60_000 * rng.i64(1..12) } else { 5000 };
        }
        let store = open(&SimDisk::new(seed), &[], &[]);
        write(&store, "m", &samples, 0..samples.len());
        store.flush().unwrap();
        for _ in 0..20 {
            let function = rng.choice(["increase", "delta", "resets", "changes"]).unwrap();
            let is_smoothed = matches!(function, "increase" | "delta") && rng.bool();
            let range_ms = rng.choice([1000, 5000, 62_500, 1_800_000]).unwrap();
            let step_ms = rng.choice([2500, 60_000, 421_000, 900_000]).unwrap();
            let steps = Grid { start_ms: NOW - 2500 * rng.i64(0..9000), step_ms, len: 40 };
            let text = format!("{function}(m[{range_ms}ms] {})", if is_smoothed { "smoothed" } else { "anchored" });
            for (step, found) in ask(&Scope::of(store.querier()), &text, steps).numbers().into_iter().enumerate() {
                let end_ms = steps.time_ms(step);
                let wanted = plain_answer(&samples, function, is_smoothed, end_ms - range_ms, end_ms);
                let is_close = found.zip(wanted).map_or(found == wanted, |(a, b)| (a - b).abs() < 1e-9);
                assert!(is_close, "seed {seed}: {text} at {end_ms}: {found:?} is not {wanted:?}");
            }
        }
    }
}
