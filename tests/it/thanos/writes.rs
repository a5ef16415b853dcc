//! `WriteableStore`.

use std::io::Read;

use super::*;
use crate::client::{Client, Http};
use crate::wire::{Form, named, noise, proto};

#[test]
fn a_snappy_message_is_stored_and_survives_a_kill_and_a_malformed_one_stores_nothing() {
    for flags in [&[LISTEN][..], &[LISTEN, "--multi-tenant"]] {
        let server = Server::start(flags);
        let client = Client { address: grpc_address(&server.process.log()), http: Http::Two };
        let send = |encoding, series: &[Series], damage: fn(&mut Vec<u8>)| {
            let mut message = Vec::new();
            snap::read::FrameEncoder::new(&*forwarded(series, "anonymous").0).read_to_end(&mut message).unwrap();
            let mut body = [&[1][..], &(message.len() as u32).to_be_bytes(), &message].concat();
            damage(&mut body);
            let headers = [("content-type", "application/grpc"), ("grpc-encoding", encoding)];
            let reply = client.post(&format!("/thanos.{WRITE}"), &headers, body).expect(200, "");
            reply.headers.get("grpc-status").map(|code| code.to_str().unwrap().to_owned())
        };
        let (sent, refused) = (noise(30, 400), [at_t("refused", 1.0)]);
        assert_eq!(send("snappy", &sent, |_| ()), None);
        assert_eq!(send("snappy", &refused, |body| *body.last_mut().unwrap() ^= 1).unwrap(), "6");
        assert_eq!(send("snappy", &refused, |body| body.push(0)).unwrap(), "6");
        assert_eq!(send("lzma", &refused, |_| ()).unwrap(), "12");
        Client { http: Http::One, ..client }.write(&refused).expect(503, "speaks gRPC");
        assert_eq!(server.restart(flags).client.read(named(".+"), Form::Samples), sent);
    }
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn the_status_tells_a_router_whether_to_retry() {
    let (server, mut grpc) = node(&["--max-write-size=1MiB"]);
    grpc.unary(WRITE, &forwarded(&[], "team"));
    grpc.fails(WRITE, &forwarded(&[at_t("good", 1.0), at_t("no=name", 1.0)], ""), "ALREADY_EXISTS", "no metric name");
    grpc.fails(WRITE, &forwarded(&noise(100, 1000), ""), "ALREADY_EXISTS", "--max-write-size");
    grpc.fails(WRITE, &Fields(vec![0x0a, 9, 1]), "ALREADY_EXISTS", "");
    assert_eq!(server.client.read(named(".+"), Form::Samples), [at_t("good", 1.0)]);
    assert!(server.process.log().contains("names the tenant \"team\", which is ignored"));
    grpc.fails("Rules/Rules", &Fields::default(), "UNIMPLEMENTED", "");

    let (_server, mut grpc) = node(&["--min-free-disk=900TiB"]);
    grpc.fails(WRITE, &forwarded(&[at_t("m", 1.0)], ""), "UNAVAILABLE", "");

    let (_server, mut grpc) = node(&["--max-sample-rate=1", "--max-sample-burst=1000"]);
    grpc.unary(WRITE, &forwarded(&noise(1, 1000), ""));
    grpc.unary(WRITE, &forwarded(&noise(1, 1000), ""));
    grpc.fails(WRITE, &forwarded(&noise(2, 500), ""), "RESOURCE_EXHAUSTED", "--max-sample-rate");
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn histograms_and_exemplars_come_back_through_every_service() {
    let (_server, mut grpc) = node(&["--external-label=region=eu"]);
    let histogram = proto::Histogram {
        count: Some(proto::histogram::Count::IntCount(5)),
        sum: Some(7.5),
        positive_spans: vec![proto::Span { offset: 1, length: 2 }],
        positive_differences: vec![2, 1],
        time_ms: T,
        ..Default::default()
    };
    let mut exemplar = Fields::default().bytes(1, Fields::default().bytes(1, "trace").bytes(2, "abc").0).number(3, T);
    exemplar.0.extend([2 << 3 | 1].into_iter().chain(2.5f64.to_le_bytes()));
    let mut series = time_series(&(labels("latency"), Vec::new()));
    (series.histograms, series.exemplars) = (vec![histogram.encode_to_vec()], vec![exemplar.0]);
    grpc.unary(WRITE, &Fields::default().bytes(1, series.encode_to_vec()));

    let chunk = grpc.unary(SERIES, &select("latency")).one(1).one(2).one(3);
    assert_eq!((chunk.int(1), &chunk.one(2).0[..2]), (1, &[0, 1][..]), "one integer histogram");
    let answer = grpc.call("Query/Query", &Fields::default().bytes(1, "2 * latency").number(2, T / 1000));
    let doubled = proto::Histogram::decode(&*answer[0].one(2).one(4).0).unwrap();
    assert_eq!((doubled.sum, doubled.positive_counts, doubled.time_ms), (Some(15.0), vec![4.0, 6.0], T));

    let request = |query| Fields::default().bytes(1, query).number(2, T).number(3, T);
    let found = grpc.unary("Exemplars/Exemplars", &request("sum(latency{region='eu'})")).one(1);
    assert_eq!(found.one(1).labels(), labels("latency region=eu"));
    assert_eq!(
        (found.one(2).one(1).labels(), found.one(2).float(2), found.one(2).int(3)),
        (labels("trace=abc"), 2.5, T)
    );
    assert!(grpc.call("Exemplars/Exemplars", &request("latency{region='us'}")).is_empty());
}
