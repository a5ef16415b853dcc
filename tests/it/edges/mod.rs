//! The limits of `docs/limits.md`, each at its value and just beyond, against a server whose memory and CPU time are
//! capped. The numbers here are the manual's, not the source's constants.

mod connections;
mod queries;
mod tools;
mod writes;

use std::io::Write;
use std::net::TcpStream;
use std::ops::Deref;

use prost::encoding::{encode_varint, encoded_len_varint};

use crate::client::{Client, Reply};
use crate::process::{Server, eventually};
use crate::wire::now_ms;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The kernel's caps: 3 GiB of writable memory, of which the allocator reserves much that it never touches, and two
/// minutes of CPU time. With 128 files, the server takes 64 connections.
const ULIMITS: [&str; 3] = ["-d 3145728", "-t 120", "-n 128"];
const MAX_RESIDENT_BYTES: u64 = 768 << 20;

/// A server under the caps. When its test ends, it must be ready, and never have exceeded `MAX_RESIDENT_BYTES`.
struct Capped(Server);

impl Capped {
    /// The defaults that depend on the cores are set as for two.
    fn start(flags: &[&str]) -> Self {
        let permits = ["--max-concurrent-writes", "8", "--max-concurrent-reads", "8"];
        Self(Server::start_limited(&ULIMITS, &[&permits, flags].concat()))
    }

    /// How many requests the limit of this flag has stopped.
    fn hits(&self, flag: &str) -> f64 {
        self.metric(&format!("promtier_limit_hits_total{{limit=\"{flag}\"}}")).unwrap()
    }

    /// Fills a queue to the byte with bodies that never finish arriving, and checks that `request` gets 503 until their
    /// connections close.
    fn fill_queue(&self, kind: &str, count: usize, body_bytes: usize, request: impl Fn() -> Reply) {
        let head = format!("POST /api/v1/{kind} HTTP/1.1\r\ncontent-length: {body_bytes}\r\n\r\n");
        let begin = |_| {
            let mut stream = self.raw(&head);
            stream.write_all(&vec![0; body_bytes - 4 * KIB]).unwrap();
            stream
        };
        let arriving: Vec<TcpStream> = (0..count).map(begin).collect();
        let queued = || self.metric(&format!("promtier_http_queue_bytes{{kind=\"{kind}\"}}"));
        eventually("the queue to fill", || queued().filter(|&bytes| bytes == (count * body_bytes) as f64));
        assert_eq!(request().expect(503, "queue is full").headers["retry-after"], "1");
        drop(arriving);
        eventually("the queue to empty", || queued().filter(|&bytes| bytes == 0.0));
        assert!(request().status < 300);
    }
}

impl Deref for Capped {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0.client
    }
}

impl Drop for Capped {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.get("/-/ready").expect(200, "");
            let peak_bytes = self.0.process.peak_memory_bytes();
            println!("peak memory: {} MiB", peak_bytes >> 20);
            assert!(peak_bytes < MAX_RESIDENT_BYTES);
        }
    }
}

/// Checks that a request of the size `limit` succeeds, and that one of the next size gets a 400 with these words.
#[track_caller]
fn edge(limit: usize, words: &str, request: impl Fn(usize) -> Reply) {
    edge_with_status(400, limit, words, request);
}

#[track_caller]
fn edge_with_status(status: u16, limit: usize, words: &str, request: impl Fn(usize) -> Reply) {
    let at_limit = request(limit);
    assert!(at_limit.status < 300, "at {limit}: {} {:.300}", at_limit.status, at_limit.text());
    request(limit + 1).expect(status, words);
}

/// A protobuf message, padded to a size with an unknown field.
fn padded(mut message: Vec<u8>, size_bytes: usize) -> Vec<u8> {
    message.push(15 << 3 | 2);
    let left = (size_bytes - message.len()) as u64;
    encode_varint(left - encoded_len_varint(left) as u64, &mut message);
    message.resize(size_bytes, 0);
    message
}

fn snappy(message: &[u8]) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(message).unwrap()
}
