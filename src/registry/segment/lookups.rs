//! One segment's share of the lookups.
//!
//! Names and values are found from either end. Where matchers and hours leave few rows, each row is asked for its pairs.
//! Where they leave many, each pair is asked for its rows, until one passes.

use std::ops::Range;

use super::body::Body;
use super::select::row_count;
use crate::model::{Labels, Matcher, labels};
use crate::registry::found::Found;
use crate::registry::hours::Hours;
use crate::registry::lookups::{Census, Judge, Lowest, Scope, Topic};

/// From this share of a segment's rows on, the search starts from the pairs. One of a pair's first rows is then
/// likely to be a candidate.
const MANY_ROWS_ONE_IN: usize = 16;
/// How many values are decoded in one go, and so at most in vain once a limit is reached.
const VALUES_PER_SCAN: usize = 1024;

impl Body<'_> {
    fn labels(self, row: u32) -> Labels {
        let (mut value, mut wire) = (Vec::new(), Vec::new());
        self.read_labels(row, &mut value, &mut wire);
        Labels::from_canonical(wire)
    }

    /// Adds series that pass until `found` has `count`.
    pub fn some_series<J: Judge>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut Scope<'_, J>,
        count: usize,
        found: &mut Found,
    ) -> Result<(), J::Error> {
        let (runs, mut accepts) = self.candidates(matchers, hours);
        let mut chosen = Vec::new();
        for (row, entry) in runs.into_iter().flatten().filter_map(|row| Some((row, accepts(row)?))) {
            if found.len() >= count {
                break;
            } else if !found.has(entry.id) && scope.passes(entry, || self.labels(row))? && found.admit(entry.id) {
                chosen.push(row);
            }
        }
        self.hand_over(&chosen, found);
        Ok(())
    }

    pub fn texts<J: Judge>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut Scope<'_, J>,
        topic: Topic<'_>,
        lowest: &mut Lowest,
    ) -> Result<(), J::Error> {
        let pairs = match topic {
            Topic::Names => 0..self.pair_count(),
            Topic::ValuesOf(name) => self.layout.dictionary.pairs_named(self.file, name.as_bytes()),
        };
        if pairs.is_empty() {
            return Ok(());
        }
        let (runs, mut accepts) = self.candidates(matchers, hours);
        // Adds a text if the row is a witness for it, and says whether it was.
        let testify = |row: u32, text: &[u8], lowest: &mut Lowest| {
            let passes = accepts(row).map_or(Ok(false), |entry| scope.passes(entry, || self.labels(row)))?;
            if passes {
                lowest.add(text);
                scope.judge.allow(lowest.size_bytes)?;
            }
            Ok(passes)
        };
        if row_count(&runs) * MANY_ROWS_ONE_IN < self.len() as usize {
            self.texts_by_rows(&runs, pairs, topic, lowest, testify)
        } else {
            self.texts_by_pairs(&runs, pairs, topic, lowest, testify)
        }
    }

    fn texts_by_rows<E>(
        self,
        runs: &[Range<u32>],
        pairs: Range<usize>,
        topic: Topic<'_>,
        lowest: &mut Lowest,
        mut testify: impl FnMut(u32, &[u8], &mut Lowest) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (file, dictionary) = (self.file, &self.layout.dictionary);
        let (mut is_settled, mut value) = (vec![false; pairs.end], Vec::new());
        for row in runs.iter().cloned().flatten() {
            for pair in self.pairs(row).map(|pair| pair as usize).filter(|pair| pairs.contains(pair)) {
                if is_settled[pair] {
                    continue;
                }
                let (text, alike) = if let Topic::Names = topic {
                    let name = dictionary.name_of(file, pair);
                    (name, dictionary.pairs_named(file, name))
                } else {
                    dictionary.value(file, pair, &mut value);
                    (&value[..], pair..pair + 1)
                };
                if !lowest.wants(text) || testify(row, text, lowest)? {
                    is_settled[alike].fill(true);
                }
            }
        }
        Ok(())
    }

    fn texts_by_pairs<E>(
        self,
        runs: &[Range<u32>],
        pairs: Range<usize>,
        topic: Topic<'_>,
        lowest: &mut Lowest,
        mut testify: impl FnMut(u32, &[u8], &mut Lowest) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (file, dictionary) = (self.file, &self.layout.dictionary);
        let mut seek_witness = |pairs: Range<usize>, text: &[u8], lowest: &mut Lowest| {
            if lowest.wants(text) {
                for row in pairs.flat_map(|pair| self.rows_among(pair, runs)) {
                    if testify(row, text, lowest)? {
                        break;
                    }
                }
            }
            Ok(())
        };
        if let Topic::Names = topic {
            return dictionary.names(file).try_for_each(|(name, pairs)| seek_witness(pairs, name, lowest));
        }
        let (mut outcome, mut is_closed) = (Ok(()), false);
        for start in pairs.clone().step_by(VALUES_PER_SCAN) {
            dictionary.scan(file, start..pairs.end.min(start + VALUES_PER_SCAN), |pair, value| {
                is_closed = is_closed || outcome.is_err() || lowest.is_closed_from(value);
                if !is_closed {
                    outcome = seek_witness(pair..pair + 1, value, lowest);
                }
            });
            if is_closed {
                break;
            }
        }
        outcome
    }

    pub fn census<J: Judge>(
        self,
        matchers: &[Matcher],
        hours: Hours,
        scope: &mut Scope<'_, J>,
        only: Option<&str>,
        census: &mut Census,
    ) -> Result<(), J::Error> {
        let (file, dictionary) = (self.file, &self.layout.dictionary);
        let (runs, mut accepts) = self.candidates(matchers, hours);
        let mut counts = vec![0u32; self.pair_count()];
        for (row, entry) in runs.into_iter().flatten().filter_map(|row| Some((row, accepts(row)?))) {
            if census.admit(entry.id, || scope.passes(entry, || self.labels(row)))? {
                for pair in self.pairs(row) {
                    counts.get_mut(pair as usize).into_iter().for_each(|count| *count += 1);
                }
            }
        }
        let mut wire = Vec::new();
        for (name, pairs) in dictionary.names(file).filter(|(name, _)| only.is_none_or(|own| own.as_bytes() == *name)) {
            dictionary.scan(file, pairs, |pair, value| {
                if counts[pair] > 0 {
                    wire.clear();
                    labels::put_label(&mut wire, name, value);
                    census.count_pair(&wire, counts[pair].into());
                }
            });
            scope.judge.allow(census.size_bytes())?;
        }
        Ok(())
    }
}
