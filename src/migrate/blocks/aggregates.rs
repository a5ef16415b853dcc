//! Turns a chunk of Thanos's aggregates into buckets.
//!
//! ```text
//! chunk:     count | sum | minimum | maximum | counter
//! aggregate: length of the data varint, 0 if there is none | encoding u8 | data
//! ```
//!
//! Each aggregate has a sample at the end of each window. That of `counter` is the series' value with its resets ironed
//! out, and has the chunk's first raw value before the windows and its last one after them.
//!
//! The count, the sum and the extremes carry over, and so does a counter's increase. A window does not record the times of
//! its samples, nor a gauge's first and last values, so those are made up.

use crate::model::varint::Reader;
use crate::model::{Bucket, Sample, Step};
use crate::prom::chunkenc::{ChunkDecoder, ChunkEncoding, ChunkError, ChunkSample};

/// The encoding byte of a chunk of aggregates.
pub const ENCODING: u8 = 0xff;
/// How far two increases may differ by rounding, as a share of the counter's value.
const TOLERANCE: f64 = 1e-9;

/// Appends the buckets of a chunk to those of the series' earlier chunks. Returns false for a chunk of histograms, whose
/// aggregates have no sample to start an increase from.
pub fn put_buckets(
    chunk: &[u8],
    step: Step,
    is_named_like_counter: bool,
    out: &mut Vec<Bucket>,
) -> Result<bool, ChunkError> {
    let mut reader = Reader(chunk);
    let mut columns = [const { Vec::new() }; 5];
    for column in &mut columns {
        let len: usize = reader.narrow()?;
        if len == 0 {
            continue;
        }
        let mut decoder = ChunkDecoder::new(ChunkEncoding::from_number(reader.byte()?.into())?, reader.take(len)?)?;
        while let Some(sample) = decoder.next()? {
            let ChunkSample::Float(sample) = sample else { return Ok(false) };
            column.push(sample);
        }
    }
    let [counts, sums, mins, maxes, counter] = &columns;
    if [sums, mins, maxes].iter().any(|column| column.len() != counts.len()) {
        return Err(ChunkError::Malformed);
    }
    let window = |at: usize| Bucket {
        count: counts[at].value as u64,
        sum: sums[at].value,
        min: mins[at].value,
        max: maxes[at].value,
        last: Sample::new(counts[at].time_ms, 0.0),
        ..Bucket::EMPTY
    };
    let mut windows = Vec::from_iter((0..counts.len()).map(window));
    if windows.iter().any(|own| own.count == 0 || own.min > own.max) {
        return Err(ChunkError::Malformed);
    }
    if counter.len() != windows.len() + 2 {
        return Err(ChunkError::Malformed);
    }
    let falls = windows.windows(2).filter(|pair| pair[1].min < pair[0].max).count();
    set_ends(&mut windows, counter, is_named_like_counter || 2 * falls < counts.len());
    windows.into_iter().try_for_each(|window| put_window(window, step, counter.first(), out)).map(|()| true)
}

/// Chooses first and last values, and resets, with which each window has the increase that `counter` records.
/// The window of a series that does not look like a counter starts and ends at its mean, if its increase allows that.
fn set_ends(windows: &mut [Bucket], counter: &[Sample], is_counter: bool) {
    let increase = |at: usize| counter[at + 1].value - counter[at].value;
    let mut previous = counter[0].value;
    for at in 0..windows.len() {
        // A window without a reset ends at its maximum, which tells where the window before it ended.
        let next_start = windows.get(at + 1).map_or(counter[at + 2].value, |next| next.max - increase(at + 1));
        let window = &mut windows[at];
        let (min, max) = (window.min, window.max);
        let is_about = |amount: f64| (increase(at) - amount).abs() <= TOLERANCE * counter[at + 1].value.abs();
        let rises_throughout = is_about(if min >= previous { max - previous } else { max }) || window.count == 1;
        let loss_with = |first: f64, last: f64| {
            increase(at) - if first < previous { first } else { first - previous } - (last - first)
        };
        let mean = (window.sum / window.count as f64).max(min).min(max);
        let is_noisy = !is_counter && window.count > 2 && loss_with(mean, mean) > 0.0;
        let (first, last) = if rises_throughout {
            (min, max)
        } else if is_noisy {
            (mean, mean)
        } else {
            let last = if (min..=max).contains(&next_start) { next_start } else { increase(at) + previous - max };
            (previous.max(min).min(max), last.max(min).min(max))
        };
        let loss = loss_with(first, last);
        if !rises_throughout && loss > 0.0 {
            // No reset takes more than the maximum away.
            let resets = if is_noisy { (loss / mean).round() } else { (loss / max).ceil() };
            (window.resets, window.reset_loss) = ((resets as u64).clamp(1, window.count - 1), loss);
        }
        (window.first.value, window.last.value, previous) = (first, last, last);
    }
}

/// Spreads a window's samples evenly up to its time. `chunk_start` is the first raw sample of the window's chunk.
fn put_window(
    mut window: Bucket,
    step: Step,
    chunk_start: Option<&Sample>,
    out: &mut Vec<Bucket>,
) -> Result<(), ChunkError> {
    let end_ms = window.last.time_ms;
    let span = step.span_at(end_ms);
    let after_ms = out.last().map_or(i64::MIN, |before| before.end_ms().saturating_add(1));
    let earliest_ms = span.start_ms.max(after_ms).max(chunk_start.map_or(i64::MIN, |first| first.time_ms));
    let gaps = i64::try_from(window.count - 1).map_err(|_| ChunkError::Malformed)?;
    let room_ms = end_ms.checked_sub(earliest_ms).filter(|&room_ms| room_ms >= gaps).ok_or(ChunkError::Malformed)?;
    let gap_ms = (step.ms() / (gaps + 1)).min(room_ms / gaps.max(1));
    window.first.time_ms = end_ms - gaps * gap_ms;
    window.min_gap_ms = if gaps == 0 { u32::MAX } else { gap_ms.try_into().unwrap_or(u32::MAX) };
    match out.last_mut().filter(|before| span.contains(before.end_ms())) {
        Some(before) => before.append(&window),
        None => out.push(window),
    }
    Ok(())
}
