//! The lookup routes of Prometheus's HTTP API: series, labels, metadata and exemplars.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::Call;
use super::envelope::{self, ApiError, SuccessBody};
use crate::model::{Matcher, Metadata, TimeRange, float, json};
use crate::promql::{self, MAX_COMPILED_PATTERNS, MAX_SELECTORS, put_labels};
use crate::runtime::Budget;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::reply::Response;
use crate::server::query_context::QueryContext;
use crate::store::{LabelQuery, Lookup};

/// Room for what follows a list in the response.
const TAIL_BYTES: usize = 128;

pub async fn series(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        let selectors = selectors(query.params, query.budget)?;
        let limit = envelope::limit(query.params)?;
        if selectors.is_empty() {
            return Err(HttpError::invalid("no match[] parameter provided").into());
        }
        let lookup = query.lookup(&selectors, range(query.params)?);
        let series = query.scope.list_series(lookup, limit.saturating_add(1))?;
        put_list(query, success, &series, limit, put_labels)
    })
    .await
}

pub async fn label_names(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| put_texts(query, success, LabelQuery::Names)).await
}

pub async fn label_values(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let name = unescaped(&call.path_parameter).unwrap_or_else(|| call.path_parameter.clone());
    envelope::run(app, call, move |query, success| put_texts(query, success, LabelQuery::ValuesOf(&name))).await
}

fn put_texts(query: &QueryContext<'_>, success: &mut SuccessBody, label_query: LabelQuery<'_>) -> Result<(), ApiError> {
    let selectors = selectors(query.params, query.budget)?;
    let limit = envelope::limit(query.params)?;
    let lookup = query.lookup(&selectors, range(query.params)?);
    let texts = query.scope.label_strings(lookup, label_query, limit.saturating_add(1))?;
    put_list(query, success, &texts, limit, |out, text| json::put_string(out, text))
}

pub async fn metadata(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        // Unlike elsewhere, a negative number is no limit, and a `limit` of 0 leaves nothing.
        let limit = |name| {
            let number = query.params.get(name).map_or(Ok(-1), str::parse::<i64>);
            let number = number.map_err(|_| ApiError::bad_parameter(name, "it must be a whole number"))?;
            Ok::<_, ApiError>(usize::try_from(number).unwrap_or(usize::MAX))
        };
        let per_family = Some(limit("limit_per_metric")?).filter(|&count| count > 0).unwrap_or(usize::MAX);
        let max_families = limit("limit")?;
        let families = query.scope.metadata(query.lookup(&[], TimeRange::ALL), query.params.get("metric"))?;
        let describe = |Metadata { kind, help, unit }| json!({"type": kind.name(), "help": help, "unit": unit});
        let families = families.into_iter().take(max_families);
        let families = families.map(|(name, all)| (name, all.into_iter().take(per_family).map(describe).collect()));
        success.put(&Value::Object(Map::from_iter(families)));
        Ok(())
    })
    .await
}

pub async fn exemplars(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        let range = range(query.params)?;
        if range.is_empty() {
            return Err(ApiError::bad_parameter("end", "end timestamp must not be before start timestamp"));
        }
        let selectors = super::promql::parse(query)?.1.selectors();
        if selectors.len() > MAX_SELECTORS {
            return Err(ApiError::bad_parameter("query", format!("it has over {MAX_SELECTORS} selectors")));
        }
        let found = query.scope.exemplars(query.lookup(&selectors, range))?;
        put_list(query, success, &found, usize::MAX, |out, (series, exemplars)| {
            out.extend_from_slice(br#"{"seriesLabels":"#);
            put_labels(out, series);
            out.extend_from_slice(br#","exemplars":["#);
            for (at, exemplar) in exemplars.iter().enumerate() {
                out.extend((at > 0).then_some(b','));
                out.extend_from_slice(br#"{"labels":"#);
                put_labels(out, &exemplar.labels);
                let value = float::print(exemplar.sample.value);
                let seconds = exemplar.sample.time_ms as f64 / 1000.0;
                out.extend_from_slice(format!(r#","value":"{value}","timestamp":{seconds}}}"#).as_bytes());
            }
            out.extend_from_slice(b"]}");
        })
    })
    .await
}

/// Appends the first `limit` items, and warns if there are more.
fn put_list<T>(
    query: &QueryContext<'_>,
    success: &mut SuccessBody,
    items: &[T],
    limit: usize,
    put: impl Fn(&mut Vec<u8>, &T),
) -> Result<(), ApiError> {
    success.out.push(b'[');
    let mut text = Vec::new();
    for (at, item) in items.iter().take(limit).enumerate() {
        text.clear();
        text.extend((at > 0).then_some(b','));
        put(&mut text, item);
        query.budget.make_room(&mut success.out, text.len() + TAIL_BYTES)?;
        success.out.extend_from_slice(&text);
        Lookup::check_size(success.out.len(), query.max_memory_bytes())?;
    }
    success.out.push(b']');
    success.warnings.extend((items.len() > limit).then(|| "results truncated due to limit".into()));
    Ok(())
}

/// From `start` to `end`, and without a bound where one is missing.
pub fn range(params: &Params) -> Result<TimeRange, ApiError> {
    let start_ms = envelope::time_ms(params, "start")?;
    let end_ms = envelope::time_ms(params, "end")?;
    Ok(TimeRange::new(start_ms.unwrap_or(i64::MIN), end_ms.unwrap_or(i64::MAX)))
}

/// The matchers of each `match[]`.
pub fn selectors(params: &Params, budget: &Budget) -> Result<Vec<Vec<Matcher>>, ApiError> {
    let bad = |cause: String| ApiError::bad_parameter("match[]", cause);
    let mut selectors = Vec::new();
    let mut compiled = 0;
    for text in params.all("match[]") {
        budget.check()?;
        let matchers = budget.metered(|meter| promql::parse_selector_within(text, meter))?;
        let matchers = matchers.map_err(|error| bad(error.to_string()))?;
        compiled += matchers.iter().map(Matcher::weight).sum::<usize>();
        selectors.push(matchers);
        if selectors.len() > MAX_SELECTORS {
            return Err(bad(format!("there are over {MAX_SELECTORS} of them")));
        } else if compiled > MAX_COMPILED_PATTERNS {
            return Err(bad(format!(
                "they have over {MAX_COMPILED_PATTERNS} complex regular expressions, a huge one counting as 16"
            )));
        }
    }
    Ok(selectors)
}

/// Decodes a label name in Prometheus's escaped form: `U__`, and then `__` for `_` and `_2e_` for `.`. `None` if the
/// name is not in that form.
fn unescaped(name: &str) -> Option<String> {
    let mut plain = String::new();
    let mut rest = name.strip_prefix("U__")?;
    while let Some((before, after)) = rest.split_once('_') {
        let (code, after) = after.split_once('_')?;
        let is_hex = code.bytes().all(|byte| byte.is_ascii_hexdigit());
        let decode = || char::from_u32(u32::from_str_radix(code, 16).ok().filter(|_| is_hex)?);
        plain.push_str(before);
        plain.push(if code.is_empty() { '_' } else { decode()? });
        rest = after;
    }
    Some(plain + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_names_read_back_and_malformed_ones_stay_as_they_are() {
        for (name, plain) in [("U__a_2e_b", "a.b"), ("U__a__b_1F600___", "a_b😀_"), ("U___31_st", "1st")] {
            assert_eq!(unescaped(name).as_deref(), Some(plain));
        }
        for name in ["a_2e_b", "U__a_2e", "U__a_zz_", "U___+2e_", "U___d800_", "U___fffffffff_"] {
            assert_eq!(unescaped(name), None, "{name}");
        }
    }
}
