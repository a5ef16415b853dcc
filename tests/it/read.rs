//! Remote read: both forms, hints, and answers that are estimated or incomplete.

use std::fs;

use crate::client::{PROTOBUF, Reply};
use crate::process::Server;
use crate::wire::{self, FORMS, Form, Query, T, named, noise, proto, series};

#[test]
fn a_large_selection_comes_sorted_with_each_series_once() {
    let server = Server::start(&[]);
    let sent = noise(200, 1500);
    server.client.write(&Vec::from_iter(sent.iter().rev().cloned())).expect(204, "");
    for (client, form) in server.clients().into_iter().flat_map(|client| FORMS.map(|form| (client, form))) {
        assert!(client.read(named("noise.*"), form) == sent, "{client:?} {form:?}");
    }
}

#[test]
fn each_query_has_its_own_result_within_inclusive_bounds() {
    let server = Server::start(&[]);
    let steps = |range: std::ops::RangeInclusive<i64>| vec![series("m", range.map(|at| (T + at, at as f64)))];
    server.client.write(&[steps(0..=9), vec![series("gappy", [(T, 1.0), (T + 9, 1.0)])]].concat()).expect(204, "");
    let within = |pattern, hints| Query { start_ms: T + 2, end_ms: T + 6, hints, ..named(pattern) };
    let queries = [
        within(".+", None),
        within("absent", None),
        within("m", Some(proto::Hints { start_ms: T + 4, end_ms: T + 100, ..Default::default() })),
        within(".+", Some(proto::Hints { function: "series".into(), ..Default::default() })),
    ];
    for form in FORMS {
        let reply = server.client.ask(&queries, form).expect(200, "");
        assert_eq!(wire::results(&reply, 4), [steps(2..=6), vec![], steps(4..=6), steps(2..=2)]);
        assert!(!reply.headers.contains_key("x-promtier-estimate"));
    }
}

#[test]
fn the_url_can_ask_for_samples_whatever_the_client_prefers() {
    let server = Server::start(&[]);
    let sent = noise(3, 10);
    server.client.write(&sent).expect(204, "");
    let ask = |path| server.client.post(path, PROTOBUF, wire::read_request(&[named(".+")], Form::StreamedChunks));
    let reply = ask("/api/v1/read?form=samples").expect(200, "");
    assert_eq!(reply.headers["content-type"], "application/x-protobuf");
    assert_eq!(wire::results(&reply, 1), [sent]);
    ask("/api/v1/read?form=whole").expect(400, "expected samples");
    ask("/api/v1/read?thinning=less").expect(400, "expected off");
}

#[test]
fn a_bad_read_gets_an_error_that_names_the_cause() {
    let server = Server::start(&["--max-read-size", "64KiB"]);
    let sent = noise(4, 1000);
    server.client.write(&sent).expect(204, "");
    for client in server.clients() {
        client.ask(&[named("(")], Form::StreamedChunks).expect(400, "(");
        client.post("/api/v1/read", PROTOBUF, b"\x02\x04\x0a\x7f".into()).expect(400, "not a remote-read request");
        client.post("/api/v1/read", &[("content-encoding", "gzip")], Vec::new()).expect(415, "gzip");
        client.ask(&[named(".+")], Form::Samples).expect(400, "--max-read-size");
        assert!(client.read(named("noise_000[012]"), Form::Samples) == sent[..3]);
        assert!(client.read(named(".+"), Form::StreamedChunks) == sent);
    }
}

#[test]
fn an_answer_from_rollups_has_the_estimate_header() {
    let mut server = Server::start(&[]);
    let minutes = |count: i64| T + count * 60_000;
    let sent = series("m", (0..5000).map(|at| (minutes(at), if at == 103 { 9.0 } else { 1.0 })));
    server.client.write(&[sent]).expect(204, "");
    server.stop();
    let server = server.restart(&["--retention", "1d,forever"]);
    for form in FORMS {
        let recent = server.client.ask(&[Query { start_ms: minutes(4900), ..named("m") }], form).expect(200, "");
        assert!(!recent.headers.contains_key("x-promtier-estimate"));
        let hints = Some(proto::Hints { function: "max_over_time".into(), window_ms: 1, ..Default::default() });
        let old = server.client.ask(&[Query { hints, ..named("m") }], form).expect(200, "");
        assert_eq!(old.headers["x-promtier-estimate"], "rollups");
        assert!(wire::results(&old, 1)[0][0].1.iter().any(|sample| sample.value == 9.0), "the peak is lost");
    }
}

#[test]
fn damage_is_a_status_before_the_first_byte_and_a_broken_answer_after_it() {
    let mut server = Server::start(&["--enable-admin-api"]);
    server
        .client
        .write(&[series("victim", noise(1, 20_000)[0].1.iter().map(|s| (s.time_ms, s.value)))])
        .expect(204, "");
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    let files = fs::read_dir(server.home().join("data/tier0")).unwrap().map(|entry| entry.unwrap().path());
    let datafile = files.filter(|path| path.extension().is_some_and(|extension| extension == "ndf")).min().unwrap();
    server.client.write(&noise(100, 3000)).expect(204, "");
    server.stop();
    let mut bytes = fs::read(&datafile).unwrap();
    bytes[50_000] ^= 1;
    fs::write(&datafile, bytes).unwrap();

    let server = server.restart(&[]);
    for client in server.clients() {
        for form in FORMS {
            client.ask(&[named("victim")], form).expect(500, datafile.file_name().unwrap().to_str().unwrap());
        }
        // The two megabytes of noise come first. A connection reset may overtake the status, and counts as a failure
        // too.
        let request = wire::read_request(&[named(".+")], Form::StreamedChunks);
        assert!(client.begin("POST", "/api/v1/read", PROTOBUF, request).and_then(Reply::collect).is_err());
    }
    assert_eq!(server.client.metric("promtier_http_broken_answers_total"), Some(2.0));

    let server = server.restart(&["--skip-damaged"]);
    let reply = server.client.ask(&[named("victim")], Form::Samples).expect(200, "");
    assert_eq!(reply.headers["x-promtier-damage"], "skipped");
    let hints = proto::Hints { function: "promtier_raw".into(), ..Default::default() };
    server.client.ask(&[Query { hints: Some(hints), ..named("victim") }], Form::Samples).expect(500, "damaged");
}
