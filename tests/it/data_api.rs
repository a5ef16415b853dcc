//! The data API over HTTP: selectors, headers, compression, CORS, the limits on queries, and the anomaly bit.

use std::io::Read;

use serde_json::{Value, json};

use crate::client::{Client, Reply};
use crate::process::{Server, eventually};
use crate::wire::{Form, T, named, noise, series};

fn send(client: Client, method: &str, path: &str, headers: &[(&str, &str)]) -> Reply {
    client.begin(method, path, headers, Vec::new()).and_then(Reply::collect).unwrap()
}

#[test]
fn a_selector_is_a_chart_and_headers_stay_clean() {
    let server = Server::start(&[]);
    server.client.write(&[series("m", [(T - 1000, 1.0), (T, 1.0), (T + 1000, 2.0)])]).expect(204, "");
    for client in server.clients() {
        let reply = client.get("/api/v1/data%3Fchart=%7B__name__=~%22m%7Cn%22%7D&after=-1").expect(200, "");
        let answer: Value = serde_json::from_slice(&reply.body).unwrap();
        assert_eq!(answer["data"], json!([[T / 1000 + 1, 2]]));
        assert!(!reply.headers.contains_key("x-promtier-estimate"));
    }
    let client = server.client;
    client.get("/api/v1/data?chart=m%7B").expect(400, "is no selector");
    client.get("/api/v1/data?chart=z").expect(404, "has no series");
    assert_eq!(client.get("/api/v1/data?chart=m&tier=2&group=median").headers["x-promtier-estimate"], "rollups");
    let saved = client.get("/api/v1/data?chart=m&format=csv&filename=a%22%0D%0Ab.csv");
    assert_eq!(saved.headers["content-disposition"], "attachment; filename=\"a___b.csv\"");
    assert_eq!(client.get("/api/v1/badge.svg?chart=m&refresh=30").expect(200, "<svg").headers["refresh"], "30");
}

#[test]
fn large_answers_are_gzipped_for_clients_that_accept_it() {
    let server = Server::start(&[]);
    server.client.write(&noise(2, 500)).expect(204, "");
    let path = "/api/v1/data?chart=noise*";
    let zipped = send(server.client, "GET", path, &[("accept-encoding", "gzip")]);
    assert_eq!(zipped.headers["content-encoding"], "gzip");
    let mut text = String::new();
    flate2::read::GzDecoder::new(&zipped.body[..]).read_to_string(&mut text).unwrap();
    assert_eq!(text, server.client.get(path).expect(200, "labels").text());
}

#[test]
fn cors_lets_only_the_named_origins_read_and_none_write() {
    let ours = "https://ours.example";
    let theirs = "https://theirs.example";
    let is_granted = |client, method, path, origin| {
        send(client, method, path, &[("origin", origin)])
            .headers
            .get("access-control-allow-origin")
            .is_some_and(|to| to == origin)
    };
    let server = Server::start(&[]);
    assert!(!is_granted(server.client, "GET", "/api/v1/info", ours));

    let server = server.restart(&["--cors-origins", ours, "--enable-admin-api"]);
    let client = server.client;
    assert!(is_granted(client, "GET", "/api/v1/info", ours) && is_granted(client, "OPTIONS", "/api/v1/data", ours));
    assert!(!is_granted(client, "GET", "/api/v1/info", theirs));
    assert!(
        !is_granted(client, "OPTIONS", "/api/v1/write", ours)
            && !is_granted(client, "POST", "/api/v1/admin/flush", ours)
    );
    client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
    for (page, is_withheld) in [(ours, false), (theirs, true)] {
        let script =
            send(client, "GET", "/api/v1/data?chart=m&format=jsonp", &[("referer", page)]).expect(200, "callback(");
        assert_eq!(script.headers.contains_key("cross-origin-resource-policy"), is_withheld);
    }
}

#[test]
fn a_query_over_a_limit_names_the_flag() {
    let server = Server::start(&["--max-query-series", "3", "--max-query-samples", "1000"]);
    let client = server.client;
    client.write(&noise(3, 400)).expect(204, "");
    client.get("/api/v1/data?chart=noise*&after=-2").expect(200, "labels");
    client.get("/api/v1/data?chart=noise*").expect(400, "--max-query-samples");
    client.write(&noise(4, 1)).expect(204, "");
    client.get("/api/v1/data?chart=noise*&after=-2").expect(400, "--max-query-series");
    client.ask(&[named("noise.*")], Form::Samples).expect(400, "--max-query-series");
}

#[test]
fn a_spike_gets_the_anomaly_bit_and_keeps_it_after_a_kill_and_in_every_tier() {
    let server = Server::start(&["--detect-anomalies", "watched"]);
    let start_s = T / 3_600_000 * 3600;
    let samples = (1..=3 * 240).map(|scrape| (1000 * (start_s + 15 * scrape), f64::from(scrape == 300)));
    server.client.write(&[series("watched", samples.clone()), series("other", samples)]).expect(204, "");
    let rates = |client: Client, rest: &str| {
        let window = format!("after={start_s}&before={}&points=3", start_s + 3 * 3600);
        client.get(&format!("/api/v1/data?{window}&options=anomaly-bit&format=ssv&{rest}")).expect(200, "").text()
    };
    // Nine of the second hour's 240 samples have the spike in their pattern.
    let wanted = "0 3.75 0";
    eventually("the flags", || (rates(server.client, "chart=watched") == wanted).then_some(()));
    // The flags can be read before they are durable. This write's WAL fsync covers them.
    server.client.write(&[series("later", [(T, 1.0)])]).expect(204, "");

    let server = server.restart(&[]);
    for tier in 0..3 {
        assert_eq!(rates(server.client, &format!("chart=watched&tier={tier}")), wanted, "tier {tier}");
    }
    assert_eq!(rates(server.client, "chart=other"), "0 0 0");
    assert!(!server.client.get("/api/v1/charts?after=-1y").expect(200, "watched").text().contains("__promtier__"));
}
