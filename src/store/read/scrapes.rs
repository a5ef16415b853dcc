//! How a series is scraped, as far as one bucket shows. A query chooses its way to read the series by that.

use crate::model::{Bucket, Step, TimeRange};

/// What one bucket suggests about the rest of its series. A wrong guess costs only time.
#[derive(Clone, Copy, Debug)]
pub struct Scrapes {
    /// The mean time from one sample to the next, at least 1.
    pub interval_ms: i64,
    /// A window that reaches this far into a bucket from its end is known to hold no sample but the last.
    pub last_sample_reach_ms: i64,
    pub is_constant: bool,
    pub has_histograms: bool,
}

impl Scrapes {
    /// Goes by the second of the buckets in `range`, since a series begins in the middle of its first.
    pub(super) fn of(buckets: &[Bucket], range: TimeRange, step: Step) -> Option<Self> {
        let later = Bucket::ending_in(buckets, TimeRange::ALL.since(range.start_ms));
        let bucket = later.get(1).or(later.first())?;
        let measured = bucket.measured();
        let gaps = bucket.measurements().saturating_sub(1);
        let interval_ms = measured.end_ms.abs_diff(measured.start_ms).checked_div(gaps);
        let lead_ms = step.span_at(bucket.end_ms()).end_ms - bucket.end_ms();
        Some(Self {
            interval_ms: interval_ms.map_or(step.ms(), |interval_ms| interval_ms.max(1) as i64),
            last_sample_reach_ms: lead_ms.saturating_add(bucket.min_gap_ms.into()),
            is_constant: bucket.count > 0 && bucket.min == bucket.max,
            has_histograms: bucket.histograms.is_some(),
        })
    }
}
