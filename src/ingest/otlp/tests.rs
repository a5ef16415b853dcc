use prost::Message;
use serde_json::{Value, json};

use super::names::MetricName;
use super::point::Kind;
use super::*;
use crate::model::{MINUTE_MS, Sample, labels};
use crate::prom::proto::otlp as proto;

const EVERY_KIND: &[u8] = include_bytes!("../../internals/fuzzing/otlp.json");

fn decode(format: OtlpFormat, translation: Translation, body: &[u8]) -> Result<WriteBatch<'_>, Error> {
    Otlp { format, translation }.decode(body, 1 << 20)
}

fn from_json(body: &[u8]) -> Result<WriteBatch<'_>, Error> {
    decode(OtlpFormat::Json, Translation::default(), body)
}

fn shown(wire: &[u8]) -> String {
    let pair = |(name, value)| format!("{}={}", String::from_utf8_lossy(name), String::from_utf8_lossy(value));
    Vec::from_iter(labels::pairs(wire).map(pair)).join(" ").replace("__name__=", "")
}

/// A line for each sample, exemplar and description, and then the message about what was left out.
fn lines(batch: &WriteBatch<'_>) -> Vec<String> {
    let mut lines = Vec::new();
    for (wire, samples) in batch.series() {
        for sample in samples {
            let value = match batch.histogram(sample).map(|histogram| histogram.to_float()) {
                Some(own) => format!("{} {} {:?} {:?}", own.schema, own.zero_count, own.positive, own.negative),
                None if sample.is_stale() => "stale".into(),
                None => sample.value.to_string(),
            };
            let plus = if batch.position_of_delta(sample).is_some() { "+" } else { "" };
            lines.push(format!("{}: {plus}{value} @{}", shown(&wire), sample.time_ms));
        }
    }
    for (position, wire, Sample { time_ms, value }) in batch.exemplars() {
        lines.push(format!("{} # {}: {value} @{time_ms}", shown(&batch.labels(position)), shown(wire)));
    }
    for own in batch.all_metadata().iter() {
        let [family, help, unit] = [own.family, own.help, own.unit].map(String::from_utf8_lossy);
        lines.push(format!("{family} is a {} [{unit}] [{help}]", own.kind.name()));
    }
    lines.into_iter().chain(batch.malformed.describe()).collect()
}

fn attributes(pairs: &[(&str, &str)]) -> Value {
    pairs.iter().map(|(key, value)| json!({"key": key, "value": {"stringValue": value}})).collect()
}

fn request(resource: &[(&str, &str)], metrics: Value) -> Vec<u8> {
    let resource = json!({"attributes": attributes(resource)});
    json!({"resourceMetrics": [{"resource": resource, "scopeMetrics": [{"metrics": metrics}]}]}).to_string().into()
}

fn gauge(own: &[(&str, &str)]) -> Value {
    json!({"name": "m", "gauge": {"dataPoints": [{"timeUnixNano": 1_000_000, "asInt": 1, "attributes": attributes(own)}]}})
}

#[test]
fn every_kind_of_metric_is_translated_alike_from_both_encodings() {
    let expected = [
        r#"X=/w== heap_used_bytes job=a y={"a":1e-7,"b":true} z=["é\n",-1,null]: 0.30000000000000004 @1000"#,
        "heap_used_bytes job=a: stale @2000",
        "orders_total job=a: +-3 @1000",
        "wait_seconds_sum job=a le=own: inf @1000",
        "wait_seconds_count job=a le=own: 6 @1000",
        "wait_seconds_bucket job=a le=0.5: 1 @1000",
        "wait_seconds_bucket job=a le=1: 3 @1000",
        "wait_seconds_bucket job=a le=+Inf: 6 @1000",
        "size job=a: 8 1 [(-1, 1.0), (0, 5.0), (2, 4.0)] [(1, 6.0)] @1000",
        "pause_sum job=a: 3 @1000",
        "pause_count job=a: 2 @1000",
        "pause job=a quantile=0: 1 @1000",
        "pause job=a quantile=0.99: 2 @1000",
        "target_info job=a k8s_pod=p: 1 @1000",
        "target_info job=a k8s_pod=p: 1 @2000",
        "orders_total job=a # trace_id=0aff user.id=7: 2 @900",
        "wait_seconds_bucket job=a le=1 # : 0.75 @1000",
        "wait_seconds_bucket job=a le=+Inf # : 9 @1000",
        r#"heap_used_bytes is a gauge [bytes] [In "use".]"#,
        "orders_total is a counter [] []",
        "wait_seconds is a histogram [seconds] []",
        "size is a histogram [] []",
        "pause is a summary [] []",
        "target_info is a gauge [] [Target metadata]",
    ];
    let batch = from_json(EVERY_KIND).unwrap();
    assert_eq!(lines(&batch), expected);
    assert_eq!(batch.points_of(0..batch.len()), 6);
    // prost packs the lists, orders the fields, and drops any field that the `.proto` file numbers differently.
    let by_prost = proto::Request::decode(&protobuf_of(EVERY_KIND)[..]).unwrap().encode_to_vec();
    assert_eq!(lines(&decode(OtlpFormat::Protobuf, Translation::default(), &by_prost).unwrap()), expected);
}

#[test]
fn names_follow_each_of_prometheuss_strategies() {
    let strategies = [
        "UnderscoreEscapingWithSuffixes",
        "UnderscoreEscapingWithoutSuffixes",
        "NoUTF8EscapingWithSuffixes",
        "notranslation",
    ];
    for (name, unit, kind, expected) in [
        ("http.duration", "s", Kind::Histogram, "http_duration_seconds http_duration http.duration_seconds"),
        ("io.total.read", "By", Kind::Counter, "io_read_bytes_total io_total_read io.total.read_bytes_total"),
        ("a.bytes.total", "By", Kind::Counter, "a_bytes_total a_bytes_total a.bytes_total"),
        ("cpu.use", "1", Kind::Gauge, "cpu_use_ratio cpu_use cpu.use_ratio"),
        ("queue", "1", Kind::UpDownCounter, "queue queue queue"),
        ("net", "KiBy/s", Kind::Gauge, "net_kibibytes_per_second net net_kibibytes_per_second"),
        ("calls", "{call}/m", Kind::Gauge, "calls_per_minute calls calls_per_minute"),
        ("5xx__é:r", "a-b", Kind::Summary, "_5xx_:r_a_b _5xx___:r 5xx__é:r_a-b"),
    ] {
        let found = strategies.map(|strategy| {
            let mut out = MetricName::default();
            Strategy::parse(strategy).unwrap().translate(name.as_bytes(), unit.as_bytes(), kind, &mut out);
            String::from_utf8(out.name).unwrap()
        });
        assert_eq!(found.join(" "), format!("{expected} {name}"));
    }
    assert!(Strategy::parse("utf8").unwrap_err().contains("NoTranslation"));
}

#[test]
fn labels_come_from_the_identity_then_the_point_then_the_promoted_attributes() {
    let resource = [
        ("service.namespace", "n"),
        ("service.name", "s"),
        ("service.instance.id", "i"),
        ("a.b", "r"),
        ("c.d", "r"),
        ("e", "r"),
    ];
    let own = [
        ("a_b", "2"),
        ("a.b", "1"),
        ("job", "own"),
        ("1é", "x"),
        ("_u", "x"),
        ("__v", "x"),
        ("__name__", "x"),
        ("c.d", ""),
    ];
    let body = request(&resource, json!([gauge(&own)]));
    let first_two = |strategy, promoted| {
        let translation =
            Translation { strategy: Strategy::parse(strategy).unwrap(), promoted: Promoted::parse(promoted).unwrap() };
        lines(&decode(OtlpFormat::Json, translation, &body).unwrap())[..2].to_vec()
    };
    let escaped = [
        "m __v=x a_b=1;2 c_d=r instance=i job=n/s key_1_=x key_u=x: 1 @1",
        "target_info a_b=r c_d=r e=r instance=i job=n/s: 1 @1",
    ];
    assert_eq!(first_two("UnderscoreEscapingWithSuffixes", "a.b, c.d"), escaped);
    assert_eq!(first_two("NoTranslation", "none")[0], "1é=x m __v=x _u=x a.b=1 a_b=2 instance=i job=n/s: 1 @1");
    assert!(first_two("NoTranslation", "all")[0].contains("e=r instance=i job=n/s service.instance.id=i"));
    assert!(["", "a,,b", "all,a", "a b"].iter().all(|text| Promoted::parse(text).is_err()));
}

#[test]
fn target_info_needs_an_identity_and_more_and_covers_the_points() {
    for resource in [[("service.name", "a")], [("host.name", "a")]] {
        assert_eq!(from_json(&request(&resource, json!([gauge(&[])]))).unwrap().len(), 1);
    }
    let minutes = |points: &[i64]| {
        let points_ms = Vec::from_iter(points.iter().map(|minute| minute * MINUTE_MS));
        Vec::from_iter(resource::info_times(&points_ms).map(|time_ms| time_ms as f64 / MINUTE_MS as f64))
    };
    assert_eq!(minutes(&[3, 3]), [3.0]);
    assert_eq!(minutes(&[0, 1, 4, 5, 6]), [0.0, 2.5, 5.0, 6.0]);
    assert_eq!(minutes(&[0, 1001]), [0.0, 2.5, 997.5, 1000.0, 1001.0]);
}

#[test]
fn a_point_that_cannot_be_translated_is_named_and_costs_only_itself() {
    let of = |kind: &str, temporality: u8, mut point: Value| {
        point["timeUnixNano"] = 1.into();
        json!({"name": "bad", kind: {"aggregationTemporality": temporality, "dataPoints": [point]}})
    };
    let keys = Vec::from_iter((0..300).map(|key| key.to_string()));
    for (metric, words) in [
        (json!({"name": "bad", "gauge": {"dataPoints": [{"asInt": 1}]}}), "\"bad\": it has no time"),
        (json!({"name": "..", "gauge": {"dataPoints": [{}]}}), "no letter"),
        (of("gauge", 0, json!({})), "no value"),
        (of("sum", 0, json!({"asInt": 1})), "temporality"),
        (of("histogram", 2, json!({"bucketCounts": [1], "explicitBounds": [1]})), "one more"),
        (of("histogram", 2, json!({"bucketCounts": [1, 1, 1], "explicitBounds": [2, 1]})), "rise"),
        (of("exponentialHistogram", 2, json!({"scale": -5})), "scale is -5"),
        (of("exponentialHistogram", 2, json!({"count": 2, "zeroCount": 1})), "its count is 2"),
        (of("exponentialHistogram", 2, json!({"positive": {"offset": i32::MAX, "bucketCounts": [1]}})), "out of range"),
        (gauge(&Vec::from_iter(keys.iter().map(|key| (&**key, "x")))), "over 128 labels"),
    ] {
        let found = lines(&from_json(&request(&[], json!([metric, gauge(&[])]))).unwrap());
        assert!(found.len() == 3 && found[0] == "m: 1 @1" && found[2].contains(words), "{words}: {found:?}");
    }
}

#[test]
fn a_malformed_body_is_refused_with_its_place() {
    let deep = format!(r#"{{"a":{}"#, "[".repeat(100_000));
    for (body, words) in [
        ("", "expected { at byte 0"),
        ("{", "expected a string at byte 1"),
        (r#"{"resourceMetrics":[]} x"#, "the end of the body at byte 23"),
        (r#"{"resourceMetrics":{}}"#, "expected [ at byte 19"),
        (r#"{"resourceMetrics":[{},]}"#, "expected { at byte 23"),
        (r#"{"resourceSpans":[{}]}"#, "resourceMetrics"),
        (r#"{"a":"\x"}"#, "escapes"),
        (&deep, "nesting"),
    ] {
        let error = from_json(body.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    let fraction = request(&[], json!([{"gauge": {"dataPoints": [{"asInt": 1.5}]}}]));
    assert!(from_json(&fraction).unwrap_err().to_string().contains("a whole number"));
    assert_eq!(from_json("\u{feff} {}\r\n".as_bytes()).unwrap().len(), 0);

    let mut nested = proto::Value::default();
    for _ in 0..20 {
        nested = proto::Value { list: Some(proto::Values { values: vec![nested] }), ..Default::default() };
    }
    let resource = Some(proto::Entries { entries: vec![proto::Entry { key: "a".into(), value: Some(nested) }] });
    let nested = proto::Request { resources: vec![proto::ResourceMetrics { resource, scopes: Vec::new() }] };
    let whole = protobuf_of(EVERY_KIND);
    for body in [&whole[..whole.len() - 1], &[0x08, 1], &[0x10, 1], &nested.encode_to_vec()] {
        let error = decode(OtlpFormat::Protobuf, Translation::default(), body).unwrap_err();
        assert!(error.to_string().contains("not an OTLP request") && !error.is_too_large(), "{error}");
    }
}

#[test]
fn a_small_body_cannot_cost_much_memory_or_work() {
    let name = "n".repeat(16_000);
    for metric in [gauge(&[]), json!({"name": "m", "gauge": {"dataPoints": [{}]}})] {
        let body = request(&[("service.name", &name)], Value::from(vec![metric; 300]));
        assert!(from_json(&body).unwrap_err().is_too_large());
    }
}

#[test]
fn a_point_gets_the_labels_that_it_would_get_alone_whatever_point_came_before() {
    let long = ["x".repeat(118), "x".repeat(121), "x".repeat(200)];
    let values = ["", "1", "2", "three", &long[0], &long[1], &long[2]];
    let keys = ["Z", "a", "a.b", "a_b", "job", "le", "zone", "__name__"];
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut own = Vec::from_iter((0..random.usize(1..6)).map(|_| (keys[random.usize(..keys.len())], "1")));
        let points = Vec::from_iter((0..12).map(|_| {
            let at = random.usize(..own.len());
            own[at].0 = if random.u8(..8) == 0 { keys[random.usize(..keys.len())] } else { own[at].0 };
            own[at].1 = values[random.usize(..values.len())];
            let (bounds, counts) = ([0.5], [1, 2]);
            json!({"timeUnixNano": 1_000_000, "explicitBounds": bounds, "bucketCounts": counts, "attributes": attributes(&own)})
        }));
        let series_of = |points: &[Value]| {
            let metric = json!({"name": "m", "histogram": {"aggregationTemporality": 2, "dataPoints": points}});
            let body = request(&[("service.name", "s")], json!([metric]));
            Vec::from_iter(from_json(&body).unwrap().series().map(|(wire, _)| wire.into_owned()))
        };
        assert_eq!(series_of(&points), Vec::from_iter(points.chunks(1).flat_map(series_of)), "seed {seed}");
    }
}
