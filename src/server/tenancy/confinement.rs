//! The parameters `extra_label` and `extra_filters[]`, by which vmauth and similar proxies confine a client.
//!
//! A series has to match one of the filters that share a name and a place, as in VictoriaMetrics. But the filters in the
//! URL and those in the form, and each spelling of the name, are separate conditions that all have to hold. So nothing
//! that a client adds beside its proxy's parameters can widen what it sees.

use xxhash_rust::xxh3::Xxh3;

use crate::ingest::Confinement;
use crate::model::labels::MAX_LABELS;
use crate::model::{MatchKind, Matcher, Meter};
use crate::promql::{self, MAX_COMPILED_PATTERNS};
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;

const LABEL_PARAMS: [&str; 2] = ["extra_label", "extra_label[]"];
const FILTER_PARAMS: [&str; 2] = ["extra_filters[]", "extra_filters"];
pub const EXTRA_PARAMS: [&str; 4] = [LABEL_PARAMS[0], LABEL_PARAMS[1], FILTER_PARAMS[0], FILTER_PARAMS[1]];

/// Parses the parameters, which may take as long as parsing a query. An empty value is an error, since it is most
/// likely a proxy's unset variable.
pub fn confinement(params: &Params, meter: &Meter<'_>) -> Result<Confinement, HttpError> {
    let mut confinement = Confinement { labels: labels(params)?, ..Confinement::default() };
    if !confinement.labels.is_empty() {
        let equal = |(name, value): &(String, String)| Matcher::new(name, MatchKind::Equal, value);
        confinement.filters.require_any(&[confinement.labels.iter().map(equal).collect::<Result<_, _>>()?])?;
    }
    let mut compiled = 0;
    for (pairs, wanted) in params.by_source().into_iter().flat_map(|pairs| FILTER_PARAMS.map(|name| (pairs, name))) {
        let mut selectors = Vec::new();
        for (_, text) in pairs.iter().filter(|(name, _)| name == wanted) {
            let matchers = promql::parse_filter_within(text, meter).map_err(|error| invalid(wanted, error))?;
            compiled += matchers.iter().map(Matcher::weight).sum::<usize>();
            if compiled > MAX_COMPILED_PATTERNS {
                return Err(invalid(
                    wanted,
                    format!("they have over {MAX_COMPILED_PATTERNS} complex regular expressions"),
                ));
            }
            selectors.push(matchers);
        }
        if !selectors.is_empty() {
            confinement.filters.require_any(&selectors)?;
        }
    }
    Ok(confinement)
}

fn labels(params: &Params) -> Result<Vec<(String, String)>, HttpError> {
    let name = LABEL_PARAMS[0];
    let mut labels = Vec::new();
    for text in LABEL_PARAMS.iter().flat_map(|name| params.all(name)) {
        let pair = text.split_once('=').filter(|(label, _)| !label.is_empty());
        let (label, value) = pair.ok_or_else(|| invalid(name, "expected NAME=VALUE"))?;
        labels.push((label.to_owned(), value.to_owned()));
    }
    labels.sort_unstable();
    labels.dedup();
    if labels.len() > MAX_LABELS {
        return Err(invalid(name, format!("there are over {MAX_LABELS} of them")));
    } else if !labels.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(invalid(name, "one label is given two values"));
    }
    Ok(labels)
}

fn invalid(name: &str, cause: impl std::fmt::Display) -> HttpError {
    HttpError::invalid(format!("invalid parameter {name:?}: {cause}"))
}

/// A hash of how a request is confined, or `None` if it is not. The lists of queries show a confined client only the
/// queries with the same key.
pub fn confinement_key(params: &Params) -> Option<u128> {
    let mut hasher = None;
    for (source, pairs) in params.by_source().into_iter().enumerate() {
        let mut extra = Vec::from_iter(pairs.iter().filter(|(name, _)| EXTRA_PARAMS.contains(&name.as_str())));
        extra.sort_unstable();
        for pair in extra {
            hasher.get_or_insert_with(Xxh3::new).update(format!("{source}{pair:?}").as_bytes());
        }
    }
    hasher.map(|hasher| hasher.digest128())
}
