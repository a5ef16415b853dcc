//! PromQL over HTTP: `/api/v1/query`, `query_range`, `format_query` and `parse_query`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Call;
use super::envelope::{self, ApiError, SuccessBody};
use crate::io::{Clock, SystemClock};
use crate::model::{Step, duration, json};
use crate::promql::{self, DEFAULT_LOOKBACK_MS, Expr, MAX_STEPS, MAX_TIME_MS, Request, Stats, Times, ValueType};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::reply::Response;
use crate::server::query_context::QueryContext;

pub async fn instant(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        let time_ms = time_ms(query.params, "time")?.unwrap_or_else(|| SystemClock.now_ms());
        answer(query, Times::Instant { time_ms }, success)
    })
    .await
}

pub async fn range(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| answer(query, range_times(query.params)?, success)).await
}

pub async fn format(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        json::put_string(&mut success.out, &parse(query)?.1.pretty());
        Ok(())
    })
    .await
}

pub async fn tree(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| Ok(parse(query)?.1.put_json(&mut success.out, query.budget)?)).await
}

/// The parameter `query`, as text and parsed.
pub fn parse<'a>(query: &QueryContext<'a>) -> Result<(&'a str, Expr), ApiError> {
    let text = query.params.get("query").unwrap_or_default();
    let expr = query.budget.metered(|meter| promql::parse_within(text, meter))?;
    Ok((text, expr.map_err(|error| ApiError::bad_parameter("query", error))?))
}

pub fn time_ms(params: &Params, name: &str) -> Result<Option<i64>, ApiError> {
    match envelope::time_ms(params, name)? {
        Some(time_ms) if !(-MAX_TIME_MS..=MAX_TIME_MS).contains(&time_ms) => {
            Err(ApiError::bad_parameter(name, "the time is over 73 million years away"))
        }
        time_ms => Ok(time_ms),
    }
}

fn range_times(params: &Params) -> Result<Times, ApiError> {
    let missing = |name| ApiError::bad_parameter(name, "it is missing");
    let start_ms = time_ms(params, "start")?.ok_or_else(|| missing("start"))?;
    let end_ms = time_ms(params, "end")?.ok_or_else(|| missing("end"))?;
    if end_ms < start_ms {
        return Err(ApiError::bad_parameter("end", "end timestamp must not be before start time"));
    }
    let step_ms = envelope::duration_ms(params, "step")?.ok_or_else(|| missing("step"))?;
    if step_ms <= 0 {
        return Err(ApiError::bad_parameter("step", "zero or negative query resolution step widths are not accepted"));
    }
    if (end_ms - start_ms) / step_ms > MAX_STEPS {
        let message = "exceeded maximum resolution of 11,000 points per timeseries; use a wider step";
        return Err(HttpError::invalid(message).into());
    }
    Ok(Times::Range { start_ms, end_ms, step_ms })
}

fn answer(query: &QueryContext<'_>, times: Times, success: &mut SuccessBody) -> Result<(), ApiError> {
    let params = query.params;
    let started = Instant::now();
    let limit = envelope::limit(params)?;
    if let Some(timeout_ms) = envelope::duration_ms(params, "timeout")? {
        query.budget.shorten(Duration::from_millis(timeout_ms.try_into().unwrap_or(0)));
    }
    let lookback_ms =
        envelope::duration_ms(params, "lookback_delta")?.filter(|&ms| ms > 0).unwrap_or(DEFAULT_LOOKBACK_MS);
    let (text, expr) = parse(query)?;
    if matches!(times, Times::Range { .. }) && !matches!(expr.value_type, ValueType::Scalar | ValueType::Vector) {
        let kind = expr.value_type.name();
        let cause = format!("invalid expression type {kind:?} for range query, must be Scalar or instant Vector");
        return Err(ApiError::bad_parameter("query", cause));
    }
    let max_memory_bytes = query.max_memory_bytes();
    let prepared = started.elapsed();
    let request = Request { text, expr: &expr, times, lookback_ms, max_memory_bytes };
    request.check_durations().map_err(|error| ApiError::bad_parameter("query", error))?;
    let mut answer = promql::evaluate(query.scope, query.budget, request)?;
    let evaluated = started.elapsed();
    answer.truncate(limit);

    success.out.push(b'{');
    answer.put_json(&mut success.out, max_memory_bytes, query.budget)?;
    if params.get("stats").is_some() {
        let stats = stats(&answer.stats, query.scope.tier_steps(), prepared, evaluated);
        success.out.extend_from_slice(format!(r#","stats":{stats}"#).as_bytes());
    }
    success.out.push(b'}');
    success.warnings = answer.warnings;
    success.infos = answer.infos;
    Ok(())
}

/// The response's `stats`: the fields that Prometheus has, and `tiers`. The times exclude the wait for a permit.
pub fn stats(stats: &Stats, steps: &[Step], prepared: Duration, evaluated: Duration) -> serde_json::Value {
    let steps = ["raw".to_owned()].into_iter().chain(steps.iter().map(|step| duration::print(step.ms())));
    let tiers =
        steps.zip(&stats.points_read).map(|(step, points)| serde_json::json!({ "step": step, "pointsRead": points }));
    serde_json::json!({
        "timings": {
            "queryPreparationTime": prepared.as_secs_f64(),
            "innerEvalTime": (evaluated - prepared).as_secs_f64(),
            "evalTotalTime": evaluated.as_secs_f64(),
            "execTotalTime": evaluated.as_secs_f64(),
        },
        "samples": {
            "totalQueryableSamples": stats.total_samples(),
            "peakSamples": stats.peak_samples(),
        },
        "tiers": Vec::from_iter(tiers),
    })
}
