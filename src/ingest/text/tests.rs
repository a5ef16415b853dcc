use super::*;

const NOW_MS: i64 = 77;

fn request(format: TextFormat) -> Text {
    Text { format, labels: Vec::new(), now_ms: NOW_MS }
}

/// A line for each sample, and then the message about the bad lines.
fn lines(request: &Text, text: impl AsRef<[u8]>) -> Vec<String> {
    let batch = request.decode(text.as_ref(), 1 << 20).unwrap();
    let mut lines = Vec::new();
    for (wire, samples) in batch.series() {
        let series = labels::describe(&wire, usize::MAX).replace("__name__=", "");
        lines.extend(samples.iter().map(|sample| format!("{series} {:?} {}", sample.value, sample.time_ms)));
    }
    lines.into_iter().chain(batch.malformed.describe()).collect()
}

fn parsed(text: &str) -> Vec<String> {
    lines(&request(TextFormat::Unnamed), text)
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = [r#"{"a", x="1 2"} 1500.0 77"#, r#"{"b"} -0.0 1700000000123"#];
    for text in [
        "# TYPE a gauge\na{x=\"1 2\"} 1.5e3\nb -0 1700000000123\n",
        "\u{feff}# TYPE a gauge\r\n\r\na{x=\"1 2\"} 1500\r\n\u{feff}b -0 1700000000123",
        "# a note\ra{x=\"1 2\"} 1500\rb -0 1700000000123\r",
        "  a { x = \"1 2\" , y=\"\", }\t+1500 # a note \n\n\t\nb{}-0.0   1700000000.123  ",
        "{x=\"1 2\",\"a\"} 1500\n{__name__=\"b\"} -0 1.700000000123e12",
    ] {
        assert_eq!(parsed(text), expected, "{text:?}");
    }
}

#[test]
fn label_text_stays_as_it_is() {
    let text = "{\"é.x\",\"a b\"=\"\\\\n\\n\\\"\\d\r#}\",le=\"1.0\"} NaN\nm +Inf\nm -inf";
    let expected = [r#"{"é.x", "a b"="\\n\n\"\\d\r#}", le="1.0"} NaN 77"#, r#"{"m"} inf 77"#, r#"{"m"} -inf 77"#];
    assert_eq!(parsed(text), expected);
}

#[test]
fn the_format_or_else_the_size_gives_a_timestamp_its_unit() {
    for (format, text, time_ms) in [
        (TextFormat::Unnamed, "m 1 1700000000", 1_700_000_000_000i64),
        (TextFormat::Unnamed, "m 1 1700000000001", 1_700_000_000_001),
        (TextFormat::Unnamed, "m 1 -1.0011", -1001),
        (TextFormat::Unnamed, "m 1 17000000000\n# EOF\r\n", 17_000_000_000_000),
        (TextFormat::Prometheus, "m 1 1000", 1000),
        (TextFormat::Prometheus, "m 1 1000.5\n# EOF", 1_000_500),
    ] {
        assert_eq!(lines(&request(format), text), [format!(r#"{{"m"}} 1.0 {time_ms}"#)], "{text}");
    }
    assert!(lines(&request(TextFormat::Prometheus), "m 1 1.5")[0].contains("whole milliseconds"));
}

#[test]
fn a_bad_line_is_named_and_costs_only_itself() {
    let wide = format!("m{{{}}} 1", r#"a="","#.repeat(300));
    for (line, words) in [
        ("m{ 2", "a label's name or }, but found \"2\""),
        ("m", "a number as the value, but the line ends"),
        ("m 1,5", "found \"1,5\""),
        ("m 1e999", "found \"1e999\""),
        ("m 1 2 3", "the end of the line"),
        ("m 1 NaN", "a timestamp in seconds"),
        ("m 1 1700000000000000000", "a timestamp in seconds"),
        ("m-1", "a metric's name"),
        ("mé 1", "a metric's name"),
        ("m{a=b} 1", "double quotes"),
        ("m{a=\"b\\\"} 1", "a closing quote"),
        ("m{a=\"b\" c=\"d\"} 1", "a comma"),
        ("m{a.b=\"c\"} 1", "= after"),
        ("m{a=\"b\",a=\"c\"} 1", "repeated"),
        ("{a=\"b\"} 1", "no metric name"),
        ("other 1 # {a=\"b\"}", "a number as the value"),
        ("# TYPE m gage", "found \"gage\""),
        (&wide, "over 128 labels"),
    ] {
        let found = parsed(&format!("m 1\n\n{line}\nm 2"));
        assert_eq!(found[..2], [r#"{"m"} 1.0 77"#, r#"{"m"} 2.0 77"#], "{line}");
        assert!(found[2].starts_with("line 3: ") && found[2].contains(words), "{line}: {}", found[2]);
    }
    let found = lines(&request(TextFormat::Unnamed), b"m{a=\"\xe9\"} 1\n!\n# caf\xe9\n# HELP m caf\xe9");
    assert_eq!(found, ["line 1: it is not valid UTF-8 (and 2 more faults)"]);
}

#[test]
fn a_body_that_cannot_be_trusted_is_refused_whole() {
    for (format, body, words) in [
        (TextFormat::Unnamed, &b"\xff\xfem\0 \x001\0"[..], "UTF-16"),
        (TextFormat::Unnamed, b"\x1f\x8b\x08", "Content-Encoding"),
        (TextFormat::Unnamed, b"# HELP m Text.m 1", "--data-binary"),
        (TextFormat::OpenMetrics, b"m 1\nn 12", "# EOF"),
    ] {
        let error = request(format).decode(body, 1000).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    assert!(request(TextFormat::Unnamed).decode("a 1\nb 1\n".repeat(100).as_bytes(), 1000).unwrap_err().is_too_large());
}

#[test]
fn only_the_lines_of_one_series_share_an_entry() {
    let text = "m 1\nm 2\nm {a=\"b\"} 3\nm {a=\"b\"} 4\nm2 5";
    let batch = request(TextFormat::Unnamed).decode(text.as_bytes(), 1000).unwrap();
    assert_eq!(Vec::from_iter(batch.series().map(|(_, samples)| samples.len())), [2, 2, 1]);
}

#[test]
fn given_labels_replace_those_of_a_line() {
    let labels = [("job", "x"), ("gone", "")].map(|(name, value)| (name.into(), value.into())).into();
    let found = lines(&Text { labels, ..request(TextFormat::Unnamed) }, r#"m{job="y",gone="1",z="2"} 1"#);
    assert_eq!(found, [r#"{"m", job="x", z="2"} 1.0 77"#]);
}

#[test]
fn descriptions_and_exemplars_are_kept() {
    let text = "# HELP a Two\\nlines.\n# TYPE a counter\n# UNIT a bytes\na_total 1 5 # {id=\"x\"} 0.5 4.25\n\
                # TYPE \"b.c\" untyped\n# HELP \"b.c\" Dots.\n{\"b.c\"} 1 6 # {} 2\n# EOF\n";
    let batch = request(TextFormat::OpenMetrics).decode(text.as_bytes(), 1000).unwrap();
    let described = [
        SentMetadata { family: b"a", kind: MetricType::Counter, help: b"Two\nlines.", unit: b"bytes" },
        SentMetadata { family: b"b.c", help: b"Dots.", ..SentMetadata::default() },
    ];
    assert_eq!(*batch.all_metadata(), described);
    let exemplars = Vec::from_iter(batch.exemplars().map(|(at, wire, sample)| (at, labels::describe(wire, 9), sample)));
    assert_eq!(
        exemplars,
        [(0, r#"{id="x"}"#.into(), Sample::new(4250, 0.5)), (1, "{}".into(), Sample::new(6000, 2.0))]
    );
}
