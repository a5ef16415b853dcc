//! Turns entries in memory into the bytes of a segment.

use super::summary::{self, SegmentSummary, SeriesCounters};
use super::{KIND, dictionary, table};
use crate::index::SeriesEntry;
use crate::index::hash::LabelSetKey;
use crate::index::hours::{Hour, Hours};
use crate::index::label_sets::LabelSets;
use crate::io::framing::format::{self, HEADER_BYTES};
use crate::io::framing::packed;

/// The memory that a merge takes, in bytes: for each series, each label of a series, and each distinct pair.
const SERIES_WEIGHT: usize = 40;
const MEMBER_WEIGHT: usize = 11;
const PAIR_WEIGHT: usize = 64;

/// An entry's duration class. Durations within a class differ by less than a factor of two.
fn class(hours: Hours) -> u32 {
    u32::BITS - hours.length().leading_zeros()
}

/// Returns the bytes of a segment file. `entries[n]` belongs to set `n`.
pub fn encode(sets: &LabelSets, entries: &[SeriesEntry], counters: SeriesCounters) -> Vec<u8> {
    // The set in each row. Order of arrival breaks ties, which keeps a target's or a family's series in runs.
    let mut rows = Vec::from_iter(0..entries.len() as u32);
    rows.sort_unstable_by_key(|&set| {
        let SeriesEntry { id, hours } = entries[set as usize];
        (class(hours), hours.first, id)
    });

    let mut out = KIND.header();
    out.resize(summary::END, 0);
    put_table(&mut out, sets, &rows);
    format::append_checksum(&mut out, summary::END);

    let body_offset = out.len();
    let numbers = put_dictionary(&mut out, sets);
    put_entries(&mut out, entries, &rows);
    let members = rows.iter().map(|&set| sets.members(set as usize));
    packed::put(&mut out, bounds(members.clone().map(<[u32]>::len)));
    let members = members.map(|pairs| pairs.iter().map(|&pair| numbers[pair as usize]));
    packed::put(&mut out, members.clone().flatten().map(u64::from));
    put_postings(&mut out, members, numbers.len());
    format::append_checksum(&mut out, body_offset);

    let weight = entries.len() * SERIES_WEIGHT + sets.member_count() * MEMBER_WEIGHT + numbers.len() * PAIR_WEIGHT;
    let summary = SegmentSummary {
        series: entries.len(),
        hours: entries.iter().fold(Hours::NONE, |hull, entry| hull.hull(entry.hours)),
        earliest_end: entries.iter().map(|entry| entry.hours.last).min().unwrap_or(Hour::MAX),
        counters,
        weight: (weight + 2 * sets.text_bytes()) as u64,
        body_offset,
    };
    out[HEADER_BYTES..summary::END].copy_from_slice(&summary.to_bytes());
    out
}

/// A bounds array for items of these lengths: zero, and then the running sum.
fn bounds(lens: impl Iterator<Item = usize> + Clone) -> impl Iterator<Item = u64> + Clone {
    std::iter::once(0).chain(lens.scan(0, |sum, len| {
        *sum += len as u64;
        Some(*sum)
    }))
}

fn put_table(out: &mut Vec<u8>, sets: &LabelSets, rows: &[u32]) {
    let pair_keys = Vec::from_iter((0..sets.pair_count() as u32).map(|pair| LabelSetKey::of_pair(sets.pair(pair))));
    let key = |&set: &u32| sets.members(set as usize).iter().map(|&pair| pair_keys[pair as usize]).sum();
    table::put(out, &Vec::from_iter(rows.iter().map(key)));
}

/// Returns the dictionary's number for each of the sets' pairs.
fn put_dictionary(out: &mut Vec<u8>, sets: &LabelSets) -> Vec<u32> {
    let mut sorted = Vec::from_iter((0..sets.pair_count() as u32).map(|pair| (sets.name_and_value(pair), pair)));
    sorted.sort_unstable();
    dictionary::put(out, sorted.iter().map(|&(label, _)| label));
    let mut numbers = vec![0; sorted.len()];
    sorted.iter().zip(0..).for_each(|(&(_, pair), number)| numbers[pair as usize] = number);
    numbers
}

fn put_entries(out: &mut Vec<u8>, entries: &[SeriesEntry], rows: &[u32]) {
    let hours = |set: &u32| entries[*set as usize].hours;
    let classes = Vec::from_iter(rows.chunk_by(|a, b| class(hours(a)) == class(hours(b))));
    packed::put(out, bounds(classes.iter().map(|class| class.len())));
    packed::put(out, classes.iter().map(|class| class.iter().fold(0, |max, set| hours(set).length().max(max)).into()));
    let ids = rows.iter().zip(0..).map(|(&set, row)| entries[set as usize].id.0.wrapping_sub(row));
    packed::put(out, ids.map(|id| packed::from_signed(id as i64)));
    packed::put(out, rows.iter().map(|set| packed::from_signed(hours(set).first.into())));
    packed::put(out, rows.iter().map(|set| hours(set).length().into()));
}

fn put_postings(out: &mut Vec<u8>, rows: impl Iterator<Item = impl Iterator<Item = u32>> + Clone, pair_count: usize) {
    // Calls `visit` with each pair, its posting, and whether that posting replaces the pair's last one, which was the
    // end of a run that has grown.
    fn walk(
        rows: impl Iterator<Item = impl Iterator<Item = u32>>,
        pair_count: usize,
        mut visit: impl FnMut(usize, u32, bool),
    ) {
        let mut last_postings = vec![u32::MAX; pair_count];
        for (pairs, row) in rows.zip(0u32..) {
            for pair in pairs {
                let last = &mut last_postings[pair as usize];
                let continues = (*last >> 1) + 1 == row;
                let replaces = continues && *last & 1 == 1;
                *last = row << 1 | u32::from(continues);
                visit(pair as usize, *last, replaces);
            }
        }
    }
    let mut next = vec![0u32; pair_count + 1];
    walk(rows.clone(), pair_count, |pair, _, replaces| next[pair + 1] += u32::from(!replaces));
    (0..pair_count).for_each(|pair| next[pair + 1] += next[pair]);
    packed::put(out, next.iter().map(|&bound| bound.into()));
    let mut postings = vec![0; next[pair_count] as usize];
    walk(rows, pair_count, |pair, posting, replaces| {
        next[pair] += u32::from(!replaces);
        postings[next[pair] as usize - 1] = posting;
    });
    packed::put(out, postings.iter().map(|&posting| posting.into()));
}
