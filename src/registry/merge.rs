//! Which segments to merge, and what the merged one holds.
//!
//! Only neighbours are merged, so segments stay in order of age and each spans a limited time. A damaged segment is
//! never chosen, and no merge reaches across one.

use std::ops::Range;
use std::sync::Arc;

use super::Entry;
use super::hash::Key;
use super::hours::Hour;
use super::label_sets::{LabelSets, Renumbering};
use super::segment::Segment;
use super::upkeep::Limits;
use crate::model::SeriesId;
use crate::system::Result;

/// Fewer would rewrite each series more often; more would leave more segments for each new series to be looked up in.
const MIN_INPUTS: usize = 4;

/// For each segment, oldest first, the longest run from it on that one merge can take.
fn runs(segments: &[Arc<Segment>], limits: &Limits) -> impl Iterator<Item = Range<usize>> {
    (0..segments.len()).map(move |start| {
        let mut weight = 0u64;
        let fits = |segment: &&Arc<Segment>| {
            weight = weight.saturating_add(segment.summary.weight);
            weight <= limits.max_merge_weight && !segment.is_damaged()
        };
        start..start + segments[start..].iter().take_while(fits).count()
    })
}

/// A run in which no segment outweighs the others together, so that a series is rewritten only as its segment doubles.
pub fn similar_neighbours(segments: &[Arc<Segment>], limits: &Limits) -> Option<Range<usize>> {
    let is_even = |run: &Range<usize>| {
        let sizes = segments[run.clone()].iter().map(|segment| segment.summary.series.max(limits.freeze_entries));
        sizes.clone().max().unwrap_or(0) * 2 <= sizes.sum()
    };
    runs(segments, limits)
        .flat_map(|run| (run.start + MIN_INPUTS..=run.end).rev().map(move |end| run.start..end))
        .find(is_even)
}

pub fn any_neighbours(segments: &[Arc<Segment>], limits: &Limits) -> Option<Range<usize>> {
    runs(segments, limits).find(|run| run.len() > 1)
}

/// A series that a merge left out because it has expired or is gone.
#[derive(Clone, Copy)]
pub struct Dropped {
    pub key: Key,
    pub id: SeriesId,
}

#[derive(Default)]
pub struct Merged {
    pub sets: LabelSets,
    /// In the order of `sets`.
    pub entries: Vec<Entry>,
    pub dropped: Vec<Dropped>,
}

/// One entry for each id in the segments, with the hull of its hours, unless those end before `horizon` or the id is
/// among the rising ones in `gone`.
pub fn combine(inputs: &[Arc<Segment>], horizon: Hour, gone: &[SeriesId]) -> Result<Merged> {
    let bodies = inputs.iter().map(|input| input.body()).collect::<Result<Vec<_>>>()?;
    let mut rows = Vec::with_capacity(bodies.iter().map(|body| body.len() as usize).sum());
    for (input, body) in bodies.iter().enumerate() {
        rows.extend((0..body.len()).map(|row| (body.entry(row).id, input as u32, row)));
    }
    rows.sort_unstable();

    let mut merged = Merged { entries: Vec::with_capacity(rows.len()), ..Merged::default() };
    merged.sets.reserve(rows.len(), bodies.iter().map(|body| body.member_count()).sum());
    let mut numbers = Vec::from_iter(bodies.iter().map(|body| Renumbering::new(body.pair_count())));
    let (mut value, mut wire) = (Vec::new(), Vec::new());
    for versions in rows.chunk_by(|a, b| a.0 == b.0) {
        let (id, input, row) = versions[0];
        let (body, numbers) = (&bodies[input as usize], &mut numbers[input as usize]);
        let others = versions[1..].iter().map(|&(_, input, row)| bodies[input as usize].entry(row).hours);
        let hours = others.fold(body.entry(row).hours, |hull, hours| hull.hull(hours));
        if hours.last < horizon || gone.binary_search(&id).is_ok() {
            body.read_labels(row, &mut value, &mut wire);
            merged.dropped.push(Dropped { key: Key::of(&wire), id });
            continue;
        }
        merged.entries.push(Entry { id, hours });
        merged.sets.push_with(body.pairs(row), |sets, pair| {
            numbers.get(pair, || {
                wire.clear();
                body.put_pair(pair, &mut value, &mut wire);
                sets.intern(&wire)
            })
        });
    }
    Ok(merged)
}
