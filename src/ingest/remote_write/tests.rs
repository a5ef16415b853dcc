//! Both decoders against prost, on valid messages and on damaged ones.

use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message;

use super::*;
use crate::model::labels::{put_label, skip_field};
use crate::model::varint::{self, Reader};
use crate::model::{MetricType, Sample, SentMetadata};
use crate::prom::proto::{self, v2};

const UNLIMITED: DecodeLimits = DecodeLimits { series: usize::MAX, samples: usize::MAX, label_bytes: usize::MAX };

/// The 1.0 messages with labels and texts left as bytes, which is as deep as the decoder looks.
#[derive(Message)]
struct ShallowRequest {
    #[prost(message, repeated, tag = "1")]
    series: Vec<ShallowSeries>,
    #[prost(message, repeated, tag = "3")]
    metadata: Vec<ShallowMetadata>,
}

#[derive(Message)]
struct ShallowSeries {
    #[prost(bytes, repeated, tag = "1")]
    labels: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<proto::Sample>,
    #[prost(message, repeated, tag = "3")]
    exemplars: Vec<ShallowExemplar>,
    #[prost(bytes, repeated, tag = "4")]
    histograms: Vec<Vec<u8>>,
}

#[derive(Message)]
struct ShallowExemplar {
    #[prost(bytes, repeated, tag = "1")]
    labels: Vec<Vec<u8>>,
    #[prost(double, tag = "2")]
    value: f64,
    #[prost(int64, tag = "3")]
    time_ms: i64,
}

#[derive(Message)]
struct ShallowMetadata {
    #[prost(uint64, tag = "1")]
    kind: u64,
    #[prost(bytes, tag = "2")]
    family: Vec<u8>,
    #[prost(bytes, tag = "4")]
    help: Vec<u8>,
    #[prost(bytes, tag = "5")]
    unit: Vec<u8>,
}

/// What a batch holds, with each series' floats apart from its histograms, as prost has them.
#[derive(Debug, Default, PartialEq)]
struct Content {
    series: Vec<Series>,
    metadata: Vec<(MetricType, [Vec<u8>; 3])>,
}

#[derive(Debug, PartialEq)]
struct Series {
    labels: Vec<Vec<u8>>,
    floats: Vec<Sample>,
    /// The times and sums of the valid ones.
    histograms: Vec<Sample>,
    exemplars: Vec<(Vec<Vec<u8>>, Sample)>,
}

impl Content {
    /// A repeat makes no difference to the store, so a decoder may leave it out.
    fn describe(&mut self, sent: SentMetadata<'_>) {
        let entry = (sent.kind, [sent.family, sent.help, sent.unit].map(Vec::from));
        if !sent.is_blank() && !self.metadata.contains(&entry) {
            self.metadata.push(entry);
        }
    }
}

fn split_labels(wire: &[u8]) -> Vec<Vec<u8>> {
    ShallowSeries::decode(wire).unwrap().labels
}

fn by_decoder(version: Version, message: &[u8]) -> Result<Content, Error> {
    let batch = version.decode(message, UNLIMITED)?;
    let mut content = Content::default();
    for (index, (labels, samples)) in batch.series().enumerate() {
        let of_kind =
            |is_float| samples.iter().filter(|one| batch.histogram(one).is_none() == is_float).copied().collect();
        let exemplars = batch.exemplars().filter(|&(own, ..)| own == index);
        content.series.push(Series {
            labels: split_labels(&labels),
            floats: of_kind(true),
            histograms: of_kind(false),
            exemplars: exemplars.map(|(_, labels, sample)| (split_labels(labels), sample)).collect(),
        });
    }
    batch.metadata.iter().for_each(|&sent| content.describe(sent));
    Ok(content)
}

/// The decoder of histograms has tests of its own.
fn histograms(messages: &[Vec<u8>]) -> Option<Vec<Sample>> {
    let mut batch = WriteBatch::new();
    batch.begin_series(&[]);
    let mut room = UNLIMITED;
    messages.iter().try_for_each(|message| fields::add_histogram(message, &mut batch, &mut room)).ok()?;
    batch.series().next().map(|(_, samples)| samples.to_vec())
}

fn v1_by_prost(message: &[u8]) -> Option<Content> {
    let request = ShallowRequest::decode(message).ok()?;
    let mut content = Content::default();
    for series in request.series {
        content.series.push(Series {
            labels: series.labels,
            floats: series.samples.iter().map(|sample| Sample::new(sample.time_ms, sample.value())).collect(),
            histograms: histograms(&series.histograms)?,
            exemplars: series
                .exemplars
                .into_iter()
                .map(|one| (one.labels, Sample::new(one.time_ms, one.value)))
                .collect(),
        });
    }
    for ShallowMetadata { kind, family, help, unit } in &request.metadata {
        content.describe(SentMetadata { kind: MetricType::from_number(*kind), family, help, unit });
    }
    Some(content)
}

fn v2_by_prost(message: &[u8]) -> Option<Content> {
    let request = v2::Request::decode(message).ok()?;
    let mut content = Content::default();
    let symbol = |reference: u64| request.symbols.get(reference as usize).map(Vec::as_slice);
    let pairs = |refs: &[u64]| -> Option<Vec<_>> {
        refs.chunks(2).map(|pair| Some((symbol(pair[0])?, symbol(*pair.get(1)?)?))).collect()
    };
    let labels = |refs: &[u64]| {
        let mut wire = Vec::new();
        pairs(refs)?.into_iter().for_each(|(name, value)| put_label(&mut wire, name, value));
        Some(split_labels(&wire))
    };
    for series in &request.series {
        let exemplar = |one: &v2::Exemplar| Some((labels(&one.label_refs)?, Sample::new(one.time_ms, one.value())));
        content.series.push(Series {
            labels: labels(&series.label_refs)?,
            floats: series.samples.iter().map(|sample| Sample::new(sample.time_ms, sample.value())).collect(),
            histograms: histograms(&series.histograms)?,
            exemplars: series.exemplars.iter().map(exemplar).collect::<Option<_>>()?,
        });
        let v2::Metadata { kind, help_ref, unit_ref } = series.metadata.unwrap_or_default();
        let text = |reference| if reference == 0 { Some(&[][..]) } else { symbol(reference) };
        let name = pairs(&series.label_refs)?.into_iter().find(|(name, _)| name == b"__name__").unwrap_or_default().1;
        let kind = MetricType::from_number(kind);
        let family = if series.histograms.is_empty() { kind.family_of(name) } else { name };
        content.describe(SentMetadata { family, kind, help: text(help_ref)?, unit: text(unit_ref)? });
    }
    Some(content)
}

/// A time of any length, often that of the present, and any value or none.
fn time_and_value() -> impl Strategy<Value = (i64, Option<f64>)> {
    (any::<i64>(), prop_oneof![0..64u32, Just(21)], any::<Option<u64>>())
        .prop_map(|(time, shift, bits)| (time >> shift, bits.map(f64::from_bits)))
}

/// One observation in the zero bucket, at 5 ms.
const HISTOGRAM: &[u8] = &[8, 1, 48, 1, 120, 5];

fn nested(tag: u8, content: &[u8]) -> Vec<u8> {
    let mut field = vec![tag];
    varint::put_bytes(&mut field, content);
    field
}

/// A series of these fields, in the given order or sorted by their numbers as senders have them.
fn series_of(tag: u8, field: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    (vec(field, 0..6), any::<bool>()).prop_map(move |(mut fields, is_sorted)| {
        fields.sort_by_key(|field| is_sorted.then(|| field.first().copied()));
        nested(tag, &fields.concat())
    })
}

fn v1_message() -> impl Strategy<Value = Vec<u8>> {
    let label = || ("[a-c]{0,3}", "[a-zé]{0,4}|x{120,140}").prop_map(|(name, value)| proto::Label { name, value });
    let field = prop_oneof![
        6 => label().prop_map(|label| nested(0x0a, &label.encode_to_vec())),
        4 => time_and_value()
            .prop_map(|(time_ms, value)| nested(0x12, &proto::Sample { value, time_ms }.encode_to_vec())),
        1 => (vec(label(), 0..3), time_and_value()).prop_map(|(labels, (time_ms, value))| {
            nested(0x1a, &proto::Exemplar { labels, value, time_ms }.encode_to_vec())
        }),
        1 => Just(nested(0x22, HISTOGRAM)),
    ];
    let metadata = (0..10u64, "[a-b]?", "[a-b]?", "[a-b]?").prop_map(|(kind, family, help, unit)| {
        nested(0x1a, &proto::MetricMetadata { kind, family, help, unit }.encode_to_vec())
    });
    vec(prop_oneof![3 => series_of(0x0a, field), 1 => metadata], 0..6).prop_map(|fields| fields.concat())
}

fn v2_message() -> impl Strategy<Value = Vec<u8>> {
    // Lengths around those at which the copying changes its ways, and then enough symbols for references of two bytes.
    let symbols = vec("[a-zé]{0,4}|m_sum|x{30,34}|y{58,66}|z{120,130}", 6).prop_map(|texts| {
        let all = ["", "__name__"].map(String::from).into_iter().chain(texts).chain((8..130).map(|at| at.to_string()));
        Vec::from_iter(all.flat_map(|text| nested(0x22, text.as_bytes())))
    });
    let reference = || prop_oneof![2 => Just(1u64), 6 => 0..8u64, 1 => 126..130u64];
    let refs = || vec([reference(), reference()], 0..4).prop_map(|pairs| pairs.concat());
    let sample = || {
        (time_and_value(), prop_oneof![3 => Just(0), 1 => any::<i64>()])
            .prop_map(|((time_ms, value), start_time_ms)| v2::Sample { value, time_ms, start_time_ms })
    };
    let metadata = || {
        (0..10u64, 0..4u64, 0..2u64).prop_map(|(kind, help_ref, unit_ref)| v2::Metadata { kind, help_ref, unit_ref })
    };
    let usual = (refs(), sample(), proptest::option::of(metadata())).prop_map(|(label_refs, sample, metadata)| {
        nested(
            0x2a,
            &v2::TimeSeries { label_refs, samples: vec![sample], metadata, ..Default::default() }.encode_to_vec(),
        )
    });
    let field = prop_oneof![
        3 => refs().prop_map(|label_refs| v2::TimeSeries { label_refs, ..Default::default() }.encode_to_vec()),
        1 => (0..8u8, 0..8u8).prop_map(|(name, value)| vec![0x08, name, 0x08, value]),
        3 => sample().prop_map(|sample| nested(0x12, &sample.encode_to_vec())),
        1 => Just(nested(0x1a, HISTOGRAM)),
        1 => (refs(), time_and_value()).prop_map(|(label_refs, (time_ms, value))| {
            nested(0x22, &v2::Exemplar { label_refs, value, time_ms }.encode_to_vec())
        }),
        2 => metadata().prop_map(|metadata| nested(0x2a, &metadata.encode_to_vec())),
        // The retired time of creation.
        1 => Just(vec![0x30, 7]),
    ];
    (symbols, vec(prop_oneof![usual, series_of(0x2a, field)], 0..8), any::<bool>()).prop_map(
        |(symbols, mut fields, symbols_first)| {
            fields.insert(if symbols_first { 0 } else { fields.len() }, symbols);
            fields.concat()
        },
    )
}

fn agrees_with_prost(version: Version, message: &[u8], seed: u64) -> Result<(), TestCaseError> {
    let by_prost = if version == Version::V1 { v1_by_prost } else { v2_by_prost };
    prop_assert_eq!(by_decoder(version, message).unwrap(), by_prost(message).unwrap());
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..100 {
        let mut mutated = message.to_vec();
        for _ in 0..rng.usize(1..3).min(mutated.len()) {
            let at = rng.usize(..mutated.len());
            match rng.u8(..8) {
                0 => mutated.truncate(at + 1),
                1 => mutated.insert(at, rng.u8(..)),
                2..5 => mutated[at] = rng.u8(..),
                _ => mutated[at] ^= 1 << rng.u8(..8),
            }
        }
        match (by_decoder(version, &mutated), by_prost(&mutated)) {
            // Only prost passes over groups, which proto3 does not have, and over the other version's series, and takes
            // a message of unknown fields alone.
            (Err(error), Some(_)) => {
                prop_assert!(error.to_string().contains("Content-Type") || has_group(&mutated, 2), "{}", error);
            }
            (found, expected) => prop_assert_eq!(found.ok(), expected),
        }
    }
    Ok(())
}

/// Whether a message, or what could be a message nested in it up to this deep, has a group.
fn has_group(message: &[u8], depth: u8) -> bool {
    let mut fields = Reader(message);
    while let Ok(tag) = fields.varint() {
        let in_nested = depth > 0 && tag & 7 == 2 && { fields }.bytes().is_ok_and(|inner| has_group(inner, depth - 1));
        if tag & 7 == 3 || in_nested {
            return true;
        } else if skip_field(&mut fields, tag).is_err() {
            break;
        }
    }
    false
}

proptest! {
    #[test]
    fn the_v1_decoder_agrees_with_prost(message in v1_message(), seed: u64) {
        agrees_with_prost(Version::V1, &message, seed)?;
    }

    #[test]
    fn the_v2_decoder_agrees_with_prost(message in v2_message(), seed: u64) {
        agrees_with_prost(Version::V2, &message, seed)?;
    }
}

#[test]
fn only_the_proto_parameter_of_the_content_type_picks_the_version() {
    for (content_type, version) in [
        ("application/x-protobuf", Some(Version::V1)),
        ("Application/X-Protobuf; a=b; Proto=\"prometheus.WriteRequest\"", Some(Version::V1)),
        ("application/x-protobuf;proto=io.prometheus.write.v2.Request", Some(Version::V2)),
        ("application/x-protobuf;proto=io.prometheus.write.v3.Request", None),
        ("application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily", None),
        ("application/protobuf;proto=io.prometheus.write.v2.Request", Some(Version::V2)),
        ("application/octet-stream", Some(Version::V1)),
        ("text/plain; charset=utf-8", Some(Version::V1)),
    ] {
        assert_eq!(Version::from_content_type(content_type), version, "{content_type}");
    }
}

#[test]
fn a_small_message_cannot_fill_memory() {
    let limits = DecodeLimits { series: 2, samples: 3, label_bytes: 1000 };
    let symbols = [nested(0x22, b""), nested(0x22, &[b'x'; 200])].concat();
    let with_symbols = |series: Vec<u8>| [symbols.clone(), nested(0x2a, &series)].concat();
    let wide = nested(0x0a, &[0; 300]);
    /// A version, a builder of a message with a given count of something, and the largest count that fits.
    type Case<'a> = (Version, &'a dyn Fn(usize) -> Vec<u8>, usize);
    let cases: [Case<'_>; 9] = [
        (Version::V1, &|count| b"\x0a\x00".repeat(count), 2),
        (Version::V1, &|count| b"\x1a\x00".repeat(count), 2),
        (Version::V1, &|count| nested(0x0a, &b"\x12\x00".repeat(count)), 3),
        (Version::V1, &|count| nested(0x0a, &[wide.clone(), b"\x1a\x00".repeat(count)].concat()), 2),
        (Version::V2, &|count| b"\x2a\x00".repeat(count), 2),
        (Version::V2, &|count| b"\x22\x00".repeat(count), 3),
        (Version::V2, &|count| with_symbols(nested(0x0a, &[1, 1].repeat(count))), 2),
        (Version::V2, &|count| with_symbols(nested(0x22, &nested(0x0a, &[1, 1].repeat(count)))), 2),
        (
            Version::V2,
            &|count| [nested(0x22, b""), nested(0x22, &vec![b'x'; count]), nested(0x2a, b"\x2a\x02\x18\x01")].concat(),
            1000,
        ),
    ];
    for (at, (version, message, most)) in cases.into_iter().enumerate() {
        assert!(version.decode(&message(most), limits).is_ok(), "case {at}");
        let error = version.decode(&message(most + 1), limits).unwrap_err();
        assert!(error.is_too_large() && error.to_string().contains("--max-write-size"), "case {at}: {error}");
    }
}

#[test]
fn an_empty_message_is_valid_and_unknown_fields_beside_data_are_skipped() {
    for version in [Version::V1, Version::V2] {
        assert_eq!(version.decode(b"", UNLIMITED).unwrap().len(), 0);
    }
    assert_eq!(Version::V1.decode(b"hi\x0a\x04hi\x12\x00", UNLIMITED).unwrap().samples(), 1);
    assert_eq!(Version::V2.decode(b"hi\x22\x00\x2a\x02\x12\x00", UNLIMITED).unwrap().samples(), 1);
}

#[test]
fn each_malformed_message_gets_an_error_that_names_the_cause() {
    for (version, message, words) in [
        (Version::V1, &b"\x22\x00\x2a\x00"[..], "holds a remote-write 2.0 message"),
        (Version::V1, b"hi", "unknown fields and nothing to store"),
        (Version::V1, b"\x22\x01m", "unknown fields and nothing to store"),
        (Version::V1, b"\x0a\x02hi", "unknown fields and nothing to store"),
        (Version::V2, b"\x22\x00hi", "unknown fields and nothing to store"),
        (Version::V2, b"\x0a\x00", "holds a remote-write 1.0 message"),
        (Version::V2, b"\x22\x00\x2a\x03\x0a\x01\x00", "at byte 2 has an odd number"),
        (Version::V2, b"\x22\x00\x2a\x04\x0a\x02\x00\x01", "a symbol that the request lacks"),
        (Version::V2, b"\x22\x00\x2a\x04\x2a\x02\x18\x01", "a symbol that the request lacks"),
        (Version::V2, b"\x22\x00\x2a\x05", "at byte 2 is malformed"),
    ] {
        let error = version.decode(message, UNLIMITED).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
