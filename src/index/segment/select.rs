//! Finds the rows of a segment that matchers accept.
//!
//! The candidates start as the runs of rows that the time range allows. Matchers then narrow them by their postings,
//! the cheapest first, for as long as that costs less than looking at each candidate. The other matchers filter what is
//! left, matching each pair once. So a regex is not tried on years of pod names when few series remain.

use std::ops::Range;

use hashbrown::HashMap;

use super::body::SegmentBody;
use crate::index::SeriesEntry;
use crate::index::hours::Hours;
use crate::index::selected::SelectedSeries;
use crate::model::{Labels, Matcher, Meter, ValueHint};

/// Rough costs, in units of reading one posting: trying a value and entering its postings, and filtering one row.
const VALUE_COST: usize = 8;
const ROW_COST: usize = 4;
/// Looking up one value in a dictionary, in the same units.
const LOOKUP_COST: usize = 64;

/// A matcher, in terms of one segment's pairs.
struct SegmentMatcher<'a> {
    matcher: &'a Matcher,
    accepts_absence: bool,
    /// The pairs with the matcher's name.
    named: Range<usize>,
    /// The pairs that the matcher may accept.
    value_hint: Vec<Range<usize>>,
}

pub fn row_count(runs: &[Range<u32>]) -> usize {
    runs.iter().map(Range::len).sum()
}

/// Sorts runs, and joins those that touch.
fn coalesce(mut runs: Vec<Range<u32>>) -> Vec<Range<u32>> {
    runs.retain(|run| !run.is_empty());
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let touches = next.start <= run.end;
        if touches {
            run.end = run.end.max(next.end);
        }
        touches
    });
    runs
}

fn intersect(mut a: &[Range<u32>], mut b: &[Range<u32>]) -> Vec<Range<u32>> {
    let mut both = Vec::new();
    while let (Some(x), Some(y)) = (a.first(), b.first()) {
        both.extend(Some(x.start.max(y.start)..x.end.min(y.end)).filter(|run| !run.is_empty()));
        if x.end < y.end { a = &a[1..] } else { b = &b[1..] }
    }
    both
}

impl SegmentBody<'_> {
    pub fn select(self, matchers: &[Matcher], hours: Hours, meter: &Meter<'_>, selected: &mut SelectedSeries) {
        let (runs, mut accepts) = self.candidates(matchers, hours, meter);
        let mut chosen = Vec::new();
        selected.reserve(row_count(&runs));
        for row in runs.into_iter().flatten() {
            if let Some(entry) = accepts(row)
                && selected.admit(entry.id, meter)
            {
                chosen.push(row);
            } else if selected.is_past_limit() || meter.has_stopped() {
                return;
            }
        }
        self.push_sorted(&chosen, selected, meter);
    }

    /// Returns ascending runs of rows that include every match, and a predicate for those rows that returns the entry
    /// of a row that matches.
    pub(super) fn candidates(
        self,
        matchers: &[Matcher],
        hours: Hours,
        meter: &Meter<'_>,
    ) -> (Vec<Range<u32>>, impl FnMut(u32) -> Option<SeriesEntry>) {
        let mut windows = coalesce(self.rows_during(hours).collect());
        let mut plan = Vec::new();
        for bound in matchers.iter().map(|matcher| self.bind_matcher(matcher)) {
            let is_cancelled = !meter.spend(LOOKUP_COST * bound.value_hint.len());
            if is_cancelled || (!bound.accepts_absence && bound.value_hint.is_empty()) {
                windows.clear();
                plan.clear();
                break;
            } else if !bound.named.is_empty() {
                plan.push((self.posting_cost(&bound, row_count(&windows)), bound));
            }
        }
        plan.sort_by_key(|&(cost, _)| cost);

        let mut runs = windows.clone();
        let mut filters = Vec::new();
        for (cost, bound) in plan {
            if cost <= row_count(&runs) * ROW_COST {
                runs = intersect(&runs, &self.accepted_rows(&bound, &windows, meter));
            } else {
                filters.push(self.filter(bound, meter));
            }
        }
        let accepts = move |row| {
            let entry = self.entry(row);
            let is_candidate = entry.hours.overlaps(hours) && meter.spend(ROW_COST * filters.len());
            (is_candidate && filters.iter_mut().all(|accepts| accepts(row))).then_some(entry)
        };
        (runs, accepts)
    }

    fn bind_matcher(self, matcher: &Matcher) -> SegmentMatcher<'_> {
        let file = self.file;
        let dictionary = &self.layout.dictionary;
        let named = dictionary.pairs_named(file, matcher.name().as_bytes());
        let first_from = |text: &str| dictionary.partition(file, named.clone(), |value| value < text.as_bytes());
        let mut value_hint = Vec::new();
        match matcher.value_hint() {
            // If the matcher lists more values than the segment has, trying each of the segment's values is cheaper.
            ValueHint::Values(texts) if texts.len() > named.len() => value_hint.push(named.clone()),
            ValueHint::Values(texts) => value_hint.extend(texts.iter().filter_map(|text| {
                let pair = first_from(text);
                (pair < named.end && dictionary.has_value(file, pair, text.as_bytes())).then(|| pair..pair + 1)
            })),
            ValueHint::Prefix(prefix) => {
                let start = first_from(prefix);
                let end = dictionary.partition(file, start..named.end, |value| value.starts_with(prefix.as_bytes()));
                value_hint.push(start..end);
            }
        }
        value_hint.retain(|pairs| !pairs.is_empty());
        SegmentMatcher { matcher, accepts_absence: matcher.matches(b""), named, value_hint }
    }

    /// What `accepted_rows` would cost, given how many rows the time range allows.
    fn posting_cost(self, bound: &SegmentMatcher<'_>, rows_in_range: usize) -> usize {
        if bound.accepts_absence {
            // No postings list the rows that lack a label.
            return usize::MAX;
        }
        let values = bound.value_hint.iter().map(Range::len).sum::<usize>();
        let postings = bound.value_hint.iter().map(|pairs| self.posting_count(pairs.clone())).sum::<usize>();
        values * VALUE_COST + postings.saturating_mul(rows_in_range) / (self.len() as usize).max(1)
    }

    fn accepted_rows(self, bound: &SegmentMatcher<'_>, windows: &[Range<u32>], meter: &Meter<'_>) -> Vec<Range<u32>> {
        let mut runs = Vec::new();
        for pairs in &bound.value_hint {
            if !meter.spend(self.posting_count(pairs.clone())) {
                break;
            }
            self.layout.dictionary.scan(self.file, pairs.clone(), |pair, value| {
                if bound.matcher.matches_within(value, meter) {
                    self.rows_with(pair, windows, &mut runs);
                }
            });
        }
        coalesce(runs)
    }

    /// Returns a predicate for the rows that a matcher accepts. It memoises the result for each pair.
    fn filter(self, bound: SegmentMatcher<'_>, meter: &Meter<'_>) -> impl FnMut(u32) -> bool {
        let SegmentMatcher { matcher, accepts_absence, named, .. } = bound;
        let mut outcomes = HashMap::new();
        let mut value = Vec::new();
        move |row| match self.pairs(row).find(|&pair| pair as usize >= named.start) {
            Some(pair) if (pair as usize) < named.end => *outcomes.entry(pair).or_insert_with(|| {
                self.layout.dictionary.value(self.file, pair as usize, &mut value);
                matcher.matches_within(&value, meter)
            }),
            _ => accepts_absence,
        }
    }

    /// Pushes the labels of these rows to `selected`, in sorted order. Sorting compares pair numbers, and each pair is
    /// decoded once.
    pub(super) fn push_sorted(self, rows: &[u32], selected: &mut SelectedSeries, meter: &Meter<'_>) {
        if meter.has_stopped() {
            return;
        }
        let mut members = Vec::with_capacity(rows.len() * self.member_count().div_ceil(self.len().max(1) as usize));
        let mut series = Vec::from_iter(rows.iter().map(|&row| {
            let start = members.len();
            members.extend(self.pairs(row));
            // The first four pairs as one number, which mostly decides the order.
            let key = (0..4).fold(0u128, |key, nth| key << 32 | u128::from(*members.get(start + nth).unwrap_or(&0)));
            (key, start..members.len(), row)
        }));
        series.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| members[a.1.clone()].cmp(&members[b.1.clone()])));

        let mut decoded = HashMap::new();
        let mut text = Vec::new();
        let mut value = Vec::new();
        let mut wire = Vec::new();
        // The pairs of the series before, each with its end in `wire`. Sorted neighbours begin alike.
        let mut before = Vec::<(u32, usize)>::new();
        selected.begin_sorted_run(rows.len());
        for (_, pairs, row) in series {
            let pairs = &members[pairs];
            before.truncate(before.iter().zip(pairs).take_while(|((before, _), pair)| before == *pair).count());
            wire.truncate(before.last().map_or(0, |&(_, end)| end));
            for &pair in &pairs[before.len()..] {
                let range = decoded.entry(pair).or_insert_with(|| {
                    let start = text.len();
                    self.put_pair(pair, &mut value, &mut text);
                    start..text.len()
                });
                wire.extend_from_slice(&text[range.clone()]);
                before.push((pair, wire.len()));
            }
            if !selected.push(Labels::from_canonical(&wire[..]), self.entry(row).id, meter) {
                return;
            }
        }
    }
}
