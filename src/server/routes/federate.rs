//! `/federate`: the newest sample of each selected series, in Prometheus's text format.

use std::borrow::Cow;
use std::sync::Arc;

use hyper::header::ACCEPT;

use super::query_runner::{self, BufferedResponse};
use super::{Call, lookups};
use crate::model::{Labels, Sample, Samples, TimeRange, float, labels};
use crate::promql::DEFAULT_LOOKBACK_MS;
use crate::runtime::TierPoints;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::query_context::QueryContext;
use crate::store::{Lookup, RollupFill};

/// How the names beyond Prometheus 2's characters are written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Names {
    /// With an underscore for each such character, for a scraper that has not asked for more.
    Underscored,
    Quoted,
}

pub async fn federate(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    query_runner::run(app, call, answer).await
}

fn answer(query: &QueryContext<'_>) -> Result<BufferedResponse, HttpError> {
    let QueryContext { scope, budget, .. } = *query;
    let selectors = lookups::selectors(query.params, budget)?;
    let mut accepted = query.headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let allows_utf8 = accepted.any(|types| types.contains("escaping=allow-utf-8"));
    let names = if allows_utf8 { Names::Quoted } else { Names::Underscored };
    let now_ms = scope.now_ms();
    let range = TimeRange::new(now_ms - DEFAULT_LOOKBACK_MS + 1, now_ms);
    let mut all = Vec::new();
    for matchers in &selectors {
        all.extend(scope.select(matchers, range, budget)?);
    }
    all.sort_by(|a, b| a.labels().cmp(b.labels()));
    all.dedup_by(|a, b| a.labels() == b.labels());
    // The format wants the series of a metric together.
    budget.reserve(all.iter().map(|series| size_of::<[String; 2]>() + series.labels().name().len()).sum())?;
    all.sort_by_cached_key(|series| names.of(series.labels().name(), ":").into_owned());

    let (mut out, mut line, mut piece) = (Vec::new(), Vec::new(), Samples::default());
    let mut last_metric = Cow::from("");
    let mut skipped_damage = false;
    for series in &all {
        let mut cursor = scope.querier_of(series).cursor(&series.stored, range, &RollupFill::Nothing);
        let mut newest = None;
        while cursor.next(&mut piece)? {
            let at = piece.len() - 1;
            newest = Some(piece.get(at)).filter(|sample| !sample.is_stale() && piece.histogram(at).is_none());
        }
        budget.spend_points(cursor.points_read(), &mut TierPoints::default())?;
        skipped_damage |= cursor.skipped_damage();
        let Some(sample) = newest else { continue };
        line.clear();
        let metric = names.of(series.labels().name(), ":");
        if metric != last_metric {
            line.extend_from_slice(format!("# TYPE {metric} untyped\n").as_bytes());
        }
        put_line(&mut line, &metric, series.labels(), sample, names);
        last_metric = metric;
        budget.make_room(&mut out, line.len())?;
        out.extend_from_slice(&line);
        Lookup::check_size(out.len(), query.max_memory_bytes())?;
    }
    let mut response = reply::typed(names.content_type(), out);
    reply::add_quality_headers(response.headers_mut(), false, skipped_damage);
    Ok(response)
}

fn put_line(out: &mut Vec<u8>, metric: &str, series: &Labels, sample: Sample, names: Names) {
    let (front, inside) = if metric.starts_with('"') { ("", Some(metric.to_owned())) } else { (metric, None) };
    // As in Prometheus, an empty `instance` keeps a scraper with `honor_labels` from adding its own.
    let no_instance = series.get("instance").is_none().then_some(("instance", ""));
    // A repeated name would fail the whole scrape, so the values of names that are written alike are joined.
    let mut pairs = Vec::<(Cow<'_, str>, Cow<'_, str>)>::new();
    for (name, value) in series.iter().chain(no_instance).map(|(name, value)| (names.of(name, ""), value)) {
        match pairs.iter_mut().find(|(known, _)| *known == name) {
            Some((_, known)) => *known = format!("{known};{value}").into(),
            None => pairs.push((name, value.into())),
        }
    }
    let pairs = pairs.iter().filter(|(name, _)| name != labels::NAME);
    let pairs = pairs.map(|(name, value)| format!("{name}={}", quoted(value)));
    let inside = Vec::from_iter(inside.into_iter().chain(pairs)).join(",");
    out.extend_from_slice(format!("{front}{{{inside}}} ").as_bytes());
    float::put(out, sample.value);
    out.extend_from_slice(format!(" {}\n", sample.time_ms).as_bytes());
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Names {
    fn content_type(self) -> &'static str {
        match self {
            Self::Underscored => "text/plain; version=0.0.4; charset=utf-8; escaping=underscores",
            Self::Quoted => "text/plain; version=1.0.0; charset=utf-8; escaping=allow-utf-8",
        }
    }

    /// A name as it is written. `also_plain` has the characters that need no escaping in this kind of name only.
    fn of<'a>(self, name: &'a str, also_plain: &str) -> Cow<'a, str> {
        let is_plain = |(at, c): (usize, char)| {
            c.is_ascii_alphabetic() || c == '_' || also_plain.contains(c) || (at > 0 && c.is_ascii_digit())
        };
        match self {
            _ if name.char_indices().all(is_plain) => name.into(),
            Self::Quoted => quoted(name).into(),
            Self::Underscored => name.char_indices().map(|next| if is_plain(next) { next.1 } else { '_' }).collect(),
        }
    }
}
