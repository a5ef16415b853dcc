//! Derives from a query's hints which estimated samples the client needs where raw ones have expired.
//!
//! Prometheus sends the function around the selector, the selector's range, the step and the span that it will read. It
//! does not say where in that span the steps fall. Three grids are likely, and all three are served:
//!
//! - A range query's first window starts with the span.
//! - Its last window ends with the span, if the query's end lies on a step. That also holds for any lookback.
//! - A subquery's steps are the multiples of its step.
//!
//! An offset on a selector inside a subquery moves the selector off all three grids. The hints do not show the offset,
//! and seldom the subquery: the request can equal a plain range query's byte for byte.

use super::request::proto::Hints;
use crate::model::{HOUR_MS, MINUTE_MS, TimeRange};
use crate::store::{ClientWindows, Need, RollupFill, Thinning};

/// The hinted function that asks for raw samples alone. Other servers ignore it.
pub const RAW_ONLY: &str = "promtier_raw";
/// The hinted function of a client that only wants to know which series exist.
pub const LABELS_ONLY: &str = "series";

/// How far back Prometheus looks for an instant selector, unless it is set otherwise.
const LOOKBACK_MS: i64 = 5 * MINUTE_MS;
/// The longest lookback that is assumed. A longer span without a function, step or range does not come from PromQL.
const MAX_LOOKBACK_MS: i64 = HOUR_MS;
/// The shortest cell that is thinned. Shorter ones hold so few scrapes that thinning costs more than it saves.
const MIN_CELL_MS: i64 = MINUTE_MS;
/// The most steps that are thinned: over 20 times the 11,000 of the longest range query. Only a subquery has more.
const MAX_STEPS: i64 = 1 << 18;
/// The number of cells that the span is also cut into where the likely grids differ, as the true grid may then be none
/// of them.
const FALLBACK_CELLS: i64 = 10_000;
/// Times and durations beyond this, 35,000 years, are not thinned, which keeps sums of them from overflowing.
const MAX_HINT_MS: i64 = 1 << 50;

/// The selector's own span, unless the hints lack it.
pub fn span(hints: &Hints) -> Option<TimeRange> {
    let span = TimeRange::new(hints.start_ms, hints.end_ms);
    (hints.start_ms != 0 && hints.end_ms != 0 && !span.is_empty()).then_some(span)
}

/// Chooses what replaces expired samples. `span` is the selector's span, if the query reads only within it.
pub fn fill(hints: &Hints, span: Option<TimeRange>) -> RollupFill {
    let is_lookback = span.is_some_and(|span| span.end_ms.abs_diff(span.start_ms) <= MAX_LOOKBACK_MS as u64);
    match hints.function.as_str() {
        RAW_ONLY => RollupFill::Nothing,
        LABELS_ONLY => RollupFill::Ends,
        // A range selector that stands alone shows the samples themselves, and so does a client that is not PromQL.
        "" if hints.window_ms > 0 || (hints.step_ms <= 0 && !is_lookback) => RollupFill::Ends,
        // Only a subquery gives such a function an instant selector, and its steps may fall anywhere.
        function if hints.window_ms == 0 && takes_range(function) => RollupFill::Estimates(None),
        _ => {
            let windows = span.and_then(|span| windows(hints, span));
            RollupFill::Estimates(windows.map(|windows| Thinning { need: need(hints), windows }))
        }
    }
}

/// Whether a function of PromQL takes a range vector.
fn takes_range(function: &str) -> bool {
    function.ends_with("_over_time")
        || matches!(function, "rate" | "irate" | "increase" | "delta" | "idelta" | "resets" | "changes" | "deriv")
        || matches!(function, "predict_linear" | "holt_winters" | "double_exponential_smoothing")
}

/// Which samples of each window the hinted function depends on.
fn need(hints: &Hints) -> Need {
    match hints.function.as_str() {
        // The function, if any, sees what an instant selector makes of the samples.
        _ if hints.window_ms == 0 => Need::Latest,
        "last_over_time" | "ts_of_last_over_time" | "present_over_time" | "absent_over_time" => Need::Last(1),
        "irate" | "idelta" => Need::Last(2),
        "delta" | "first_over_time" | "ts_of_first_over_time" => Need::Delta,
        "rate" | "increase" | "resets" => Need::Increase,
        "min_over_time" => Need::Min,
        "max_over_time" => Need::Max,
        _ => Need::All,
    }
}

/// The windows that the client is likely to evaluate. `None` if thinning would save little, or the hints are not
/// understood.
fn windows(hints: &Hints, span: TimeRange) -> Option<ClientWindows> {
    let is_sane = [span.start_ms, span.end_ms].iter().all(|time_ms| (-MAX_HINT_MS..MAX_HINT_MS).contains(time_ms))
        && [hints.step_ms, hints.window_ms].iter().all(|duration_ms| (0..MAX_HINT_MS).contains(duration_ms));
    if !is_sane {
        return None;
    }
    let length_ms = span.end_ms - span.start_ms;
    let range_ms = if hints.window_ms > 0 { hints.window_ms } else { LOOKBACK_MS };
    if length_ms <= range_ms {
        let ends = TimeRange::at(span.end_ms);
        let phases_ms = vec![span.end_ms];
        return Some(ClientWindows { ends, phases_ms, step_ms: 1, range_ms, fallback_cell_ms: None });
    }
    let step_ms = Some(hints.step_ms).filter(|&step_ms| step_ms >= MIN_CELL_MS && length_ms / step_ms <= MAX_STEPS)?;

    // Prometheus 3 leaves a window's start out, and Prometheus 2 includes it.
    let first_ends_ms = [span.start_ms + range_ms - 1, span.start_ms + range_ms];
    let is_on_last_grid = |time_ms: i64| (span.end_ms - time_ms) % step_ms == 0;
    let mut phases_ms = vec![span.end_ms];
    if !first_ends_ms.into_iter().any(is_on_last_grid) {
        phases_ms.extend(first_ends_ms);
    }
    if !is_on_last_grid(0) {
        phases_ms.push(0);
    }
    let cell_ms = Some(length_ms / FALLBACK_CELLS).filter(|_| phases_ms.len() > 1);
    if cell_ms.is_some_and(|cell_ms| cell_ms < MIN_CELL_MS) {
        return None;
    }
    // An instant selector's true lookback may be shorter than the usual one.
    let ends = if hints.window_ms > 0 { span.since(first_ends_ms[0]) } else { span };
    let fallback_cell_ms = cell_ms.filter(|&cell_ms| cell_ms <= range_ms);
    Some(ClientWindows { ends, phases_ms, step_ms, range_ms, fallback_cell_ms })
}

#[cfg(test)]
mod tests;
