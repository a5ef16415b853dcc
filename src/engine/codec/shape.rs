//! The *shape* of a page of buckets, which depends on the samples' times alone: counts, first, last and stale times,
//! and the smallest gap.
//!
//! Samples are predicted to follow each other at one interval, and the columns hold the deviations. For a steady scrape
//! only the counts are left.

use super::column_cache::ColumnCache;
use super::scratch::Scratch;
use super::{ints, is_page_size, require};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Bucket, Step};

/// A bucket's count, how late its first sample is, how late its last number is, and how long after that number it ends.
const COLUMNS: usize = 4;
/// The flags of the columns that are written lie below the number of buckets. The fifth is spare.
const FLAG_BITS: u32 = 5;

/// Whether the aggregates hold samples, and lie in strictly rising buckets of the grid.
pub fn is_on_grid(step: Step, buckets: &[Bucket]) -> bool {
    let mut edge_ms: Option<i64> = None;
    buckets.iter().all(|bucket| {
        let end_ms = bucket.end_ms();
        let rises = edge_ms.is_none_or(|edge_ms| end_ms > edge_ms);
        // Mostly it is the very next bucket, which takes no division to find.
        let next_ms = edge_ms.map(|edge_ms| edge_ms.saturating_add(step.ms())).filter(|&next_ms| end_ms <= next_ms);
        edge_ms = Some(next_ms.unwrap_or_else(|| step.span_at(end_ms).end_ms));
        rises && !bucket.is_empty()
    })
}

/// The time of the first number, or of the marker in a bucket without any.
fn start_ms(bucket: &Bucket) -> i64 {
    if bucket.count == 0 { bucket.end_ms() } else { bucket.first.time_ms }
}

fn steady_last_ms(first_ms: i64, count: u64, interval_ms: i64) -> i64 {
    first_ms.wrapping_add((count.wrapping_sub(1) as i64).wrapping_mul(interval_ms))
}

pub fn encode(scratch: &mut Scratch, column_cache: &mut ColumnCache, buckets: &[Bucket], out: &mut Vec<u8>) {
    let middle = &buckets[buckets.len() / 2];
    let typical = if middle.count > 1 { middle } else { &buckets[0] };
    let gaps = typical.count.saturating_sub(1).max(1);
    let interval_ms = (typical.last.time_ms.abs_diff(typical.first.time_ms).saturating_add(gaps / 2) / gaps) as i64;

    let mut table = scratch.ints.take();
    let len = buckets.len();
    table.resize(COLUMNS * len, 0);
    let mut due_ms = start_ms(&buckets[0]);
    for (at, bucket) in buckets.iter().enumerate() {
        table[at] = bucket.count as i64;
        table[len + at] = start_ms(bucket).wrapping_sub(due_ms);
        if bucket.count > 0 {
            let last_ms = bucket.last.time_ms;
            table[2 * len + at] = last_ms.wrapping_sub(steady_last_ms(bucket.first.time_ms, bucket.count, interval_ms));
            table[3 * len + at] = bucket.end_ms().wrapping_sub(last_ms);
        }
        due_ms = bucket.end_ms().wrapping_add(interval_ms);
    }

    let flags = table.chunks(len).rev().fold(0, |flags, column| flags << 1 | u64::from(!ints::is_zero(column)));
    let min_gap_ms = buckets.iter().fold(u32::MAX, |gap, bucket| gap.min(bucket.min_gap_ms));
    varint::put(out, (len as u64) << FLAG_BITS | flags);
    varint::put_signed(out, start_ms(&buckets[0]));
    varint::put(out, interval_ms as u64);
    varint::put_signed(out, (interval_ms as u32).wrapping_sub(min_gap_ms) as i32 as i64);
    column_cache.append(start_ms(&buckets[0]), &table, out, |out| {
        let columns = table.chunks(len).filter(|column| !ints::is_zero(column));
        columns.for_each(|column| ints::encode(scratch, column, out));
    });
    scratch.ints.put_back([table]);
}

/// Appends buckets whose values are all zero.
pub fn decode(reader: &mut Reader, out: &mut Vec<Bucket>) -> Result<(), Malformed> {
    let head: u32 = reader.narrow()?;
    let len = (head >> FLAG_BITS) as usize;
    let flags = head % (1 << FLAG_BITS);
    require(is_page_size(len) && flags < 1 << COLUMNS)?;
    let mut due_ms = reader.signed()?;
    let interval_ms = reader.varint()? as i64;
    let min_gap_ms = interval_ms.wrapping_sub(reader.signed()?) as u32;
    let mut table = vec![0; COLUMNS * len];
    for (nth, column) in table.chunks_mut(len).enumerate() {
        if flags >> nth & 1 != 0 {
            ints::decode(reader, column)?;
        }
    }
    out.extend((0..len).map(move |at| {
        let count = table[at];
        let first_late = table[len + at];
        let last_late = table[2 * len + at];
        let tail = table[3 * len + at];
        let mut bucket = Bucket { count: count as u64, min_gap_ms, ..Bucket::EMPTY };
        let start_ms = due_ms.wrapping_add(first_late);
        if count == 0 {
            bucket.stale_ms = Some(start_ms);
        } else {
            bucket.first.time_ms = start_ms;
            bucket.last.time_ms = steady_last_ms(start_ms, bucket.count, interval_ms).wrapping_add(last_late);
            bucket.stale_ms = (tail != 0).then(|| bucket.last.time_ms.wrapping_add(tail));
        }
        due_ms = bucket.end_ms().wrapping_add(interval_ms);
        bucket
    }));
    Ok(())
}
