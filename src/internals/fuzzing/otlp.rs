//! Fuzzes the OTLP decoder. An input is a byte that picks the encoding and the settings, and then the body.

use std::path::Path;

use crate::ingest::Protocol;
use crate::ingest::otlp::{Otlp, OtlpFormat, Promoted, Strategy, Translation, protobuf_of};
use crate::model::{LabelError, labels};

/// Small, so that an input can reach the limit.
const MAX_MESSAGE_BYTES: usize = 4096;

/// Every kind of metric and of value, in both encodings and with each setting.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let json = include_bytes!("otlp.json");
    let bodies = [protobuf_of(json), json.to_vec()];
    [0, 1, 2, 4, 7].map(|choice| [&[choice], &bodies[usize::from(choice & 1)][..]].concat()).into()
}

/// Decodes a request, and checks that every series has samples, and labels that are canonical if they are valid.
pub fn run(input: &[u8], _: &Path) {
    let [choice, ref body @ ..] = *input else { return };
    let format = if choice & 1 == 0 { OtlpFormat::Protobuf } else { OtlpFormat::Json };
    let promoted = if choice & 2 == 0 { Promoted::None } else { Promoted::All };
    let strategy =
        if choice & 4 == 0 { Strategy::default() } else { Strategy::parse("NoUTF8EscapingWithSuffixes").unwrap() };
    let otlp = Otlp { format, translation: Translation { strategy, promoted } };
    let Ok(batch) = otlp.decode(body, MAX_MESSAGE_BYTES) else { return };
    let mut canonical = Vec::new();
    for (wire, samples) in batch.series() {
        assert!(!samples.is_empty());
        match labels::canonicalize(&wire, &mut canonical) {
            Ok(()) => assert_eq!(*wire, canonical),
            Err(error) => assert!(![LabelError::Malformed, LabelError::Repeated, LabelError::NoName].contains(&error)),
        }
    }
}
