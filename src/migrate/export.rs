//! Writes raw samples as OpenMetrics text: a metric's series together, each in the order of time.
//!
//! No types are declared, since a reader that knows of a histogram or a summary reformats its `le` or `quantile`. The
//! closing `# EOF` is written only after success, so a reader rejects a truncated export.
//!
//! Tenants are written one after another, so that only one store is open at a time.

use std::io::{self, Write};

use indicatif::HumanCount;

use super::Selection;
use super::progress::print_samples;
use crate::model::{Labels, Samples, TenantId, TimeRange, float, labels};
use crate::runtime::Budget;
use crate::store::{Querier, RollupFill, Scope, ScopedSeries, SeriesFilters};

/// Output is written in runs of this size.
const BUFFER_BYTES: usize = 256 << 10;

/// What an export wrote, and what it left out.
#[derive(Default)]
struct ExportCounts {
    series: u64,
    samples: u64,
    stale_markers: u64,
    histograms: u64,
    expired_series: u64,
    damaged_series: u64,
}

/// An export that is under way.
pub struct Export<'a> {
    selection: &'a Selection,
    out: &'a mut dyn Write,
    /// The output that has not been written yet.
    text: Vec<u8>,
    counts: ExportCounts,
    /// The newest time for which a store has only rollups.
    expired_until_ms: i64,
}

fn cannot_write(error: io::Error) -> String {
    format!("cannot write the export: {error}")
}

impl<'a> Export<'a> {
    pub fn new(selection: &'a Selection, out: &'a mut dyn Write) -> Self {
        Self { selection, out, text: Vec::new(), counts: ExportCounts::default(), expired_until_ms: i64::MIN }
    }

    /// Writes the selected series of a store. With a tenant, they get its label, as in a query of several tenants.
    pub fn add(&mut self, querier: &Querier, tenant: Option<&TenantId>) -> Result<(), String> {
        let filters = SeriesFilters::default();
        let mut scope = Scope::empty(querier.resources(), querier.tier_steps(), &filters);
        scope.add(querier, tenant);
        let mut all = Vec::new();
        for matchers in &self.selection.selectors {
            all.extend(
                scope.select(matchers, self.selection.range, &Budget::default()).map_err(|error| error.to_string())?,
            );
        }
        all.sort_by(|a, b| order(a).cmp(&order(b)));
        all.dedup_by(|a, b| a.stored == b.stored);
        self.expired_until_ms = self.expired_until_ms.max(querier.rollups_only().end_ms);
        let mut piece = Samples::default();
        all.iter().try_for_each(|series| self.put_series(querier, series, &mut piece))
    }

    fn put_series(&mut self, querier: &Querier, series: &ScopedSeries, piece: &mut Samples) -> Result<(), String> {
        let Self { selection, out, text, counts, .. } = self;
        let name = line_start(series.labels());
        let before = counts.samples;
        let mut cursor = querier.cursor(&series.stored, selection.range, &RollupFill::Nothing);
        while cursor.next(piece).map_err(|error| format!("{error}; --skip-damaged exports the rest"))? {
            for (at, sample) in piece.iter().enumerate() {
                if sample.is_stale() {
                    counts.stale_markers += 1;
                } else if piece.histogram(at).is_some() {
                    counts.histograms += 1;
                } else {
                    counts.samples += 1;
                    text.extend_from_slice(name.as_bytes());
                    float::put(text, sample.value);
                    put_time(text, sample.time_ms);
                }
                if text.len() >= BUFFER_BYTES {
                    out.write_all(text).map_err(cannot_write)?;
                    text.clear();
                }
            }
        }
        counts.series += u64::from(counts.samples > before);
        counts.expired_series += u64::from(cursor.used_rollups());
        counts.damaged_series += u64::from(cursor.skipped_damage());
        Ok(())
    }

    /// Ends the output. Returns lines for the operator on what was written and what was left out.
    pub fn finish(mut self) -> Result<Vec<String>, String> {
        self.text.extend_from_slice(b"# EOF\n");
        self.out.write_all(&self.text).and_then(|()| self.out.flush()).map_err(cannot_write)?;
        Ok(self.counts.describe(self.expired_until_ms))
    }
}

/// The sort key, which keeps a metric's series together. In `Labels`, a name in capitals sorts before `__name__`.
fn order(series: &ScopedSeries) -> (Option<&str>, &Labels) {
    (series.labels().get(labels::NAME), series.labels())
}

impl ExportCounts {
    fn describe(&self, expired_until_ms: i64) -> Vec<String> {
        let until = TimeRange::print_time(expired_until_ms);
        let warnings = [
            (
                self.expired_series,
                format!("series lack raw samples up to {until} that have expired; their rollups were left out"),
            ),
            (self.damaged_series, "series lack samples in damaged files".into()),
            (
                self.histograms,
                "native histogram samples were left out, as OpenMetrics text has no form for them; \
                 promtier import copies them to any receiver of remote write"
                    .into(),
            ),
            (self.stale_markers, "stale markers were left out, as OpenMetrics text has no form for them".into()),
        ];
        let warnings = warnings.into_iter().filter(|&(count, _)| count > 0);
        let total = format!("exported {} of {} series", print_samples(self.samples), HumanCount(self.series));
        warnings.map(|(count, text)| format!("warning: {} {text}", HumanCount(count))).chain([total]).collect()
    }
}

/// The start of a line, up to its value. Names beyond the classic characters are quoted, as Prometheus 3 reads them.
fn line_start(labels: &Labels) -> String {
    let is_classic = |name: &str, extra: char| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == extra)
    };
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"));
    let metric = labels.name();
    let (front, inside) = if is_classic(metric, ':') { (metric, None) } else { ("", Some(quoted(metric))) };
    let others = labels.iter().filter(|&(name, _)| name != labels::NAME).map(|(name, value)| {
        format!("{}={}", if is_classic(name, '_') { name.into() } else { quoted(name) }, quoted(value))
    });
    match Vec::from_iter(inside.into_iter().chain(others)).join(",") {
        inside if inside.is_empty() => format!("{front} "),
        inside => format!("{front}{{{inside}}} "),
    }
}

/// Ends a line with a time in seconds.
///
/// Prometheus parses that as a float, multiplies by 1000 and cuts off the fraction, which makes 1.001 into 1000 ms.
/// Where that would happen, a tenth of a millisecond is added.
fn put_time(out: &mut Vec<u8>, time_ms: i64) {
    let ms = time_ms.unsigned_abs();
    out.extend_from_slice(if time_ms < 0 { b" -" } else { b" " });
    out.extend_from_slice(itoa::Buffer::new().format(ms / 1000).as_bytes());
    out.push(b'.');
    out.extend([100, 10, 1].map(|power| b'0' + (ms / power % 10) as u8));
    if (ms as f64 / 1000.0 * 1000.0) < ms as f64 {
        out.push(b'1');
    }
    out.push(b'\n');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_exported_time_survives_both_truncation_and_rounding(
            start_ms in prop_oneof![-5000..5000i64, 0..1i64 << 42],
        ) {
            for time_ms in start_ms..start_ms + 100 {
                let mut text = Vec::new();
                put_time(&mut text, time_ms);
                let read_ms = 1000.0 * str::from_utf8(&text).unwrap().trim().parse::<f64>().unwrap();
                prop_assert_eq!([read_ms as i64, read_ms.round() as i64], [time_ms; 2]);
            }
        }
    }

    #[test]
    fn names_are_quoted_only_where_needed_and_values_are_escaped() {
        assert_eq!(line_start(&Labels::new([("__name__", "a:b")])), "a:b ");
        assert_eq!(line_start(&Labels::new([("__name__", "a"), ("B", "\"\\\n}")])), r#"a{B="\"\\\n}"} "#);
        assert_eq!(line_start(&Labels::new([("__name__", "1a"), ("b:c", "é")])), r#"{"1a","b:c"="é"} "#);
    }
}
