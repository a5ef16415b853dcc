//! What Grafana does with a dashboard: the requests that it sends, and what it makes of the answers.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value;

use super::{DATA_SOURCES, DAY_S, HOUR_S, file, now_s};
use crate::client::Client;
use crate::json::{items, text};
use crate::process::eventually;

/// The points that Grafana asks for if a panel sets no limit: the panel's width in pixels.
const PANEL_POINTS: i64 = 600;

fn seconds(text: &str) -> i64 {
    let (count, unit) = text.split_at(text.len() - 1);
    count.parse::<i64>().unwrap() * [1, 60, HOUR_S, DAY_S]["smhd".find(unit).unwrap()]
}

/// A dashboard, open on one data source.
pub struct Session {
    client: Client,
    uses_series_endpoint: bool,
    scrape_s: i64,
    range_s: i64,
    variables: BTreeMap<String, String>,
}

impl Session {
    /// Opens a dashboard. `url` picks the data source from the provisioning file, and requests go to `client` instead.
    pub fn open(url: &str, client: Client, dashboard: &Value) -> Self {
        let sources = file(DATA_SOURCES);
        let source = sources.split("- name:").find(|source| source.contains(&format!("url: {url}\n"))).unwrap();
        let setting = |name: &str| source.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(": "));
        let health = client.api("query", &[("query", "1+1"), ("time", "4")]);
        assert_eq!(health["data"]["result"][1], "2");
        let mut session = Self {
            client,
            uses_series_endpoint: setting("seriesEndpoint") == Some("true"),
            scrape_s: seconds(setting("timeInterval").unwrap()),
            range_s: seconds(dashboard["time"]["from"].as_str().unwrap().strip_prefix("now-").unwrap()),
            variables: BTreeMap::new(),
        };
        let variables = items(&dashboard["templating"]["list"]).iter().filter(|own| own["type"] == "query");
        variables.for_each(|variable| session.load_variable(variable));
        session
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
        let current = &variable["current"]["value"];
        let chosen = match variable["allValue"].as_str() {
            _ if current != "$__all" => text(values.iter().find(|value| *value == current).unwrap_or(&values[0])),
            Some(all) => all.into(),
            None => format!("({})", Vec::from_iter(values.iter().map(text)).join("|").replace('.', r"\\.")),
        };
        self.variables.insert(text(&variable["name"]), chosen);
    }

    /// The lines that a panel's query draws, by their legends.
    pub fn lines(&mut self, panel: &Value, target: &Value) -> BTreeMap<String, Vec<f64>> {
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
        let mut lines = BTreeMap::new();
        for series in items(&answer["data"]["result"]) {
            let points = std::iter::once(&series["value"]).chain(items(&series["values"]));
            let numbers = points.filter_map(|point| point[1].as_str()?.parse::<f64>().ok());
            let drawn = Vec::from_iter(numbers.filter(|number| number.is_finite()));
            let legend = legend(target["legendFormat"].as_str().unwrap(), &series["metric"]);
            assert!(drawn.is_empty() || lines.insert(legend, drawn).is_none(), "{query}: two lines have one legend");
        }
        lines
    }

    /// The lines of all of a panel's queries.
    pub fn draw(&mut self, panel: &Value) -> BTreeMap<String, Vec<f64>> {
        items(&panel["targets"]).iter().flat_map(|target| self.lines(panel, target)).collect()
    }

    /// The colour and the text of a panel that shows one figure. A figure that has no word is given as `#`.
    pub fn verdict(&mut self, panel: &Value) -> String {
        let field = &panel["fieldConfig"]["defaults"];
        let mapping = |kind: &str| items(&field["mappings"]).iter().find(|mapping| mapping["type"] == kind);
        let (colour, words) = match self.draw(panel).pop_first() {
            None => mapping("special")
                .map(|empty| &empty["options"]["result"])
                .map(|own| (&own["color"], &own["text"]))
                .unwrap(),
            Some((_, values)) => {
                let mut steps = items(&field["thresholds"]["steps"]).iter();
                let step = steps.rfind(|step| step["value"].as_f64().is_none_or(|least| values[0] >= least)).unwrap();
                let words = mapping("value").map(|words| &words["options"][values[0].to_string()]["text"]);
                (&step["color"], words.unwrap_or(&Value::Null))
            }
        };
        format!("{} {}", text(colour), words.as_str().unwrap_or("#"))
    }
}

/// Fills a legend in. A label that the series lacks, or a stand-in for one, would puzzle the reader.
fn legend(format: &str, labels: &Value) -> String {
    static LABEL: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{\{(\w+)\}\}").unwrap());
    let value = |found: &Captures<'_>| {
        let value = labels[&found[1]].as_str().filter(|&value| value != "none");
        value.unwrap_or_else(|| panic!("the legend {format:?} does not suit {labels}")).to_owned()
    };
    LABEL.replace_all(format, value).into()
}
