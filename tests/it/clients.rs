//! Requests as real clients and proxies spell them.

use serde_json::{Value, json};

use crate::client::{Client, PROTOBUF, Reply};
use crate::process::Server;
use crate::wire::{self, Form, T, named, series};

const WRITE: &str = "/api/v1/write";

fn send(client: Client, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
    client.begin(method, path, headers, body.into()).and_then(Reply::collect).unwrap()
}

fn multipart(fields: &[(&str, &str)]) -> Vec<u8> {
    let part = |(name, value): &(&str, &str)| {
        format!("--a b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    (String::from_iter(fields.iter().map(part)) + "--a b--\r\n").into()
}

fn one_sample(name: &str) -> Vec<u8> {
    wire::write_request(&[series(name, [(T, 1.0)])])
}

#[test]
fn every_route_that_takes_a_form_takes_a_multipart_one() {
    let server = Server::start(&["--enable-admin-api"]);
    let client = server.client;
    client.write(&[series("m", [(T, 1.0), (T + 1000, 2.0)]), series("other", [(T, 1.0)])]).expect(204, "");
    let content_type = [("content-type", "Multipart/Form-Data; boundary=\"a b\"")];
    let time = &(T / 1000).to_string();
    let fields = [("query", "m +\n1"), ("match[]", "m"), ("time", time), ("start", time), ("end", time), ("step", "1")];
    for route in [
        "query",
        "query_range",
        "format_query",
        "parse_query",
        "series",
        "labels",
        "label/__name__/values",
        "status/tsdb",
    ] {
        let reply = client.post(&format!("/api/v1/{route}"), &content_type, multipart(&fields)).expect(200, "");
        assert_eq!(serde_json::from_slice::<Value>(&reply.body).unwrap(), client.api(route, &fields), "{route}");
    }
    client
        .post("/api/v1/labels", &[("content-type", "multipart/form-data")], multipart(&[]))
        .expect(400, "no boundary");

    let delete = |body: &[u8]| client.post("/api/v1/admin/tsdb/delete_series", &content_type, body.into());
    let body = multipart(&[("match[]", "m"), ("end", time)]);
    delete(&body[..body.len() - 20]).expect(400, "closing boundary");
    delete(&body).expect(204, "");
    assert_eq!(client.read(named("m"), Form::Samples), [series("m", [(T + 1000, 2.0)])]);
}

#[test]
fn doubled_slashes_reach_the_same_route() {
    let server = Server::start(&[]);
    let version_2 = [("content-type", "application/x-protobuf;proto=io.prometheus.write.v2.Request")];
    for client in server.clients() {
        client.post("//api/v1//write", PROTOBUF, one_sample("m")).expect(204, "");
        client.get("/api///v1/label//__name__//values").expect(200, "[\"m\"]");
        client.get("//api/v1/query?query=%22a//b%22").expect(200, "a//b");
        client.get("//").expect(200, "<title>promtier");
        client.post("/api/v1//admin/flush", &[], Vec::new()).expect(403, "--enable-admin-api");
        let refused = client.post("//api/v1/write", &version_2, one_sample("m")).expect(400, "");
        assert_eq!(refused.headers["x-prometheus-remote-write-samples-written"], "0");
    }
}

#[test]
fn every_api_takes_the_last_second_of_the_year_9999() {
    let server = Server::start(&[]);
    let client = server.client;
    client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
    let last = "9999-12-31T23:59:59Z";
    assert_eq!(client.api("labels", &[("end", last)])["data"], json!(["__name__"]));
    let year = client.api("query", &[("query", "scalar(year())"), ("time", last)]);
    assert_eq!(year["data"]["result"], json!([253_402_300_799_i64, "9999"]));
    let row = "/api/v1/data?chart=m&after=100000000&before=253402300799&points=1&options=unaligned&format=csv";
    client.get(row).expect(200, "9999-12-31 23:59:59,1");
}

#[test]
fn an_empty_header_counts_as_a_missing_one() {
    let server = Server::start(&[]);
    let empty = ["content-type", "content-encoding", "origin", "sec-fetch-site", "expect"].map(|name| (name, ""));
    for client in server.clients() {
        client.post(WRITE, &empty, one_sample("m")).expect(204, "");
        client.post("/api/v1/read", &empty, wire::read_request(&[named("m")], Form::Samples)).expect(200, "");
    }
}

#[test]
fn a_health_check_on_the_write_url_passes_and_acknowledges_no_samples() {
    let server = Server::start(&[]);
    let version = ("x-prometheus-remote-write-version", "0.1.0");
    for client in server.clients() {
        let [get, head] = ["GET", "HEAD"].map(|method| send(client, method, WRITE, &[version], b"").expect(200, ""));
        assert!(head.body.is_empty() && head.headers["content-length"] == get.body.len().to_string());
        for method in ["GET", "PUT"] {
            send(client, method, WRITE, PROTOBUF, &one_sample("m")).expect(405, "POST");
        }
        send(client, "GET", WRITE, &[version, ("referer", "http://old.example/write")], b"").expect(405, "redirect");
    }
}

#[test]
fn any_content_type_carries_a_valid_write_and_no_other_body_is_acknowledged() {
    let server = Server::start(&[]);
    let client = server.client;
    let snappy = |message: &[u8]| snap::raw::Encoder::new().compress_vec(message).unwrap();
    let kinds = ["application/vnd.google.protobuf", "application/x-www-form-urlencoded", "application/json", "a b;"];
    for (number, kind) in kinds.into_iter().enumerate() {
        let headers = [("content-type", kind)];
        client.post(WRITE, &headers, one_sample(&format!("m{number}"))).expect(204, "");
        client.post(WRITE, &headers, snappy(b"\x22\x00\x2a\x02\x12\x00")).expect(400, "2.0 message");
        client.post(WRITE, &headers, snappy(b"hi")).expect(400, "nothing to store");
        client.post(WRITE, &headers, b"m 1\n".into()).expect(400, "snappy");
    }
    assert_eq!(client.read(named(".+"), Form::Samples).len(), kinds.len());
}

#[test]
fn the_debug_log_shows_the_failed_queries_of_every_api() {
    let server = Server::start(&["--log-level", "debug", "--enable-admin-api", "--max-query-series", "1"]);
    let client = server.client;
    client.write(&wire::noise(2, 1)).expect(204, "");
    let last_line_with =
        |words: &str| server.process.log().lines().rfind(|line| line.contains(words)).map(String::from);
    for (path, cause, asked) in [
        ("/api/v1/query?query=sum(a", "parse error", r#"query="sum(a""#),
        ("/api/v1/query_range?query=b", "missing", r#"query="b""#),
        ("/api/v1/series?match[]=%7B__name__=~%22.%2B%22%7D", "--max-query-series", "match[]="),
        ("/api/v1/data?chart=c", "has no series", "chart=c"),
        ("/api/v1/badge.svg?chart=d", "has no series", r#"chart "d""#),
        ("/page/chart?query=sum(e&start=0&end=60", "parse error", r#"query="sum(e""#),
    ] {
        client.get(path);
        assert!(last_line_with(asked).is_some_and(|line| line.contains(cause)), "{path}");
    }
    client.ask(&[named(".+")], Form::Samples).expect(400, "");
    assert!(last_line_with("/api/v1/read: 400").is_some());
    client.post("/api/v1/admin/tsdb/delete_series", &[], Vec::new()).expect(400, "");
    assert!(last_line_with("delete_series: 400").is_some());
}
