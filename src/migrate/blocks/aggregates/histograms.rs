//! The values of windows of native histograms.
//!
//! Such a window has a count, the sum of its histograms, and `counter`: the window's last histogram, plus what the chunk's
//! resets have taken away so far. A gauge has no resets. So the increase from one window's end to the next carries over,
//! and a window's first histogram is made up.
//!
//! The next chunk starts from the series' real value again, so a bucket must never end above that value, or a false reset
//! would follow. The windows' means show the real value. Where they fall, the bucket rises by its increase and ends at
//! zero. What the series had gained by then since its reset counts again at the start of the next chunk.

use std::sync::Arc;

use crate::model::histogram::{FloatHistogram, Histogram, HistogramRun, HistogramSample};
use crate::model::{Bucket, Sample, Step};
use crate::prom::chunkenc::ChunkError;

/// How far a mean may lie below its histograms by rounding, as a share of each count.
const TOLERANCE: f64 = 1e-9;

/// A bucket for each window, still without its times. `earlier` is the last histogram of the series' earlier chunks.
pub fn buckets(
    counts: &[Sample],
    [sums, counter]: [&[Histogram]; 2],
    step: Step,
    earlier: Option<&HistogramSample>,
) -> Result<Vec<Bucket>, ChunkError> {
    if sums.len() != counts.len() || counter.len() != counts.len() {
        return Err(ChunkError::Malformed);
    }
    let mean_of = |at: usize| {
        let mut mean = FloatHistogram { is_gauge: counter.get(at)?.is_gauge(), ..sums[at].to_float() };
        mean.divide(counts[at].value.trunc());
        Some(mean)
    };
    let is_adjacent = |earlier: &&HistogramSample| {
        counts.first().is_some_and(|first| step.index(first.time_ms).saturating_sub(step.index(earlier.time_ms)) <= 1)
    };
    let mut previous = earlier.filter(is_adjacent).map(|earlier| earlier.value.to_float());
    let mut windows = Vec::new();
    for (at, mean) in (0..).map_while(mean_of).enumerate() {
        let count = counts[at].value as u64;
        let mut end = counter[at].to_float();
        let before = previous.take().filter(|_| !end.is_gauge);
        let mut has_reset = false;
        if let Some(before) = before.as_ref().filter(|_| at > 0) {
            end.subtract(&counter[at - 1].to_float())
                .and_then(|()| end.add(before))
                .map_err(|_| ChunkError::Malformed)?;
            has_reset = is_below(&mean, before);
            // When Thanos makes 1h windows of 5m ones, it takes the start of a chunk for a reset, and adds the whole value.
            if !has_reset && mean_of(at + 1).is_some_and(|next| !is_below(&next, &mean) && is_below(&next, &end)) {
                end = mean.clone();
            }
        }
        let first = before.and_then(|before| one_step_on(before, &end, count)).unwrap_or_else(|| mean.clone());
        let mut corners = match (count, has_reset) {
            (1, _) => vec![mean],
            (2, true) => vec![end.clone(), emptied(end)],
            (_, true) => vec![first, end.clone(), emptied(end)],
            (_, false) => vec![first, end],
        };
        windows.push(Bucket { histograms: Some(Arc::new(run_through(&corners, count)?)), ..Bucket::EMPTY });
        previous = corners.pop();
    }
    Ok(windows)
}

/// Whether a count of `mean` is below that of `other`.
fn is_below(mean: &FloatHistogram, other: &FloatHistogram) -> bool {
    let mut raised = mean.clone();
    raised.multiply(1.0 + TOLERANCE);
    raised.is_reset_after(other)
}

fn emptied(mut histogram: FloatHistogram) -> FloatHistogram {
    histogram.multiply(0.0);
    FloatHistogram { sum: 0.0, ..histogram }
}

/// The first of `steps` equal steps from `from` to `to`. `None` if the counter has been reset between them.
fn one_step_on(mut from: FloatHistogram, to: &FloatHistogram, steps: u64) -> Option<FloatHistogram> {
    let mut gain = Some(to.clone()).filter(|to| !to.is_reset_after(&from))?;
    gain.subtract(&from).ok()?;
    gain.divide(steps as f64);
    from.add(&gain).ok().map(|()| from)
}

/// The run of `count` histograms that moves in straight lines from each of these to the next.
fn run_through(corners: &[FloatHistogram], count: u64) -> Result<HistogramRun, ChunkError> {
    let run_of = |corner| {
        let value = Arc::new(Histogram::from_float(corner).map_err(|_| ChunkError::Malformed)?);
        Ok::<_, ChunkError>(HistogramRun::of_sample(HistogramSample { time_ms: 0, value }))
    };
    let mut run = run_of(&corners[0])?;
    for corner in &corners[1..] {
        run.append(&run_of(corner)?);
    }
    Ok(HistogramRun { count, ..run })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_that_the_means_do_not_show_is_left_out() {
        let of =
            |count| Histogram::from_float(&FloatHistogram { count, zero_count: count, ..Default::default() }).unwrap();
        let counts = [9, 19, 29, 39].map(|time_ms| Sample::new(time_ms, 4.0));
        let sums = [95.0, 105.0, 115.0, 125.0].map(|mean| of(4.0 * mean));
        let counter = [100.0, 210.0, 220.0, 230.0].map(of);
        let found = buckets(&counts, [&sums, &counter], Step::from_ms(10).unwrap(), None).unwrap();
        let ends = found.iter().map(|bucket| bucket.histograms.as_ref().unwrap().last.value.count());
        assert_eq!(Vec::from_iter(ends), [100.0, 105.0, 115.0, 125.0]);
    }
}
