//! Reads a promtier's rollups, their digests, and the times that it holds.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::migrate::endpoint::{Endpoint, RequestError};
use crate::migrate::retry::Retrier;
use crate::model::{Matcher, Step, TimeRange};
use crate::store::RollupMessage;

/// What a promtier holds, as the route tells it.
pub struct NodeStatus {
    pub steps: Vec<Step>,
    pub held: TimeRange,
    pub raw_floor_ms: i64,
    pub kept_since_ms: i64,
    pub elects_replicas: bool,
    /// The selector and the range of each past delete.
    pub deletes: Vec<(String, TimeRange)>,
    /// Whether there may have been more deletes.
    pub has_other_deletes: bool,
}

pub struct RollupReader {
    endpoint: Endpoint,
    retrier: Retrier,
}

/// The answers to one read of buckets.
pub struct Pages {
    form: String,
    /// Where the next answer starts. `None` after the last.
    from: Option<String>,
}

fn form(kind: &str, selectors: &[Vec<Matcher>], range: TimeRange) -> String {
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("form", kind);
    form.append_pair("start", &TimeRange::print_time(range.start_ms));
    form.append_pair("end", &TimeRange::print_time(range.end_ms));
    form.extend_pairs(selectors.iter().map(|matchers| ("match[]", Matcher::print_all(matchers)))).finish()
}

impl RollupReader {
    /// `server` is any route of the promtier.
    pub fn new(server: &Endpoint, retrier: &Retrier) -> Result<Self, String> {
        let no_route = || format!("{}: rollups need the base URL of a promtier", server.uri());
        Ok(Self { endpoint: server.sibling("export/rollups").ok_or_else(no_route)?, retrier: retrier.clone() })
    }

    fn ask<T>(&self, retrier: &Retrier, form: &str, parse: impl Fn(&[u8]) -> Option<T>) -> Result<T, String> {
        retrier.run(|| {
            let body = self.endpoint.body(self.endpoint.post_form(form.into())?, RollupMessage::MAX_BYTES)?;
            parse(&body)
                .ok_or_else(|| RequestError::Permanent(format!("{}: its answer is garbled", self.endpoint.uri())))
        })
    }

    pub fn status(&self) -> Result<NodeStatus, String> {
        let parse = |body: &[u8]| {
            let answer: Value = serde_json::from_slice(body).ok()?;
            let range = |start: &Value, end: &Value| Some(TimeRange::new(start.as_i64()?, end.as_i64()?));
            let delete = |own: &Value| Some((own[0].as_str()?.to_owned(), range(&own[1], &own[2])?));
            Some(NodeStatus {
                steps: answer["steps"]
                    .as_array()?
                    .iter()
                    .map(|ms| Step::from_ms(ms.as_i64()?))
                    .collect::<Option<_>>()?,
                held: range(&answer["held"][0], &answer["held"][1]).unwrap_or(TimeRange::EMPTY),
                raw_floor_ms: answer["rawFloor"].as_i64().unwrap_or(i64::MIN),
                kept_since_ms: answer["keptSince"].as_i64().unwrap_or(i64::MIN),
                deletes: answer["deletes"].as_array()?.iter().map(delete).collect::<Option<_>>()?,
                elects_replicas: answer["electsReplicas"] == true,
                has_other_deletes: answer["hasOtherDeletes"] == true,
            })
        };
        let status = self.ask(&self.retrier.for_first_contact(), "form=status", parse);
        status.map_err(|error| {
            if error.contains(": 404 ") {
                format!("{error}; only a promtier of this release or later has rollups to give")
            } else {
                error
            }
        })
    }

    /// A hash for each metric that has buckets in `range`.
    pub fn digests(&self, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<BTreeMap<String, u64>, String> {
        let parse = |body: &[u8]| {
            let answer: Value = serde_json::from_slice(body).ok()?;
            let sums = answer["digests"].as_object()?.iter().map(|(name, sum)| Some((name.clone(), sum.as_u64()?)));
            Some((sums.collect::<Option<Vec<_>>>()?, answer["next"].as_str()?.to_owned()))
        };
        let form = form("digests", selectors, range);
        let mut all = BTreeMap::<String, u64>::new();
        let mut from = String::new();
        loop {
            let sums;
            (sums, from) = self.ask(&self.retrier, &format!("{form}&from={from}"), parse)?;
            for (name, sum) in sums {
                let total = all.entry(name).or_default();
                *total = total.wrapping_add(sum);
            }
            if from.is_empty() {
                return Ok(all);
            }
        }
    }
}

impl Pages {
    /// For the buckets of all tiers, or of the coarsest alone, in the order of the series' labels.
    pub fn new(selectors: &[Vec<Matcher>], range: TimeRange, only_coarsest: bool) -> Self {
        Self { form: form(if only_coarsest { "coarsest" } else { "all" }, selectors, range), from: Some(String::new()) }
    }

    pub fn next(&mut self, reader: &RollupReader) -> Result<Option<RollupMessage>, String> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let parse = |body: &[u8]| RollupMessage::decode(body, |_| Ok(())).ok();
        let message = reader.ask(&reader.retrier, &format!("{}&from={from}", self.form), parse)?;
        self.from = (!message.next.is_empty()).then(|| URL_SAFE_NO_PAD.encode(&message.next));
        Ok(Some(message))
    }
}
