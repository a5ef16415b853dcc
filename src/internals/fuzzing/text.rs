//! Fuzzes the text parser. An input is a byte that picks the format, and then the body.

use std::path::Path;

use super::NOW_MS;
use crate::ingest::Protocol;
use crate::ingest::text::{Text, TextFormat};
use crate::model::labels;

/// Small, so that an input can reach the limit.
const MAX_MESSAGE_BYTES: usize = 4096;

/// Every kind of line, in each format.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let classic = "\u{feff}# HELP a_total Two\\nlines.\r\n# TYPE a_total counter\r\n\r\n\
                   a_total{x=\"é\\\"\\\\\",job=\"y\",} 1.5e3 1700000000000\r\na_total NaN\r\na_total -Inf";
    let open = "# TYPE \"b.c\" histogram\n# UNIT \"b.c\" seconds\n\
                {\"b.c_bucket\",le=\"1\",\"é\"=\"\"} 1 1700000000.5 # {id=\"x\"} 0.5 1700000000\n# EOF\n";
    [(0, classic), (1, classic), (2, open)].map(|(choice, text)| [&[choice], text.as_bytes()].concat()).into()
}

/// Parses a body, and checks that every series has samples and canonical labels.
pub fn run(input: &[u8], _: &Path) {
    let [choice, ref body @ ..] = *input else { return };
    let format = [TextFormat::Unnamed, TextFormat::Prometheus, TextFormat::OpenMetrics][usize::from(choice) % 3];
    let text = Text { format, labels: vec![("job".into(), "x".into())], now_ms: NOW_MS };
    let Ok(batch) = text.decode(body, MAX_MESSAGE_BYTES) else { return };
    let mut canonical = Vec::new();
    for (wire, samples) in batch.series() {
        assert_eq!(labels::canonicalize(&wire, &mut canonical), Ok(()));
        assert!(*wire == canonical && !samples.is_empty());
    }
}
