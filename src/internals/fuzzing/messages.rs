//! Valid requests with every kind of field in them, for the fuzzer to start from.

use prost::Message;

use self::proto::histogram::{Count, ZeroCount};
use super::NOW_MS;
use crate::model::histogram::CUSTOM_SCHEMA;
use crate::model::{Sample, TimeRange};

#[allow(dead_code, reason = "the answers' messages are generated along with the requests'")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
    include!(concat!(env!("OUT_DIR"), "/read_request.rs"));
}

mod v2 {
    include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
}

/// The scrape interval, short enough that several scrapes fall in one bucket of the finest tier.
const SCRAPE_MS: i64 = 70_000;

/// The times of `count` scrapes that end `ago_ms` before the clock, each with a counter that is reset now and then.
fn scrapes(count: i64, ago_ms: i64) -> impl Iterator<Item = (i64, i64)> {
    (0..count).map(move |nth| (NOW_MS - ago_ms - (count - nth) * SCRAPE_MS + nth % 3, (nth * nth + 1) % 23))
}

fn value(level: i64) -> Option<f64> {
    Some(if level == 5 { Sample::stale(0).value } else { level as f64 / 4.0 })
}

fn histogram((time_ms, level): (i64, i64), schema: i32, is_float: bool) -> Vec<u8> {
    let spans = vec![proto::Span { offset: 0, length: 2 }, proto::Span { offset: (level % 2) as i32, length: 1 }];
    let custom_bounds = if schema == CUSTOM_SCHEMA { vec![0.1, 1.0, 2.5] } else { Vec::new() };
    let bare = proto::Histogram {
        time_ms,
        schema,
        sum: value(level),
        positive_spans: spans,
        custom_bounds,
        ..Default::default()
    };
    let filled = if is_float {
        proto::Histogram {
            count: Some(Count::FloatCount(level as f64 + 2.5)),
            zero_count: Some(ZeroCount::FloatZeroCount(1.0)),
            zero_threshold: Some(0.001),
            positive_counts: vec![level as f64, 0.5, 0.0],
            negative_spans: vec![proto::Span { offset: -2, length: 1 }],
            negative_counts: vec![1.0],
            ..bare
        }
    } else {
        let count = Some(Count::IntCount(2 * level as u64 + 1));
        proto::Histogram { count, positive_differences: vec![level, 1, -level - 1], ..bare }
    };
    filled.encode_to_vec()
}

/// For each series, its name and its histograms. The first has floats instead, and the last has both.
fn series(count: i64, ago_ms: i64) -> [(&'static str, Vec<Vec<u8>>); 4] {
    let of = |schema, is_float, ago_ms| scrapes(count, ago_ms).map(|at| histogram(at, schema, is_float)).collect();
    [
        ("a_total", Vec::new()),
        ("b", of(3, false, ago_ms)),
        ("c", of(10, true, ago_ms)),
        ("d", of(CUSTOM_SCHEMA, false, ago_ms + 9)),
    ]
}

/// A 1.0 request with `count` scrapes that end `ago_ms` before the clock.
pub fn write_v1(count: i64, ago_ms: i64) -> Vec<u8> {
    let label = |(name, value): (&str, &str)| proto::Label { name: name.into(), value: value.into() };
    let exemplar = proto::Exemplar { labels: vec![label(("trace", "1"))], value: Some(0.5), time_ms: NOW_MS - ago_ms };
    let floats = || scrapes(count, ago_ms).map(|(time_ms, level)| proto::Sample { value: value(level), time_ms });
    let series = series(count, ago_ms).map(|(name, histograms)| proto::TimeSeries {
        labels: [("replica", "x"), ("__name__", name), ("job", "é")].map(label).into(),
        samples: floats().filter(|_| matches!(name, "a_total" | "d")).collect(),
        exemplars: Vec::from_iter((name == "b").then(|| exemplar.encode_to_vec())),
        histograms,
    });
    let metadata = proto::MetricMetadata { kind: 1, family: "a".into(), help: format!("{ago_ms}"), unit: "s".into() };
    proto::WriteRequest { series: series.into(), metadata: vec![metadata] }.encode_to_vec()
}

/// A 2.0 request with nearly the same contents as `write_v1`.
pub fn write_v2(count: i64) -> Vec<u8> {
    let mut symbols = Vec::from(["", "__name__", "replica", "x", "trace"].map(Vec::from));
    let floats =
        || scrapes(count, 0).map(|(time_ms, level)| v2::Sample { value: value(level), time_ms, start_time_ms: 0 });
    let series = series(count, 0).map(|(name, histograms)| {
        symbols.push(name.into());
        let exemplar = v2::Exemplar { label_refs: vec![4, 3], value: Some(0.5), time_ms: NOW_MS };
        v2::TimeSeries {
            label_refs: vec![1, symbols.len() as u64 - 1, 2, 3],
            samples: floats().filter(|_| matches!(name, "a_total" | "d")).collect(),
            exemplars: Vec::from_iter((name == "b").then_some(exemplar)),
            metadata: Some(v2::Metadata { kind: 3, help_ref: 4, unit_ref: 3 }),
            histograms,
        }
    });
    v2::Request { symbols, series: series.into() }.encode_to_vec()
}

/// A remote read of the metrics that match a pattern, for a function to be applied to.
pub fn read(pattern: &str, range: TimeRange, function: &str, is_streamed: bool) -> Vec<u8> {
    let TimeRange { start_ms, end_ms } = range;
    let matcher = |kind: proto::matcher::Kind, name: &str, text: &str| proto::Matcher {
        kind: kind.into(),
        name: name.into(),
        text: text.into(),
    };
    let matchers = vec![
        matcher(proto::matcher::Kind::NotRegex, "__name__", ""),
        matcher(proto::matcher::Kind::Regex, "__name__", pattern),
    ];
    let hints = Some(proto::Hints { function: function.into(), start_ms, end_ms, step_ms: 60_000, window_ms: 1 });
    let queries = vec![proto::Query { start_ms, end_ms, matchers, hints }];
    proto::ReadRequest { queries, accepted_forms: vec![is_streamed.into()] }.encode_to_vec()
}
