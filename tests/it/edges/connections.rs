//! The limits on connections and their requests. `limits.rs` has the clients that are too slow.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::{Capped, KIB, MIB, ULIMITS};
use crate::process::{Server, eventually};
use crate::wire::{T, noise};

const HEALTHY: &str = "GET /-/healthy HTTP/1.1\r\n\r\n";
/// What a client of HTTP/2 starts with: the preface, and a frame without settings.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

fn status(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut line = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut line)?;
    Ok(String::from_utf8_lossy(&line[9..]).into())
}

/// The type and payload of the next frame of HTTP/2.
fn frame(stream: &mut TcpStream) -> (u8, Vec<u8>) {
    let mut head = [0; 9];
    stream.read_exact(&mut head).unwrap();
    let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
    stream.read_exact(&mut payload).unwrap();
    (head[3], payload)
}

#[test]
fn an_oversized_request_head_gets_431_or_414() {
    let server = Capped::start(&[]);
    let start = "GET /-/healthy HTTP/1.1\r\nx: ";
    let head = |len: usize| format!("{start}{}\r\n\r\n", "x".repeat(len - start.len() - 4));
    assert_eq!(status(&mut server.raw(head(128 * KIB))).unwrap(), "200");
    // No more is sent than the server reads, or its closing could reset the connection.
    assert_eq!(status(&mut server.raw(&head(128 * KIB + 1)[..128 * KIB])).unwrap(), "431");
    let with_target = |len: usize| format!("GET /-/healthy?{} HTTP/1.1\r\n\r\n", "x".repeat(len - 11));
    assert_eq!([65_534, 65_535].map(|len| status(&mut server.raw(with_target(len))).unwrap()), ["200", "414"]);
    let with_headers = |count| format!("GET /-/healthy HTTP/1.1\r\n{}\r\n", "x: x\r\n".repeat(count));
    assert_eq!([100, 101].map(|count| status(&mut server.raw(with_headers(count))).unwrap()), ["200", "431"]);
}

#[test]
fn a_connection_beyond_the_limit_waits_until_another_closes() {
    let server = Capped::start(&["--client-timeout", "1h"]);
    let mut open = Vec::from_iter((0..64).map(|_| server.raw(HEALTHY)));
    open.iter_mut().for_each(|stream| assert_eq!(status(stream).unwrap(), "200"));
    let mut waiting = server.raw(HEALTHY);
    let patience = waiting.read_timeout().unwrap();
    waiting.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!(status(&mut waiting).is_err());
    waiting.set_read_timeout(patience).unwrap();
    open.pop();
    assert_eq!(status(&mut waiting).unwrap(), "200");
}

#[test]
fn http2_has_128_streams_and_a_connection_that_is_kept_busy_retires() {
    const MAX_STREAMS: [u8; 6] = [0, 3, 0, 0, 0, 128];
    const GO_AWAY: u8 = 7;
    let server = Capped::start(&["--client-timeout", "1s"]);
    let mut stream = server.raw(PREFACE);
    assert!(frame(&mut stream).1.chunks(6).any(|setting| setting == MAX_STREAMS));
    stream.set_nodelay(true).unwrap();
    // HEAD /-/healthy, answered by a frame of headers.
    let request = b"\x02\x04HEAD\x86\x04\x0a/-/healthy\x01\x01a";
    let is_retired = (1u32..20_000).step_by(2).any(|id| {
        stream.write_all(&[&[0, 0, request.len() as u8, 1, 5], &id.to_be_bytes()[..], request].concat()).unwrap();
        std::thread::sleep(Duration::from_millis(5));
        std::iter::repeat_with(|| frame(&mut stream).0).find(|kind| [1, GO_AWAY].contains(kind)) == Some(GO_AWAY)
    });
    assert!(is_retired);
}

#[test]
fn the_queues_of_admin_calls_and_of_scrapes_hold_1024_requests() {
    let server = Capped::start(&["--enable-admin-api", "--client-timeout", "1h"]);
    let gauge = |name, kind| server.metric(&format!("promtier_http_{name}{{kind=\"{kind}\"}}")).unwrap() as usize;
    // A client cannot hold up a scrape. The scrapes' limiter differs from that of admin calls only in these numbers.
    let sizes = ["scrape", "admin"].map(|kind| [gauge("turns", kind), gauge("queue_limit_bytes", kind)]);
    assert_eq!(sizes, [[2, 4 * MIB], [1, 4 * MIB]]);
    // The headers of a POST, whose form never comes.
    let request =
        b"\x83\x86\x04\x20/api/v1/admin/tsdb/delete_series\x01\x01a\x0f\x10\x21application/x-www-form-urlencoded";
    let begin = |at: u32| [&[0, 0, request.len() as u8, 1, 4], &(2 * at + 1).to_be_bytes()[..], request].concat();
    let mut open = Vec::new();
    let mut flush_behind = |counts: &[u32], total: usize| {
        open.extend(
            counts.iter().map(|&count| server.raw([PREFACE, &Vec::from_iter((0..count).flat_map(begin))].concat())),
        );
        eventually("the queue to fill", || (gauge("queue_bytes", "admin") == total * 4 * KIB).then_some(()));
        server.post("/api/v1/admin/flush", &[], Vec::new())
    };
    flush_behind(&[93; 11], 1023).expect(204, "");
    flush_behind(&[1], 1024).expect(503, "queue is full");
}

#[test]
fn a_rejected_body_is_drained_up_to_256_mib() {
    let server = Capped::start(&[]);
    let piece = vec![0; MIB];
    let goes_on_after = |mib| {
        let mut stream = server.raw(format!("POST /api/v1/write HTTP/1.1\r\ncontent-length: {}\r\n\r\n", mib * MIB));
        (0..mib).try_for_each(|_| stream.write_all(&piece))?;
        stream.write_all(b"GET /-/healthy HTTP/1.1\r\nconnection: close\r\n\r\n")?;
        std::io::read_to_string(stream)
            .map(|answers| answers.starts_with("HTTP/1.1 400") && answers.contains("is healthy"))
    };
    assert_eq!([256, 257].map(|mib| goes_on_after(mib).unwrap_or(false)), [true, false]);
}

/// The three cases run concurrently, as they only sleep. Each timeout must fire, and none early.
#[test]
fn a_rejected_body_a_shutdown_and_an_unread_answer_time_out_after_ten_seconds() {
    let refused_body = || {
        let server = Capped::start(&["--client-timeout", "1h"]);
        let started = Instant::now();
        let stream = server.raw("POST /api/v1/write HTTP/1.1\r\ncontent-length: 99999999\r\n\r\nhalf");
        assert!(std::io::read_to_string(stream).unwrap().contains("--max-write-size"));
        started.elapsed()
    };
    let request_at_a_stop = || {
        let mut server = Server::start_limited(&ULIMITS, &["--client-timeout", "1h"]);
        let mut stream =
            server.client.raw("POST /api/v1/write HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 9\r\n\r\n");
        assert_eq!(status(&mut stream).unwrap(), "100");
        let started = Instant::now();
        server.stop();
        started.elapsed()
    };
    let unread_answer = || {
        let server = Capped::start(&["--client-timeout", "2s"]);
        server.write(&noise(50, 1)).expect(204, "");
        let start = T / 1000;
        let end = T / 1000 + 110;
        let started = Instant::now();
        // The answer has 20 MB, more than any socket's buffers hold.
        let query = format!("query=%7B__name__=~'.%2B'%7D&start={start}&end={end}&step=0.01");
        let mut stream = server.raw(format!("GET /api/v1/query_range?{query} HTTP/1.1\r\n\r\n"));
        assert_eq!(status(&mut stream).unwrap(), "200");
        assert_eq!(server.metric("promtier_http_turns_used{kind=\"read\"}"), Some(0.0));
        while server.metric("promtier_memory_pool_bytes{part=\"queries\"}") > Some(0.0) {
            assert!(started.elapsed() < crate::process::PATIENCE);
            std::thread::sleep(Duration::from_millis(250));
        }
        assert!(!std::io::read_to_string(stream).is_ok_and(|answer| answer.ends_with('}')));
        started.elapsed() - Duration::from_secs(2)
    };
    let waits: [fn() -> Duration; 3] = [refused_body, request_at_a_stop, unread_answer];
    let waits = waits.map(std::thread::spawn).map(|thread| thread.join().unwrap());
    assert!(waits.iter().all(|wait| wait.as_secs() >= 10), "{waits:?}");
}
