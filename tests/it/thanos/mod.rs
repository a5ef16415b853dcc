//! promtier as a storage node of Thanos.

mod access;
mod grpc;
mod pushdown;
mod reads;
mod real;
mod writes;

use std::net::SocketAddr;

use grpc::{Fields, Grpc};
use promtier::{Labels, Sample};
use prost::Message;
pub use real::has_thanos;

use crate::process::Server;
use crate::wire::{Series, T, time_series, xor_chunk};

const WRITE: &str = "WriteableStore/RemoteWrite";
const INFO: &str = "info.Info/Info";
const SERIES: &str = "Store/Series";
const LISTEN: &str = "--grpc-listen=127.0.0.1:0";
const HOUR_MS: i64 = 3_600_000;
/// A time on the full hour.
const START_MS: i64 = T / HOUR_MS * HOUR_MS;

pub fn grpc_address(log: &str) -> SocketAddr {
    log.split_once("gRPC on ").unwrap().1.lines().next().unwrap().parse().unwrap()
}

fn connect(server: &Server) -> Grpc {
    Grpc::new(grpc_address(&server.process.log()))
}

fn node(flags: &[&str]) -> (Server, Grpc) {
    let server = Server::start(&[&[LISTEN], flags].concat());
    let grpc = connect(&server);
    (server, grpc)
}

/// Labels from a text such as `m a=1 b=2`. A word without `=` is the metric's name.
fn labels(text: &str) -> Labels {
    Labels::new(text.split_whitespace().map(|word| word.split_once('=').unwrap_or(("__name__", word))))
}

fn at_t(text: &str, value: f64) -> Series {
    (labels(text), vec![Sample::new(T, value)])
}

/// Four hours of scrapes at 15 s.
fn scraped(text: &str, value: impl Fn(i64) -> f64) -> Series {
    (labels(text), (0..960).map(|at| Sample::new(START_MS + 7000 + 15_000 * at, value(at))).collect())
}

/// A write as a router forwards it.
fn forwarded(series: &[Series], tenant: &str) -> Fields {
    let add = |message: Fields, series| message.bytes(1, time_series(series).encode_to_vec());
    series.iter().fold(Fields::default(), add).bytes(2, tenant).number(3, 2)
}

/// A request for all samples of the metrics whose names match.
fn select(pattern: &str) -> Fields {
    Fields::default().number(1, i64::MIN).number(2, i64::MAX).matcher(3, "__name__", pattern)
}

/// The series of an answer, with the samples in one field of their chunks. Neighbours with equal labels are joined.
fn joined(answer: &[Fields], field: u64) -> Vec<Series> {
    let mut all = Vec::<Series>::new();
    for series in answer.iter().flat_map(|message| message.all(1)) {
        if all.last().is_none_or(|last| last.0 != series.labels()) {
            all.push((series.labels(), Vec::new()));
        }
        for stretch in series.all(2) {
            let samples = xor_chunk(&stretch.one(field).one(2).0);
            assert_eq!(stretch.one(field).int(1), 0, "the encoding is XOR");
            assert_eq!([stretch.int(1), stretch.int(2)], [samples[0].time_ms, samples.last().unwrap().time_ms]);
            all.last_mut().unwrap().1.extend(samples);
        }
    }
    all
}

fn raw(grpc: &mut Grpc, request: &Fields) -> Vec<Series> {
    joined(&grpc.call(SERIES, request), 3)
}
