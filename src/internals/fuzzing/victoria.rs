//! Fuzzes the parser of VictoriaMetrics's export. An input is one line.

use std::path::Path;

use crate::migrate::victoria::line::Line;
use crate::model::labels;

/// A line with escapes and every kind of value.
pub fn seeds(_: &Path) -> Vec<Vec<u8>> {
    let line = r#"{"metric":{"__name__":"m","a":"é\"\u003c"},"values":[1.5e3,null,"-Infinity"],"timestamps":[1,2,3]}"#;
    vec![line.into()]
}

/// A line that parses must give well-formed labels, sorted by name.
pub fn run(input: &[u8], _: &Path) {
    let mut line = Line::default();
    if line.parse(input).is_ok() {
        assert!(labels::checked_pairs(line.labels()).map(Result::unwrap).is_sorted());
    }
}
