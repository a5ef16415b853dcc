//! Clients that are slow, silent or too many cannot block the server.

use std::io::Read;

use promtier::{Labels, Sample};

use crate::client::{Client, PROTOBUF, Reply, form};
use crate::process::{Server, eventually};
use crate::wire::{self, Form, T, named, noise, series};

/// Asks for 100 MB, more than any socket's buffers hold, and reads none of the answer.
fn stall(client: Client) -> hyper::Response<hyper::body::Incoming> {
    let request = wire::read_request(&vec![named("noise.*"); 50], Form::StreamedChunks);
    let response = client.begin("POST", "/api/v1/read", PROTOBUF, request).unwrap();
    assert_eq!(response.status(), 200);
    response
}

#[test]
fn a_read_without_a_permit_gets_503_and_a_client_that_leaves_frees_its_permit() {
    let server = Server::start(&["--max-concurrent-reads", "1", "--queue-timeout", "50ms", "--client-timeout", "1h"]);
    server.client.write(&noise(100, 3000)).expect(204, "");
    for client in server.clients() {
        let free = || (client.ask(&[named("m")], Form::Samples).status == 200).then_some(());
        let stalled = stall(client);
        let refusal = client.ask(&[named("m")], Form::Samples).expect(503, "--queue-timeout");
        assert_eq!(refusal.headers["retry-after"], "1");
        client.write(&[series("m", [(T, 1.0)])]).expect(204, "");
        drop(stalled);
        eventually("the permit to be free", free);
    }
    let encoded = server.client.metric("promtier_remote_read_samples_total{form=\"chunks\"}").unwrap();
    assert!(encoded < 15e6, "the reads went on without their clients: {encoded} of 30 million samples");
}

#[test]
fn a_stalled_answer_is_broken_off() {
    let server = Server::start(&["--max-concurrent-reads", "1", "--client-timeout", "2s", "--queue-timeout", "2m"]);
    server.client.write(&noise(100, 3000)).expect(204, "");
    for client in server.clients() {
        let stalled = stall(client);
        client.ask(&[named("m")], Form::Samples).expect(200, "");
        assert!(Reply::collect(stalled).is_err());
    }
}

#[test]
fn silent_clients_are_disconnected_after_the_client_timeout() {
    let server = Server::start(&["--client-timeout", "1s"]);
    let streams = [
        ("", ""),
        ("POST /api/v1/write HTTP/1.1\r\n", ""),
        ("POST /api/v1/write HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf", "--client-timeout"),
        ("GET /-/healthy HTTP/1.1\r\n\r\n", "healthy"),
    ];
    for (mut stream, words) in streams.map(|(sent, words)| (server.client.raw(sent), words)) {
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(words), "{answer}");
    }
}

#[test]
fn a_pattern_that_takes_minutes_to_match_ends_at_the_timeout_on_every_route() {
    let server = Server::start(&["--query-timeout", "200ms", "--enable-admin-api"]);
    let client = server.client;
    let mut dice = fastrand::Rng::with_seed(1);
    let sent = Vec::from_iter((0..100).map(|_| {
        let path = String::from_iter((0..16_000).map(|_| if dice.bool() { 'a' } else { 'b' }));
        (Labels::new([("__name__", "m"), ("path", &*path)]), vec![Sample::new(T, 1.0)])
    }));
    client.write(&sent).expect(204, "");
    // At each byte, thousands of states are alive in a combination that has not occurred before.
    let selector = &format!("m{{path=~'.*a{}'}}", "[ab]{1000}".repeat(15));
    let time = &(T / 1000).to_string();
    let post = |route: &str, params: &[(&str, &str)]| {
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        client.post(&format!("/api/v1/{route}"), &headers, form(params).into()).expect(503, "--query-timeout");
    };
    post("query", &[("query", selector), ("time", time)]);
    for route in ["series", "labels", "label/path/values", "status/tsdb", "admin/tsdb/delete_series"] {
        post(route, &[("match[]", selector)]);
    }
    for route in ["data", "badge.svg", "chart"] {
        client.get(&format!("/api/v1/{route}?{}", form(&[("chart", selector)]))).expect(503, "--query-timeout");
    }
    assert_eq!(client.read(named("m"), Form::Samples).len(), sent.len(), "a delete that timed out deletes nothing");
}
