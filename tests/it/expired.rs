//! A real Prometheus sends a day of samples, and reads them back once only rollups are left. Ignored unless asked for,
//! like the tests in `peers`.

use std::fs;

use serde_json::Value;

use crate::client::Client;
use crate::peers::{peer, prometheus, prometheus_reading_at};
use crate::process::Server;
use crate::wire::{Form, T, named, series};

const HOUR_MS: i64 = 3_600_000;
/// A time on the full hour.
const START_MS: i64 = T / HOUR_MS * HOUR_MS;
const SCRAPES: i64 = 2880;

/// A metric's name, and its value at each scrape.
type Metric = (&'static str, fn(i64) -> f64);
const METRICS: [Metric; 3] = [
    ("jobs_total", |at| (30 * if at < 1310 { 50_000 + at } else { at - 1310 }) as f64),
    ("load", |at| (at * at % 101) as f64 / 4.0),
    ("reachable", |at| f64::from(!(270..330).contains(&at))),
];

/// Has `promtool` send a day of scrapes at 30 seconds through Prometheus's own remote-write client.
fn send_a_day(server: &Server) {
    let lines = METRICS.iter().flat_map(|(name, value)| {
        (0..SCRAPES).map(move |at| format!("{name} {} {}\n", value(at), START_MS + 30_000 * at + 7000))
    });
    let path = server.home().join("scrapes.txt");
    fs::write(&path, String::from_iter(lines)).unwrap();
    let url = format!("http://{}/api/v1/write", server.client.address);
    let output = peer("promtool").args(["push", "metrics", &url]).arg(path).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// The points of a query's only series.
fn points(client: Client, query: &str, [start_ms, end_ms, step_ms]: [i64; 3]) -> Vec<(f64, f64)> {
    let [start, end, step] = [start_ms, end_ms, step_ms].map(|ms| (ms as f64 / 1000.0).to_string());
    let answer = client.api("query_range", &[("query", query), ("start", &start), ("end", &end), ("step", &step)]);
    assert!(answer["status"] == "success" && answer["warnings"].is_null(), "{query}: {answer}");
    let point = |pair: &Value| (pair[0].as_f64().unwrap(), pair[1].as_str().unwrap().parse().unwrap());
    answer["data"]["result"][0]["values"].as_array().into_iter().flatten().map(point).collect()
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_reads_expired_data_as_promtier_answers_it() {
    // Buckets of 20 samples are too large to keep them, so the answers are estimates.
    let mut server = Server::start(&["--tiers", "10m,1h"]);
    send_a_day(&server);
    server.client.write(&[series("newest", [(START_MS + 30 * HOUR_MS, 1.0)])]).expect(204, "");
    server.stop();
    // The borders between the tiers cut buckets of both.
    let server = server.restart(&["--tiers", "10m,1h", "--retention", "502m,1033m,forever"]);
    assert!(server.client.read(named("load"), Form::Samples)[0].1.len() < 600, "the raw samples have not expired");
    let (reading, reader) = prometheus("prometheus", "prometheus-read.yml", &server);

    let queries = [
        "load",
        "reachable == 0",
        "timestamp(load offset 7m)",
        "rate(jobs_total[2m])",
        "increase(jobs_total[3h] offset 61s)",
        "irate(jobs_total[5m])",
        "resets(jobs_total[4h])",
        "rate(load[1h])",
        "delta(load[47m])",
        "min_over_time(load[13m])",
        "max_over_time(load[2h])",
        "sum_over_time(load[20m])",
        "count_over_time(load[2h])",
        "quantile_over_time(0.9, load[1h])",
        "max_over_time((load offset 90s)[2h:7m])",
        "max_over_time(rate(jobs_total[5m])[2h:7m] offset 90s)",
    ];
    // The hints hide where this subquery's steps fall.
    let hidden = "max_over_time(rate(jobs_total[5m] offset 90s)[2h:7m])";
    let assert_agree = |reader, query: &str, steps: [i64; 3]| {
        let [found, wanted] = [reader, server.client].map(|client| points(client, query, steps));
        let is_close = |(a, b): (&(f64, f64), &(f64, f64))| a.0 == b.0 && (a.1 - b.1).abs() <= 1e-9 * b.1.abs();
        let difference = found.iter().zip(&wanted).find(|&pair| !is_close(pair));
        assert_eq!((found.len(), difference), (wanted.len(), None), "{query} at {steps:?}");
        assert!(!wanted.is_empty() || (steps[0] < START_MS && query.contains("==")), "{query} at {steps:?}");
    };
    let end_ms = START_MS + 25 * HOUR_MS;
    let all_steps = [
        [START_MS, end_ms, 60_000],
        [START_MS - 365 * 24 * HOUR_MS, end_ms, HOUR_MS],
        [START_MS + 1234, end_ms, 433_000],
        [START_MS - 200 * HOUR_MS + 1_800_000, end_ms, 1_200_000],
    ];
    for steps in all_steps {
        let is_short = steps[0] >= START_MS;
        queries.into_iter().chain(is_short.then_some(hidden)).for_each(|query| assert_agree(reader, query, steps));
    }

    let hours = [START_MS + 2 * HOUR_MS, START_MS + 10 * HOUR_MS, 60_000];
    let rates = points(reader, "rate(jobs_total[5m])", hours);
    assert!(rates.len() == 481 && rates.iter().all(|(_, rate)| (rate - 1.0).abs() < 1e-6), "{rates:?}");
    assert_eq!(points(reader, "reachable == 0", hours).len(), 30);

    drop(reading);
    let (_reading, reader) =
        prometheus_reading_at("/api/v1/read?thinning=off", "prometheus", "prometheus-read.yml", &server);
    all_steps.into_iter().for_each(|steps| assert_agree(reader, hidden, steps));
}
