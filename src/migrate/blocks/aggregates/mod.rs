//! Turns a chunk of Thanos's aggregates into buckets.
//!
//! ```text
//! chunk:     count | sum | minimum | maximum | counter
//! aggregate: length of the data varint, 0 if there is none | encoding u8 | data
//! ```
//!
//! Each aggregate has a sample at the end of each window. A window does not record the times of its samples, so those are
//! made up, and the bucket is marked as having estimated times.

mod floats;
mod histograms;

use std::sync::Arc;

use super::chunks::MAX_DECODED_BYTES;
use crate::model::histogram::Histogram;
use crate::model::varint::Reader;
use crate::model::{Bucket, Sample, Step};
use crate::prom::chunkenc::{ChunkDecoder, ChunkEncoding, ChunkError, ChunkSample};

/// The encoding byte of a chunk of aggregates.
pub const ENCODING: u8 = 0xff;

/// The samples of one aggregate: all floats, or all histograms.
#[derive(Default)]
struct Column {
    floats: Vec<Sample>,
    histograms: Vec<Histogram>,
}

/// Appends the buckets of a chunk to those of the series' earlier chunks. Returns false if they are too large.
pub fn put_buckets(
    chunk: &[u8],
    step: Step,
    is_named_like_counter: bool,
    out: &mut Vec<Bucket>,
) -> Result<bool, ChunkError> {
    let Some(columns) = read_columns(chunk)? else { return Ok(false) };
    let [counts, sums, _, _, counter] = &columns;
    if counts.floats.iter().any(|count| count.value as u64 == 0) {
        return Err(ChunkError::Malformed);
    }
    let windows = if counter.histograms.is_empty() {
        floats::buckets(columns.each_ref().map(|column| &column.floats[..]), is_named_like_counter)?
    } else {
        let earlier = out.last().and_then(Bucket::closing_histogram);
        histograms::buckets(&counts.floats, [&sums.histograms, &counter.histograms], step, earlier)?
    };
    let start_ms = counter.floats.first().map_or(i64::MIN, |first| first.time_ms);
    for (window, count) in windows.into_iter().zip(&counts.floats) {
        put_window(window, start_ms, count.time_ms, step, out)?;
    }
    Ok(true)
}

/// `None` if the histograms are too large.
fn read_columns(chunk: &[u8]) -> Result<Option<[Column; 5]>, ChunkError> {
    let mut reader = Reader(chunk);
    let mut columns = <[Column; 5]>::default();
    let mut decoded_bytes = 0;
    for column in &mut columns {
        let len: usize = reader.narrow()?;
        if len == 0 {
            continue;
        }
        let mut decoder = ChunkDecoder::new(ChunkEncoding::from_number(reader.byte()?.into())?, reader.take(len)?)?;
        while let Some(sample) = decoder.next()? {
            match sample {
                ChunkSample::Float(sample) => column.floats.push(sample),
                // Thanos leaves out every histogram whose sum is a NaN, and so every stale marker.
                ChunkSample::Histogram { histogram, .. }
                    if histogram.is_stale() || histogram.layout().check().is_err() =>
                {
                    return Err(ChunkError::Malformed);
                }
                ChunkSample::Histogram { histogram, .. } => {
                    decoded_bytes += histogram.size_after(None);
                    column.histograms.push(histogram);
                }
            }
            if decoded_bytes > MAX_DECODED_BYTES {
                return Ok(None);
            }
        }
    }
    Ok(Some(columns))
}

/// Spreads a window's samples evenly up to `end_ms`. None of them is before `chunk_start_ms`.
fn put_window(
    mut window: Bucket,
    chunk_start_ms: i64,
    end_ms: i64,
    step: Step,
    out: &mut Vec<Bucket>,
) -> Result<(), ChunkError> {
    let span = step.span_at(end_ms);
    let after_ms = out.last().map_or(i64::MIN, |before| before.end_ms().saturating_add(1));
    let earliest_ms = span.start_ms.max(after_ms).max(chunk_start_ms);
    let count = i64::try_from(window.measurements()).map_err(|_| ChunkError::Malformed)?;
    let gaps = count - 1;
    let room_ms = end_ms.checked_sub(earliest_ms).filter(|&room_ms| room_ms >= gaps).ok_or(ChunkError::Malformed)?;
    let first_ms = end_ms - gaps * (step.ms() / count).min(room_ms / gaps.max(1));
    match window.histograms.as_mut().map(Arc::make_mut) {
        Some(run) => (run.first.time_ms, run.last.time_ms) = (first_ms, end_ms),
        None => (window.first.time_ms, window.last.time_ms) = (first_ms, end_ms),
    }
    window.min_gap_ms = 0;
    match out.last_mut().filter(|before| span.contains(before.end_ms())) {
        Some(before) => before.append(&window),
        None => out.push(window),
    }
    Ok(())
}
