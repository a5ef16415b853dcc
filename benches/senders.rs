//! What each way of sending costs: CPU per sample from the compressed body to flushed pages, and bytes on disk.
//! The samples are the same throughout. HTTP is left out, and the clock is simulated.
//!
//! `cargo bench --features internals --bench senders -- [SERIES [SCRAPES]]`. Linux only, as it reads `/proc`.

use std::collections::HashMap;
use std::error::Error;
use std::path::Path;

use promtier::Options;
use promtier::internals::{ManualClock, maintain, open_with_clock, remote_write};
use prost::Message;

#[allow(dead_code, reason = "the answers' messages are generated along with the requests'")]
mod v1 {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
}

mod v2 {
    include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Series and scrapes. The scrapes span ten hours, in which every series has its page cut twice.
const DEFAULT_SIZE: [usize; 2] = [5000, 2400];
const SERIES_PER_TARGET: usize = 250;
const SCRAPE_MS: i64 = 15_000;
const START_MS: i64 = 1_750_032_000_000;
/// How often each case runs. The quickest round counts.
const ROUNDS: usize = 3;
/// vmagent's default on four cores.
const CONNECTIONS: usize = 8;
/// The unit of `/proc/self/stat`.
const TICK_NS: f64 = 1e7;

#[derive(Clone, Copy, PartialEq)]
enum Sender {
    V1,
    V2,
    V2WithMetadata,
    /// 1.0 in zstd, with the labels unsorted.
    Vmagent,
}

#[derive(Clone, Copy)]
enum Order {
    Kept,
    /// Requests on the connections overtake each other at random. At the default size that is by up to four minutes.
    Shuffled,
    /// Like `Shuffled`, and one request in a hundred is retried five minutes later.
    Retried,
}

fn main() -> Result<()> {
    let mut size = DEFAULT_SIZE;
    for (number, text) in size.iter_mut().zip(std::env::args().skip(1).filter(|text| text != "--bench")) {
        *number = text.parse::<std::num::NonZero<usize>>().map_err(|error| format!("{text}: {error}"))?.get();
    }
    let [series, scrapes] = size;
    let samples = (series * scrapes) as f64;
    println!("{series} series, {scrapes} scrapes; all figures are per sample");
    println!("{:34}{:>10}{:>10}{:>10}{:>12}", "", "CPU ns", "sent B", "raw B", "rollups B");
    let in_order = [("", Order::Kept)];
    let any_order =
        [(", in order", Order::Kept), (", out of order", Order::Shuffled), (", with retries", Order::Retried)];
    let senders = [
        ("Prometheus 1.0", Sender::V1, &in_order[..]),
        ("Prometheus 2.0", Sender::V2, &in_order),
        ("Prometheus 2.0 with metadata", Sender::V2WithMetadata, &in_order),
        ("vmagent", Sender::Vmagent, &any_order),
    ];
    let bodies = senders.iter().map(|(_, sender, _)| sender.bodies(series, scrapes)).collect::<Result<Vec<_>>>()?;
    let mut cases = Vec::new();
    for (&(name, sender, orders), bodies) in senders.iter().zip(&bodies) {
        for (manner, order) in orders {
            let arrivals = order.arrivals(bodies, scrapes as i64 * SCRAPE_MS);
            cases.push((format!("{name}{manner}"), sender, arrivals, [f64::INFINITY; 3]));
        }
    }
    // The cases are interleaved, so that a slow minute on the machine does not fall on one case alone.
    for _ in 0..ROUNDS {
        for (_, sender, arrivals, best) in &mut cases {
            let found = ingest(*sender, arrivals, series * scrapes)?;
            best.iter_mut().zip(found).for_each(|(best, found)| *best = best.min(found / samples));
        }
    }
    for (name, _, arrivals, [cpu, raw, rollups]) in cases {
        let sent = arrivals.iter().map(|(_, body)| body.len()).sum::<usize>() as f64 / samples;
        println!("{name:34}{cpu:10.0}{sent:10.1}{raw:10.3}{rollups:12.3}");
    }
    Ok(())
}

/// Returns the CPU time in nanoseconds, the bytes of the raw tier, and the bytes of the other tiers.
fn ingest(sender: Sender, arrivals: &[(i64, &[u8])], samples: usize) -> Result<[f64; 3]> {
    let folder = tempfile::tempdir()?;
    let clock = ManualClock::new(START_MS);
    let store = open_with_clock(folder.path(), &Options::default(), clock.clone())?;
    let (content_type, encoding) = match sender {
        Sender::V1 => ("application/x-protobuf", "snappy"),
        Sender::Vmagent => ("application/x-protobuf", "zstd"),
        _ => ("application/x-protobuf;proto=io.prometheus.write.v2.Request", "snappy"),
    };
    let before_ns = cpu_ns()?;
    let mut buffer = Vec::new();
    let mut now_ms = 0;
    let mut stored = 0;
    for &(time_ms, body) in arrivals {
        if time_ms >= now_ms + SCRAPE_MS {
            clock.advance(time_ms - std::mem::replace(&mut now_ms, time_ms));
            maintain(&store)?;
        }
        stored += remote_write(&store, content_type, encoding, body, &mut buffer)?.stored_samples;
    }
    store.flush()?;
    let spent_ns = cpu_ns()? - before_ns;
    if stored != samples as u64 {
        return Err(format!("only {stored} of {samples} samples were stored").into());
    }
    let tier = |name: &str| size_bytes(&folder.path().join(name));
    Ok([spent_ns, tier("tier0")?, tier("tier1")? + tier("tier2")?])
}

fn size_bytes(folder: &Path) -> Result<f64> {
    std::fs::read_dir(folder)?.map(|entry| Ok(entry?.metadata()?.len() as f64)).sum()
}

/// The user and kernel CPU time of all threads.
fn cpu_ns() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit_once(')').ok_or("/proc/self/stat has no name")?.1.split_whitespace();
    fields.skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()? * TICK_NS)).sum()
}

impl Order {
    /// The bodies as they arrive, each with its time since the start.
    fn arrivals(self, bodies: &[Vec<u8>], span_ms: i64) -> Vec<(i64, &[u8])> {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut order = Vec::from_iter(bodies);
        if !matches!(self, Self::Kept) {
            order.chunks_mut(CONNECTIONS).for_each(|in_flight| dice.shuffle(in_flight));
        }
        let mut delay_ms = || if matches!(self, Self::Retried) && dice.u8(..100) == 0 { 300_000 } else { 0 };
        let timed = (1..).zip(order).map(|(nth, body)| (span_ms * nth / bodies.len() as i64 + delay_ms(), &body[..]));
        let mut arrivals = Vec::from_iter(timed);
        arrivals.sort_by_key(|&(time_ms, _)| time_ms);
        arrivals
    }
}

impl Sender {
    /// Requests of each program's default size, with one sample to a series.
    fn bodies(self, series: usize, scrapes: usize) -> Result<Vec<Vec<u8>>> {
        let all_labels = Vec::from_iter((0..series).map(|number| labels(number, self != Self::Vmagent)));
        let per_request = if self == Self::Vmagent { 10_000 } else { 2000 };
        let body = |first: usize| {
            let places = first..(first + per_request).min(series * scrapes);
            let rows = places.map(|place| (&all_labels[place % series][..], sample(place % series, place / series)));
            Ok(match self {
                Self::Vmagent => zstd::bulk::compress(&message_v1(rows), 0)?,
                Self::V1 => snap::raw::Encoder::new().compress_vec(&message_v1(rows))?,
                _ => snap::raw::Encoder::new().compress_vec(&message_v2(rows, self == Self::V2WithMetadata))?,
            })
        };
        (0..series * scrapes).step_by(per_request).map(body).collect()
    }
}

/// A series' labels, and a sample's time and value. Like the senders, the messages leave out a value of zero.
type Row<'a> = (&'a [v1::Label], (i64, Option<f64>));

fn message_v1<'a>(rows: impl Iterator<Item = Row<'a>>) -> Vec<u8> {
    let series = rows.map(|(labels, (time_ms, value))| v1::TimeSeries {
        labels: labels.to_vec(),
        samples: vec![v1::Sample { value, time_ms }],
        ..Default::default()
    });
    v1::WriteRequest { series: series.collect(), metadata: Vec::new() }.encode_to_vec()
}

fn message_v2<'a>(rows: impl Iterator<Item = Row<'a>>, has_metadata: bool) -> Vec<u8> {
    let mut symbols = vec![Vec::new()];
    let mut known = HashMap::new();
    let mut symbol = |text: &str| {
        *known.entry(text.to_owned()).or_insert_with(|| {
            symbols.push(text.into());
            symbols.len() as u64 - 1
        })
    };
    let series = Vec::from_iter(rows.map(|(labels, (time_ms, value))| {
        let label_refs = labels.iter().flat_map(|label| [symbol(&label.name), symbol(&label.value)]).collect();
        let described = has_metadata.then(|| {
            let help_ref = symbol(&format!("What the application has to say about {}.", labels[0].value));
            v2::Metadata { kind: 2, help_ref, unit_ref: 0 }
        });
        let samples = vec![v2::Sample { value, time_ms, start_time_ms: 0 }];
        v2::TimeSeries { label_refs, samples, metadata: Some(described.unwrap_or_default()), ..Default::default() }
    }));
    v2::Request { symbols, series }.encode_to_vec()
}

fn labels(number: usize, is_sorted: bool) -> Vec<v1::Label> {
    let target = number / SERIES_PER_TARGET;
    let own = number % SERIES_PER_TARGET;
    let mut pairs = [
        ("__name__", format!("app_subsystem_metric_{}_total", own / 5)),
        ("route", format!("/api/items/{}", own % 5)),
        ("job", "web".into()),
        ("instance", format!("10.0.{}.{}:8080", target / 250, target % 250)),
        ("namespace", "shop".into()),
        ("pod", format!("web-5d8f7c6b9-{target:05x}")),
        ("cluster", "main".into()),
    ];
    if is_sorted {
        pairs.sort();
    }
    pairs.map(|(name, value)| v1::Label { name: name.into(), value }).into()
}

/// A fifth of the series are counters, a tenth gauges and the rest constant, as in real recordings.
fn sample(number: usize, scrape: usize) -> (i64, Option<f64>) {
    let noise = |seed: usize| fastrand::Rng::with_seed((seed << 32 | scrape) as u64).u8(..64);
    let value = match number % 10 {
        0 | 1 => (scrape * 100) as f64 + f64::from(noise(number)),
        2 => f64::from(noise(number)) / 100.0,
        3..6 => 0.0,
        _ => number as f64,
    };
    let target = number / SERIES_PER_TARGET;
    let jitter_ms = i64::from(noise(target).saturating_sub(56));
    (
        START_MS + SCRAPE_MS * scrape as i64 + target as i64 * 250 % SCRAPE_MS + jitter_ms,
        (value != 0.0).then_some(value),
    )
}
