//! An estimate of how a datafile's bytes are spread over time, made from its index alone.
//!
//! The estimate decides how much a quota removes at once. It never decides which data is older.

use crate::engine::format::index::{DatafileIndex, ExtentSpan};
use crate::model::TimeRange;

/// The number of timestamps in a profile. That gives a resolution of a thousandth of the file, and takes 8 KiB.
const POINTS: u64 = 1024;
/// The multiples of this number, modulo 1, fill the unit interval evenly, whatever the sizes of the extents are.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
/// A gap of more than this fraction of an extent's time range separates its old pages from its recent ones.
const GAP_FRACTION: u64 = 4;

/// The times of evenly spaced bytes of a datafile, in rising order.
pub struct AgeProfile(Vec<i64>);

impl AgeProfile {
    pub fn of(index: &dyn DatafileIndex, now_ms: i64) -> Self {
        let mut spans = Vec::new();
        index.all_spans(&mut |span| spans.push(span));
        spans.sort_unstable_by_key(|span| (span.offset, span.range.start_ms));
        // The index gives an extent of tombstones no length.
        let extents = spans.chunk_by(|a, b| a.offset == b.offset);
        let weigh = |spans: &[ExtentSpan]| (spans[0].len.max(1).into(), without_future(oldest_stretch(spans), now_ms));
        Self::of_extents(&Vec::from_iter(extents.map(weigh)))
    }

    /// An even spread over `range`, for a file whose index cannot be read.
    pub fn even(range: TimeRange) -> Self {
        Self::of_extents(&[(1, range)])
    }

    /// Spreads the bytes of each extent evenly over a time range.
    fn of_extents(extents: &[(u64, TimeRange)]) -> Self {
        let total_bytes: u64 = extents.iter().map(|&(bytes, _)| bytes).sum();
        let mut times_ms = Vec::with_capacity(POINTS as usize);
        let mut passed_bytes = 0;
        for &(bytes, range) in extents {
            passed_bytes += bytes;
            while (times_ms.len() as u64) < passed_bytes * POINTS / total_bytes {
                let fraction = (times_ms.len() as f64 * GOLDEN_RATIO).fract();
                let offset_ms = (range.end_ms.abs_diff(range.start_ms) as f64 * fraction) as u64;
                times_ms.push(range.start_ms.saturating_add_unsigned(offset_ms).min(range.end_ms));
            }
        }
        times_ms.sort_unstable();
        Self(times_ms)
    }

    /// How many of a file's `total_bytes` hold data up to and including `time_ms`.
    pub fn bytes_until(&self, time_ms: i64, total_bytes: u64) -> u64 {
        total_bytes * self.0.partition_point(|&own_ms| own_ms <= time_ms) as u64 / POINTS
    }
}

/// The time range of an extent's oldest pages, up to the first long gap. `spans` are sorted by their starts.
///
/// The index does not record the size of a page, so an extent that mixes backfilled and live pages counts as old. That
/// is the safe error: a quota then frees too little and tries again, whereas the opposite error would cost recent data.
fn oldest_stretch(spans: &[ExtentSpan]) -> TimeRange {
    let whole = spans.iter().fold(TimeRange::EMPTY, |range, span| range.hull(span.range));
    let longest_gap_ms = whole.end_ms.abs_diff(whole.start_ms) / GAP_FRACTION;
    let mut stretch = spans[0].range;
    for span in spans {
        if span.range.start_ms > stretch.end_ms.saturating_add_unsigned(longest_gap_ms) {
            break;
        }
        stretch = stretch.hull(span.range);
    }
    stretch
}

/// Ends a range at `now_ms` if it spans that time. Such a page has a stray sample in the future, and nearly all of its
/// bytes in the past.
fn without_future(range: TimeRange, now_ms: i64) -> TimeRange {
    if range.contains(now_ms) { range.until(now_ms) } else { range }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_spread_over_the_times_of_their_extents() {
        let profile = AgeProfile::of_extents(&[(3000, TimeRange::new(0, 999)), (1000, TimeRange::at(5000))]);
        for (time_ms, bytes) in [(-1, 0), (499, 1500), (999, 3000), (4999, 3000), (5000, 4000)] {
            assert!(profile.bytes_until(time_ms, 4000).abs_diff(bytes) <= 20, "up to {time_ms}");
        }
    }

    #[test]
    fn an_extent_with_backfilled_and_live_pages_counts_as_old() {
        let span = |(start_ms, end_ms)| ExtentSpan { offset: 0, len: 1, range: TimeRange::new(start_ms, end_ms) };
        assert_eq!(oldest_stretch(&[(0, 10), (12, 20), (900, 1000)].map(span)), TimeRange::new(0, 20));
    }
}
