//! The routes of Prometheus's HTTP API besides PromQL, and the clients that use them.

use std::process::Command;

use promtier::{Labels, Sample};
use prost::Message;
use serde_json::{Value, json};

use crate::client::{Client, PROTOBUF};
use crate::peers::peer;
use crate::process::{Process, Server};
use crate::wire::{self, T, proto};

const DAY_MS: i64 = 86_400_000;
/// A time range around `T`, as parameters.
const NOW: [(&str, &str); 2] = [("start", "1699999000"), ("end", "2023-11-14T22:13:20Z")];

fn series(pairs: &[(&str, &str)], time_ms: i64) -> wire::Series {
    (Labels::new(pairs.iter().copied()), vec![Sample::new(time_ms, 1.0)])
}

/// Writes four series at `T`, one of them with an exemplar, and the descriptions of two families.
fn fill(client: Client) {
    let mut series = Vec::from_iter(
        [
            &[("__name__", "up"), ("job", "api"), ("instance", "a")][..],
            &[("__name__", "up"), ("job", "api"), ("instance", "b")],
            &[("__name__", "up"), ("job", "db"), ("instance", "c")],
            &[("__name__", "http.requests"), ("job", "api"), ("a.b/c", "é \"<\n")],
        ]
        .map(|pairs| wire::time_series(&series(pairs, T))),
    );
    let labels = vec![proto::Label { name: "trace_id".into(), value: "7".into() }];
    series[0].exemplars.push(proto::Exemplar { labels, value: Some(0.25), time_ms: T - 500 }.encode_to_vec());
    let metadata = [("up", "One."), ("up", "Two."), ("other", "")].map(|(family, help)| proto::MetricMetadata {
        kind: 2,
        family: family.into(),
        help: help.into(),
        ..Default::default()
    });
    let request = proto::WriteRequest { series, metadata: metadata.into() };
    client.post("/api/v1/write", PROTOBUF, wire::compress(&request)).expect(204, "");
}

fn filled(flags: &[&str]) -> Server {
    let server = Server::start(flags);
    server
        .client
        .write(&[series(&[("__name__", "old"), ("job", "gone"), ("was", "1")], T - 9 * DAY_MS)])
        .expect(204, "");
    fill(server.client);
    server
}

#[test]
fn lookups_honour_selectors_range_and_limit() {
    let server = filled(&["--enable-admin-api"]);
    let client = server.client;
    let ask = |route, params: &[(&str, &str)]| {
        let answer = client.api(route, params);
        assert_eq!(answer, client.api_by_get(route, params));
        (answer["data"].clone(), answer["warnings"][0] == "results truncated due to limit")
    };
    // From memory, then from files.
    for _ in 0..2 {
        assert_eq!(ask("labels", &[]), (json!(["__name__", "a.b/c", "instance", "job", "was"]), false));
        assert_eq!(ask("labels", &NOW).0, json!(["__name__", "a.b/c", "instance", "job"]));
        assert_eq!(ask("labels", &[("match[]", "old"), ("limit", "3")]), (json!(["__name__", "job", "was"]), false));
        assert_eq!(ask("label/job/values", &[("limit", "2")]), (json!(["api", "db"]), true));
        assert_eq!(ask("label/job/values", &[("end", "1699999999.999")]).0, json!(["gone"]));
        assert_eq!(ask("label/job/values", &[("start", "2"), ("end", "1")]).0, json!([]));
        for route in ["label/U__a_2e_b_2f_c/values", "label/a.b%2Fc/values"] {
            assert_eq!(ask(route, &[]).0, json!(["é \"<\n"]));
        }
        let either = [("match[]", "up{job='db'}"), ("match[]", "{instance=~'b|c'}"), ("limit", "0")];
        assert_eq!(ask("label/instance/values", &either), (json!(["b", "c"]), false));
        let up = |job, instance| json!({"__name__": "up", "job": job, "instance": instance});
        assert_eq!(ask("series", &either), (json!([up("api", "b"), up("db", "c")]), false));
        let (some, is_cut) = ask("series", &[("match[]", "up"), ("limit", "2")]);
        assert!(some.as_array().unwrap().len() == 2 && is_cut);
        client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    }
}

#[test]
fn metadata_exemplars_and_status_are_served() {
    let server = filled(&["--tiers", "1m"]);
    let data = |route, params: &[(&str, &str)]| server.client.api_by_get(route, params)["data"].clone();
    let gauge = |help| json!({"type": "gauge", "help": help, "unit": ""});
    assert_eq!(data("metadata", &[]), json!({"other": [gauge("")], "up": [gauge("Two."), gauge("One.")]}));
    assert_eq!(data("metadata", &[("metric", "up"), ("limit_per_metric", "1")]), json!({"up": [gauge("Two.")]}));
    assert_eq!(data("metadata", &[("limit", "0")]), json!({}));

    let exemplars = data("query_exemplars", &[("query", "1 + sum(rate(x[1m]) or max_over_time(up[1m:]))")]);
    let exemplar = json!({"labels": {"trace_id": "7"}, "value": "0.25", "timestamp": 1699999999.5});
    assert_eq!(
        (&exemplars[0]["seriesLabels"]["instance"], &exemplars[0]["exemplars"]),
        (&json!("a"), &json!([exemplar]))
    );
    // Grafana's probe, which sends milliseconds where seconds are expected.
    assert_eq!(
        data("query_exemplars", &[("query", "up"), ("start", "1700000000000"), ("end", "1700000000001")]),
        json!([])
    );

    assert_eq!(data("rules", &[]), json!({"groups": []}));
    let build = data("status/buildinfo", &[]);
    assert!(build["version"] == "3.14.0" && build["features"].is_null());
    let flags = data("status/flags", &[]);
    assert_eq!([&flags["tiers"], &flags["retention"], &flags["query-timeout"]], ["1m", "forever", "2m"]);

    let recent = data("status/tsdb", &[("limit", "1")]);
    assert_eq!([&recent["headStats"]["numSeries"], &recent["headStats"]["numLabelPairs"]], [4, 8]);
    assert_eq!(recent["seriesCountByMetricName"], json!([{"name": "up", "value": 3}]));
    let old = data("status/tsdb", &[("start", "0"), ("match[]", "{job='gone'}")]);
    assert_eq!(old["seriesCountByMetricName"], json!([{"name": "old", "value": 1}]));
}

#[test]
fn a_bad_lookup_gets_an_error_that_names_the_cause() {
    let server = filled(&["--max-query-series", "2"]);
    let patterns = Vec::from_iter((0..65).map(|_| ("match[]", "{a=~'x[0-9]+y+'}")));
    let wide = vec![format!("({})", ["up"; 25].join("+")); 41].join("+");
    for (route, params, kind, words) in [
        ("series", &[][..], "bad_data", "no match[] parameter"),
        ("series", &[("match[]", "up")], "execution", "--max-query-series"),
        ("series", &[("match[]", "up[1m]")], "bad_data", "1:3"),
        ("labels", &[("match[]", "{job=~'.*'}")], "bad_data", "non-empty matcher"),
        ("labels", &[("match[]", "up"); 1025], "bad_data", "over 1024"),
        ("labels", &patterns, "bad_data", "over 64"),
        ("labels", &[("start", "yesterday")], "bad_data", "\"start\""),
        ("label/job/values", &[("limit", "-1")], "bad_data", "\"limit\""),
        ("metadata", &[("limit", "all")], "bad_data", "\"limit\""),
        ("query_exemplars", &[("query", "up{")], "bad_data", "\"query\""),
        ("query_exemplars", &[("query", "up"), ("start", "2"), ("end", "1")], "bad_data", "\"end\""),
        ("query_exemplars", &[("query", &wide)], "bad_data", "over 1024 selectors"),
        ("status/tsdb", &[("limit", "10001")], "bad_data", "from 1 to 10000"),
    ] {
        let answer = server.client.api(route, params);
        assert!(answer["errorType"] == kind && answer["error"].as_str().unwrap().contains(words), "{route}: {answer}");
    }
    assert_eq!(server.client.api("labels", &[("match[]", "old"); 1024])["data"][2], "was");
    assert_eq!(server.client.api("series", &[("match[]", "up"), ("limit", "1")])["status"], "success");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_gives_the_same_answers_to_lookups() {
    let server = Server::start(&[]);
    let mut command = peer("prometheus");
    command.args(["--config.file=/dev/null", "--web.listen-address=127.0.0.1:0", "--web.enable-remote-write-receiver"]);
    command.arg("--enable-feature=exemplar-storage").current_dir(server.home());
    let mut process = Process::start(command.arg("--storage.tsdb.path=peer"), server.home().join("peer.log"));
    let clients = [server.client, process.ready("Listening on")];
    clients.into_iter().for_each(fill);
    let either = [("match[]", "up{job!='api'}"), ("match[]", "{'http.requests'}")];
    for (route, params) in [
        ("labels", &NOW[..]),
        ("labels", &either),
        ("labels", &[("limit", "2")]),
        ("labels", &[("end", "5")]),
        ("labels", &[("match[]", "{job=''}")]),
        ("label/__name__/values", &either),
        ("label/U__a_2e_b_2f_c/values", &[]),
        ("label/absent/values", &[]),
        ("series", &either),
        ("series", &[("match[]", "absent")]),
        ("series", &[]),
        ("query_exemplars", &[("query", "rate(up[5m])")]),
        ("query_exemplars", &[("query", "up"), ("end", "5")]),
        ("rules", &[]),
        ("status/tsdb", &[("limit", "0")]),
    ] {
        let [own, expected] = clients.map(|client| {
            let answer = client.api_by_get(route, params);
            ["status", "data", "warnings", "errorType"].map(|field| answer[field].clone())
        });
        assert_eq!(own, expected, "{route} {params:?}");
    }
    let [own, expected] = clients.map(|client| client.api_by_get("status/tsdb", &[])["data"].clone());
    for list in ["seriesCountByMetricName", "labelValueCountByLabelName", "seriesCountByLabelValuePair"] {
        let entries = |data: &Value| {
            std::collections::BTreeSet::from_iter(data[list].as_array().unwrap().iter().map(Value::to_string))
        };
        assert_eq!(entries(&own), entries(&expected), "{list}");
    }
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.env_clear().output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn promtool_queries_work() {
    let server = filled(&[]);
    let url = format!("http://{}", server.client.address);
    let query = |args: &[&str]| output(peer("promtool").arg("query").arg(args[0]).arg(&url).args(&args[1..]));
    assert_eq!(query(&["instant", "--time=1700000001", "sum(up)"]), "{} => 3 @[1700000001]\n");
    let range = query(&["range", "--start=1700000000", "--end=1700000060", "--step=1m", "count(up)"]);
    assert_eq!(range, "{} =>\n3 @[1700000000]\n3 @[1700000060]\n");
    assert_eq!(query(&["series", "--start=0", "--match=old"]), "{__name__=\"old\", job=\"gone\", was=\"1\"}\n");
    assert_eq!(query(&["labels", "--start=0", "job"]), "api\ndb\ngone\n");
    assert_eq!(query(&["labels", "--start=1699999000", "--match={job!='db',job=~'.+'}", "job"]), "api\n");
}

#[test]
#[ignore = "needs PyPI's prometheus-api-client, from .ci/install-peers"]
fn the_python_client_of_prometheus_works_unchanged() {
    let server = filled(&[]);
    let script = "
import json, sys
from datetime import datetime
from prometheus_api_client import PrometheusConnect
client = PrometheusConnect(sys.argv[1])
start, end = datetime.fromtimestamp(1699999940), datetime.fromtimestamp(1700000060)
print(json.dumps([
    client.check_prometheus_connection(),
    client.all_metrics(),
    client.get_label_names({'match[]': 'old'}),
    client.get_label_values('instance'),
    len(client.get_series(start, end, {'match[]': 'up'})),
    client.get_current_metric_value('up', {'job': 'db'}, {'time': 1700000000})[0]['value'],
    client.get_metric_range_data('up', {'job': 'db'}, start, end)[0]['values'],
    client.custom_query_range('sum(up)', start, end, '1m')[0]['values'],
    client.get_metric_metadata('other')[0]['type'],
]))";
    let url = format!("http://{}", server.client.address);
    let printed = output(peer("python-prometheus").args(["-c", script, &url]));
    let expected = json!([
        true,
        ["http.requests", "old", "up"],
        ["__name__", "job", "was"],
        ["a", "b", "c"],
        3,
        [1700000000, "1"],
        [[1700000000, "1"]],
        [[1700000000, "3"], [1700000060, "3"]],
        "gauge",
    ]);
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), expected);
}
