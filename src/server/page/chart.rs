//! A line chart as SVG. Coordinates are percentages, so the plot stretches to any width while its text keeps its size.

use std::fmt::{Result, Write};

use super::humanize;
use crate::model::DAY_MS;
use crate::netdata::markup;

/// The number of line colours: the classes `c0` and so on of the style sheet.
pub const COLORS: usize = 10;
/// The rough number of intervals on the vertical axis.
const PARTS: f64 = 4.0;

/// A chart's time axis.
#[derive(Clone, Copy)]
pub struct TimeScale {
    pub length_ms: i64,
    pub step_ms: i64,
    /// The time between the axis's labels.
    pub tick_ms: i64,
}

/// One series of a chart.
pub struct Line {
    pub name: String,
    /// Times and values, in the order of time.
    pub points: Vec<(i64, f64)>,
}

/// A vertical axis from one round number to another, in multiples of `part`.
#[derive(Debug, PartialEq)]
struct Axis {
    part: f64,
    low: f64,
    high: f64,
}

impl Axis {
    fn around(values: impl Iterator<Item = f64>) -> Self {
        let bounds = values.filter(|value| value.is_finite()).map(|value| (value, value));
        let (min, max) = bounds.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
        let largest = min.abs().max(max.abs());
        // Divided first, since the difference of two floats can overflow.
        let mut rough = max / PARTS - min / PARTS;
        let is_flat = rough <= largest * 1e-12 || rough < 1e-300;
        if is_flat {
            rough = if largest < 1e-290 { 1.0 } else { largest / PARTS };
        }
        let power = 10f64.powf(rough.log10().floor());
        let part = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= rough).unwrap_or(10.0) * power;
        let margin = f64::from(u8::from(is_flat));
        Self { part, low: (min / part).floor() - margin, high: (max / part).ceil() + margin }
    }

    /// The distance from the top of the chart, in percent, of a value that is given in multiples of `part`.
    fn percent_from_top(&self, parts: f64) -> f64 {
        100.0 * (self.high - parts) / (self.high - self.low)
    }
}

pub fn put(out: &mut String, lines: &[Line], scale: TimeScale, end_ms: i64) -> Result {
    let axis = Axis::around(lines.iter().flat_map(|line| &line.points).map(|&(_, value)| value));
    let start_ms = end_ms - scale.length_ms;
    let across = |time_ms: i64| 100.0 * (time_ms - start_ms) as f64 / scale.length_ms as f64;
    let largest = axis.low.abs().max(axis.high.abs()) * axis.part;
    let ticks = (0..=(axis.high - axis.low) as usize).map(|at| axis.low + at as f64);
    let ticks = Vec::from_iter(ticks.map(|parts| (parts, humanize::scaled(parts * axis.part, largest, axis.part))));
    let room = if ticks.iter().any(|(_, label)| label.len() > 6) { " long" } else { "" };

    write!(out, r#"<figure class="chart{room}"><svg role="img" aria-label="The query's series over time">"#)?;
    for (parts, label) in ticks {
        let y = axis.percent_from_top(parts);
        write!(out, r#"<line x2="100%" y1="{y:.2}%" y2="{y:.2}%"/>"#)?;
        write!(out, r#"<text class="value" x="-8" y="{y:.2}%">{label}</text>"#)?;
    }
    let format = if scale.tick_ms < DAY_MS { "%H:%M" } else { "%b %-d" };
    for tick in start_ms.div_euclid(scale.tick_ms) + 1..=end_ms.div_euclid(scale.tick_ms) {
        let x = across(tick * scale.tick_ms);
        let label = humanize::time(tick * scale.tick_ms, format);
        write!(out, r#"<line x1="{x:.2}%" x2="{x:.2}%" y2="100%"/>"#)?;
        write!(out, r#"<text class="time" x="{x:.2}%" y="100%" dy="18">{label}</text>"#)?;
    }
    out.push_str(r#"<svg viewBox="0 0 100 100" preserveAspectRatio="none">"#);
    for (at, line) in lines.iter().enumerate() {
        write!(out, r#"<path class="c{}" d=""#, at % COLORS)?;
        let mut next_ms = None;
        for &(time_ms, value) in line.points.iter().filter(|(_, value)| value.is_finite()) {
            let x = across(time_ms);
            let y = axis.percent_from_top(value / axis.part);
            // After a gap the line starts anew, with a stroke too short to see but for its round ends.
            if next_ms == Some(time_ms) { write!(out, "L{x:.2} {y:.2}") } else { write!(out, "M{x:.2} {y:.2}h.01") }?;
            next_ms = Some(time_ms + scale.step_ms);
        }
        write!(out, r#""><title>{}</title></path>"#, markup(&line.name))?;
    }
    let end = humanize::time(end_ms, "%Y-%m-%d %H:%M:%S");
    let step = crate::model::duration::print(scale.step_ms);
    write!(out, "</svg></svg><figcaption>Up to {end} UTC, in steps of {step}</figcaption></figure>")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_values_get_a_few_round_ticks_that_enclose_them() {
        assert_eq!(Axis::around([3.0, f64::NAN, 78.0].into_iter()), Axis { part: 20.0, low: 0.0, high: 4.0 });
        let mut rng = fastrand::Rng::with_seed(1);
        let edges = [0.0, 1.0, 1.0 + f64::EPSILON, 5e-324, f64::MAX, f64::MIN, f64::INFINITY, f64::NAN];
        for _ in 0..20_000 {
            let values = [0, 1].map(|_| if rng.bool() { edges[rng.usize(..8)] } else { f64::from_bits(rng.u64(..)) });
            let axis = Axis::around(values.into_iter());
            assert!((1.0..=6.0).contains(&(axis.high - axis.low)), "{values:?}: {axis:?}");
            for value in values.into_iter().filter(|value| value.is_finite()) {
                assert!((0.0..=100.0).contains(&axis.percent_from_top(value / axis.part)), "{values:?}: {axis:?}");
            }
        }
    }

    #[test]
    fn a_line_breaks_where_it_has_no_number() {
        let points = vec![(0, 0.0), (1, 4.0), (2, f64::NAN), (3, 2.0), (5, 1.0)];
        let mut out = String::new();
        let scale = TimeScale { length_ms: 5, step_ms: 1, tick_ms: 5 };
        put(&mut out, &[Line { name: "a".into(), points }], scale, 5).unwrap();
        assert!(out.contains(r#"d="M0.00 100.00h.01L20.00 0.00M60.00 50.00h.01M100.00 75.00h.01""#), "{out}");
    }
}
