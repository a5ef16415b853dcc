//! The files of `grafana/` and the alert rules. Grafana itself is not run: the tests imitate its checks and requests.

mod alerts;
mod panels;
mod provisioning;
mod session;

use std::fs;
use std::path::Path;

use regex::Regex;
use serde_json::Value;

use crate::json::items;
use crate::wire::now_ms;

const DATA_SOURCES: &str = "grafana/provisioning/datasources/promtier.yml";
const HOUR_S: i64 = 3600;
const DAY_S: i64 = 24 * HOUR_S;

fn file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn now_s() -> i64 {
    now_ms() / 1000
}

fn dashboard(name: &str) -> Value {
    serde_json::from_str(&file(&format!("grafana/dashboards/{name}"))).unwrap()
}

fn dashboards() -> Vec<Value> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("grafana/dashboards")).unwrap();
    entries.map(|entry| dashboard(entry.unwrap().file_name().to_str().unwrap())).collect()
}

/// The panels that have queries.
fn panels(dashboard: &Value) -> impl Iterator<Item = &Value> {
    items(&dashboard["panels"]).iter().filter(|panel| panel["type"] != "row")
}

/// A query with a fallback has data even if it misspells its metric, and an alert with a misspelt metric never fires.
#[test]
fn dashboards_and_alerts_name_only_metrics_that_exist() {
    let manual = file("docs/metrics.md");
    let pattern = Regex::new(r"\b(promtier_\w+?)(_bucket|_sum|_count)?\b").unwrap();
    for queries in dashboards().iter().map(Value::to_string).chain([file("examples/alerts.yml")]) {
        for found in pattern.captures_iter(&queries) {
            let rows = [format!("| `{}` |", &found[0]), format!("| `{}` | histogram |", &found[1])];
            assert!(rows.iter().any(|row| manual.contains(row)), "there is no metric {}", &found[0]);
        }
    }
}
