//! `/page/chart`: a query's series for the explorer's chart, each as a mean within a band.

use std::io::Write;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;

use super::Call;
use super::envelope::{self, ApiError, SuccessBody};
use super::promql::{parse, stats, time_ms};
use crate::error::ErrorKind;
use crate::io::{Clock, SystemClock};
use crate::model::{DAY_MS, TimeRange, float};
use crate::promql::{self, Band, BandSteps, Bands, DEFAULT_LOOKBACK_MS, Request, ValueType, put_labels};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::reply::Response;
use crate::server::page::{ChartSteps, Tiers};
use crate::server::query_context::QueryContext;

/// How many steps may be asked for: up to one for each pixel of a wide chart.
const POINTS: RangeInclusive<i64> = 1..=2000;
const DEFAULT_POINTS: i64 = 500;
/// How many series may be asked for. A browser still draws so many without a stutter.
const SERIES: RangeInclusive<i64> = 1..=200;
/// As many as the page has colours.
const DEFAULT_SERIES: i64 = 20;
/// The longest range, within the 292 years that a duration can have.
const MAX_SPAN_MS: i64 = 200 * 365 * DAY_MS;
/// The most bytes of a number in the answer.
const NUMBER_BYTES: usize = 32;

pub async fn chart(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, answer).await
}

fn answer(query: &QueryContext<'_>, success: &mut SuccessBody) -> Result<(), ApiError> {
    let (params, started) = (query.params, Instant::now());
    let range = range(params)?;
    let max_series = bounded(params, "series", SERIES)?.unwrap_or(DEFAULT_SERIES) as usize;
    let points = bounded(params, "points", POINTS)?.unwrap_or(DEFAULT_POINTS);
    let (text, expr) = parse(query)?;
    if !matches!(expr.value_type, ValueType::Scalar | ValueType::Vector) {
        let cause = format!("a chart needs a scalar or an instant vector, and this is a {}", expr.value_type.name());
        return Err(ApiError::bad_parameter("query", cause));
    }
    let steps_ms = Vec::from_iter(query.scope.tier_steps().iter().map(|step| step.ms()));
    let finest_left_ms = query.scope.finest_step_since(range.start_ms).map_or(0, |step| step.ms());
    let tiers = Tiers { steps_ms: &steps_ms, finest_left_ms };
    let mut steps = ChartSteps::new(range, points, params.get("band") != Some("off"), tiers);
    query.attempt.set_times(range, Some(steps.ends.step_ms));

    let until_ms = SystemClock.now_ms().max(range.end_ms);
    let evaluate = |steps: ChartSteps| {
        let (times, max_memory_bytes) = (steps.times(until_ms), query.max_memory_bytes());
        let request = Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes };
        let steps = BandSteps { ends: steps.ends, is_banded: steps.is_banded, max_series };
        promql::evaluate_bands(query.scope, query.budget, request, steps)
    };
    let spent = query.budget.spent();
    let mut bands = match evaluate(steps) {
        Err(error) if error.kind() == ErrorKind::Limit && steps.is_banded => {
            query.budget.rewind(spent);
            steps = steps.without_band(until_ms);
            success.warnings.push(format!("The chart has no band, and may miss what lies between its steps: {error}"));
            evaluate(steps)?
        }
        outcome => outcome?,
    };
    success.warnings.append(&mut bands.warnings);
    success.infos.append(&mut bands.infos);
    put(query, &mut success.out, &bands, steps, started.elapsed())
}

fn range(params: &Params) -> Result<TimeRange, ApiError> {
    let time_ms = |name| time_ms(params, name)?.ok_or_else(|| ApiError::bad_parameter(name, "it is missing"));
    let (start_ms, end_ms) = (time_ms("start")?, time_ms("end")?);
    if !(1..=MAX_SPAN_MS).contains(&(end_ms - start_ms)) {
        return Err(ApiError::bad_parameter("end", "it must be after the start, by at most 200 years"));
    }
    Ok(TimeRange::new(start_ms, end_ms))
}

fn bounded(params: &Params, name: &str, allowed: RangeInclusive<i64>) -> Result<Option<i64>, ApiError> {
    let expected = || format!("it must be a number from {} to {}", allowed.start(), allowed.end());
    let parse = |text: &str| text.parse().ok().filter(|number| allowed.contains(number));
    params.get(name).map(|text| parse(text).ok_or_else(|| ApiError::bad_parameter(name, expected()))).transpose()
}

fn put(
    query: &QueryContext<'_>,
    out: &mut Vec<u8>,
    bands: &Bands,
    ChartSteps { ends, resolution_ms, is_banded }: ChartSteps,
    elapsed: Duration,
) -> Result<(), ApiError> {
    let estimated = bands.estimated.intersect(TimeRange::new(ends.start_ms - ends.step_ms, ends.end_ms()));
    let about = json!({
        "firstMs": ends.start_ms,
        "stepMs": ends.step_ms,
        "steps": ends.len,
        "isBanded": is_banded,
        "resolutionMs": (!bands.is_of_samples).then_some(resolution_ms),
        "estimatedMs": (!estimated.is_empty()).then_some([estimated.start_ms, estimated.end_ms]),
        "total": bands.total,
        "stats": stats(&bands.stats, query.scope.tier_steps(), Duration::ZERO, elapsed),
    });
    _ = write!(out, r#"{{"about":{about},"series":["#);
    for (at, Band { labels, mean, min, max, counts_histograms }) in bands.series.iter().enumerate() {
        query.budget.make_room(out, 6 * labels.wire().len() + (3 * ends.len + 4) * NUMBER_BYTES)?;
        out.extend((at > 0).then_some(b','));
        _ = write!(out, r#"{{"countsHistograms":{counts_histograms},"labels":"#);
        put_labels(out, labels);
        put_values(out, "mean", mean);
        if is_banded {
            put_values(out, "min", min);
            put_values(out, "max", max);
        }
        out.push(b'}');
    }
    out.extend_from_slice(b"]}");
    Ok(())
}

/// Appends a field with a list of numbers. JSON has no NaN and no infinities, so those are strings.
fn put_values(out: &mut Vec<u8>, name: &str, values: &[Option<f64>]) {
    _ = write!(out, r#","{name}":["#);
    for (at, value) in values.iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        match *value {
            None => out.extend_from_slice(b"null"),
            Some(value) if value.is_finite() => float::put(out, value),
            Some(value) => _ = write!(out, "\"{}\"", float::print(value)),
        }
    }
    out.push(b']');
}
