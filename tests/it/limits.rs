//! Clients that are slow, silent or too many cannot block the server.

use std::io::Read;

use promtier::{Labels, Sample};

use crate::active_queries::{HEAVY, active, ask, ask_aside, await_state, cancel, write_hog};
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
fn light_reads_of_every_kind_pass_heavy_ones_which_take_turns() {
    let server = Server::start(&["--max-concurrent-reads", "1", "--queue-timeout", "1h", "--enable-admin-api"]);
    let client = server.client;
    write_hog(client);
    client.write(&[series("up", [(T, 1.0)])]).expect(204, "");
    let first = ask_aside(client, HEAVY);
    let running = await_state(client, "running", 1).remove(0);
    let others = [(); 3].map(|()| ask_aside(client, HEAVY));
    let outgrown = || client.metric("promtier_query_trials_total{outcome=\"outgrown\"}");
    eventually("three trials of each", || outgrown().filter(|&count| count == 9.0));
    let queued = await_state(client, "queued", 3);
    assert!(queued.iter().all(|query| query["query"] == HEAVY && query["memoryBytes"] == 0));

    ask(client, "up").expect(200, r#""__name__":"up""#);
    wire::FORMS.into_iter().for_each(|form| assert_eq!(client.read(named("up"), form), [series("up", [(T, 1.0)])]));
    for path in ["/api/v1/labels", "/api/v1/data?chart=up", "/", "/page/chart?query=up&start=0&end=60"] {
        client.get(path).expect(200, "");
    }
    cancel(client, &queued[2]).expect(204, "");
    cancel(client, &running).expect(204, "");
    first.join().unwrap().expect(499, "an admin");
    await_state(client, "running", 1);
    await_state(client, "queued", 1);
    queued[..2].iter().for_each(|query| _ = cancel(client, query).expect(204, ""));
    others.into_iter().for_each(|other| _ = other.join().unwrap().expect(499, "an admin"));
}

#[test]
fn a_heavy_read_without_a_permit_gets_503_and_a_client_that_leaves_frees_its_permit() {
    let server = Server::start(&["--max-concurrent-reads", "1", "--queue-timeout", "50ms"]);
    let client = server.client;
    write_hog(client);
    let query = form(&[("query", HEAVY), ("time", &(T / 1000).to_string())]);
    let heavy = client.raw(format!("GET /api/v1/query?{query} HTTP/1.1\r\n\r\n"));
    await_state(client, "running", 1);
    let export = vec![named("hog"); 20];
    for refusal in [ask(client, HEAVY), client.ask(&export, Form::StreamedChunks)] {
        assert_eq!(refusal.expect(503, "--queue-timeout").headers["retry-after"], "1");
    }
    drop(heavy);
    eventually("the query to end", || active(client).is_empty().then_some(()));
    client.ask(&export, Form::StreamedChunks).expect(200, "");
}

#[test]
fn a_stalled_reader_holds_no_permit_and_can_go_on_leave_or_be_cancelled() {
    let server = Server::start(&["--max-concurrent-reads", "1", "--client-timeout", "1h", "--enable-admin-api"]);
    let sent = noise(100, 3000);
    server.client.write(&sent).expect(204, "");
    let await_stalled = |count| {
        eventually("the readers to stall", || {
            let stalled = await_state(server.client, "sending", count);
            (server.client.metric("promtier_http_turns_used{kind=\"read\"}") == Some(0.0)).then_some(stalled)
        })
    };
    for client in server.clients() {
        let [cancelled, leaving] = [(); 2].map(|()| stall(client));
        cancel(client, &await_stalled(2)[0]).expect(204, "");
        assert!(Reply::collect(cancelled).is_err());
        drop(leaving);
        eventually("the reads to end", || active(client).is_empty().then_some(()));
    }
    let encoded = server.client.metric("promtier_remote_read_samples_total{form=\"chunks\"}").unwrap();
    assert!(encoded < 15e6, "the reads went on without their clients: {encoded} of 60 million samples");
    for form in wire::FORMS {
        let request = wire::read_request(&vec![named("noise.*"); 6], form);
        let response = server.client.begin("POST", "/api/v1/read", PROTOBUF, request).unwrap();
        await_stalled(1);
        assert!(wire::results(&Reply::collect(response).unwrap(), 6).iter().all(|result| *result == sent));
    }
}

#[test]
fn a_stalled_answer_is_broken_off() {
    let server = Server::start(&["--client-timeout", "2s"]);
    server.client.write(&noise(100, 3000)).expect(204, "");
    let stalled = server.clients().map(stall);
    eventually("the reads to end", || active(server.client).is_empty().then_some(()));
    assert!(stalled.into_iter().all(|response| Reply::collect(response).is_err()));
    assert!(server.process.log().contains("the client is too slow for --client-timeout"));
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
