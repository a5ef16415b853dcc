//! The page at `/` and the routes behind its scripts. `tests/page` has the tests of the scripts themselves.

use promtier::{Labels, Sample};
use serde_json::{Value, json};

use crate::client::{Client, PROTOBUF, Reply, form};
use crate::peers::peer;
use crate::process::{Server, promtier};
use crate::wire::{T, series};

const MARKUP: &str = "\"'></title></svg><img src=x><b id=injected>&amp;";
const MINUTE_MS: i64 = 60_000;
const HOUR_MS: i64 = 60 * MINUTE_MS;
const DAY_MS: i64 = 24 * HOUR_MS;
/// A midnight, at which the made-up histories end.
const END_MS: i64 = T / DAY_MS * DAY_MS;

fn get_with(client: Client, path: &str, headers: &[(&str, &str)]) -> Reply {
    client.begin("GET", path, headers, Vec::new()).and_then(Reply::collect).unwrap()
}

fn data(reply: Reply) -> Value {
    serde_json::from_slice::<Value>(&reply.expect(200, "").body).unwrap()["data"].take()
}

fn ask_chart(client: Client, query: &str, span_ms: i64, more: &str) -> Reply {
    let (start, end) = ((END_MS - span_ms) / 1000, END_MS / 1000);
    client.get(&format!("/page/chart?{}&start={start}&end={end}&{more}", form(&[("query", query)])))
}

fn chart(client: Client, query: &str, span_ms: i64) -> Value {
    data(ask_chart(client, query, span_ms, ""))
}

/// The numbers in one list of the chart's first series.
fn numbers(chart: &Value, list: &str) -> Vec<f64> {
    chart["series"][0][list].as_array().unwrap().iter().filter_map(Value::as_f64).collect()
}

fn least(numbers: Vec<f64>) -> f64 {
    numbers.into_iter().reduce(f64::min).unwrap()
}

/// Samples up to [`END_MS`], whose values come from their age in milliseconds.
fn history(span_ms: i64, interval_ms: i64, value: impl Fn(i64) -> f64) -> impl Iterator<Item = (i64, f64)> {
    (0..span_ms / interval_ms).rev().map(move |at| (END_MS - at * interval_ms, value(at * interval_ms)))
}

#[test]
fn the_page_follows_the_writes_without_a_script() {
    let server = Server::start(&[]);
    for client in server.clients() {
        let reply = client.get("/").expect(200, &format!("- url: http://{}/api/v1/write", client.address));
        let policy = reply.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none'; script-src 'self';") && !policy.contains("unsafe"));
        reply.expect(200, "Waiting for samples").expect(200, r#"id="setup" open"#).expect(200, "/api/v1/query_range");
    }
    let client = server.client;
    client.post("/api/v1/write", PROTOBUF, b"\x05not snappy".into()).expect(400, "");
    client.get("/").expect(200, "A write was refused");
    client.write(&[series("m", [(T - 60_000, f64::MAX), (T, f64::MIN)]), series("m", [(i64::MIN + 1, 0.0)])]);
    for path in ["/", "/page/status"] {
        let page = client.get(path).expect(200, "Samples are arriving").expect(200, "still in the log").text();
        assert!(page.contains("</b> on disk") && !page.contains("<b>0 B</b>"), "{page}");
    }
    assert_eq!(client.api("status/top_queries", &[])["data"]["topByCount"], json!([]));
    server.restart(&[]).client.get("/").expect(200, "No samples since the start");
}

#[test]
fn every_url_of_the_page_has_the_prefix_of_a_proxy() {
    let server = Server::start(&[]);
    let page = |prefix| get_with(server.client, "/", &[("x-forwarded-prefix", prefix)]).text();
    let urls = |page: &str| {
        let after_attributes = [" href=\"", " src=\""].map(|attribute| page.split(attribute).skip(1));
        Vec::from_iter(after_attributes.into_iter().flatten().map(|rest| rest.split('"').next().unwrap().to_owned()))
    };
    let proxied = page("/lts/");
    assert!(proxied.contains(&format!("url: http://{}/lts/api/v1/write", server.client.address)));
    let wanted = urls(&proxied);
    assert!(wanted.contains(&"/lts/page/main.js".into()));
    for url in &wanted {
        server.client.get(url.strip_prefix("/lts").unwrap()).expect(200, "");
    }
    for prefix in ["", "//other.example", MARKUP] {
        assert_eq!(urls(&page(prefix)), Vec::from_iter(wanted.iter().map(|url| url.replace("/lts", "."))), "{prefix}");
    }
}

#[test]
fn a_browser_keeps_a_script_only_while_its_tag_holds() {
    let server = Server::start(&[]);
    let reply = server.client.get("/page/main.js").expect(200, "import");
    assert_eq!(reply.headers["cache-control"], "no-cache");
    let tag = reply.headers["etag"].to_str().unwrap();
    for (known, status) in [(tag, 304), (&format!("W/{tag}"), 304), ("\"older\"", 200)] {
        get_with(server.client, "/page/main.js", &[("if-none-match", known)]).expect(status, "");
    }
    server.client.get("/page/missing.js").expect(404, "no such file");
}

#[test]
fn a_sample_from_the_future_does_not_move_the_page() {
    let server = Server::start(&[]);
    let client = server.client;
    let ahead_ms = jiff::Timestamp::now().as_millisecond() + 47 * HOUR_MS;
    client.write(&[series("m", [(T - 60_000, 1.0), (T, 2.0)])]).expect(204, "");
    client.write(&[series("fast", [(ahead_ms, 1.0)])]).expect(204, "");
    client.get("/").expect(200, &format!("data-latest=\"{T}\""));
    client.get("/api/v1/status/tsdb").expect(200, "__name__=m");
}

#[test]
fn a_band_shows_a_short_outage_a_short_life_and_a_daily_wave() {
    let server = Server::start(&["--retention=forever"]);
    let client = server.client;
    // These 90 minutes lie between the ends of two steps.
    let is_within = |age_ms| (10 * DAY_MS + 15 * MINUTE_MS..10 * DAY_MS + 105 * MINUTE_MS).contains(&age_ms);
    let up = history(30 * DAY_MS, MINUTE_MS, |age_ms| if is_within(age_ms) { 0.0 } else { 1.0 });
    let brief = history(30 * DAY_MS, MINUTE_MS, |_| 5.0).filter(|&(time_ms, _)| is_within(END_MS - time_ms));
    let turns = |age_ms| std::f64::consts::TAU * age_ms as f64 / DAY_MS as f64;
    let wave = history(365 * DAY_MS, 5 * MINUTE_MS, |age_ms| 10.0 + turns(age_ms).sin());
    client.write(&[series("up", up), series("brief", brief), series("wave", wave)]).expect(204, "");

    assert_eq!(least(numbers(&data(ask_chart(client, "up", 30 * DAY_MS, "band=off")), "mean")), 1.0);
    for query in ["up", "sum(up) # of all\n* 1", "(up offset 1h)", "scalar(up)"] {
        let month = chart(client, query, 30 * DAY_MS);
        assert_eq!(month["about"]["stepMs"], 2 * HOUR_MS);
        assert!(least(numbers(&month, "min")) == 0.0 && least(numbers(&month, "mean")) < 0.7, "{query}");
        assert_eq!(least(numbers(&chart(client, query, 3650 * DAY_MS), "min")), 0.0, "{query}");
    }
    for (query, span_ms) in [("brief", 30 * DAY_MS), ("max(brief)", 30 * DAY_MS), ("brief > 1", 3650 * DAY_MS)] {
        assert_eq!(numbers(&chart(client, query, span_ms), "mean"), [5.0], "{query}");
    }
    for query in ["wave", "avg(wave)"] {
        let year = chart(client, query, 365 * DAY_MS);
        for (list, expected) in [("min", 9.0), ("mean", 10.0), ("max", 11.0)] {
            let numbers = numbers(&year, list);
            assert!(numbers.len() == 365 && numbers.iter().all(|value| (value - expected).abs() < 1e-6), "{query}");
        }
        assert_eq!(year["about"]["estimatedMs"], Value::Null);
    }
    let read = &chart(client, "up", 30 * DAY_MS)["about"]["stats"]["tiers"];
    assert!(read[0]["pointsRead"] == 0 && read[2]["pointsRead"] != 0, "{read}");
}

#[test]
fn a_chart_marks_the_stretch_that_is_an_estimate() {
    let server = Server::start(&["--tiers=1h", "--retention=2d,forever"]);
    let client = server.client;
    client.write(&[series("m", history(6 * DAY_MS, MINUTE_MS, |age_ms| (age_ms % 7) as f64))]).expect(204, "");
    let estimated_until_days_ago = |query| {
        let until_ms = chart(client, query, 5 * DAY_MS)["about"]["estimatedMs"][1].as_i64()?;
        Some(((END_MS - until_ms) as f64 / DAY_MS as f64 * 10.0).round() / 10.0)
    };
    let queries = ["m", "avg_over_time(m[10m])", "stddev_over_time(m[10m])", "avg_over_time(m[10m] offset 1d)"];
    assert_eq!(queries.map(estimated_until_days_ago), [None, Some(2.0), Some(2.0), Some(1.0)]);
}

#[test]
fn a_chart_counts_what_it_leaves_out_and_gives_up_its_band_before_a_limit() {
    let server = Server::start(&["--max-query-series=30", "--max-query-memory=1MiB", "--retention=forever"]);
    let client = server.client;
    let all = (0..30).map(|at| series(&format!("m{at:02}"), [(END_MS - HOUR_MS, f64::from(at)), (END_MS, f64::NAN)]));
    client.write(&Vec::from_iter(all)).expect(204, "");
    for (query, first, total) in [("{__name__=~'m.*'}", "m00", 30), ("{__name__=~'m.*'} >= 7", "m07", 23)] {
        let day = chart(client, query, DAY_MS);
        assert_eq!((day["series"].as_array().unwrap().len(), &day["about"]["total"]), (20, &json!(total)));
        assert!(day["series"][0]["labels"]["__name__"] == first && day["about"]["isBanded"] == true, "{query}");
    }
    ask_chart(client, "m01 / 0", DAY_MS, "").expect(200, r#""+Inf""#).expect(200, r#""NaN""#);
    let wide = "sum by (__name__) ({__name__=~'m.*'})";
    ask_chart(client, wide, 3650 * DAY_MS, "").expect(200, "The chart has no band").expect(200, "--max-query-memory");
    for (query, span_ms, more, cause) in [
        ("m00[1h]", DAY_MS, "", "this is a range vector"),
        ("sum(m00", DAY_MS, "", "1:8: parse error"),
        ("m00", 0, "", "after the start"),
        ("m00", 201 * 365 * DAY_MS, "", "200 years"),
        ("m00", DAY_MS, "points=0", "from 1 to 2000"),
        ("m00", DAY_MS, "series=201", "from 1 to 200"),
    ] {
        ask_chart(client, query, span_ms, more).expect(400, cause);
    }
    for (span_ms, points) in [(1000, 2000), (1000, 1), (61_000, 1), (200 * 365 * DAY_MS, 1)] {
        for query in ["m00", "m00 @ 0", "time()"] {
            ask_chart(client, query, span_ms, &format!("points={points}")).expect(200, "");
        }
    }
}

#[test]
fn cardinality_is_compared_with_the_day_before() {
    let server = Server::start(&[]);
    let one = |name, pod, times: &[i64]| {
        (Labels::new([("__name__", name), ("pod", pod)]), times.iter().map(|&ms| Sample::new(ms, 1.0)).collect())
    };
    let all = [one("m", "a", &[T - DAY_MS, T]), one("m", "b", &[T]), one("gone", "c", &[T - DAY_MS])];
    server.client.write(&all).expect(204, "");
    let rows = |params| data(server.client.get(&format!("/page/cardinality?{params}")))["rows"].take();
    assert_eq!(rows("label=__name__"), json!([["m", 2, 1], ["gone", 0, 1]]));
    assert_eq!(rows("match[]=m"), json!([["pod", 2, 1]]));
    assert_eq!(rows("match[]=m&label=pod"), json!([["a", 1, 1], ["b", 1, 0]]));
}

#[test]
fn the_page_names_a_pending_deletion_and_its_undo() {
    let server = Server::start(&["--retention=90d"]);
    let now_ms = jiff::Timestamp::now().as_millisecond();
    server.client.write(&[series("m", [(now_ms - 9 * DAY_MS, 1.0), (now_ms, 2.0)])]).expect(204, "");
    let server = server.restart(&["--retention=1d,90d"]);
    let deletion = &data(server.client.get("/page/server"))["tenants"][0]["deletions"][0];
    assert!(deletion["setting"].as_str().unwrap().starts_with("--retention 1d"), "{deletion}");
    assert!(deletion["undo"].as_str().unwrap().contains("90d") && deletion["inMs"].as_i64() > Some(23 * HOUR_MS));
}

#[test]
fn a_reader_of_several_tenants_gets_the_page_of_the_first_and_not_the_servers_memory() {
    let auth = "read@b|c bearer token-of-two-teams\nread bearer token-of-the-operator\n";
    let server = Server::start_with(&[("auth", auth)], &["--multi-tenant", "--auth-file=auth"]);
    let get = |path, token: &str| get_with(server.client, path, &[("authorization", &format!("Bearer {token}"))]);
    get("/", "token-of-two-teams").expect(200, r#"data-tenant="b""#);
    get("/", "token-of-the-operator").expect(200, r#"data-tenant="anonymous""#);
    get("/", "a-mistyped-token").expect(401, "");
    get("/page/server", "token-of-two-teams").expect(200, r#""memory":null"#);
    get("/page/server", "token-of-the-operator").expect(200, "limitBytes");
}

#[test]
fn a_badge_shows_the_present_value_of_a_query() {
    let server = Server::start(&[]);
    let now_ms = jiff::Timestamp::now().as_millisecond();
    server.client.write(&[series("a", [(now_ms, 1024.0)]), series("b", [(now_ms, 512.0)])]).expect(204, "");
    let badge = |query, more| server.client.get(&format!("/api/v1/badge.svg?{}&{more}", form(&[("query", query)])));
    badge("{__name__=~'a|b'}", "label=both&units=bytes").expect(200, "<title>both: 1.5 KiB<");
    badge("1 + 1", "value_color=%23FF0").expect(200, "1 + 1: 2<").expect(200, r##"fill="#000">2<"##);
    badge("missing", "value_color=green").expect(200, "missing: -<").expect(200, "#999");
    badge("a[1m]", "").expect(400, "a badge needs a number");
}

/// Leaves its screenshots in `target/tmp`.
#[test]
#[ignore = "needs chromium, firefox-esr, and the Node.js packages from .ci/check-page"]
fn the_explorer_works_in_real_browsers() {
    let mut node = peer("page-node");
    node.args(["--test", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/page/browsers.mjs")]);
    node.env("PROMTIER", promtier().get_program()).env("SCREENSHOTS", env!("CARGO_TARGET_TMPDIR"));
    assert!(node.status().unwrap().success());
}
