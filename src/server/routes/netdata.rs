//! The routes of the Netdata-style data API.

use std::sync::Arc;

use hyper::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, HeaderValue, REFERER, REFRESH};

use super::Call;
use super::querying::{self, Whole};
use crate::netdata::{self, Answer, Args, Error, Selector, Source};
use crate::promql::parse_selector;
use crate::server::app::App;
use crate::server::query::Query;
use crate::server::reply::{self, Refusal, Response};

/// Defines handlers that each call the function of their name in `netdata`.
macro_rules! handlers {
    (listings: $($listing:ident),*; of_a_chart: $($of_a_chart:ident),*) => {
        $(pub async fn $listing(app: &Arc<App>, call: &mut Call) -> Result<Response, Refusal> {
            querying::run(app, call, |query| answer(query, netdata::$listing)).await
        })*
        $(pub async fn $of_a_chart(app: &Arc<App>, call: &mut Call) -> Result<Response, Refusal> {
            querying::run(app, call, |query| {
                answer(query, |source, args| netdata::$of_a_chart(source, args, &Selector::new(args, parse_selector)?))
            })
            .await
        })*
    };
}

handlers!(listings: charts, contexts, info, allmetrics, alarms; of_a_chart: data, badge, chart, context);

fn answer(
    query: &Query<'_>,
    work: impl FnOnce(&Source<'_>, Args<'_>) -> Result<Answer, Error>,
) -> Result<Whole, Refusal> {
    let source = Source::new(query.store, query.budget, query.app.config.limits.query_memory_bytes);
    let answer = work(&source, Args(query.params.pairs())).map_err(|error| match error {
        Error::Invalid(message) => Refusal::invalid(message),
        Error::NotFound(message) => Refusal::new(hyper::StatusCode::NOT_FOUND, message),
        Error::Store(error) => error.into(),
    })?;
    let mut response = reply::typed(answer.content_type, answer.body);
    let headers = response.headers_mut();
    reply::note_doubts(headers, source.is_estimate.get(), source.skipped_damage.get());
    // Late samples can change any window.
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'"));
    // Any page can load a script without CORS, so the browser is told to withhold it from those that CORS keeps out.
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
