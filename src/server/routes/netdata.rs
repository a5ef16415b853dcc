//! The routes of the Netdata-style data API.

use std::sync::Arc;

use hyper::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, HeaderValue, REFERER, REFRESH};

use super::Call;
use super::query_runner::{self, BufferedResponse};
use crate::io::{Clock, SystemClock};
use crate::netdata::{self, Args, ChartSelector, Error, ReadScope, Rendered};
use crate::promql::{self, DEFAULT_LOOKBACK_MS, Request, Times, Value, parse_selector_within};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::query_context::QueryContext;

/// Defines handlers that each call the function of their name in `netdata`.
macro_rules! handlers {
    (listings: $($listing:ident),*; of_a_chart: $($of_a_chart:ident),*) => {
        $(pub async fn $listing(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
            query_runner::run(app, call, |query| answer(query, netdata::$listing)).await
        })*
        $(pub async fn $of_a_chart(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
            query_runner::run(app, call, |query| {
                answer(query, |source, args| netdata::$of_a_chart(source, args, &selector(query, args)?))
            })
            .await
        })*
    };
}

handlers!(listings: charts, contexts, info, allmetrics, alarms; of_a_chart: data, chart, context);

/// A badge of a chart, or of the PromQL in `query`.
pub async fn badge(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    query_runner::run(app, call, |query| match query.params.get("query") {
        Some(text) if query.params.get("chart").or(query.params.get("context")).is_none() => {
            let value = present_sum(query)?;
            answer(query, |source, args| netdata::badge_of_value(source, args, text, value))
        }
        _ => answer(query, |source, args| netdata::badge(source, args, &selector(query, args)?)),
    })
    .await
}

/// The sum of the floats that the request's PromQL gives now. `None` if it gives none.
fn present_sum(query: &QueryContext<'_>) -> Result<Option<f64>, HttpError> {
    let (text, expr) = super::promql::parse(query)?;
    let times = Times::Instant { time_ms: SystemClock.now_ms() };
    let max_memory_bytes = query.max_memory_bytes();
    let request = Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes };
    match promql::evaluate(query.scope, query.budget, request)?.value {
        Value::Scalar(value) => Ok(Some(value)),
        Value::Vector(series) => {
            let floats = series.iter().map(|series| series.points.floats[0]).filter(|value| !value.is_nan());
            Ok(floats.reduce(|sum, value| sum + value))
        }
        _ => Err(HttpError::invalid(format!("a badge needs a number, and the query is a {}", expr.value_type.name()))),
    }
}

fn selector(query: &QueryContext<'_>, args: Args<'_>) -> Result<ChartSelector, Error> {
    query.budget.metered(|meter| ChartSelector::new(args, |text| parse_selector_within(text, meter)))?
}

fn answer(
    query: &QueryContext<'_>,
    work: impl FnOnce(&ReadScope<'_>, Args<'_>) -> Result<Rendered, Error>,
) -> Result<BufferedResponse, HttpError> {
    let on_rows = |range, step_ms| query.attempt.set_times(range, Some(step_ms));
    let source = ReadScope::new(query.scope, query.budget, query.max_memory_bytes()).reporting_rows_to(&on_rows);
    let answer = work(&source, Args(query.params.pairs())).map_err(|error| match error {
        Error::Invalid(message) => HttpError::invalid(message),
        Error::NotFound(message) => HttpError::new(hyper::StatusCode::NOT_FOUND, message),
        Error::Store(error) => error.into(),
    })?;
    let mut response = reply::typed(answer.content_type, answer.body);
    let headers = response.headers_mut();
    reply::add_quality_headers(headers, source.is_estimate.get(), source.skipped_damage.get());
    // Late samples can change any window.
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'"));
    // Any page can load a script without CORS, so this header makes the browser withhold the script from pages that
    // CORS does not allow.
    let page = query.headers.get(REFERER).map_or(&[][..], HeaderValue::as_bytes);
    if answer.content_type == netdata::SCRIPT && !query.app.config.cors_origins.allows(page) {
        headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    }
    if let Some(Ok(value)) = answer.filename.map(|name| format!("attachment; filename=\"{name}\"").try_into()) {
        headers.insert(CONTENT_DISPOSITION, value);
    }
    if let Some(refresh_s) = answer.refresh_s {
        headers.insert(REFRESH, refresh_s.into());
    }
    Ok(response)
}
