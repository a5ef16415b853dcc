//! OTLP over HTTP: its statuses and answers, its settings, deltas, and OpenTelemetry's own SDK.

use prost::Message;
use serde_json::{Value, json};

use crate::client::Reply;
use crate::peers::peer;
use crate::process::{Outcome, Server};
use crate::text::gzip;
use crate::wire::T;

mod proto {
    include!(concat!(env!("OUT_DIR"), "/otlp.rs"));
}

const OTLP: &str = "/api/v1/otlp/v1/metrics";
const PROTOBUF: (&str, &str) = ("content-type", "application/x-protobuf");
const JSON: (&str, &str) = ("content-type", "application/json; charset=utf-8");
const GZIP: (&str, &str) = ("content-encoding", "gzip");

fn request(metrics: Vec<proto::Metric>) -> Vec<u8> {
    let entry = |(key, text): (&str, &str)| proto::Entry {
        key: key.into(),
        value: Some(proto::Value { text: Some(text.into()), ..Default::default() }),
    };
    let resource = Some(proto::Entries { entries: [("service.name", "shop"), ("k8s.pod", "p")].map(entry).into() });
    let resources = vec![proto::ResourceMetrics { resource, scopes: vec![proto::ScopeMetrics { metrics }] }];
    proto::Request { resources }.encode_to_vec()
}

/// A counter with one delta, this many seconds after `T`.
fn delta(name: &str, second: i64, amount: i64) -> proto::Metric {
    let time_ns = (T + 1000 * second) as u64 * 1_000_000;
    let points = vec![proto::NumberPoint { time_ns, as_int: Some(amount), ..Default::default() }];
    let sum = Some(proto::Numbers { points, temporality: 1, is_monotonic: true });
    proto::Metric { name: name.into(), sum, ..Default::default() }
}

fn send(server: &Server, tenant: &str, metrics: Vec<proto::Metric>) -> Reply {
    server.client.post(OTLP, &[PROTOBUF, ("x-scope-orgid", tenant)], request(metrics))
}

/// The labels and the value of each series that a query gives a tenant.
fn ask(server: &Server, tenant: &str, params: &[(&str, &str)]) -> Vec<(Value, String)> {
    let path = format!("/api/v1/query?{}", crate::client::form(params));
    let reply = server.client.post(&path, &[("x-scope-orgid", tenant)], Vec::new()).expect(200, "");
    let answer: Value = serde_json::from_slice(&reply.body).unwrap();
    let row = |row: &Value| (row["metric"].clone(), row["value"][1].as_str().unwrap().into());
    answer["data"]["result"].as_array().unwrap().iter().map(row).collect()
}

fn newest(server: &Server, tenant: &str, query: &str) -> Vec<(Value, String)> {
    ask(server, tenant, &[("query", query), ("time", &(T / 1000 + 100).to_string())])
}

#[test]
fn each_tenant_has_its_own_translation_and_totals_which_survive_a_kill() {
    let files = [
        (
            "promtier.toml",
            "[tenants.b]\notlp-translation = \"NoTranslation\"\notlp-promote-attributes = [\"k8s.pod\"]\n",
        ),
        ("rules.yml", "- {action: drop, source_labels: [__name__], regex: dropped.*}\n"),
    ];
    let server = Server::start_with(&files, &["--multi-tenant"]);
    let [config, rules] = files.map(|(name, _)| server.home().join(name).display().to_string());
    let flags = ["--multi-tenant", "--config", &config, "--relabel-config", &rules];
    let mut server = server.restart(&flags);
    for second in [0, 10, 10, 0, 20] {
        for (tenant, amount) in [("a", 1), ("b", 100)] {
            let metrics = vec![delta("dropped", second, 5), delta("orders.placed", second, amount)];
            assert_eq!(send(&server, tenant, metrics).expect(200, "").text(), "");
        }
        if second == 10 {
            server = server.restart(&flags);
        }
    }
    let info = json!({"__name__": "target_info", "job": "shop", "k8s_pod": "p"});
    let expected = [(json!({"__name__": "orders_placed_total", "job": "shop"}), "3".into()), (info, "1".into())];
    assert_eq!(newest(&server, "a", "{job='shop'}"), expected);
    let kept = json!({"__name__": "orders.placed", "job": "shop", "k8s.pod": "p"});
    assert_eq!(newest(&server, "b", "{'orders.placed'}"), [(kept, "300".into())]);
}

#[test]
fn a_partial_success_counts_points_and_the_rest_is_stored() {
    let server = Server::start(&[]);
    let future =
        proto::HistogramPoint { time_ns: u64::MAX, counts: vec![0; 3], bounds: vec![1.0, 2.0], ..Default::default() };
    let histogram = Some(proto::Histograms { points: vec![future], temporality: 2 });
    let metrics = vec![
        proto::Metric { name: "ahead".into(), histogram, ..Default::default() },
        delta("", 0, 1),
        delta("good", 0, 7),
    ];
    let reply = server.client.post("/v1/metrics", &[PROTOBUF, GZIP], gzip(&request(metrics))).expect(200, "");
    assert_eq!(reply.headers["content-type"], PROTOBUF.1);
    let partial = proto::Response::decode(reply.body).unwrap().partial_success.unwrap();
    assert!(
        partial.rejected_points == 2 && ["no letter", "future"].iter().all(|words| partial.message.contains(words))
    );
    assert_eq!(newest(&server, "anonymous", "good_total")[0].1, "7");

    let metrics = json!([{"name": "m", "gauge": {"dataPoints": [{"asInt": 1}]}}]);
    let body = json!({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]}).to_string();
    server.client.post("/otlp/v1/metrics", &[JSON], body.into()).expect(200, r#""rejectedDataPoints":"1""#);
    assert_eq!(server.client.post(OTLP, &[JSON], "{}".into()).expect(200, "").text(), "{}");
    server.client.post(OTLP, &[PROTOBUF], Vec::new()).expect(200, "");
}

#[test]
fn an_error_has_the_specifications_status_and_the_encoding_of_the_request() {
    let server = Server::start(&["--max-write-size", "4KiB", "--max-sample-rate", "1", "--max-sample-burst", "2"]);
    let status = |reply: Reply| proto::Status::decode(reply.body).unwrap();
    let malformed = status(server.client.post(OTLP, &[PROTOBUF], vec![0x0a, 5]).expect(400, ""));
    assert!(malformed.code == 3 && malformed.message.contains("not an OTLP request"), "{malformed:?}");
    let reply = server.client.post(OTLP, &[JSON], "{".into()).expect(400, "at byte 1");
    assert_eq!(serde_json::from_slice::<Value>(&reply.body).unwrap()["code"], 3);
    server.client.post(OTLP, &[JSON], vec![b' '; 5000]).expect(413, "--max-write-size");
    server.client.post(OTLP, &[JSON, GZIP], gzip(&[b' '; 5000])).expect(413, "--max-write-size");
    server.client.post(OTLP, &[("content-type", "text/plain")], "{}".into()).expect(415, "application/json");

    // A request that is throttled adds nothing to a total.
    let mut replies = (0..100).map(|second| send(&server, "anonymous", vec![delta("m", second, 1)]));
    let (accepted, throttled) = replies.by_ref().enumerate().find(|(_, reply)| reply.status != 200).unwrap();
    assert!(throttled.headers.contains_key("retry-after"));
    assert_eq!(status(throttled.expect(503, "--max-sample-rate")).code, 14);
    assert_eq!(newest(&server, "anonymous", "m_total")[0].1, accepted.to_string());
}

#[test]
#[ignore = "needs OpenTelemetry's SDK, from .ci/install-peers"]
fn the_python_sdk_gets_prometheuss_series_with_either_temporality() {
    let server = Server::start(&["--multi-tenant"]);
    let address = server.client.address.to_string();
    Outcome::of(peer("python-otel").env_clear().args(["-c", include_str!("otlp_sdk.py"), &address])).expect(0, "sent");
    for tenant in ["cumulative", "delta", "json"] {
        let value = |query| ask(&server, tenant, &[("query", query)]).pop().map(|(_, value)| value).unwrap_or_default();
        for (query, expected) in [
            (r#"orders_placed_total{job="shop/checkout", instance="a", http_route="/a"}"#, "15"),
            ("heap_used_bytes * on (job, instance) group_left (k8s_pod_name) target_info{k8s_pod_name='p'}", "7"),
            ("carts", "-3"),
            ("request_duration_seconds_bucket{le='5'}", "6"),
            ("request_duration_seconds_sum", "31.5"),
            ("histogram_count(db_wait_seconds)", "9"),
            ("round(histogram_quantile(0.5, db_wait_seconds), 0.1)", "2"),
        ] {
            assert_eq!(value(query), expected, "{tenant}: {query}");
        }
    }
    let path = "/api/v1/query_exemplars?query=orders_placed_total";
    let trace = r#""trace_id":"00000000000000000000000000000abc""#;
    server.client.post(path, &[("x-scope-orgid", "delta")], Vec::new()).expect(200, trace);
}
