//! A chart's bands, against the samples themselves.

use super::*;

/// The band of a query's only series over the last day, in steps of two hours and at a resolution of a minute.
fn band(store: &Store, text: &str) -> Band {
    let ends = Grid { start_ms: NOW - 22 * HOUR_MS, step_ms: 2 * HOUR_MS, len: 12 };
    let fine = Grid { start_ms: NOW - DAY_MS + MINUTE_MS, step_ms: MINUTE_MS, len: 1440 };
    let steps = BandSteps { ends, is_banded: true, max_series: 1 };
    let scope = Scope::of(store.querier());
    with_request(text, fine, |request| {
        evaluate_bands(&scope, &Budget::default(), request, steps).unwrap().series.remove(0)
    })
}

#[test]
fn a_band_has_the_mean_and_the_extremes_of_each_steps_samples() {
    let store = open(&SimDisk::new(1), &[5 * MINUTE_MS, HOUR_MS], &[]);
    let mut dice = fastrand::Rng::with_seed(1);
    let (mut floats, mut histograms) = (Samples::default(), Samples::default());
    for minute in 1..=1440 {
        let (time_ms, level) = (NOW - DAY_MS + minute * MINUTE_MS, f64::from(dice.u8(1..)));
        floats.push(Sample::new(time_ms, 2.0 * level));
        histograms.push_histogram(time_ms, histogram(level, 0));
    }
    write(&store, "m", &floats, 0..1440);
    write(&store, "h", &histograms, 0..1440);
    for text in ["m", "sum(m)", "last_over_time(m[1m])", "h", "sum(h)"] {
        let band = band(&store, text);
        assert_eq!(band.counts_histograms, text.contains('h'));
        for (step, values) in floats.values.chunks(120).enumerate() {
            let extremes = [f64::min, f64::max].map(|pick| values.iter().copied().reduce(pick));
            assert!((band.mean[step].unwrap() - values.iter().sum::<f64>() / 120.0).abs() < 1e-9, "{text}");
            // The tiers have no extremes of histograms.
            let expected = if text == "h" { [band.mean[step]; 2] } else { extremes };
            assert_eq!([band.min[step], band.max[step]], expected, "{text}");
        }
    }
}
