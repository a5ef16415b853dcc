//! The values of windows of floats.
//!
//! The aggregate `counter` is the series' value with its resets ironed out, and has the chunk's first raw value before the
//! windows and its last one after them. The count, the sum and the extremes carry over, and so does a counter's increase. A
//! window does not record a gauge's first and last values, so those are made up.

use crate::model::{Bucket, Sample};
use crate::prom::chunkenc::ChunkError;

/// How far two increases may differ by rounding, as a share of the counter's value.
const TOLERANCE: f64 = 1e-9;

/// A bucket for each window, still without its times.
pub fn buckets(
    [counts, sums, mins, maxes, counter]: [&[Sample]; 5],
    is_named_like_counter: bool,
) -> Result<Vec<Bucket>, ChunkError> {
    if [sums, mins, maxes].iter().any(|column| column.len() != counts.len()) || counter.len() != counts.len() + 2 {
        return Err(ChunkError::Malformed);
    }
    let window = |at: usize| Bucket {
        count: counts[at].value as u64,
        sum: sums[at].value,
        min: mins[at].value,
        max: maxes[at].value,
        ..Bucket::EMPTY
    };
    let mut windows = Vec::from_iter((0..counts.len()).map(window));
    if windows.iter().any(|own| own.min > own.max) {
        return Err(ChunkError::Malformed);
    }
    let falls = windows.windows(2).filter(|pair| pair[1].min < pair[0].max).count();
    set_ends(&mut windows, counter, is_named_like_counter || 2 * falls < counts.len());
    Ok(windows)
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
