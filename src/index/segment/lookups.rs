//! The lookups of series, label names, label values and cardinality within one segment.
//!
//! Names and values are found in one of two ways. If matchers and hours leave few rows, the lookup reads each row's
//! pairs. If they leave many, it reads each pair's postings, until a row passes the filter.

use std::ops::Range;

use super::body::SegmentBody;
use super::select::row_count;
use crate::index::hours::Hours;
use crate::index::lookups::{CardinalityStats, LabelQuery, LookupScope, LowestStrings, SeriesFilter};
use crate::index::selected::SelectedSeries;
use crate::model::{Labels, Matcher, labels};

/// If at least one row in this many is a candidate, the lookup goes by pairs. One of a pair's first rows is then likely
/// to be a candidate.
const MANY_ROWS_ONE_IN: usize = 16;
/// How many values one scan decodes, which bounds the wasted work once a limit is reached.
const VALUES_PER_SCAN: usize = 1024;

impl SegmentBody<'_> {
    fn labels(self, row: u32) -> Labels {
        let mut value = Vec::new();
        let mut wire = Vec::new();
        self.read_labels(row, &mut value, &mut wire);
        Labels::from_canonical(wire)
    }

    /// Adds series that pass the filter until `selected` has `count`.
    pub fn series_up_to<F: SeriesFilter>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut LookupScope<'_, F>,
        count: usize,
        selected: &mut SelectedSeries,
    ) -> Result<(), F::Error> {
        let (runs, mut accepts) = self.candidates(matchers, hours, scope.meter);
        let mut chosen = Vec::new();
        for (row, entry) in runs.into_iter().flatten().filter_map(|row| Some((row, accepts(row)?))) {
            if selected.len() >= count {
                break;
            } else if !selected.has(entry.id)
                && scope.passes(entry, || self.labels(row))?
                && selected.admit(entry.id, scope.meter)
            {
                chosen.push(row);
            }
        }
        self.push_sorted(&chosen, selected, scope.meter);
        Ok(())
    }

    /// Adds to `lowest` the label names or values of the matching series that pass the filter.
    pub fn label_strings<F: SeriesFilter>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut LookupScope<'_, F>,
        query: LabelQuery<'_>,
        lowest: &mut LowestStrings,
    ) -> Result<(), F::Error> {
        let pairs = match query {
            LabelQuery::Names => 0..self.pair_count(),
            LabelQuery::ValuesOf(name) => self.layout.dictionary.pairs_named(self.file, name.as_bytes()),
        };
        if pairs.is_empty() {
            return Ok(());
        }
        let (runs, mut accepts) = self.candidates(matchers, hours, scope.meter);
        // Adds the string, which the row has, if the row matches and passes the filter. Returns whether it was added.
        let add_if_passes = |row: u32, text: &[u8], lowest: &mut LowestStrings| {
            let Some(entry) = accepts(row) else { return Ok(false) };
            let passes = scope.passes(entry, || self.labels(row))?;
            if passes {
                lowest.add(text);
                scope.filter.allow(lowest.size_bytes)?;
            }
            Ok(passes)
        };
        if row_count(&runs) * MANY_ROWS_ONE_IN < self.len() as usize {
            self.strings_by_rows(&runs, pairs, query, lowest, add_if_passes)
        } else {
            self.strings_by_pairs(&runs, pairs, query, lowest, add_if_passes)
        }
    }

    fn strings_by_rows<E>(
        self,
        runs: &[Range<u32>],
        pairs: Range<usize>,
        query: LabelQuery<'_>,
        lowest: &mut LowestStrings,
        mut add_if_passes: impl FnMut(u32, &[u8], &mut LowestStrings) -> Result<bool, E>,
    ) -> Result<(), E> {
        let file = self.file;
        let dictionary = &self.layout.dictionary;
        let mut is_done = vec![false; pairs.end];
        let mut value = Vec::new();
        for row in runs.iter().cloned().flatten() {
            for pair in self.pairs(row).map(|pair| pair as usize).filter(|pair| pairs.contains(pair)) {
                if is_done[pair] {
                    continue;
                }
                let (text, same_string) = if let LabelQuery::Names = query {
                    let name = dictionary.name_of(file, pair);
                    (name, dictionary.pairs_named(file, name))
                } else {
                    dictionary.value(file, pair, &mut value);
                    (&value[..], pair..pair + 1)
                };
                if !lowest.wants(text) || add_if_passes(row, text, lowest)? {
                    is_done[same_string].fill(true);
                }
            }
        }
        Ok(())
    }

    fn strings_by_pairs<E>(
        self,
        runs: &[Range<u32>],
        pairs: Range<usize>,
        query: LabelQuery<'_>,
        lowest: &mut LowestStrings,
        mut add_if_passes: impl FnMut(u32, &[u8], &mut LowestStrings) -> Result<bool, E>,
    ) -> Result<(), E> {
        let file = self.file;
        let dictionary = &self.layout.dictionary;
        let mut try_rows = |pairs: Range<usize>, text: &[u8], lowest: &mut LowestStrings| {
            if lowest.wants(text) {
                for row in pairs.flat_map(|pair| self.rows_among(pair, runs)) {
                    if add_if_passes(row, text, lowest)? {
                        break;
                    }
                }
            }
            Ok(())
        };
        if let LabelQuery::Names = query {
            return dictionary.names(file).try_for_each(|(name, pairs)| try_rows(pairs, name, lowest));
        }
        let mut outcome = Ok(());
        let mut is_closed = false;
        for start in pairs.clone().step_by(VALUES_PER_SCAN) {
            dictionary.scan(file, start..pairs.end.min(start + VALUES_PER_SCAN), |pair, value| {
                is_closed = is_closed || outcome.is_err() || lowest.is_closed_from(value);
                if !is_closed {
                    outcome = try_rows(pair..pair + 1, value, lowest);
                }
            });
            if is_closed {
                break;
            }
        }
        outcome
    }

    /// Counts the matching series that pass the filter, and their pairs: all, or those with the name `only`.
    pub fn cardinality<F: SeriesFilter>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut LookupScope<'_, F>,
        only: Option<&str>,
        cardinality: &mut CardinalityStats,
    ) -> Result<(), F::Error> {
        let file = self.file;
        let dictionary = &self.layout.dictionary;
        let (runs, mut accepts) = self.candidates(matchers, hours, scope.meter);
        let mut counts = vec![0u32; self.pair_count()];
        for (row, entry) in runs.into_iter().flatten().filter_map(|row| Some((row, accepts(row)?))) {
            if cardinality.admit(entry.id, || scope.passes(entry, || self.labels(row)))? {
                for pair in self.pairs(row) {
                    if let Some(count) = counts.get_mut(pair as usize) {
                        *count += 1;
                    }
                }
            }
        }
        let mut wire = Vec::new();
        for (name, pairs) in dictionary.names(file).filter(|(name, _)| only.is_none_or(|only| only.as_bytes() == *name))
        {
            let mut outcome = Ok(());
            dictionary.scan(file, pairs, |pair, value| {
                if counts[pair] > 0 && outcome.is_ok() {
                    wire.clear();
                    labels::put_label(&mut wire, name, value);
                    cardinality.count_pair(&wire, counts[pair].into());
                    outcome = scope.filter.allow(cardinality.size_bytes());
                }
            });
            outcome?;
        }
        Ok(())
    }
}
