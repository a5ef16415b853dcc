//! Remote write: what is stored, what is rejected, and that each rejection names its cause.

use std::io::{Read, Write};

use promtier::{Labels, Sample};

use crate::client::PROTOBUF;
use crate::process::Server;
use crate::wire::{self, FORMS, Form, T, named, series};

const WRITE: &str = "/api/v1/write";

#[test]
fn every_bit_comes_back_over_both_versions_of_http() {
    let server = Server::start(&[]);
    let values = [0.0, -0.0, f64::INFINITY, 5e-324, Sample::stale(0).value, f64::from_bits(0xfff8_0000_0000_0001), 0.1];
    let times = [-T, -1, 0, 1, 200, T, T + 1];
    for (client, name) in server.clients().into_iter().zip(["one", "two"]) {
        let sent = [series(name, times.into_iter().zip(values))];
        client.write(&sent).expect(204, "");
        for form in FORMS {
            assert_eq!(client.read(named(name), form), sent);
        }
    }
}

#[test]
fn a_bad_series_is_named_and_the_good_ones_are_stored() {
    let server = Server::start(&[]);
    let bad = (Labels::new([("__name__", "culprit"), ("a", "1"), ("a", "2")]), vec![Sample::new(T, 1.0)]);
    let good = series("good", [(T, 1.0)]);
    server.client.write(&[bad, good.clone()]).expect(400, "culprit");
    assert_eq!(server.client.read(named(".+"), Form::Samples), [good]);
}

#[test]
fn a_bad_write_gets_an_error_that_names_the_cause_and_stores_nothing() {
    let server = Server::start(&[]);
    let good = || wire::write_request(&[series("m", [(T, 1.0)])]);
    let cut_short = {
        let plain = snap::raw::Decoder::new().decompress_vec(&good()).unwrap().repeat(2);
        snap::raw::Encoder::new().compress_vec(&plain[..plain.len() - 1]).unwrap()
    };
    for client in server.clients() {
        let version_2 = "application/x-protobuf;proto=io.prometheus.write.v2.Request";
        client.post(WRITE, &[("content-type", version_2)], good()).expect(400, "1.0");
        client.post(WRITE, &[("content-type", "application/x-protobuf;proto=next")], good()).expect(415, "next");
        client.post(WRITE, &[("content-encoding", "gzip")], good()).expect(415, "snappy");
        client.post(WRITE, &[("content-encoding", "zstd")], good()).expect(400, "zstd");
        client.post(WRITE, PROTOBUF, Vec::new()).expect(400, "snappy");
        client.post(WRITE, PROTOBUF, b"plain text".into()).expect(400, "snappy");
        client.post(WRITE, PROTOBUF, b"\xff\xff\xff\xff\x0f\x00a".into()).expect(400, "4294967295");
        client.post(WRITE, PROTOBUF, cut_short.clone()).expect(400, "malformed");
        assert_eq!(client.get("/api/v1/read").expect(405, "POST").headers["allow"], "POST");
        client.post("/api/v1/send", PROTOBUF, good()).expect(404, "no such route");
    }
    assert_eq!(server.client.read(named(".+"), Form::Samples), []);
    server.client.post(WRITE, &[], good()).expect(204, "");
}

#[test]
fn the_size_limit_holds_before_and_after_decompression() {
    let server = Server::start(&["--max-write-size", "64KiB"]);
    for client in server.clients() {
        client.write(&[series("m", (0..3000).map(|at| (T + at, 1.0)))]).expect(204, "");
        client.write(&[series("m", (0..4000).map(|at| (T + at, 1.0)))]).expect(400, "--max-write-size");
        client.post(WRITE, PROTOBUF, vec![0; 4 << 20]).expect(400, "--max-write-size");
    }
}

#[test]
fn a_sender_that_sends_its_whole_body_before_reading_still_gets_the_error() {
    let server = Server::start(&["--max-write-size", "1KiB"]);
    let body = vec![b'x'; 32 << 20];
    for (framing, end) in [
        (format!("content-length: {}\r\n\r\n", body.len()), ""),
        (format!("transfer-encoding: chunked\r\n\r\n{:x}\r\n", body.len()), "\r\n0\r\n\r\n"),
    ] {
        let mut stream = server.client.raw(format!("POST {WRITE} HTTP/1.1\r\nconnection: close\r\n{framing}"));
        stream.write_all(&body).and_then(|()| stream.write_all(end.as_bytes())).unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("--max-write-size"), "{answer}");
    }
}
