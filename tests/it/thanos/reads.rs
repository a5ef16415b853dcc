//! `Info`, `Store` and `Metadata`.

use super::*;
use crate::client::PROTOBUF;
use crate::wire::noise;

const EU: [&str; 2] = ["--external-label=region=eu", "--external-label=replica=\"a\""];

fn names(series: &[Series]) -> Vec<Labels> {
    series.iter().map(|(labels, _)| labels.clone()).collect()
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn series_are_sorted_by_the_labels_that_the_querier_sees() {
    let (_server, mut grpc) = node(&EU);
    let info = grpc.unary(INFO, &Fields::default());
    assert_eq!(info.one(1).labels(), labels("region=eu replica=a"));
    assert_eq!(info.one(3).one(6).one(1).labels(), labels("region=eu replica=a"));
    assert_eq!([1, 2, 3, 5].map(|field| info.one(3).int(field)), [i64::MIN, i64::MAX, 1, 1]);
    assert_eq!([4, 5, 7, 8].map(|service| info.all(service).len()), [0, 1, 1, 1]);

    let old = (labels("m a=old"), vec![Sample::new(T - 9000, 0.0), Sample::new(T + 9000, 0.0)]);
    let sent = [at_t("m pod=1 z=2", 1.0), at_t("m pod=2 z=1", 2.0), at_t("m region=x z=3", 3.0), old];
    grpc.unary(WRITE, &forwarded(&sent, ""));
    let now = select("m").number(1, T).number(2, T).bytes(14, "replica").bytes(14, "pod");
    let shown = [at_t("m region=eu z=1", 2.0), at_t("m region=eu z=2", 1.0), at_t("m region=eu z=3", 3.0)];
    assert_eq!(raw(&mut grpc, &now), shown);
    assert_eq!(raw(&mut grpc, &now.clone().matcher(3, "region", "e.").number(15, 2)), shown[..2]);
    assert_eq!(raw(&mut grpc, &now.clone().matcher(3, "region", "x")), []);
    assert_eq!(raw(&mut grpc, &now.clone().number(8, 1)), shown.clone().map(|(labels, _)| (labels, Vec::new())));
    assert_eq!(names(&raw(&mut grpc, &select("m").matcher(3, "z", "2"))), [labels("m pod=1 region=eu replica=a z=2")]);

    let all_names = Fields::default().number(3, T).number(4, T).bytes(7, "pod");
    assert_eq!(grpc.unary("Store/LabelNames", &all_names).texts(1), ["__name__", "region", "replica", "z"]);
    assert_eq!(grpc.unary("Store/LabelNames", &all_names.number(8, 1)).texts(1), ["__name__"]);
    let mut values = |name, pattern| {
        let request = Fields::default().bytes(1, name).number(4, T).number(5, T).bytes(8, "replica");
        grpc.unary("Store/LabelValues", &request.matcher(7, "z", pattern)).texts(1).join(" ")
    };
    let found = [values("z", "1|3"), values("region", "3"), values("region", "4"), values("replica", ".*")];
    assert_eq!(found, ["1 3", "eu", "", ""]);
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn long_series_are_streamed_whole_and_shards_divide_them_as_thanos_does() {
    let (server, mut grpc) = node(&[]);
    let sent = noise(6, 60_000);
    server.client.write(&sent).expect(204, "");
    let answer = grpc.call(SERIES, &select("noise.*"));
    assert!(answer.len() > sent.len() && joined(&answer, 3) == sent);

    for (index, by, label) in [(0, 1, "__name__"), (1, 1, "__name__"), (1, 0, "other")] {
        let shard = Fields::default().number(1, index).number(2, 2).number(3, by).bytes(4, label);
        let hash = |labels: &Labels| {
            let name = labels.get("__name__").unwrap().as_bytes();
            xxhash_rust::xxh64::xxh64(&[b"__name__\xff", name, b"\xff"].concat(), 0)
        };
        let expected = Vec::from_iter(names(&sent).into_iter().filter(|labels| hash(labels) % 2 == index as u64));
        assert_eq!(names(&raw(&mut grpc, &select("noise.*").number(8, 1).bytes(13, shard.0))), expected);
    }
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn bad_requests_and_limits_name_their_cause() {
    let (server, mut grpc) = node(&["--max-query-series=2"]);
    server.client.write(&noise(3, 1)).expect(204, "");
    let no_such_shard = Fields::default().number(1, 2).number(2, 2).0;
    for (request, words) in [
        (select("noise.*"), "--max-query-series"),
        (select(&"(".repeat(50_000)), ""),
        (select("m").bytes(13, no_such_shard), "no shard 2"),
        ((0..513).fold(select("m"), |request, _| request.matcher(3, "a", "b")), "512 matchers"),
        ((0..129).fold(select("m"), |request, _| request.bytes(14, "a")), "128 replica labels"),
        (Fields::default(), "no matchers"),
        (Fields(vec![0x1a, 9]), "malformed"),
        (select("m").bytes(9, vec![0; 4 << 20]), "over the limit"),
    ] {
        grpc.fails(SERIES, &request, "INVALID_ARGUMENT", words);
    }
    let counter = r#"promtier_grpc_requests_total{method="/thanos.Store/Series",code="InvalidArgument"}"#;
    assert_eq!(server.client.metric(counter), Some(8.0));
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn aligned_extremes_come_from_a_tier_unless_the_series_is_a_replica() {
    let (server, mut grpc) = node(&EU);
    let mut sent = scraped("load", |at| (at * at % 101) as f64);
    sent.1.push(Sample::stale(START_MS + 4 * HOUR_MS - 1000));
    server.client.write(std::slice::from_ref(&sent)).expect(204, "");
    let hours = select("load").number(1, START_MS + 1).number(2, START_MS + 4 * HOUR_MS).number(4, HOUR_MS);
    for (aggregate, field, pick) in [(3, 6, f64::min as fn(f64, f64) -> f64), (4, 7, f64::max)] {
        let points = |hour: &[Sample]| {
            [Sample::new(hour[0].time_ms, hour.iter().map(|sample| sample.value).reduce(pick).unwrap()), hour[239]]
        };
        let expected = Vec::from_iter(sent.1.chunks_exact(240).flat_map(points).chain([sent.1[960]]));
        assert_eq!(joined(&grpc.call(SERIES, &hours.clone().number(5, aggregate)), field)[0].1, expected);
    }
    let maxima = hours.clone().number(5, 4);
    for request in [maxima.clone().number(1, START_MS), maxima.bytes(14, "replica"), hours.number(5, 1)] {
        assert_eq!(raw(&mut grpc, &request)[0].1, sent.1);
    }
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn estimates_carry_a_warning_unless_that_would_fail_the_query() {
    let mut server = Server::start(&[]);
    let newest = (labels("newest"), vec![Sample::new(START_MS + 100 * HOUR_MS, 1.0)]);
    server.client.write(&[scraped("load", |at| (at * at % 101) as f64), newest]).expect(204, "");
    server.stop();
    let server = server.restart(&[LISTEN, "--retention=1h,2h,forever"]);
    let mut grpc = connect(&server);
    for (request, warnings) in [(select("load"), 1), (select("load").number(7, 1), 0)] {
        let answer = grpc.call(SERIES, &request);
        let samples = &joined(&answer, 3)[0].1;
        assert_eq!((samples.len(), samples.iter().map(|sample| sample.value).reduce(f64::max)), (960, Some(100.0)));
        let is_warned = |message: &&Fields| message.texts(2).concat().contains("estimates");
        assert_eq!(answer.iter().filter(is_warned).count(), warnings);
    }
    let query = Fields::default().bytes(1, "max_over_time(load[7m])").number(2, START_MS / 1000 + 5000);
    assert!(grpc.call("Query/Query", &query)[1].texts(1)[0].contains("estimate"));
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn metadata_is_served() {
    let (server, mut grpc) = node(&[]);
    let counter = |name| Fields::default().number(1, 1).bytes(2, name).bytes(4, "Help.").bytes(5, "bytes").0;
    let message = Fields::default().bytes(3, counter("a_total")).bytes(3, counter("b_total"));
    let body = snap::raw::Encoder::new().compress_vec(&message.0).unwrap();
    server.client.post("/api/v1/write", PROTOBUF, body).expect(204, "");
    let mut families = |request| grpc.unary("Metadata/MetricMetadata", &request).one(1).all(1);
    assert_eq!([-1, 1].map(|limit| families(Fields::default().number(2, limit)).len()), [2, 1]);
    let [family] = &families(Fields::default().bytes(1, "b_total"))[..] else { panic!("one family is named") };
    assert_eq!(family.texts(1), ["b_total"]);
    assert_eq!([1, 2, 3].map(|field| family.one(2).one(2).texts(field).concat()), ["counter", "Help.", "bytes"]);
}
