//! What was written to the folder, as plain arithmetic that neither a reader nor another crate has a part in.

use std::ops::Range;

use super::*;
use crate::model::histogram::{CUSTOM_SCHEMA, Histogram, Layout, ResetHint, Span};
use crate::model::{Exemplar, Metadata, MetricType};

/// The time of scrape 0: 2024-10-04.
pub const START_MS: i64 = 20_000 * DAY_MS;
/// After the last sample.
pub const END_MS: i64 = at(1100);
/// The series that only the rollups have: one past the raw retention, and one past its retention filter.
pub const EXPIRED: [&str; 2] = ["aged", "filtered"];
/// The late sample of the series `watched_late`, which the detector has yet to check.
pub const UNJUDGED_MS: i64 = at(100) + 7000;
pub const JUDGED_UNTIL_MS: i64 = at(899);
const SPIKE: i64 = 600;

pub const fn at(scrape: i64) -> i64 {
    START_MS + 15_000 * scrape
}

pub fn options() -> Options {
    let named = |pattern| vec![Matcher::new("__name__", MatchKind::Regex, pattern).unwrap()];
    Options {
        tiers: vec![Duration::from_mins(5), Duration::from_hours(1)],
        retention: vec![age(5 * DAY_MS), age(100 * 365 * DAY_MS)],
        retention_filters: vec![RetentionFilter::new(named("filtered"), vec![age(DAY_MS), None])],
        ha_replica_label: Some("replica".into()),
        ha_failover_timeout: Duration::from_secs(30),
        detect_anomalies: vec![named("watched.*")],
        ..Options::default()
    }
}

pub fn labels(name: &str) -> Labels {
    let target = ["küche:9100", "\"east\"\n"][name.len() % 2];
    Labels::new([("__name__", name), ("instance", target), ("job", "format"), ("name.length", &name.len().to_string())])
}

pub fn sent_by(replica: &str, series: &Labels) -> Labels {
    Labels::new(series.iter().chain([("replica", replica)]))
}

/// SplitMix64.
pub fn noise(number: i64) -> u64 {
    let bits = (number as u64).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

fn below(limit: u64, number: i64) -> f64 {
    (noise(number) % limit) as f64
}

/// Numbers that a page's codings leave for zstd to shrink.
pub fn few_bits(number: i64) -> f64 {
    f64::from_bits(0x3ff0 << 48 | noise(number) & 0x0001_1111_1111_1111)
}

const STALE: f64 = f64::from_bits(0x7ff0_0000_0000_0002);
const ODD_VALUES: [f64; 8] =
    [f64::from_bits(0xfff8_0000_dead_beef), -0.0, f64::INFINITY, STALE, 5e-324, f64::NEG_INFINITY, 1e300, 0.0];

/// A series, and its value at each scrape.
type Curve = (&'static str, fn(i64) -> f64);

/// Each calls for another coding.
const CURVES: [Curve; 19] = [
    ("constant", |_| 42.5),
    ("constant_third", |_| 1.0 / 3.0),
    ("constant_nan", |_| ODD_VALUES[0]),
    ("linear", |n| 15.0 * n as f64),
    ("square", |n| (n * n) as f64),
    ("counter_total", |n| (n % 130 * 1000) as f64 + below(900, n)),
    ("pages_bytes", |n| 4096.0 * (5000.0 + below(1000, n))),
    ("decimal", |n| below(10_000, n) / 100.0),
    ("rounded", |n| below(1000, n) * 0.1),
    ("single", |n| f64::from(f32::from_bits(0x3f80_0000 | noise(n) as u32 >> 9))),
    ("double", |n| f64::from_bits(0x3ff0 << 48 | noise(n) >> 12)),
    ("any_bits", |n| f64::from_bits(noise(n))),
    ("levels", |n| below(100, n / 50)),
    ("rare", |n| if below(40, n) == 0.0 { below(1000, -n) } else { 0.0 }),
    ("periodic", |n| f64::from((n % 8 == 1 && n != 401) || n == 404)),
    ("odd", |n| if n % 23 < 2 { ODD_VALUES[(n / 23 + n % 23) as usize % 8] } else { 1.0 }),
    ("vanishing", |n| if n % 100 > 55 { STALE } else { below(9, n) }),
    ("jittery", |n| below(4, n)),
    ("gappy", |n| below(3, n)),
];

const HISTOGRAMS: [&str; 6] =
    ["histogram", "histogram_float", "histogram_gauge", "histogram_custom", "histogram_restless", "histogram_mixed"];

fn histogram(name: &str, n: i64) -> Arc<Histogram> {
    let is_restless = name == "histogram_restless";
    let level = n as u64 % if is_restless { 7 } else { 90 };
    let mut layout = Layout {
        schema: 3 - (n / 400) as i32,
        zero_threshold: if is_restless && n % 50 > 30 { 1.5 } else { 0.001 },
        positive: vec![Span { offset: -2, length: 2 }, Span { offset: 3, length: 1 + level as u32 / 30 }],
        negative: vec![Span { offset: 1, length: 1 }],
        ..Layout::default()
    };
    if name == "histogram_custom" || (is_restless && n % 200 > 190) {
        let positive = vec![Span { offset: 0, length: 3 }];
        let custom_bounds = [0.1, 1.0 + (n / 333) as f64].into();
        layout = Layout { schema: CUSTOM_SCHEMA, positive, custom_bounds, ..Layout::default() };
    }
    let count =
        |bucket: u64| if name == "histogram_gauge" { noise(n + bucket as i64) % 4 } else { level / (1 + bucket) };
    let zero = if layout.schema == CUSTOM_SCHEMA { 0 } else { level / 10 };
    let counts = Vec::from_iter([zero].into_iter().chain((0..layout.buckets()).map(count)));
    let is_float = name == "histogram_float";
    let word = |count: u64| if is_float { (count as f64 / 4.0).to_bits() } else { count };
    let words = [counts.iter().sum()].into_iter().chain(counts).map(word).collect();
    let hint = match level {
        _ if name == "histogram_gauge" => ResetHint::Gauge,
        0 => ResetHint::Reset,
        1..5 => ResetHint::Unknown,
        _ => ResetHint::NoReset,
    };
    let sum = if name == "histogram_mixed" && n % 100 == 40 { STALE } else { level as f64 * 0.25 };
    Arc::new(Histogram::new(Arc::new(layout), words, is_float, sum, hint).unwrap())
}

type Write = Vec<(Labels, Samples)>;

fn floats(name: &str, samples: impl IntoIterator<Item = (i64, f64)>) -> (Labels, Samples) {
    (labels(name), samples.into_iter().map(|(time_ms, value)| Sample::new(time_ms, value)).collect())
}

fn scrapes(scrapes: Range<i64>) -> Write {
    let curve = |(name, value): Curve| {
        let late_ms = |n| if name == "jittery" { (noise(n) % 40) as i64 } else { 0 };
        let taken = scrapes.clone().filter(|n| name != "gappy" || n % 97 < 70);
        floats(name, taken.map(|n| (at(n) + late_ms(n), value(n))))
    };
    let histograms = |name| {
        let mut samples = Samples::default();
        for n in scrapes.clone() {
            match name {
                "histogram_mixed" if n % 70 > 44 => samples.push(Sample::new(at(n), below(50, n))),
                _ => samples.push_histogram(at(n), histogram(name, n)),
            }
        }
        (labels(name), samples)
    };
    CURVES.map(curve).into_iter().chain(HISTOGRAMS.map(histograms)).collect()
}

pub enum Event {
    Write(Write),
    WriteAs(&'static str, (Labels, Samples)),
    Delete(&'static str, TimeRange),
}

/// Named for where the events end up.
#[derive(Clone, Copy)]
pub enum Stage {
    Snapshot,
    Filtered,
    Compacted,
    Sealed,
    Open,
    HotRollups,
    Note,
    Checkpoint,
    Log,
    SharedRecord,
}

impl Stage {
    pub const ALL: [Self; 10] = {
        use Stage::*;
        [Snapshot, Filtered, Compacted, Sealed, Open, HotRollups, Note, Checkpoint, Log, SharedRecord]
    };

    pub fn events(self) -> Vec<Event> {
        use Event::{Delete, Write, WriteAs};
        let early = |name, start_ms| floats(name, (0..300).map(|n| (start_ms + 15_000 * n, few_bits(n))));
        let fast = |seconds: Range<i64>| floats("fast", seconds.map(|n| (at(900) + 1000 * n, below(3, n / 5))));
        let watched = |name| floats(name, (0..900).map(|n| (at(n), f64::from(n == SPIKE && name == "watched"))));
        let paired = |range: Range<i64>, late_ms| floats("paired", range.map(|n| (at(n) + late_ms, n as f64)));
        match self {
            Self::Snapshot => vec![Write(vec![early("aged", -HOUR_MS)])],
            Self::Filtered => vec![Write(["filtered", "older"].map(|name| early(name, START_MS - 2 * DAY_MS)).into())],
            Self::Compacted => vec![
                Write(scrapes(0..720)),
                Write(vec![floats("deleted", [(at(1), 1.0)]), floats("once", [(at(2), 2.0)])]),
                Delete("deleted", TimeRange::ALL),
            ],
            Self::Sealed => vec![
                Write(scrapes(720..840)),
                Write(vec![floats("linear", [(at(10), -1.0), (at(11) + 1, 7.0)])]),
                Delete("counter_total", TimeRange::new(at(205) + 1, at(790))),
            ],
            Self::Open => vec![
                Write(scrapes(840..870)),
                Write(vec![floats("counter_total", [(at(500), 5.0)]), watched("watched"), watched("watched_late")]),
                WriteAs("a", paired(0..10, 0)),
                WriteAs("b", paired(11..13, 7000)),
                WriteAs("b", paired(13..20, 7000)),
            ],
            Self::HotRollups => vec![Write(vec![fast(0..1400)])],
            Self::Note => vec![Delete("decimal", TimeRange::new(at(105), at(555)))],
            Self::Checkpoint => vec![
                Write(scrapes(870..1030)),
                Write(vec![fast(1400..2800), floats("watched_late", [(UNJUDGED_MS, 0.0)])]),
            ],
            Self::Log => vec![
                Write(scrapes(1030..1031)),
                Write(scrapes(1031..1060).into_iter().rev().collect()),
                Write(vec![floats("newest", [(at(1059), 1.0)]), floats("once", [(at(1059), 3.0)])]),
                Write(vec![floats("square", [(at(3), 0.1), (at(1000), 0.2)])]),
            ],
            Self::SharedRecord => vec![
                Write(vec![floats("levels", [(at(1060), 1.0), (at(1061), 2.0)])]),
                Write(vec![floats("levels", [(at(1061), 3.0)]), floats("rare", [(at(1061), 4.0)])]),
            ],
        }
    }
}

/// What a store holds after these stages.
pub fn outcome(stages: &[Stage]) -> BTreeMap<Labels, Samples> {
    let mut all = BTreeMap::<Labels, BTreeMap<i64, (Sample, Option<Arc<Histogram>>)>>::new();
    for event in stages.iter().flat_map(|stage| stage.events()) {
        let write = match event {
            Event::Write(write) => write,
            Event::WriteAs(_, series) => vec![series],
            Event::Delete(name, range) => {
                all.get_mut(&labels(name)).unwrap().retain(|&time_ms, _| !range.contains(time_ms));
                continue;
            }
        };
        for (labels, samples) in write {
            let point = |nth| (samples.times[nth], (samples.get(nth), samples.histogram(nth).cloned()));
            all.entry(labels).or_default().extend((0..samples.len()).map(point));
        }
    }
    if all.contains_key(&labels("watched")) {
        let flags = (SPIKE..SPIKE + 9).map(|n| (at(n), (Sample::new(at(n), 1.0), None)));
        all.insert(Labels::new(labels("watched").iter().chain([("__promtier__", "anomalies")])), flags.collect());
    }
    let series = all.into_iter().filter(|(_, points)| !points.is_empty()).map(|(labels, points)| {
        let mut samples = Samples::default();
        for (sample, histogram) in points.into_values() {
            match histogram {
                Some(histogram) => samples.push_histogram(sample.time_ms, histogram),
                None => samples.push(sample),
            }
        }
        (labels, samples)
    });
    series.collect()
}

/// In the order of their series' labels.
pub fn exemplars() -> Vec<(Labels, Vec<Exemplar>)> {
    let exemplar = |n: i64, value| Exemplar {
        labels: Labels::new([("trace_id", &*format!("{:016x}", noise(n)))]),
        sample: Sample::new(at(n), value),
    };
    vec![
        (labels("counter_total"), vec![exemplar(1, 0.25), exemplar(800, -0.0)]),
        (labels("histogram"), vec![Exemplar { labels: Labels::default(), ..exemplar(7, ODD_VALUES[0]) }]),
    ]
}

/// The first so many descriptions make way for the last.
pub const FORGOTTEN: usize = 32;

/// One family with too many descriptions, and before its last a family of each type.
pub fn metadata() -> Vec<(String, Metadata)> {
    use MetricType::*;
    let crowded = |n: usize| ("crowded".to_owned(), Metadata { kind: Gauge, help: n.to_string(), unit: String::new() });
    let typed = [Unknown, Counter, Gauge, Histogram, GaugeHistogram, Summary, Info, StateSet]
        .map(|kind| (kind.name().to_owned(), Metadata { kind, help: "Zeit, in µs.".into(), unit: "seconds".into() }));
    (0..256).map(crowded).chain(typed).chain([crowded(256)]).collect()
}
