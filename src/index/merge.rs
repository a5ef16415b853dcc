//! Merging segments: the pickers that choose the inputs, and the merge of their entries.
//!
//! Only neighbours are merged, so segments stay in order of age and each spans a limited time. A damaged segment is
//! never chosen, and no merge reaches across one.

use std::ops::Range;
use std::sync::Arc;

use super::SeriesEntry;
use super::hash::LabelSetKey;
use super::hours::Hour;
use super::label_sets::{LabelSets, Renumbering};
use super::limits::IndexLimits;
use super::segment::Segment;
use crate::io::Result;
use crate::model::SeriesId;

/// Fewer would rewrite each series more often; more would leave more segments for each new series to be looked up in.
const MIN_INPUTS: usize = 4;

/// For each segment, oldest first, the longest run that starts there and that one merge can take.
fn mergeable_runs(segments: &[Arc<Segment>], limits: &IndexLimits) -> impl Iterator<Item = Range<usize>> {
    (0..segments.len()).map(move |start| {
        let mut weight = 0u64;
        let mut end = start;
        for segment in &segments[start..] {
            weight = weight.saturating_add(segment.summary.weight);
            if weight > limits.max_merge_weight || segment.is_damaged() {
                break;
            }
            end += 1;
        }
        start..end
    })
}

/// Picks a run in which no segment is larger than the others together, so that a series is rewritten only when its
/// segment doubles.
pub fn pick_similar_sizes(segments: &[Arc<Segment>], limits: &IndexLimits) -> Option<Range<usize>> {
    let is_balanced = |run: &Range<usize>| {
        let sizes = segments[run.clone()].iter().map(|segment| segment.summary.series.max(limits.freeze_entries));
        sizes.clone().max().unwrap_or(0) * 2 <= sizes.sum()
    };
    mergeable_runs(segments, limits)
        .flat_map(|run| (run.start + MIN_INPUTS..=run.end).rev().map(move |end| run.start..end))
        .find(is_balanced)
}

/// Picks the oldest run of two or more segments that one merge can take.
pub fn pick_any(segments: &[Arc<Segment>], limits: &IndexLimits) -> Option<Range<usize>> {
    mergeable_runs(segments, limits).find(|run| run.len() > 1)
}

/// A series that a merge left out because it has expired or been removed.
#[derive(Clone, Copy)]
pub struct DroppedSeries {
    pub key: LabelSetKey,
    pub id: SeriesId,
}

/// The contents of a merged segment, before they are encoded.
#[derive(Default)]
pub struct MergeOutput {
    pub sets: LabelSets,
    /// In the order of `sets`.
    pub entries: Vec<SeriesEntry>,
    pub dropped: Vec<DroppedSeries>,
}

/// Merges segments into one entry for each id, with the hull of that id's hours. Drops the series that end before
/// `horizon`, and those in `removed_ids`, which is sorted.
pub fn combine(inputs: &[Arc<Segment>], horizon: Hour, removed_ids: &[SeriesId]) -> Result<MergeOutput> {
    let bodies = inputs.iter().map(|input| input.body()).collect::<Result<Vec<_>>>()?;
    let mut rows = Vec::with_capacity(bodies.iter().map(|body| body.len() as usize).sum());
    for (input, body) in bodies.iter().enumerate() {
        rows.extend((0..body.len()).map(|row| (body.entry(row).id, input as u32, row)));
    }
    rows.sort_unstable();

    let mut merged = MergeOutput { entries: Vec::with_capacity(rows.len()), ..MergeOutput::default() };
    merged.sets.reserve(rows.len(), bodies.iter().map(|body| body.member_count()).sum());
    let mut numbers = Vec::from_iter(bodies.iter().map(|body| Renumbering::new(body.pair_count())));
    let mut value = Vec::new();
    let mut wire = Vec::new();
    for versions in rows.chunk_by(|a, b| a.0 == b.0) {
        let (id, input, row) = versions[0];
        let body = &bodies[input as usize];
        let numbers = &mut numbers[input as usize];
        let others = versions[1..].iter().map(|&(_, input, row)| bodies[input as usize].entry(row).hours);
        let hours = others.fold(body.entry(row).hours, |hull, hours| hull.hull(hours));
        if hours.last < horizon || removed_ids.binary_search(&id).is_ok() {
            body.read_labels(row, &mut value, &mut wire);
            merged.dropped.push(DroppedSeries { key: LabelSetKey::of(&wire), id });
            continue;
        }
        merged.entries.push(SeriesEntry { id, hours });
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
