//! Decodes and validates a remote-read request, compiles its matchers and interprets its hints.

use prost::Message;

use super::hints;
use crate::error::Error;
use crate::model::labels::skip_field;
use crate::model::varint::Reader;
use crate::model::{MatchKind, Matcher, Meter, TimeRange};
use crate::prom::wire::{BYTES, tag};
use crate::store::RollupFill;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/read_request.rs"));
}

pub use proto::Form;
use proto::matcher::Kind;

/// The limit on a decompressed request. It leaves room for several patterns of the greatest length.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The limit on queries in a request. Prometheus sends one.
const MAX_QUERIES: usize = 128;
/// The limit on matchers, in all queries together.
const MAX_MATCHERS: usize = 512;
/// The limit on regular expressions among the matchers. A short one can compile to megabytes, and a real selector has a
/// handful.
const MAX_PATTERNS: usize = 64;

/// A validated remote-read request.
pub struct Request {
    pub form: Form,
    pub(super) queries: Vec<Query>,
}

/// One query of a request.
pub struct Query {
    pub matchers: Vec<Matcher>,
    pub range: TimeRange,
    /// The step that the client has hinted at, or 0.
    step_ms: i64,
    /// What replaces raw samples that have expired.
    pub fill: RollupFill,
    /// The client wants to know which series exist, so one sample of each is enough.
    pub labels_only: bool,
}

impl Request {
    #[cfg(any(test, feature = "internals"))]
    pub fn decode(message: &[u8]) -> Result<Self, Error> {
        Self::decode_within(message, &Meter::unlimited())
    }

    /// Decodes a request, and compiles its patterns under `meter`.
    pub fn decode_within(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        // Entries are counted before decoding, since an empty one takes two bytes on the wire and a hundred in memory.
        let queries = || fields(message, 1);
        if queries().count() > MAX_QUERIES || queries().flat_map(|query| fields(query, 3)).count() > MAX_MATCHERS {
            return Err(Error::invalid(format!(
                "the request has over {MAX_QUERIES} queries or {MAX_MATCHERS} matchers"
            )));
        }
        let malformed =
            |cause: &dyn std::fmt::Display| Error::invalid(format!("the body is not a remote-read request: {cause}"));
        // Counting stops at a protobuf group, which prost would skip, so a group must be rejected.
        if !is_well_formed(message) || !queries().all(is_well_formed) {
            return Err(malformed(&"a field is malformed"));
        }
        let request = proto::ReadRequest::decode(message).map_err(|error| malformed(&error))?;
        let is_pattern = |matcher: &&proto::Matcher| matches!(matcher.kind(), Kind::Regex | Kind::NotRegex);
        if request.queries.iter().flat_map(|query| &query.matchers).filter(is_pattern).count() > MAX_PATTERNS {
            return Err(Error::invalid(format!("the request has over {MAX_PATTERNS} regular expressions")));
        }
        let form = match request.accepted_forms().next() {
            Some(form) => form,
            None if request.accepted_forms.is_empty() => Form::Samples,
            None => return Err(Error::invalid("the request accepts neither samples nor streamed XOR chunks")),
        };
        let mut weight = 0;
        let queries = request.queries.into_iter().map(|query| Query::new(query, &mut weight, meter));
        Ok(Self { form, queries: queries.collect::<Result<_, _>>()? })
    }

    /// The queries as selectors, in parts, so that a caller need not make all of a long text.
    pub fn text_parts(&self) -> impl Iterator<Item = String> {
        self.queries.iter().enumerate().flat_map(|(index, query)| {
            (index > 0).then(|| " ".into()).into_iter().chain(selector_parts(&query.matchers))
        })
    }

    /// The range that holds those of all queries.
    pub fn range(&self) -> TimeRange {
        self.queries.iter().map(|query| query.range).reduce(TimeRange::hull).unwrap_or(TimeRange::ALL)
    }

    /// The first step that a query's hints have.
    pub fn step_ms(&self) -> Option<i64> {
        self.queries.iter().map(|query| query.step_ms).find(|&step_ms| step_ms > 0)
    }

    /// Asks for all estimated samples, in place of those that the hints suggest are needed.
    pub fn turn_thinning_off(&mut self) {
        for query in &mut self.queries {
            if let RollupFill::Estimates(thinning) = &mut query.fill {
                *thinning = None;
            }
        }
    }
}

/// A selector's text, in parts.
pub fn selector_parts(matchers: &[Matcher]) -> impl Iterator<Item = String> {
    let parts =
        matchers.iter().enumerate().map(|(at, matcher)| format!("{}{matcher:?}", if at > 0 { ", " } else { "" }));
    ["{".into()].into_iter().chain(parts).chain(["}".into()])
}

/// Compiles the matchers of a request that has no others, within the limits on a request.
pub fn compile_selector(matchers: &[proto::Matcher], meter: &Meter<'_>) -> Result<Vec<Matcher>, Error> {
    if matchers.len() > MAX_MATCHERS {
        return Err(Error::invalid(format!("the request has over {MAX_MATCHERS} matchers")));
    }
    let mut weight = 0;
    matchers.iter().map(|matcher| compile(matcher, &mut weight, meter)).collect()
}

/// The nested messages in one field, up to the first that is malformed.
fn fields(message: &[u8], number: u8) -> impl Iterator<Item = &[u8]> {
    let mut reader = Reader(message);
    std::iter::from_fn(move || {
        loop {
            match reader.varint().ok()? {
                found if found == u64::from(tag(number, BYTES)) => return reader.bytes().ok(),
                other => skip_field(&mut reader, other).ok()?,
            }
        }
    })
}

/// Whether every field of the message can be skipped, up to its end.
fn is_well_formed(message: &[u8]) -> bool {
    let mut reader = Reader(message);
    while !reader.is_empty() {
        if reader.varint().and_then(|tag| skip_field(&mut reader, tag)).is_err() {
            return false;
        }
    }
    true
}

impl Query {
    /// A query without hints.
    pub fn for_samples(matchers: Vec<Matcher>, range: TimeRange, fill: RollupFill) -> Self {
        Self { matchers, range, step_ms: 0, fill, labels_only: false }
    }

    /// A query for which series have samples.
    pub fn for_labels(matchers: Vec<Matcher>, range: TimeRange) -> Self {
        Self { labels_only: true, ..Self::for_samples(matchers, range, RollupFill::Ends) }
    }

    /// Compiles a query, and adds its matchers' weight to `weight`, the total of the request.
    fn new(query: proto::Query, weight: &mut usize, meter: &Meter<'_>) -> Result<Self, Error> {
        let hints = query.hints.unwrap_or_default();
        let asked = TimeRange::new(query.start_ms, query.end_ms);
        // A hinted span that is partly unset or misses the range is ignored, since reading the whole range is never
        // wrong.
        let span = hints::span(&hints).filter(|span| span.overlaps(asked));
        let matchers =
            query.matchers.iter().map(|matcher| compile(matcher, weight, meter)).collect::<Result<_, _>>()?;
        let range = span.map_or(asked, |span| asked.intersect(span));
        Ok(Self {
            matchers,
            range,
            step_ms: hints.step_ms,
            fill: hints::fill(&hints, span),
            labels_only: hints.function == hints::LABELS_ONLY,
        })
    }
}

fn compile(matcher: &proto::Matcher, weight: &mut usize, meter: &Meter<'_>) -> Result<Matcher, Error> {
    let kind = match Kind::try_from(matcher.kind) {
        Ok(Kind::Equal) => MatchKind::Equal,
        Ok(Kind::NotEqual) => MatchKind::NotEqual,
        Ok(Kind::Regex) => MatchKind::Regex,
        Ok(Kind::NotRegex) => MatchKind::NotRegex,
        Err(_) => return Err(Error::invalid(format!("a matcher has the unknown type {}", matcher.kind))),
    };
    let matcher = Matcher::compile_within(&matcher.name, kind, &matcher.text, meter).map_err(Error::invalid)?;
    *weight += matcher.weight();
    if *weight > MAX_PATTERNS {
        let message = format!("the request has over {MAX_PATTERNS} regular expressions, a huge one counting as 16");
        return Err(Error::invalid(message));
    }
    Ok(matcher)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hinted(start_ms: i64, end_ms: i64) -> Query {
        let hints = Some(proto::Hints { start_ms, end_ms, ..Default::default() });
        Query::new(proto::Query { start_ms: -100, end_ms: 100, matchers: vec![], hints }, &mut 0, &Meter::unlimited())
            .unwrap()
    }

    fn decode(queries: Vec<proto::Query>, accepted_forms: &[i32]) -> Result<Form, String> {
        let message = proto::ReadRequest { queries, accepted_forms: accepted_forms.to_vec() }.encode_to_vec();
        Request::decode(&message).map(|request| request.form).map_err(|error| error.to_string())
    }

    #[test]
    fn hints_only_narrow_the_range_and_only_when_they_make_sense() {
        assert_eq!(hinted(10, 500).range, TimeRange::new(10, 100));
        for (start_ms, end_ms) in [(0, 0), (0, 50), (-50, 0), (50, 10), (200, 300), (-500, 500)] {
            assert_eq!(hinted(start_ms, end_ms).range, TimeRange::new(-100, 100), "{start_ms} {end_ms}");
        }
    }

    #[test]
    fn the_first_known_response_form_is_served() {
        assert_eq!(decode(vec![], &[]), Ok(Form::Samples));
        assert_eq!(decode(vec![], &[0, 1]), Ok(Form::Samples));
        assert_eq!(decode(vec![], &[9, 1, 0]), Ok(Form::StreamedChunks));
        assert!(decode(vec![], &[9]).unwrap_err().contains("accepts neither"));
    }

    #[test]
    fn queries_and_matchers_are_limited() {
        let matcher = proto::Matcher { name: "a".into(), ..Default::default() };
        let query = |matchers| proto::Query { matchers: vec![matcher.clone(); matchers], ..Default::default() };
        assert_eq!(decode(vec![query(4); MAX_QUERIES], &[]), Ok(Form::Samples));
        assert!(decode(vec![query(0); MAX_QUERIES + 1], &[]).unwrap_err().contains("128 queries"));
        assert!(decode(vec![query(MAX_MATCHERS), query(1)], &[]).unwrap_err().contains("512 matchers"));
        let mut patterns = query(MAX_PATTERNS + 1);
        patterns.matchers.iter_mut().for_each(|matcher| matcher.set_kind(Kind::NotRegex));
        assert!(decode(vec![patterns], &[]).unwrap_err().contains("64 regular expressions"));
        assert!(Request::decode(b"\x7b\x7c\x0a\x00").is_err(), "a group would hide the query from the count");
    }
}
