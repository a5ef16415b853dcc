//! The PromQL cases in `tests/promql`, run on promtier and on the Prometheus that their answers were recorded from.
//!
//! ```text
//! series m{a="b"} every 1m: 1 2 _ stale 10+5x3 h:0:9:1,2    data from time 0. `_` is a missed scrape, `10+5x3` is 10
//! 15
//!                                                           20, and a histogram is h or g (a gauge):schema:sum:buckets
//!                                                           or c (custom buckets):bounds:sum:buckets
//! at 5m: QUERY                                              an instant query
//! from 0s to 5m by 1m: QUERY                                a range query
//!     {a="b"} 1 2 _                                         its answer, to 12 digits; then warnings and infos
//! ```
//!
//! To add a case, write its query, and have Prometheus fill in the answer:
//!
//! ```text
//! RECORD=1 cargo test --test it promql_cases -- --ignored
//! ```
//!
//! That Prometheus is a 3.5. The files named `3.14-*` have the cases that it cannot answer, which only promtier runs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use promtier::Sample;
use prost::Message;
use serde_json::Value;

use crate::client::{Client, PROTOBUF};
use crate::peers::peer;
use crate::process::{Process, Server};
use crate::query::ask;
use crate::wire::proto::histogram::{Count, ZeroCount};
use crate::wire::{self, proto};

const INDENT: &str = "    ";

fn files() -> Vec<(PathBuf, String)> {
    let folder = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/promql")).unwrap();
    let paths = folder.map(|entry| entry.unwrap().path());
    let files = Vec::from_iter(paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())));
    assert!(!files.is_empty());
    files
}

fn seconds(duration: &str) -> i64 {
    let (number, unit) = duration.split_at(duration.len() - 1);
    number.parse::<i64>().unwrap() * if unit == "m" { 60 } else { 1 }
}

fn labels(selector: &str) -> Vec<proto::Label> {
    let (name, rest) = selector.split_once('{').unwrap_or((selector, ""));
    let pairs = rest.trim_end_matches('}').split(',').filter_map(|pair| pair.split_once('='));
    let pairs = BTreeMap::from_iter(pairs.chain([("__name__", name)]));
    pairs
        .into_iter()
        .map(|(name, value)| proto::Label { name: name.into(), value: value.trim_matches('"').into() })
        .collect()
}

fn histogram(word: &str, time_ms: i64) -> Option<proto::Histogram> {
    let [kind, schema, sum, buckets] = Vec::from_iter(word.split(':'))[..] else { return None };
    let numbers = |list: &str| Vec::from_iter(list.split(',').map(|number| number.parse::<f64>().unwrap()));
    let counts = numbers(buckets);
    Some(proto::Histogram {
        count: Some(Count::FloatCount(counts.iter().sum())),
        zero_count: Some(ZeroCount::FloatZeroCount(0.0)),
        sum: sum.parse().ok(),
        schema: if kind == "c" { -53 } else { schema.parse().unwrap() },
        custom_bounds: if kind == "c" { numbers(schema) } else { Vec::new() },
        positive_spans: vec![proto::Span { offset: 0, length: counts.len() as u32 }],
        positive_counts: counts,
        reset_hint: if kind == "g" { 3 } else { 0 },
        time_ms,
        ..Default::default()
    })
}

fn expand(word: &str) -> Vec<String> {
    let Some((start, (step, count))) =
        word.split_once('+').and_then(|(start, rest)| Some((start, rest.split_once('x')?)))
    else {
        return vec![word.into()];
    };
    let [start, step] = [start, step].map(|number| number.parse::<f64>().unwrap());
    (0..count.parse().unwrap()).map(|at: u32| (start + step * f64::from(at)).to_string()).collect()
}

/// Writes a file's series, in one request for each time.
fn load(client: Client, text: &str) {
    let mut requests = BTreeMap::<i64, proto::WriteRequest>::new();
    for line in text.lines().filter_map(|line| line.strip_prefix("series ")) {
        let (selector, rest) = line.split_once(" every ").unwrap();
        let (interval, words) = rest.split_once(": ").unwrap();
        let times_ms = (0..).step_by(1000 * seconds(interval) as usize);
        for (time_ms, word) in times_ms.zip(words.split(' ').flat_map(expand)).filter(|(_, word)| word != "_") {
            let mut series = proto::TimeSeries { labels: labels(selector), ..Default::default() };
            let value = if word == "stale" { Some(Sample::stale(0).value) } else { word.parse().ok() };
            match value {
                Some(_) => series.samples.push(proto::Sample { value, time_ms }),
                None => series.histograms.push(histogram(&word, time_ms).expect(&word).encode_to_vec()),
            }
            requests.entry(time_ms).or_default().series.push(series);
        }
    }
    requests
        .values()
        .for_each(|request| _ = client.post("/api/v1/write", PROTOBUF, wire::compress(request)).expect(204, ""));
}

fn show_value(value: &Value) -> String {
    if let Some(text) = value.as_str() {
        let rounded =
            text.parse::<f64>().ok().filter(|number| number.is_finite()).map(|number| format!("{number:.11e}"));
        let rounded = rounded.map(|rounded| format!("{:?}", rounded.parse::<f64>().unwrap()));
        return rounded.as_deref().map_or(text, |rounded| rounded.trim_end_matches(".0")).into();
    }
    let bucket = |bucket: &Value| format!(",{}:{}", show_value(&bucket[2]), show_value(&bucket[3]));
    let buckets = String::from_iter(value["buckets"].as_array().into_iter().flatten().map(bucket));
    format!("<count:{},sum:{}{buckets}>", show_value(&value["count"]), show_value(&value["sum"]))
}

/// Formats a series: with `steps`, a value for each step, and otherwise each value with its time.
fn show_series(series: &Value, steps: Option<&[i64]>) -> String {
    let lists = ["values", "histograms"].into_iter().filter_map(|key| series[key].as_array()).flatten();
    let pairs = lists.chain(["value", "histogram"].into_iter().filter_map(|key| series.get(key)));
    let points = BTreeMap::from_iter(pairs.map(|pair| (pair[0].as_i64().unwrap(), show_value(&pair[1]))));
    let values = match steps {
        Some(steps) => Vec::from_iter(steps.iter().map(|step| points.get(step).map_or("_".into(), String::clone))),
        None => points.iter().map(|(time, value)| format!("{value}@{time}s")).collect(),
    };
    let labels = series["metric"].as_object().unwrap().iter().filter(|(name, _)| *name != "__name__");
    let labels = Vec::from_iter(labels.map(|(name, value)| format!("{name}={value}"))).join(",");
    format!("{}{{{labels}}} {}", series["metric"]["__name__"].as_str().unwrap_or_default(), values.join(" "))
}

/// The lines of the server's answer, if `line` is a query.
fn answer(client: Client, line: &str) -> Option<Vec<String>> {
    let (times, query) = line.split_once(": ")?;
    let (route, names, times) = match Vec::from_iter(times.split(' '))[..] {
        ["at", time] => ("query", &["time"][..], vec![seconds(time)]),
        ["from", start, "to", end, "by", step] => {
            ("query_range", &["start", "end", "step"][..], [start, end, step].map(seconds).into())
        }
        _ => return None,
    };
    let texts = Vec::from_iter(times.iter().map(i64::to_string));
    let parameters = names.iter().copied().zip(texts.iter().map(String::as_str)).chain([("query", query)]);
    let reply = ask(client, route, &Vec::from_iter(parameters));
    let body: Value = serde_json::from_slice(&reply.body).unwrap();
    let (result, steps) = match times[..] {
        [start, end, step] => (&body["data"]["result"], Some((start..=end).step_by(step as usize).collect())),
        _ => (&body["data"]["result"], (body["data"]["resultType"] == "vector").then_some(times)),
    };
    let mut lines = match body["data"]["resultType"].as_str() {
        None => vec![format!("error {} {}", reply.status, body["errorType"].as_str().unwrap())],
        Some(kind @ ("scalar" | "string")) => vec![format!("{kind} {}", show_value(&result[1]))],
        Some(_) => result.as_array().unwrap().iter().map(|series| show_series(series, steps.as_deref())).collect(),
    };
    if !["sort", "topk(", "bottomk("].iter().any(|ordering| query.starts_with(ordering)) {
        lines.sort();
    }
    let notes = ["warnings", "infos"].into_iter().filter_map(|key| body[key].as_array()).flatten();
    let mut notes = Vec::from_iter(notes.map(|note| note.as_str().unwrap().to_owned()));
    notes.sort();
    Some([lines, notes].concat())
}

/// The text of a file of cases, with this server's answers filled in.
fn answered(client: Client, text: &str) -> String {
    let lines = text.lines().filter(|line| !line.starts_with(INDENT)).map(|line| {
        let answer = answer(client, line).into_iter().flatten().map(|line| format!("{INDENT}{line}\n"));
        format!("{line}\n{}", String::from_iter(answer))
    });
    lines.collect()
}

/// A report of the cases whose answers differ.
fn faults(path: &Path, wanted: &str, found: &str) -> String {
    let cases = |text: &str| Vec::from_iter(text.replace(&format!("\n{INDENT}"), "\t").lines().map(str::to_owned));
    let pairs = cases(wanted).into_iter().zip(cases(found)).filter(|(wanted, found)| wanted != found);
    let faults = pairs.map(|(wanted, found)| format!("{}\n- {wanted}\n+ {found}\n", path.display()));
    String::from_iter(faults).replace('\t', &format!("\n{INDENT}"))
}

#[test]
fn promtier_gives_the_recorded_answers_from_memory_and_from_every_tier() {
    let mut all = String::new();
    for (path, text) in files() {
        // Steps so fine that the short windows of the cases are read from rollups.
        let server = Server::start(&["--tiers", "30s,2m", "--enable-admin-api"]);
        load(server.client, &text);
        all += &faults(&path, &text, &answered(server.client, &text));
        assert!(server.client.post("/api/v1/admin/flush", &[], Vec::new()).status < 300);
        all += &faults(&path, &text, &answered(server.client, &text));
    }
    assert!(all.is_empty(), "{all}");
}

#[test]
#[ignore = "needs Prometheus, from .ci/install-peers"]
fn prometheus_gives_the_recorded_answers() {
    let mut all = String::new();
    for (path, text) in
        files().into_iter().filter(|(path, _)| !path.file_name().unwrap().to_string_lossy().starts_with("3.14-"))
    {
        let home = tempfile::tempdir().unwrap();
        let mut command = peer("prometheus");
        fs::write(home.path().join("prometheus.yml"), "{}").unwrap();
        command.current_dir(home.path()).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--web.listen-address=127.0.0.1:0",
            "--web.enable-remote-write-receiver",
            "--enable-feature=native-histograms,promql-experimental-functions,promql-duration-expr",
        ]);
        let mut process = Process::start(&mut command, home.path().join("log"));
        let client = process.ready("Listening on");
        load(client, &text);
        match answered(client, &text) {
            found if std::env::var_os("RECORD").is_some() => fs::write(path, found).unwrap(),
            found => all += &faults(&path, &text, &found),
        }
    }
    assert!(all.is_empty(), "{all}");
}
