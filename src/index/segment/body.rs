//! A segment's body, read in place: the dictionary, each row's entry and pairs, and each pair's rows.
//!
//! Bytes that are wrong despite a valid checksum give wrong results, but never a panic.

use std::ops::Range;

use super::bounds::span;
use super::dictionary::Dictionary;
use crate::index::SeriesEntry;
use crate::index::hours::{Hour, Hours};
use crate::io::framing::packed::{self, Packed};
use crate::model::SeriesId;
use crate::model::labels::{self, MAX_LABELS};
use crate::model::varint::{Malformed, Reader};

/// One for each bit length of a duration.
const MAX_CLASSES: usize = 33;

/// Where the parts of a body lie in its file.
pub struct BodyLayout {
    pub dictionary: Dictionary,
    /// The rows of each class.
    class_bounds: Packed,
    /// The longest duration in each class.
    class_lengths: Packed,
    /// Each id less its row, as ids mostly rise with rows.
    ids: Packed,
    first_hours: Packed,
    lengths: Packed,
    member_bounds: Packed,
    members: Packed,
    posting_bounds: Packed,
    /// For each pair, its ascending rows as `row << 1`. A set low bit stands for all rows from the previous posting up
    /// to this one.
    postings: Packed,
}

impl BodyLayout {
    /// Finds the body in `file[start..]`.
    pub fn locate(file: &[u8], start: usize, series: usize) -> Result<Self, Malformed> {
        let reader = &mut Reader(&file[start..]);
        let dictionary = Dictionary::locate(file, reader)?;
        let mut array = |lens: std::ops::RangeInclusive<usize>| {
            Packed::locate(file, reader).and_then(|array| lens.contains(&array.len()).then_some(array).ok_or(Malformed))
        };
        Ok(Self {
            class_bounds: array(1..=MAX_CLASSES + 1)?,
            class_lengths: array(0..=MAX_CLASSES)?,
            ids: array(series..=series)?,
            first_hours: array(series..=series)?,
            lengths: array(series..=series)?,
            member_bounds: array(series + 1..=series + 1)?,
            members: array(0..=series * MAX_LABELS)?,
            posting_bounds: array(dictionary.len() + 1..=dictionary.len() + 1)?,
            postings: array(0..=series * MAX_LABELS)?,
            dictionary,
        })
    }
}

/// A view of a verified body in its mapped file.
#[derive(Clone, Copy)]
pub struct SegmentBody<'a> {
    pub file: &'a [u8],
    pub layout: &'a BodyLayout,
}

impl SegmentBody<'_> {
    /// The number of rows.
    pub fn len(self) -> u32 {
        self.layout.ids.len() as u32
    }

    /// The total number of labels in all rows.
    pub fn member_count(self) -> usize {
        self.layout.members.len()
    }

    pub fn pair_count(self) -> usize {
        self.layout.dictionary.len()
    }

    #[inline]
    pub fn entry(self, row: u32) -> SeriesEntry {
        let get = |array: &Packed| array.get(self.file, row as usize);
        let id = (packed::to_signed(get(&self.layout.ids)) as u64).wrapping_add(row.into());
        let first = packed::to_signed(get(&self.layout.first_hours)) as Hour;
        let last = first.saturating_add_unsigned(get(&self.layout.lengths) as u32);
        SeriesEntry { id: SeriesId(id), hours: Hours { first, last } }
    }

    /// A row's pairs, rising.
    #[inline]
    pub fn pairs(self, row: u32) -> impl ExactSizeIterator<Item = u32> {
        let BodyLayout { member_bounds, members, .. } = self.layout;
        let positions = span(self.file, member_bounds, row as usize..row as usize + 1, members.len());
        positions.take(MAX_LABELS).map(move |at| members.get(self.file, at) as u32)
    }

    /// Appends a pair in wire form. `value` is scratch space.
    pub fn put_pair(self, pair: u32, value: &mut Vec<u8>, out: &mut Vec<u8>) {
        self.layout.dictionary.value(self.file, pair as usize, value);
        labels::put_label(out, self.layout.dictionary.name_of(self.file, pair as usize), value);
    }

    /// Replaces `wire` with a row's labels. `value` is scratch space.
    pub fn read_labels(self, row: u32, value: &mut Vec<u8>, wire: &mut Vec<u8>) {
        wire.clear();
        self.pairs(row).for_each(|pair| self.put_pair(pair, value, wire));
    }

    /// Whether a row has exactly these labels.
    pub fn equals(self, row: u32, canonical: &[u8]) -> bool {
        let dictionary = &self.layout.dictionary;
        let mut expected = labels::pairs(canonical);
        let is_next = |pair: u32| {
            expected.next().is_some_and(|(name, value)| {
                dictionary.has_value(self.file, pair as usize, value)
                    && dictionary.name_of(self.file, pair as usize) == name
            })
        };
        self.pairs(row).all(is_next) && expected.next().is_none()
    }

    /// Rising runs of rows that hold every entry that overlaps these hours, and few others.
    pub fn rows_during(self, hours: Hours) -> impl Iterator<Item = Range<u32>> {
        let BodyLayout { class_bounds, class_lengths, first_hours, .. } = self.layout;
        (0..class_lengths.len()).map(move |class| {
            let rows = span(self.file, class_bounds, class..class + 1, first_hours.len());
            let from = |hour: i64| first_hours.lower_bound(self.file, rows.clone(), packed::from_signed(hour)) as u32;
            let longest = class_lengths.get(self.file, class) as u32;
            from(i64::from(hours.first) - i64::from(longest))..from(i64::from(hours.last) + 1)
        })
    }

    fn postings(self, pairs: Range<usize>) -> Range<usize> {
        span(self.file, &self.layout.posting_bounds, pairs, self.layout.postings.len())
    }

    /// How many postings these pairs have together. A run of any length counts as two.
    pub fn posting_count(self, pairs: Range<usize>) -> usize {
        self.postings(pairs).len()
    }

    /// The rows that have a pair and lie in one of the rising `runs`, found lazily.
    pub fn rows_among(self, pair: usize, runs: &[Range<u32>]) -> impl Iterator<Item = u32> {
        let mut next = 0;
        let posting_runs = self.postings(pair..pair + 1).map(move |at| {
            let posting = self.layout.postings.get(self.file, at);
            let row = (posting >> 1) as u32;
            let start = if posting & 1 == 0 { row } else { next };
            next = row.saturating_add(1);
            start..next
        });
        posting_runs.flat_map(move |posted| {
            let later = &runs[runs.partition_point(|run| run.end <= posted.start)..];
            let touching = later.iter().take_while(move |run| run.start < posted.end);
            touching.flat_map(move |run| run.start.max(posted.start)..run.end.min(posted.end))
        })
    }

    /// Appends the runs of rows that have a pair and lie in one of the rising `windows`. The runs may overlap.
    pub fn rows_with(self, pair: usize, windows: &[Range<u32>], out: &mut Vec<Range<u32>>) {
        let postings = &self.layout.postings;
        let mut positions = self.postings(pair..pair + 1);
        for window in windows {
            positions.start = postings.lower_bound(self.file, positions.clone(), u64::from(window.start) << 1);
            let mut start = window.start;
            for posting in positions.clone().map(|at| postings.get(self.file, at)) {
                let row = (posting >> 1) as u32;
                if posting & 1 == 0 {
                    start = row;
                }
                if start < window.end {
                    out.push(start..row.min(window.end - 1) + 1);
                }
                if row >= window.end {
                    break;
                }
            }
        }
    }
}
