//! The routes of PromQL: their envelope, their parameters and their limits. `promql_cases` has the language.

use serde_json::{Value, json};

use crate::client::{Client, Reply};
use crate::process::Server;
use crate::wire::{T, noise, series};

/// Posts a form to a route under `/api/v1`.
pub fn ask(client: Client, route: &str, parameters: &[(&str, &str)]) -> Reply {
    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    client.post(&format!("/api/v1/{route}"), &[("content-type", "application/x-www-form-urlencoded")], form.into())
}

fn body(reply: Reply) -> Value {
    serde_json::from_slice(&reply.expect(200, "").body).unwrap()
}

/// A range query over the 1,000 seconds from `T`.
fn ask_range(client: Client, query: &str, more: &[(&str, &str)]) -> Reply {
    let parameters = [("query", query), ("start", "1700000000"), ("end", "1700000999"), ("step", "1")];
    ask(client, "query_range", &[more, &parameters].concat())
}

#[test]
fn answers_have_the_same_json_as_those_of_prometheus() {
    let server = Server::start(&[]);
    server.client.write(&[series("m", [(T, 1e-7), (T + 1500, f64::INFINITY)])]).expect(204, "");
    let data = |target: &str| {
        let text = server.client.get(&format!("/api/v1/{target}")).expect(200, "").text();
        text.strip_prefix(r#"{"status":"success","data":"#).unwrap().strip_suffix('}').unwrap().to_owned()
    };
    assert_eq!(data("query?query=1e-7&time=4"), r#"{"resultType":"scalar","result":[4,"0.0000001"]}"#);
    assert_eq!(
        data("query?query=m&time=2023-11-14T22:13:20.25Z"),
        r#"{"resultType":"vector","result":[{"metric":{"__name__":"m"},"value":[1700000000.250,"1e-07"]}]}"#
    );
    assert_eq!(
        data("query_range?query=-m&start=1699999998&end=1700000002&step=2s"),
        r#"{"resultType":"matrix","result":[{"metric":{},"values":[[1700000000,"-1e-07"],[1700000002,"-Inf"]]}]}"#
    );
    assert_eq!(data("query?query=m&time=1700000010&lookback_delta=5"), r#"{"resultType":"vector","result":[]}"#);
    assert_eq!(data("format_query?query=sum(m)by(a)/2"), r#""sum by (a) (m) / 2""#);
}

#[test]
fn parse_query_gives_the_tree_that_prometheus_does() {
    let server = Server::start(&[]);
    let tree = |query| body(ask(server.client, "parse_query", &[("query", query)]))["data"].take();
    let named = json!({ "type": "=", "name": "__name__", "value": "m" });
    let plain = json!({
        "type": "vectorSelector", "name": "m", "matchers": [named], "offset": 0, "offsetExpr": null,
        "timestamp": null, "startOrEnd": null, "anchored": false, "smoothed": false,
    });
    let range = json!({
        "type": "matrixSelector", "name": "m", "matchers": [{ "type": "!~", "name": "a", "value": "\"" }, named],
        "range": 60_000, "rangeExpr": null, "offset": -1000, "offsetExpr": null,
        "timestamp": 2500, "startOrEnd": null, "anchored": true, "smoothed": false,
    });
    let rate = json!({ "name": "rate", "argTypes": ["matrix"], "variadic": 0, "returnType": "vector" });
    assert_eq!(
        tree("topk without (a) (1m, rate(m{a!~'\"'}[1m] anchored @ 2.5 offset -1s))"),
        json!({
            "type": "aggregation", "op": "topk", "grouping": ["a"], "without": true,
            "param": { "type": "numberLiteral", "val": "60" },
            "expr": { "type": "call", "func": rate, "args": [range] },
        })
    );
    assert_eq!(
        tree("-m > bool on (a) group_right (b) fill_left (0.5) (m)"),
        json!({
            "type": "binaryExpr", "op": ">", "bool": true,
            "lhs": { "type": "unaryExpr", "op": "-", "expr": plain }, "rhs": { "type": "parenExpr", "expr": plain },
            "matching": {
                "card": "one-to-many", "labels": ["a"], "on": true, "include": ["b"],
                "fillValues": { "lhs": 0.5, "rhs": null },
            },
        })
    );
    let term =
        |op, lhs, rhs, wrapped| json!({ "type": "durationExpr", "op": op, "lhs": lhs, "rhs": rhs, "wrapped": wrapped });
    let step = term("step", Value::Null, Value::Null, false);
    let minute = json!({ "type": "numberLiteral", "val": "60", "duration": true });
    assert_eq!(
        tree("m[(step() + 1m):] @ end() offset -(1m)"),
        json!({
            "type": "subquery", "expr": plain, "range": 0, "rangeExpr": term("+", step, minute.clone(), true),
            "step": 0, "stepExpr": null, "timestamp": null, "startOrEnd": "end",
            "offset": 0, "offsetExpr": term("-", Value::Null, term("+", Value::Null, minute, true), false),
        })
    );
    assert_eq!(tree("m or m")["matching"]["card"], "many-to-many");
    assert_eq!(tree("m + 1")["matching"], Value::Null);
    assert_eq!(tree("label_join(m, 'a', '')")["args"][1], json!({ "type": "stringLiteral", "val": "a" }));
    server.client.get("/api/v1/parse_query?query=sort_by_label(m)").expect(200, r#""variadic":-1"#);
}

#[test]
fn the_error_for_a_bad_query_parameter_names_it() {
    let server = Server::start(&[]);
    for (target, words) in [
        ("query?query=sum(%0A%20m", r#"\"query\": 2:3: parse error"#),
        ("query", "no expression"),
        ("query?query=1&time=noon", r#"\"time\": cannot parse"#),
        ("query?query=1&time=1e300", "million years"),
        ("query?query=1&limit=-1", r#"\"limit\""#),
        ("query_range?query=1&start=2&end=1&step=1", "before start"),
        ("query_range?query=1&start=1&end=2", r#"\"step\": it is missing"#),
        ("query_range?query=1&start=1&end=2&step=0", "zero or negative"),
        ("query_range?query=1&start=0&end=11001&step=1", "11,000 points"),
        ("query_range?query=m[1m]&start=1&end=2&step=1", "range vector"),
        ("format_query?query=)", "1:1"),
        ("parse_query?query=m+m", "1:3"),
        ("query?query=m[step()]", "1:3: parse error: duration must be greater than 0"),
    ] {
        server.client.get(&format!("/api/v1/{target}")).expect(400, words).expect(400, r#""errorType":"bad_data""#);
    }
}

#[test]
fn the_error_for_each_query_limit_names_its_flag() {
    let server = Server::start(&["--max-query-series", "25", "--max-query-samples", "15000"]);
    server.client.write(&noise(30, 1000)).expect(204, "");
    for (query, status, words) in [
        (r#"count({__name__=~"noise_000."})"#, 200, "success"),
        (r#"count({__name__=~"noise.*"})"#, 422, "--max-query-series"),
        (r#"count({__name__=~"noise_00[01]."})"#, 422, "--max-query-samples"),
        ("max_over_time(vector(1)[1y:1s])", 422, "subquery"),
    ] {
        ask_range(server.client, query, &[]).expect(status, words);
    }
    ask_range(server.client, "noise_0000", &[("timeout", "0")]).expect(503, r#""errorType":"timeout""#);

    // Tested apart from the other limits, since an aggregation's memory depends on how many threads join in.
    let server = server.restart(&["--max-query-memory", "64KiB"]);
    ask_range(server.client, r#"{__name__=~"noise_000."}"#, &[]).expect(422, "--max-query-memory");
}

#[test]
fn the_deepest_allowed_expressions_are_evaluated() {
    let server = Server::start(&[]);
    server.client.write(&[series("a", [(T, 1.0)]), series("b", [(T, 2.0)])]).expect(204, "");
    let both = r#"{__name__=~"a|b"}"#;
    for (open, inner, close, count, value) in [
        ("", "1", "+1", 999, "1000"),
        ("", "a", "+a", 999, "1000"),
        ("", both, ">0", 999, "1"),
        ("", "a", " or b", 999, "1"),
        ("sum(", both, ")", 127, "3"),
        ("last_over_time(", both, "[1s:1s])", 60, "1"),
    ] {
        let query = format!("{}{inner}{}", open.repeat(count), close.repeat(count));
        ask(server.client, "query", &[("query", &query), ("time", "1700000000")])
            .expect(200, &format!(r#","{value}"]"#));
    }
    ask(server.client, "query", &[("query", &format!("1{}", "+1".repeat(1000)))]).expect(400, "parse error");
}

#[test]
fn limit_truncates_with_a_warning_and_stats_count_the_points_of_each_tier() {
    let server = Server::start(&["--enable-admin-api", "--tiers", "10s,100s"]);
    server.client.write(&noise(3, 20_000)).expect(204, "");
    assert!(server.client.post("/api/v1/admin/flush", &[], Vec::new()).status < 300);
    let answer = body(ask_range(server.client, r#"{__name__=~"noise.*"}"#, &[("limit", "2")]));
    assert_eq!(answer["data"]["result"].as_array().unwrap().len(), 2);
    assert_eq!(answer["warnings"], json!(["results truncated due to limit"]));

    let parameters = [("query", "count_over_time(noise_0001[15523s])"), ("time", "1700015723"), ("stats", "all")];
    let data = &body(ask(server.client, "query", &parameters))["data"];
    assert_eq!(data["result"][0]["value"][1], "15523");
    let tier = |step, points| json!({ "step": step, "pointsRead": points });
    // The buckets of 10 s are virtual, so the window's edge is read as raw samples.
    assert_eq!(data["stats"]["tiers"], json!([tier("raw", 23), tier("10s", 0), tier("1m40s", 156)]));
}
