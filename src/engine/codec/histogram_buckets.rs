//! The values of a page of buckets, some of which have histograms.
//!
//! Such a page's shape is that of its *outlines*: the buckets as they would be if every histogram were a number. So the
//! shape is the same as for the floats of its scrape target, and only a bucket with both kinds needs more times.

use std::sync::Arc;

use super::scratch::Scratch;
use super::{buckets, histograms, ints, require};
use crate::model::histogram::{HistogramRun, HistogramSample, Incompatible, Layout, RunTraits};
use crate::model::varint::{Malformed, Reader};
use crate::model::{Bucket, Sample};

const HAS_GAUGE: i64 = 1;
const OPENS_WITH_RESET: i64 = 1 << 1;
const ZERO_CHANGES: i64 = 1 << 2;
const LOSS_IS_PARTIAL: i64 = 1 << 3;
const BOUNDS_CLASH: i64 = 1 << 4;
const SCHEMAS_CLASH: i64 = 1 << 5;
const HAS_LOSS: i64 = 1 << 6;

/// The bucket's times and count, with every histogram counted as a number.
pub fn outline(bucket: &Bucket) -> Bucket {
    let count = bucket.measurements();
    let &Bucket { stale_ms, min_gap_ms, .. } = bucket;
    let [first, last] = [bucket.measured().start_ms, bucket.measured().end_ms].map(|time_ms| Sample::new(time_ms, 0.0));
    let times = if count == 0 { Bucket::EMPTY } else { Bucket { first, last, ..Bucket::EMPTY } };
    Bucket { count, stale_ms, min_gap_ms, ..times }
}

fn flags(run: &HistogramRun) -> i64 {
    let traits = run.traits;
    let flags = [
        (HAS_GAUGE, traits.has_gauge),
        (OPENS_WITH_RESET, traits.opens_with_reset),
        (ZERO_CHANGES, traits.zero_changes),
        (LOSS_IS_PARTIAL, traits.loss_is_partial),
        (BOUNDS_CLASH, traits.clash == Some(Incompatible::Bounds)),
        (SCHEMAS_CLASH, traits.clash == Some(Incompatible::Schemas)),
        (HAS_LOSS, run.reset_loss.is_some()),
    ];
    flags.into_iter().map(|(flag, is_set)| flag * i64::from(is_set)).sum()
}

fn traits(flags: i64) -> RunTraits {
    let has = |flag: i64| flags & flag != 0;
    RunTraits {
        has_gauge: has(HAS_GAUGE),
        opens_with_reset: has(OPENS_WITH_RESET),
        zero_changes: has(ZERO_CHANGES),
        loss_is_partial: has(LOSS_IS_PARTIAL),
        clash: has(SCHEMAS_CLASH)
            .then_some(Incompatible::Schemas)
            .or(has(BOUNDS_CLASH).then_some(Incompatible::Bounds)),
    }
}

pub fn encode(scratch: &mut Scratch, page: &[Bucket], out: &mut Vec<u8>) {
    let runs = || page.iter().filter_map(|bucket| bucket.histograms.as_deref());
    let mut times = Vec::new();
    for bucket in page.iter().filter(|bucket| bucket.count > 0) {
        if let Some(run) = &bucket.histograms {
            let ends_ms = [bucket.first.time_ms, bucket.last.time_ms, run.first.time_ms, run.last.time_ms];
            times.extend(ends_ms.map(|time_ms| time_ms.wrapping_sub(bucket.measured().start_ms)));
        }
    }
    let columns = [
        page.iter().map(|bucket| bucket.count as i64).collect(),
        times,
        runs().map(|run| run.resets as i64).collect(),
        runs().map(flags).collect(),
        runs().map(|run| run.coarsest_schema.into()).collect(),
    ];
    columns.iter().for_each(|column| ints::encode(scratch, column, out));
    let ends = runs().flat_map(|run| [&*run.first.value, &*run.last.value].into_iter().take(run.count.min(2) as usize));
    histograms::encode(scratch, &Vec::from_iter(ends), out);
    histograms::encode(scratch, &Vec::from_iter(runs().filter_map(|run| run.reset_loss.as_deref())), out);
    buckets::encode(scratch, page, out);
}

/// A bucket whose histograms are still to be decoded.
struct PendingRun {
    /// The bucket's position in the page.
    at: usize,
    /// The number of histograms.
    count: u64,
    /// The times of the bucket's first and last float or histogram.
    outline_ms: [i64; 2],
}

/// Turns outlines into buckets.
pub fn decode(reader: &mut Reader, page: &mut [Bucket]) -> Result<(), Malformed> {
    let mut column = |len: usize| {
        let mut column = vec![0; len];
        ints::decode(reader, &mut column).map(|()| column)
    };
    let mut runs = Vec::new();
    for (at, (numbers, bucket)) in column(page.len())?.into_iter().zip(page.iter_mut()).enumerate() {
        let count = bucket.count.checked_sub(numbers as u64).ok_or(Malformed)?;
        if count > 0 {
            runs.push(PendingRun { at, count, outline_ms: [bucket.first.time_ms, bucket.last.time_ms] });
        }
        bucket.count = numbers as u64;
    }
    let times = column(4 * runs.iter().filter(|run| page[run.at].count > 0).count())?;
    let resets = column(runs.len())?;
    let flags = column(runs.len())?;
    let schemas = column(runs.len())?;
    require(flags.iter().all(|flags| (0..HAS_LOSS << 1).contains(flags)))?;
    let mut ends = histograms::decode(reader, runs.iter().map(|run| run.count.min(2) as usize).sum())?.into_iter();
    let mut losses =
        histograms::decode(reader, flags.iter().filter(|&flags| flags & HAS_LOSS != 0).count())?.into_iter();

    let mut times = times.as_chunks::<4>().0.iter();
    for (nth, PendingRun { at, count, outline_ms }) in runs.into_iter().enumerate() {
        let bucket = &mut page[at];
        let [mut first_ms, mut last_ms] = outline_ms;
        if bucket.count == 0 {
            bucket.first = Sample::default();
            bucket.last = Sample::default();
        } else {
            let ends_ms = times.next().ok_or(Malformed)?.map(|offset| outline_ms[0].wrapping_add(offset));
            [bucket.first.time_ms, bucket.last.time_ms, first_ms, last_ms] = ends_ms;
        }
        let first = HistogramSample { time_ms: first_ms, value: ends.next().ok_or(Malformed)? };
        let last = if count > 1 { ends.next().ok_or(Malformed)? } else { first.value.clone() };
        bucket.histograms = Some(Arc::new(HistogramRun {
            count,
            first,
            last: HistogramSample { time_ms: last_ms, value: last },
            resets: resets[nth] as u64,
            reset_loss: if flags[nth] & HAS_LOSS != 0 { losses.next() } else { None },
            coarsest_schema: i32::try_from(schemas[nth])
                .ok()
                .filter(|&schema| Layout::is_schema(schema))
                .ok_or(Malformed)?,
            traits: traits(flags[nth]),
        }));
        require([bucket.measured().start_ms, bucket.measured().end_ms] == outline_ms)?;
    }
    buckets::decode(reader, page)
}
