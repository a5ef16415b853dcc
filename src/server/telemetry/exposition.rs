//! Writes the metrics whose series come and go. The recorder cannot forget a series, so they do not pass through it.

use std::fmt::Write;

use super::catalog::CATALOG;

/// Appends a metric of the catalog, unless it has no sample. A sample has the value of the metric's one label, if there
/// is a label, which must need no escaping.
pub fn put<'a>(out: &mut String, name: &str, samples: impl IntoIterator<Item = (Option<&'a str>, f64)>) {
    let metric = CATALOG.iter().find(|metric| metric.name == name).expect("a test holds the catalog to the source");
    for (at, (label_value, value)) in samples.into_iter().enumerate() {
        if at == 0 {
            _ = writeln!(out, "# HELP {name} {}\n# TYPE {name} {}", metric.help, metric.kind.name());
        }
        _ = match metric.labels.first().zip(label_value) {
            Some((label, label_value)) => writeln!(out, "{name}{{{label}=\"{label_value}\"}} {value}"),
            None => writeln!(out, "{name} {value}"),
        };
    }
}
