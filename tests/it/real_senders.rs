//! Real Prometheus and vmagent, on the configs of `examples/`. Ignored unless asked for, like those in `peers`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::SystemTime;

use promtier::Sample;

use crate::client::Client;
use crate::histograms::{prometheus, query};
use crate::peers::vmagent;
use crate::process::{Server, eventually};
use crate::wire::{Form, named, noise};

/// Serves a counter of its own scrapes, with metadata and an exemplar, until the tests end.
fn exporter() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for (count, mut stream) in (1..).zip(listener.incoming().flatten()) {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let head = "HTTP/1.0 200 OK\r\nContent-Type: application/openmetrics-text; version=1.0.0\r\n\r\n";
            let family = "# TYPE work_seconds counter\n# UNIT work_seconds seconds\n# HELP work_seconds Work done.\n";
            let page = format!(
                "{head}{family}work_seconds_total{{kind=\"x\"}} {count} # {{trace_id=\"t{count}\"}} 1\n# EOF\n"
            );
            _ = stream.write_all(page.as_bytes());
        }
    });
    address
}

/// A file of `examples/`, changed only in its addresses and to go faster.
fn example(name: &str, server: &Server, targets: &[SocketAddr]) -> String {
    let config = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name)).unwrap();
    config
        .replace("[\"127.0.0.1:9201\"]", &format!("{:?}", Vec::from_iter(targets.iter().map(SocketAddr::to_string))))
        .replace("127.0.0.1:9201", &server.client.address.to_string())
        .replace(": 15s", ": 500ms")
        .replace(": 5s", ": 200ms")
        .replace(": 1m", ": 1s")
}

/// Waits until the exporter's counter, which must be one series, has `count` numbers after `after_ms`, and returns its
/// samples.
fn work(server: &Server, count: usize, after_ms: i64) -> Vec<Sample> {
    eventually("scrapes to arrive", || {
        let mut found = server.client.read(named("work_seconds_total"), Form::Samples);
        assert!(found.len() <= 1 && found.iter().all(|(labels, _)| labels.get("replica").is_none()), "{found:?}");
        let numbers = Vec::from_iter(found.pop()?.1.into_iter().filter(|sample| !sample.is_stale()));
        (numbers.iter().filter(|sample| sample.time_ms > after_ms).count() >= count).then_some(numbers)
    })
}

/// Waits until a metric of promtier is above zero.
fn await_some(server: &Server, metric: &str) {
    eventually(metric, || server.client.metric(metric).filter(|&value| value > 0.0));
}

fn assert_no_refusals(server: &Server) {
    let metrics = server.client.get("/metrics").text();
    let answers = Vec::from_iter(metrics.lines().filter(|line| line.contains("_total{route=\"/api/v1/write\"")));
    assert!(matches!(answers[..], [only] if only.contains("code=\"204\"")), "{answers:?}");
}

/// Checks that Prometheus counts no failed samples. It counts as failed whatever a 2.0 answer does not report as
/// written.
fn assert_no_losses(sender: Client) {
    let metrics = sender.get("/metrics").text();
    let is_loss = |line: &&str| line.starts_with("prometheus_remote_storage_") && line.contains("_failed_total");
    let losses = Vec::from_iter(metrics.lines().filter(is_loss));
    assert!(!losses.is_empty() && losses.iter().all(|line| line.ends_with(" 0")), "{losses:?}");
}

fn prometheus_sends_every_kind_of_data(config: &str) {
    let server = Server::start(&[]);
    // Prometheus's own metrics have native histograms.
    let (_reading, reader) =
        prometheus("prometheus", server.home(), "reader", &example("prometheus-read.yml", &server, &[]));
    let (_writing, writer) =
        prometheus("prometheus", server.home(), "writer", &example(config, &server, &[exporter(), reader.address]));
    let end_ms = work(&server, 20, 0)[12].time_ms;
    for selector in ["work_seconds_total", "prometheus_http_request_duration_seconds", "{job=\"promtier\"}"] {
        let [found, expected] = [reader, writer].map(|client| query(client, &format!("{selector}[1m]"), end_ms));
        assert!(found == expected, "{selector}");
        assert_eq!(found.to_string().contains("\"histograms\":"), selector != "work_seconds_total", "{selector}");
    }
    ["promtier_exemplars", "promtier_metadata_entries"].into_iter().for_each(|metric| await_some(&server, metric));
    assert_no_refusals(&server);
    assert_no_losses(writer);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_sends_remote_write_1() {
    prometheus_sends_every_kind_of_data("prometheus-write.yml");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_sends_remote_write_2() {
    prometheus_sends_every_kind_of_data("prometheus-write-v2.yml");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn vmagent_scrapes_and_relays_over_many_connections() {
    let server = Server::start(&[]);
    fs::write(server.home().join("vmagent.yml"), example("vmagent.yml", &server, &[exporter()])).unwrap();
    let url = format!("-remoteWrite.url=http://{}/api/v1/write", server.client.address);
    let flags = ["-promscrape.config=vmagent.yml", "-httpListenAddr=127.0.0.1:0", &url];
    let (_relaying, relay) =
        vmagent(server.home(), flags.into_iter().chain(["-remoteWrite.queues=8", "-remoteWrite.maxRowsPerBlock=200"]));
    let sent = noise(10, 2000);
    relay.write(&sent).expect(204, "");
    eventually("all to be relayed", || (server.client.read(named("noise.+"), Form::Samples) == sent).then_some(()));
    assert!(work(&server, 3, 0).is_sorted_by(|earlier, later| earlier.value < later.value));
    await_some(&server, "promtier_metadata_entries");
    // vmagent starts with zstd, and falls back to snappy only after a rejected request.
    assert_no_refusals(&server);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn a_labelled_pair_fails_over_without_a_reset() {
    let server = Server::start(&["--ha-replica-label", "replica", "--ha-failover-timeout", "3s"]);
    let config = example("prometheus-pair.yml", &server, &[exporter()]);
    let (leading, _) = prometheus("prometheus", server.home(), "a", &config);
    work(&server, 1, 0);
    let (_waiting, standby) = prometheus("prometheus", server.home(), "b", &config);
    await_some(&server, "promtier_ha_standby_samples_total");
    drop(leading);
    let stored = work(&server, 4, SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64);
    assert!(stored.is_sorted_by(|earlier, later| earlier.value < later.value), "{stored:?}");
    await_some(&server, "promtier_ha_failovers_total");
    assert_no_refusals(&server);
    assert_no_losses(standby);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn an_unlabelled_pair_leaves_one_sample_per_interval() {
    let server = Server::start(&["--dedup-interval", "500ms"]);
    let config = example("prometheus-write.yml", &server, &[exporter()]);
    let pair = ["a", "b"].map(|name| prometheus("prometheus", server.home(), name, &config));
    for (_, sender) in &pair {
        let has_sent =
            |line: &str| line.starts_with("prometheus_remote_storage_samples_total") && !line.ends_with(" 0");
        eventually("each to send", || sender.get("/metrics").text().lines().any(has_sent).then_some(()));
    }
    let stored = work(&server, 6, SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64);
    assert!(stored.is_sorted_by(|a, b| (a.time_ms - 1) / 500 < (b.time_ms - 1) / 500), "{stored:?}");
}
