//! `Query`.

use super::*;

const INSTANT: &str = "Query/Query";
const RANGE: &str = "Query/QueryRange";

fn points(answer: &[Fields]) -> Vec<Series> {
    let sample = |sample: &Fields| Sample::new(sample.int(2), sample.float(1));
    let all = answer.iter().flat_map(|message| message.all(2));
    all.map(|series| (series.labels(), series.all(2).iter().map(sample).collect())).collect()
}

/// A query for the ends of the four hours of [`scraped`].
fn hourly(query: &str) -> Fields {
    let start_s = START_MS / 1000;
    Fields::default().bytes(1, query).number(2, start_s + 3600).number(3, start_s + 4 * 3600).number(4, 3600)
}

fn hours(text: &str, values: &[f64]) -> Series {
    (labels(text), (1..).zip(values).map(|(hour, &value)| Sample::new(START_MS + hour * HOUR_MS, value)).collect())
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn a_query_sees_the_external_labels_and_one_series_for_its_replicas() {
    let (server, mut grpc) = node(&["--external-label=region=eu,replica=a"]);
    let mut first = scraped("m job=j pod=1", |_| 1.0);
    first.1.truncate(480);
    server.client.write(&[first, scraped("m job=j pod=2", |_| 2.0), scraped("m job=k", |_| 10.0)]).expect(204, "");

    let query = hourly("sum by (region, replica) (sum_over_time(m{region='eu'}[1h])) / 240");
    let query = query.bytes(7, "replica").bytes(7, "pod");
    assert_eq!(points(&grpc.call(RANGE, &query)), [hours("region=eu replica=a", &[13.0, 13.0, 12.0, 12.0])]);
    let answer = grpc.call(RANGE, &query.number(9, 1));
    assert_eq!(points(&answer), [hours("region=eu", &[11.0, 11.0, 12.0, 12.0])]);
    assert!(answer.last().unwrap().one(3).int(1) > 0, "the statistics come last");
    assert_eq!(points(&grpc.call(RANGE, &hourly("m{region='us'}"))), []);

    let each_second = grpc.call(RANGE, &hourly("count(m)").number(2, START_MS / 1000 + 60).number(4, 1));
    assert_eq!(points(&each_second)[0].1.len(), 4 * 3600 - 59, "as for the inside of a subquery");

    let shard = |index| Fields::default().number(1, index).number(2, 5).number(3, 1).bytes(4, "job").0;
    let parts = (0..5).flat_map(|index| points(&grpc.call(RANGE, &hourly("max by (job) (m)").bytes(13, shard(index)))));
    let mut parts = Vec::from_iter(parts);
    parts.sort_by(|a, b| a.0.cmp(&b.0));
    assert_eq!(parts, [hours("job=j", &[2.0; 4]), hours("job=k", &[10.0; 4])]);

    let instant = |query| Fields::default().bytes(1, query).number(2, START_MS / 1000 + 3600);
    assert_eq!(points(&grpc.call(INSTANT, &instant("scalar(count(m))"))), [hours("", &[3.0])]);
    assert_eq!(points(&grpc.call(INSTANT, &instant("m").number(12, 5))), [], "the last scrape is 8 s old");
}

#[test]
#[ignore = "needs PyPI's grpcio, from .ci/install-peers"]
fn a_query_that_cannot_be_answered_says_why() {
    let (_server, mut grpc) = node(&[]);
    for (request, words) in [
        (hourly("xrate(m[1m])"), "xrate"),
        (hourly("m[1m]"), "instant vector"),
        (hourly("m").number(4, 0), "a second or more"),
        (hourly("m").number(2, 0).number(4, 60), "5000000 steps"),
        (hourly("m").number(3, 0), "before the start"),
        (hourly("m").number(3, i64::MAX), "million years"),
        (hourly("m").number(14, i64::MAX), "lookback"),
    ] {
        grpc.fails(RANGE, &request, "INVALID_ARGUMENT", words);
    }
}
