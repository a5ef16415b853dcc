//! Each panel's queries, on the metrics of a real server.

use promtier::{Labels, Sample};
use serde_json::Value;

use super::session::Session;
use super::{DAY_S, dashboard, dashboards, now_s, panels};
use crate::client::{Client, Http, PROTOBUF};
use crate::json::{items, text};
use crate::peers::prometheus;
use crate::process::{Server, eventually};
use crate::thanos::grpc_address;
use crate::wire::{Form, T, named, series, write_request};

const PROMTIER: &str = "http://127.0.0.1:9201";
const THROUGH_PROMETHEUS: &str = "http://127.0.0.1:9091";
/// A tenant that is throttled after two samples, and whose rules drop a metric.
const FILES: [(&str, &str); 2] = [
    (
        "config.toml",
        "[tenants.slow]\nmax-sample-rate = 1\nmax-sample-burst = 2\nmax-active-series = 9\nrelabel-config = 'rules.yml'",
    ),
    ("rules.yml", "- {action: drop, source_labels: [__name__], regex: dropped}"),
];

fn scrape(server: &Server) -> String {
    server.client.get("/metrics").expect(200, "").text() + "\nup 1\n"
}

/// Writes for the tenant of `FILES` until it is throttled.
fn write_too_fast(client: Client) {
    let headers = [PROTOBUF, &[("x-scope-orgid", "slow")]].concat();
    let body = write_request(&["kept", "dropped"].map(|name| series(name, [(1000 * now_s(), 1.0)])));
    eventually("a throttled write", || {
        (client.post("/api/v1/write", &headers, body.clone()).status == 503).then_some(())
    });
}

fn write_a_bad_sample(client: Client) {
    client.write(&[series("from_the_future", [(1000 * (now_s() + 400 * DAY_S), 1.0)])]).expect(400, "");
}

/// A dashboard that is open on the scrapes of the last two minutes, which are kept by a server of their own.
struct View {
    dashboard: Value,
    session: Session,
    _keeper: Server,
}

impl View {
    /// The scraped text changes from `before` to `after` halfway through.
    fn open(name: &str, before: &str, after: &str) -> Self {
        let keeper = Server::start(&[]);
        let mut lines = String::new();
        let end_s = now_s();
        for age_s in (0..=120).step_by(15) {
            let samples =
                if age_s > 60 { before } else { after }.lines().filter(|line| line.starts_with(char::is_alphabetic));
            lines.extend(samples.map(|line| format!("{line} {}\n", 1000 * (end_s - age_s))));
        }
        keeper
            .client
            .post("/api/v1/import/prometheus/metrics/job/promtier/instance/a", &[], lines.into())
            .expect(200, "");
        let dashboard = dashboard(name);
        Self { session: Session::open(PROMTIER, keeper.client, &dashboard), dashboard, _keeper: keeper }
    }

    /// The greatest value of a line.
    fn peak(&mut self, title: &str, legend: &str) -> f64 {
        let panel = panels(&self.dashboard).find(|panel| panel["title"] == title).expect(title);
        self.session.draw(panel).remove(legend).expect(legend).into_iter().fold(f64::MIN, f64::max)
    }

    /// The verdicts of the top row that are not green.
    fn worries(&mut self) -> Vec<String> {
        let top = panels(&self.dashboard).filter(|panel| panel["gridPos"]["y"] == 0);
        let judged = top.filter(|panel| panel["fieldConfig"]["defaults"]["mappings"].is_array());
        let verdicts = judged.map(|panel| (text(&panel["title"]), self.session.verdict(panel)));
        let worries = verdicts.filter(|(_, verdict)| !verdict.starts_with("green") && verdict != "text Not used");
        worries.map(|(title, verdict)| format!("{title}: {verdict}")).collect()
    }
}

#[test]
fn on_a_fresh_server_all_is_well_and_each_panel_has_a_line_or_says_why_not() {
    for (name, flags) in [("promtier.json", &[][..]), ("tenants.json", &["--multi-tenant"])] {
        let fresh = scrape(&Server::start(flags));
        let mut view = View::open(name, &fresh, &fresh);
        assert_eq!(view.worries(), [""; 0]);
        for panel in panels(&view.dashboard) {
            let has_excuse = panel["fieldConfig"]["defaults"]["noValue"].is_string();
            assert!(!view.session.draw(panel).is_empty() || has_excuse, "{} says No data", panel["title"]);
        }
    }
}

#[test]
fn the_panels_of_requests_start_at_0_and_tell_writes_from_queries() {
    let server = Server::start(&[]);
    let fresh = scrape(&server);
    let mut view = View::open("promtier.json", &fresh, &fresh);
    for title in ["Requests by route", "Latency by route", "Requests by status", "Writes by status"] {
        assert_eq!(view.peak(title, "all"), 0.0, "{title}");
    }

    let otlp = [("content-type", "application/x-protobuf")];
    for (path, headers) in [
        ("/api/v1/otlp/v1/metrics", &otlp[..]),
        ("/v1/metrics", &otlp),
        ("/api/v1/import/prometheus/metrics/job/a", &[]),
    ] {
        let server = Server::start(&[]);
        let [before, after] = [(); 2].map(|()| {
            server.client.post(path, headers, Vec::new());
            scrape(&server)
        });
        let mut view = View::open("promtier.json", &before, &after);
        assert!(view.peak("Writes by status", "all") > 0.0 && view.peak("Requests by route", "all") == 0.0, "{path}");
    }
}

#[test]
fn the_top_row_names_each_kind_of_trouble() {
    let cold = tempfile::tempdir().unwrap();
    let server = Server::start(&["--enable-admin-api", &format!("--cold-store=file://{}", cold.path().display())]);
    server.client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
    server.client.post("/api/v1/admin/cold/sync", &[], Vec::new()).expect(204, "");
    let well = scrape(&server);
    assert_eq!(View::open("promtier.json", &well, &well).worries(), [""; 0]);
    let limit = server.client.metric("promtier_memory_limit_bytes").unwrap();
    for (metric, value, expected) in [
        ("up", 0.0, "Servers down: red #"),
        (r#"promtier_http_requests_total{route="/api/v1/write",code="503"}"#, 9.0, "Failed writes: red #"),
        (r#"promtier_samples_refused_total{reason="labels"}"#, 9.0, "Refused samples: red #"),
        ("promtier_memory_used_bytes", 0.8 * limit, "Memory, of its limit: orange #"),
        ("promtier_memory_used_bytes", 0.9 * limit, "Memory, of its limit: red #"),
        ("promtier_read_only", 1.0, "Disk space: red Full"),
        ("promtier_wal_failures_total", 1.0, "Faults: red #"),
        (r#"promtier_damage_found_total{part="extent"}"#, 1.0, "Faults: red #"),
        ("promtier_config_restart_required", 1.0, "Settings: orange Need a restart"),
        ("promtier_config_last_reload_successful", 0.0, "Settings: red Refused"),
        ("promtier_cold_point_timestamp_seconds", 1.0, "Cold store: orange Behind"),
        ("promtier_cold_up", 0.0, "Cold store: red Failing"),
        ("promtier_cold_superseded", 1.0, "Cold store: red Failing"),
    ] {
        let others = well.lines().filter(|line| !line.starts_with(&format!("{metric} ")));
        let others = String::from_iter(others.map(|line| format!("{line}\n")));
        let [before, after] = [0.0, value].map(|value| format!("{others}{metric} {value}\n"));
        assert_eq!(View::open("promtier.json", &before, &after).worries(), [expected], "{metric}");
    }
}

#[test]
fn a_throttled_tenant_shows_as_that_and_not_as_failed_writes() {
    let server = Server::start_with(&FILES, &["--multi-tenant", "--config=config.toml"]);
    let [before, after] = [(); 2].map(|()| {
        write_too_fast(server.client);
        scrape(&server)
    });
    assert_eq!(View::open("promtier.json", &before, &after).worries(), [""; 0]);
    let mut tenants = View::open("tenants.json", &before, &after);
    assert_eq!(tenants.worries(), ["Throttled: orange #"]);
    assert!(tenants.peak("Throttled samples", "slow") > 0.0);
}

/// Writes ninety days of a target, with a sample every ten minutes.
fn write_history(client: Client) {
    let end_s = now_s();
    let series = ["up", "scrape_duration_seconds", "process_cpu_seconds_total"].map(|name| {
        let value = |time_s: i64| if name == "up" { 1.0 } else { time_s as f64 / 1e9 };
        let times_s = (end_s - 90 * DAY_S..end_s).step_by(600);
        let samples = times_s.map(|time_s| Sample::new(1000 * time_s, value(time_s))).collect();
        (Labels::new([("__name__", name), ("job", "history"), ("instance", "a:1")]), samples)
    });
    client.write(&series).expect(204, "");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn on_a_busy_server_every_query_and_variable_has_data_through_both_data_sources() {
    let cold = tempfile::tempdir().unwrap();
    let cold = format!("--cold-store=file://{}", cold.path().display());
    let flags = ["--enable-admin-api", "--multi-tenant", "--config=config.toml", "--max-daily-series=99999"];
    let server = Server::start_with(&FILES, &flags);
    write_history(server.client);
    // From here on, most of the history is left in rollups alone.
    let further = ["--retention=7d,30d,forever", "--grpc-listen=127.0.0.1:0", "--cold-after=never", &cold];
    let server = server.restart(&[flags, further].concat());
    let grpc = Client { address: grpc_address(&server.process.log()), http: Http::Two };
    let (_writing, _) = prometheus("prometheus", "prometheus-write.yml", &server);
    let (_reading, reader) = prometheus("prometheus", "prometheus-read.yml", &server);
    // Triggers the background work that a server does by itself over hours, and the requests of its users.
    let be_busy = || {
        for work in ["flush", "cold/sync"] {
            server.client.post(&format!("/api/v1/admin/{work}"), &[], Vec::new()).expect(204, "");
        }
        server.client.read(named("up"), Form::Samples);
        grpc.post("/thanos.Store/LabelNames", &[("content-type", "application/grpc")], vec![0; 5]);
        write_too_fast(server.client);
        write_a_bad_sample(server.client);
        std::thread::sleep(std::time::Duration::from_millis(300));
    };
    (0..3).for_each(|_| be_busy());

    for dashboard in dashboards() {
        for (url, client) in [(PROMTIER, server.client), (THROUGH_PROMETHEUS, reader)] {
            let mut session = Session::open(url, client, &dashboard);
            for panel in panels(&dashboard) {
                for target in items(&panel["targets"]) {
                    eventually(&format!("data for {} from {url}", target["expr"]), || {
                        let has_data = !session.lines(panel, target).is_empty();
                        if !has_data {
                            be_busy();
                        }
                        has_data.then_some(())
                    });
                }
            }
        }
    }
}
