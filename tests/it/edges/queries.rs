//! The limits on remote reads, PromQL queries, lookups and the data API.

use promtier::{Labels, Sample};
use prost::Message;
use prost::encoding::decode_varint;

use super::{Capped, KIB, MIB, edge, edge_with_status, padded, snappy};
use crate::client::{PROTOBUF, Reply, form};
use crate::wire::{Form, Query, T, named, noise, proto, series};

const FORM: &[(&str, &str)] = &[("content-type", "application/x-www-form-urlencoded")];
const T_S: i64 = T / 1000;

fn promql(server: &Capped, query: &str) -> Reply {
    let form = form_urlencoded::Serializer::new(format!("time={T_S}")).append_pair("query", query).finish();
    server.post("/api/v1/query", FORM, form.into())
}

#[test]
fn a_remote_read_is_limited_in_size_queries_matchers_and_queued_bytes() {
    let server = Capped::start(&[]);
    let request = proto::ReadRequest { queries: vec![named("m")], accepted_forms: vec![] }.encode_to_vec();
    edge(4 * MIB, "over the limit", |bytes| {
        server.post("/api/v1/read", PROTOBUF, snappy(&padded(request.clone(), bytes)))
    });
    let equal = proto::Matcher { kind: 0, name: "__name__".into(), text: "m".into() };
    let query = |matchers| Query { matchers: vec![equal.clone(); matchers], ..named("") };
    edge(128, "128 queries", |count| server.ask(&vec![query(1); count], Form::Samples));
    edge(512, "512 matchers", |count| server.ask(&[query(count)], Form::Samples));
    edge(64, "64 regular", |count| server.ask(&vec![named("[a-z]+"); count], Form::Samples));
    let mut dice = fastrand::Rng::with_seed(1);
    let long_name = String::from_iter(std::iter::repeat_with(|| dice.alphabetic()).take(20 * KIB));
    server.fill_queue("read", 8, 4 * MIB, || {
        server.ask(&[named("m")], Form::Samples).expect(200, "");
        server.ask(&[named(&long_name)], Form::Samples)
    });
}

#[test]
fn a_regular_expression_is_limited_in_length_nesting_repeats_and_compiled_size() {
    let server = Capped::start(&[]);
    let read = |pattern: String| server.ask(&[named(&pattern)], Form::Samples);
    edge(512 * KIB, "bytes long", |len| read("a".repeat(len)));
    edge(100, "nests over", |depth| read(format!("{}a{}", "(".repeat(depth), ")".repeat(depth))));
    edge(1000, "repeats over", |count| read(format!("a{{{count}}}")));
    edge(128, "Unicode classes", |count| read(r"\pN".repeat(count)));
    read(r"\pL{200}".into()).expect(200, "");
    read(r"\pL{1000}".into()).expect(400, "compiles to over");
}

#[test]
fn a_request_may_have_only_four_huge_regular_expressions() {
    let server = Capped::start(&[]);
    let huge = r"\pL{100}";
    let selector = format!("m{{a=~`{huge}`}}");
    edge(4, "counting as 16", |count| server.ask(&vec![named(huge); count], Form::Samples));
    edge(4, "counting as 16", |count| promql(&server, &vec![&*selector; count].join(" or ")));
    edge(4, "counting as 16", |count| {
        server.post("/api/v1/series", FORM, format!("match[]={selector}&").repeat(count).into())
    });
    server.ask(&vec![named(r"\pL{300}"); 64], Form::Samples).expect(400, "counting as 16");
}

#[test]
fn a_lookup_is_limited_in_selectors_regular_expressions_and_list_length() {
    let server = Capped::start(&[]);
    let post = |selector: &str, count| {
        server.post("/api/v1/series", FORM, format!("match[]={selector}&").repeat(count).into())
    };
    edge(1024, "over 1024", |count| post("m", count));
    edge(64, "regular expressions", |count| post("m{a=~'[a-z]*x'}", count));
    edge(10_000, "10000", |count| server.get(&format!("/api/v1/status/tsdb?limit={count}")));
}

#[test]
fn flags_limit_the_series_samples_and_answer_size_of_a_query() {
    let flags = ["--max-query-series", "50", "--max-query-samples", "1000", "--max-read-size", "18KiB"];
    let server = Capped::start(&flags);
    server.write(&noise(51, 1)).expect(204, "");
    let first = |count| Vec::from_iter((0..count).map(|at| format!("noise_{at:04}"))).join("|");
    edge(50, "--max-query-series", |count| server.ask(&[named(&first(count))], Form::StreamedChunks));
    edge_with_status(422, 50, "--max-query-series", |count| {
        promql(&server, &format!("{{__name__=~'{}'}}", first(count)))
    });
    let write = |count: usize| {
        let name = format!("m{count}");
        server.write(&[series(&name, (0..count as i64).map(|at| (T - at, 1.0)))]).expect(204, "");
        name
    };
    edge_with_status(422, 1000, "--max-query-samples", |count| promql(&server, &format!("{}[1m]", write(count))));
    // Labels and framing take the room of two samples.
    edge(KIB - 2, "--max-read-size", |count| server.ask(&[named(&write(count))], Form::Samples));
    let hits = ["max-query-series", "max-query-samples", "max-read-size"].map(|flag| server.hits(flag));
    assert_eq!(hits, [2.0, 1.0, 1.0]);
}

#[test]
fn a_query_over_its_memory_limit_gets_422() {
    let server = Capped::start(&["--max-query-memory", "16MiB"]);
    server.write(&noise(1000, 1)).expect(204, "");
    // 11,000 points for each series, which take some 40 bytes each in the answer.
    let chart = |pattern: &str| {
        server.get(&format!(
            "/api/v1/query_range?query=%7B__name__=~'{pattern}'%7D&start={T_S}&end={}&step=0.01",
            T_S + 110
        ))
    };
    chart("noise_000.").expect(200, "");
    chart("noise_.*").expect(422, "--max-query-memory");
    assert!(server.hits("max-query-memory") > 0.0 && server.0.process.peak_memory_bytes() < 128 * MIB as u64);
}

#[test]
fn a_query_over_its_timeout_gets_503() {
    let server = Capped::start(&["--query-timeout", "1ms"]);
    server.write(&noise(100, 100)).expect(204, "");
    promql(&server, "max_over_time(sum({__name__=~'.+'} @ 1700000050 * time())[40d:1s])")
        .expect(503, "--query-timeout");
    assert_eq!(server.hits("query-timeout"), 1.0);
}

#[test]
fn a_query_is_limited_in_length_nesting_matchers_and_arguments() {
    let server = Capped::start(&[]);
    let post = |form: String| server.post("/api/v1/query", FORM, form.into());
    edge(4 * MIB, "over the limit", |len| post(format!("query=1&x={}", "x".repeat(len - 10))));
    edge(10_000, "parameters", |count| post(format!("query=1{}", "&x".repeat(count - 1))));
    edge(MIB, "bytes long", |len| promql(&server, &format!("1{}", " ".repeat(len - 1))));
    edge(128, "nested over", |depth| {
        promql(&server, &format!("{}m{}", "abs(".repeat(depth - 1), ")".repeat(depth - 1)))
    });
    edge(1000, "build on each other", |terms| promql(&server, &vec!["m"; terms].join(" or ")));
    edge(64, "regular expressions", |count| promql(&server, &format!("m{{{}}}", "a=~'[a-z]+x',".repeat(count))));
    edge(512, "512 matchers", |count| promql(&server, &format!("{{{}}}", "a='x',".repeat(count))));
    edge(256, "256 arguments", |count| promql(&server, &format!("label_join(m{})", ",'a'".repeat(count - 1))));
}

#[test]
fn an_answer_lists_ten_warnings_and_infos_and_the_chart_draws_twenty_series() {
    let server = Capped::start(&[]);
    let sent = Vec::from_iter((0..21).map(|at| series(&format!("m{at:02}"), [(T - 1000, 1.0), (T, 2.0)])));
    server.write(&sent).expect(204, "");
    for (count, last) in [(10, "PromQL"), (11, "1 more")] {
        let query = vec!["quantile(2, rate(m00[1m]))"; count].join(" or ");
        let answer = server.api("query", &[("query", &query), ("time", &T_S.to_string())]);
        for notes in ["warnings", "infos"].map(|level| answer[level].as_array().unwrap()) {
            assert!(notes.len() == count && notes[count - 1].as_str().unwrap().starts_with(last), "{notes:?}");
        }
    }
    for (pattern, total) in [("m[01].", 20), ("m..", 21)] {
        let query = form(&[("query", &format!("{{__name__=~'{pattern}'}}"))]);
        let chart = server.get(&format!("/page/chart?{query}&start={}&end={T_S}", T_S - 60));
        assert_eq!(chart.expect(200, &format!("\"total\":{total}")).text().matches("\"labels\"").count(), 20);
    }
}

#[test]
fn a_streamed_series_over_50_mb_continues_in_a_second_frame() {
    let server = Capped::start(&[]);
    let mut dice = fastrand::Rng::with_seed(1);
    // Gaps that vary this much take 68 bits in a chunk, and each value 66.
    let mut samples = (0..3_100_000).map(|at: i64| (((at / 2) << 20) + at % 2, f64::from_bits(dice.u64(..))));
    (0..2).for_each(|_| _ = server.write(&[series("m", samples.by_ref().take(1_550_000))]).expect(204, ""));
    let mut rest = server.ask(&[named("m")], Form::StreamedChunks).body;
    let mut frames = Vec::new();
    while !rest.is_empty() {
        let len = decode_varint(&mut rest).unwrap() as usize;
        let chunks = proto::ChunkedReadResponse::decode(&rest.split_to(4 + len)[4..]).unwrap().series.remove(0).chunks;
        frames.push((len, chunks.iter().map(|chunk| i64::from(chunk.data[0]) << 8 | i64::from(chunk.data[1])).sum()));
    }
    let [(len, first), (_, second)]: [(usize, i64); 2] = frames.try_into().unwrap();
    assert!((49_900_000..=50_000_000).contains(&len) && first + second == 3_100_000, "{len}, {first}, {second}");
}

#[test]
fn query_memory_limits_the_series_in_a_list_of_charts() {
    let server = Capped::start(&["--max-query-memory", "16MiB"]);
    let one = |at: usize| (Labels::new([("__name__", "m"), ("n", &at.to_string())]), vec![Sample::new(T, 1.0)]);
    server.write(&Vec::from_iter((0..16 * MIB / (2 * KIB)).map(one))).expect(204, "");
    let routes = ["charts", "contexts", "allmetrics", "chart?chart=m"].map(|route| format!("/api/v1/{route}"));
    routes.iter().for_each(|route| _ = server.get(route).expect(200, ""));
    server.write(&[one(usize::MAX)]).expect(204, "");
    routes.iter().for_each(|route| _ = server.get(route).expect(400, "8193 series, and --max-query-memory"));
}
#[test]
fn a_query_is_limited_in_steps_and_in_the_label_values_that_it_makes() {
    let server = Capped::start(&[]);
    edge(11_000, "11,000", |steps| server.get(&format!("/api/v1/query_range?query=1&start=0&end={steps}&step=1")));
    edge_with_status(422, 5_000_000, "5000000 steps", |steps| {
        promql(&server, &format!("count_over_time(vector(1)[{steps}s:1s])"))
    });
    edge_with_status(422, 64 * KIB, "makes a label", |len| {
        promql(&server, &format!("label_replace(vector(1), 'a', '{}', '', '')", "v".repeat(len)))
    });
}

#[test]
fn the_data_api_limits_rows_dimensions_values_and_badge_text() {
    let server = Capped::start(&[]);
    let sent = Vec::from_iter(
        (0..=10_000).map(|at| series(&format!("d{at:05}"), [(T - 2_000_000_000, 1.0), (T - 1000, 1.0), (T, 1.0)])),
    );
    server.write(&sent).expect(204, "");
    let table = |chart: &str, rows: usize, more: &str| {
        server.get(&format!(
            "/api/v1/data?chart={chart}&before={T_S}&after={}&points={rows}&options=unaligned{more}",
            T_S - rows as i64
        ))
    };
    edge(1_000_000, "1000000", |rows| table("d00000", rows, "&format=ssv"));
    table("d0*", 1, "").expect(200, "d09999");
    table("d*", 1, "").expect(400, "10001 dimensions");
    edge(10_000_000 / 20, "10000000 values", |rows| table("%7B__name__=~%22d000[01].%22%7D", rows, "&format=csv"));
    let long = "n".repeat(16 * KIB);
    server.write(&[series(&long, [(T - 2_000_000_000, 1.0), (T - 1000, 1.0), (T, 1.0)])]).expect(204, "");
    table("nn*", 32 * KIB + 1, ",objectrows").expect(400, "objectrows");
    let badge = |len| server.get(&format!("/api/v1/badge.svg?chart=d00000&label={}", "Q".repeat(len))).text();
    assert!(badge(200).contains(&"Q".repeat(200)) && !badge(201).contains(&"Q".repeat(201)));
}
