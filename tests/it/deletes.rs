//! Deletes and retention filters, as every API shows them.

use serde_json::json;

use crate::client::{Client, Reply, form};
use crate::process::Server;
use crate::wire::{Form, T, named, series};

const DAY_MS: i64 = 86_400_000;

fn delete(client: Client, params: &[(&str, &str)]) -> Reply {
    let headers = [("content-type", "application/x-www-form-urlencoded")];
    client.post("/api/v1/admin/tsdb/delete_series", &headers, form(params).into())
}

fn seconds(time_ms: i64) -> String {
    format!("{:.3}", time_ms as f64 / 1000.0)
}

#[test]
fn a_delete_is_in_force_at_once_and_after_a_kill() {
    let mut server = Server::start(&["--enable-admin-api"]);
    let minutes = |name, chosen: &mut dyn Iterator<Item = i64>| series(name, chosen.map(|at| (T + 60_000 * at, 1.0)));
    server.client.write(&[minutes("cut", &mut (0..600)), minutes("gone", &mut (0..600))]).expect(204, "");
    let start = seconds(T + 60_000 * 7);
    let end = seconds(T + 60_000 * 506);
    delete(server.client, &[("match[]", "cut"), ("start", &start), ("end", &end)]).expect(204, "");
    delete(server.client, &[("match[]", "gone"), ("match[]", "never")]).expect(204, "");
    for _ in 0..2 {
        let client = server.client;
        assert_eq!(client.read(named(".+"), Form::Samples), [minutes("cut", &mut (0..7).chain(507..600))]);
        assert_eq!(client.api("label/__name__/values", &[])["data"], json!(["cut"]));
        let query = [("query", "count_over_time(cut[2d])"), ("time", &seconds(T + DAY_MS))];
        assert_eq!(client.api("query", &query)["data"]["result"][0]["value"][1], "100");
        client.get("/api/v1/data?chart=gone").expect(404, "");
        server = server.restart(&["--enable-admin-api"]);
    }
    server.client.post("/api/v1/admin/tsdb/clean_tombstones", &[], Vec::new()).expect(204, "");
    assert_eq!(server.client.metric("promtier_series"), Some(1.0));
}

#[test]
fn a_delete_takes_an_unencoded_selector_in_the_url() {
    let server = Server::start(&["--enable-admin-api"]);
    let sent = ["a", "b"].map(|name| series(name, [(T, 1.0)]));
    server.client.write(&sent).expect(204, "");
    let target = r#"/api/v1/admin/tsdb/delete_series?match[]={__name__="a"}"#;
    let answer = server.client.raw(format!("POST {target} HTTP/1.1\r\nconnection: close\r\n\r\n"));
    assert!(std::io::read_to_string(answer).unwrap().starts_with("HTTP/1.1 204"));
    assert_eq!(server.client.read(named(".+"), Form::Samples), sent[1..]);
    assert!(server.process.log().contains("from the beginning to the end"));
}

#[test]
fn a_delete_with_a_bad_parameter_gets_400_and_deletes_nothing() {
    let server = Server::start(&["--enable-admin-api"]);
    let sent = [series("m", [(T, 1.0)])];
    server.client.write(&sent).expect(204, "");
    for (params, words) in [
        (&[][..], "no match[]"),
        (&[("match[]", "m{")], "match[]"),
        (&[("match[]", "m"), ("ned", "5")], "ned"),
        (&[("match[]", "m"), ("end", "")], "each with a value"),
        (&[("match[]", "m"), ("end", "yesterday")], "yesterday"),
        (&[("match[]", "m"), ("start", "9"), ("end", "5")], "before the start"),
    ] {
        delete(server.client, params).expect(400, words);
    }
    assert_eq!(server.client.read(named("m"), Form::Samples), sent);
}

#[test]
fn retention_filters_hide_samples_that_are_too_old_for_their_series() {
    let server = Server::start(&[]);
    let sent = [series("a", [(T - 3 * DAY_MS, 1.0)]), series("b", [(T - 3 * DAY_MS, 1.0), (T, 2.0)])];
    server.client.write(&sent).expect(204, "");
    let server =
        server.restart(&["--retention-filter", "a:2d", "--retention-filter", "b:4d,1d", "--grace-period", "0"]);
    let client = server.client;
    assert_eq!(client.read(named(".+"), Form::Samples), sent[1..]);
    assert_eq!(client.api("label/__name__/values", &[])["data"], json!(["b"]));
    client.write(&sent).expect(400, "--retention-filter");
}
