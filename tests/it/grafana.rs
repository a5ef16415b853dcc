//! The files of `grafana/` and the alert rules. Grafana itself is not run: the tests imitate its requests.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use promtier::{Labels, Sample};
use regex::{Captures, Regex};
use serde_json::Value;

use crate::client::Client;
use crate::peers::{peer, prometheus};
use crate::process::{Server, eventually};
use crate::wire::{Form, named};

const DASHBOARDS: [&str; 2] = ["grafana/dashboards/promtier.json", "grafana/dashboards/long-range.json"];
const HOUR_S: i64 = 3600;
const DAY_S: i64 = 24 * HOUR_S;
/// The points that Grafana asks for if a panel sets no limit: the panel's width in pixels.
const PANEL_POINTS: i64 = 600;

fn file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn now_s() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

fn seconds(text: &str) -> i64 {
    let (count, unit) = text.split_at(text.len() - 1);
    count.parse::<i64>().unwrap() * [1, 60, HOUR_S, DAY_S]["smhd".find(unit).unwrap()]
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A dashboard, open on one data source.
struct Session {
    client: Client,
    uses_series_endpoint: bool,
    scrape_s: i64,
    range_s: i64,
    variables: BTreeMap<String, String>,
}

impl Session {
    /// Opens a dashboard. `url` picks the data source from the provisioning file, and requests go to `client` instead.
    fn open(url: &str, client: Client, dashboard: &Value) -> Self {
        let sources = file("grafana/provisioning/datasources/promtier.yml");
        let source = sources.split("- name:").find(|source| source.contains(&format!("url: {url}\n"))).unwrap();
        let setting = |name: &str| source.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(": "));
        let health = client.api("query", &[("query", "1+1"), ("time", "4")]);
        assert_eq!(health["data"]["result"][1], "2");
        Self {
            client,
            uses_series_endpoint: setting("seriesEndpoint") == Some("true"),
            scrape_s: seconds(setting("timeInterval").unwrap()),
            range_s: seconds(dashboard["time"]["from"].as_str().unwrap().strip_prefix("now-").unwrap()),
            variables: BTreeMap::new(),
        }
    }

    fn expand(&self, text: &str) -> String {
        let value = |found: &Captures<'_>| self.variables.get(&found[1]).expect(text).clone();
        Regex::new(r"\$(\w+)").unwrap().replace_all(text, value).into()
    }

    /// Fills a variable's list, and selects the value that a first visit would.
    fn load_variable(&mut self, variable: &Value) {
        let query = self.expand(variable["query"].as_str().unwrap());
        let arguments = query.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(')')).unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        let values = eventually(&format!("values of {query}"), || {
            let start = (now_s() - self.range_s).to_string();
            let end = now_s().to_string();
            let params = [("match[]", selector), ("start", &start), ("end", &end), ("limit", "40000")];
            let mut values = if self.uses_series_endpoint {
                Vec::from_iter(items(&self.client.api("series", &params)["data"]).iter().map(|one| one[label].clone()))
            } else {
                items(&self.client.api_by_get(&format!("label/{label}/values"), &params)["data"]).to_vec()
            };
            values.sort_by_key(Value::to_string);
            values.dedup();
            (!values.is_empty()).then_some(values)
        });
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let current = &variable["current"]["value"];
        let chosen = match variable["allValue"].as_str() {
            _ if current != "$__all" => text(values.iter().find(|value| *value == current).unwrap_or(&values[0])),
            Some(all) => all.into(),
            None => format!("({})", Vec::from_iter(values.iter().map(text)).join("|").replace('.', r"\\.")),
        };
        self.variables.insert(text(&variable["name"]), chosen);
    }

    /// Whether a panel's query gives a number that can be drawn.
    fn has_data(&mut self, panel: &Value, target: &Value) -> bool {
        let rough_s = self.range_s / panel["maxDataPoints"].as_i64().unwrap_or(PANEL_POINTS);
        let round = "1s 2s 5s 10s 15s 20s 30s 1m 2m 5m 10m 15m 20m 30m 1h 2h 3h 6h 12h 1d 7d".split(' ').map(seconds);
        let least_s = panel["interval"].as_str().map_or(self.scrape_s, seconds);
        let step_s = round.min_by_key(|step_s| (step_s - rough_s).abs()).unwrap().max(least_s);
        self.variables.insert("__interval".into(), format!("{step_s}s"));
        self.variables
            .insert("__rate_interval".into(), format!("{}s", (step_s + self.scrape_s).max(4 * self.scrape_s)));

        let query = self.expand(target["expr"].as_str().unwrap());
        let now_s = now_s();
        let [start, end] = [now_s - self.range_s, now_s].map(|time_s| (time_s / step_s * step_s).to_string());
        let answer = if target["instant"] == true {
            self.client.api("query", &[("query", &query), ("time", &now_s.to_string())])
        } else {
            let step = step_s.to_string();
            self.client.api("query_range", &[("query", &query), ("start", &start), ("end", &end), ("step", &step)])
        };
        assert!(answer["status"] == "success" && answer["warnings"].is_null(), "{query}: {answer}");
        let is_number = |point: &Value| point[1].as_str().is_some_and(|text| text.parse().is_ok_and(f64::is_finite));
        let is_drawn = |series: &Value| is_number(&series["value"]) || items(&series["values"]).iter().any(is_number);
        items(&answer["data"]["result"]).iter().any(is_drawn)
    }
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
fn every_panel_and_variable_has_data_through_both_data_sources() {
    let server = Server::start(&["--enable-admin-api", "--multi-tenant"]);
    write_history(server.client);
    // From here on, most of the history is left in rollups alone.
    let server = server.restart(&["--enable-admin-api", "--multi-tenant", "--retention", "7d,30d,forever"]);
    let (_writing, _) = prometheus("prometheus", "prometheus-write.yml", &server);
    let (_reading, reader) = prometheus("prometheus", "prometheus-read.yml", &server);
    // Triggers the background work that a server does by itself over hours, and the requests of its users.
    let be_busy = || {
        server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
        server.client.read(named("up"), Form::Samples);
        std::thread::sleep(std::time::Duration::from_millis(300));
    };
    (0..3).for_each(|_| be_busy());

    for dashboard in DASHBOARDS.map(|path| serde_json::from_str::<Value>(&file(path)).unwrap()) {
        for (url, client) in [("http://127.0.0.1:9201", server.client), ("http://127.0.0.1:9091", reader)] {
            let mut session = Session::open(url, client, &dashboard);
            for variable in items(&dashboard["templating"]["list"]).iter().filter(|own| own["type"] == "query") {
                session.load_variable(variable);
            }
            assert!(session.variables.len() >= 2);
            for panel in items(&dashboard["panels"]).iter().filter(|panel| panel["type"] != "row") {
                assert!(panel["datasource"]["uid"] == "${datasource}" && !items(&panel["targets"]).is_empty());
                for target in items(&panel["targets"]) {
                    let what = format!("data for {} from {url}", target["expr"]);
                    eventually(&what, || {
                        session.has_data(panel, target).then_some(()).or_else(|| {
                            be_busy();
                            None
                        })
                    });
                }
            }
        }
    }
}

/// A query with a fallback has data even if it misspells its metric, and an alert with a misspelt metric never fires.
#[test]
fn dashboards_and_alerts_name_only_metrics_that_exist() {
    let manual = file("docs/metrics.md");
    let pattern = Regex::new(r"\b(promtier_\w+?)(_bucket|_sum|_count)?\b").unwrap();
    for path in DASHBOARDS.into_iter().chain(["examples/alerts.yml"]) {
        for found in pattern.captures_iter(&file(path)) {
            let rows = [format!("| `{}` |", &found[0]), format!("| `{}` | histogram |", &found[1])];
            assert!(rows.iter().any(|row| manual.contains(row)), "{path} uses {}", &found[0]);
        }
    }
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn each_alert_fires_when_it_should() {
    let rules = file("examples/alerts.yml");
    let cases = file("examples/alerts-test.yml");
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname=\"{name}\"")), "no case makes {name} fire");
    }
    let mut promtool = peer("promtool");
    let output = promtool.current_dir(env!("CARGO_MANIFEST_DIR")).args(["test", "rules", "examples/alerts-test.yml"]);
    let output = output.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}
