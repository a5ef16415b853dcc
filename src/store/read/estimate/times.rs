//! The times of a bucket's synthetic samples.
//!
//! They lie evenly from the bucket's first sample to its last, which are real. So a series starts and stops where it
//! really did, and with regular scrapes every synthetic time is a real one, but for jitter.

use std::ops::Range;

use crate::model::TimeRange;

/// Times at the positions from 0 to `count - 1`, evenly spaced on each side of a knee.
#[derive(Clone, Copy, Debug)]
pub struct SyntheticTimes {
    early: EvenTimes,
    /// Starts with the last time of `early`.
    late: EvenTimes,
}

/// Evenly spaced times that divide a span into `gaps` parts.
#[derive(Clone, Copy, Debug)]
struct EvenTimes {
    span: TimeRange,
    gaps: i64,
}

impl SyntheticTimes {
    /// Spreads `count` times evenly over the span. There are fewer only if the span has fewer milliseconds.
    pub fn new(span: TimeRange, count: usize) -> Self {
        let gaps = (count as i64 - 1).min(span.end_ms - span.start_ms);
        let end = TimeRange::at(if gaps == 0 { span.start_ms } else { span.end_ms });
        Self { early: EvenTimes { span: span.until(end.end_ms), gaps }, late: EvenTimes { span: end, gaps: 0 } }
    }

    /// Moves the time at the position `knee_at` towards `share` of the span, as far as gaps of `min_gap_ms` allow.
    pub fn bent(self, knee_at: usize, share: f64, min_gap_ms: i64) -> Self {
        let span = self.span();
        let gaps = self.count() as i64 - 1;
        let knee_at = knee_at as i64;
        let earliest_ms = span.start_ms + knee_at * min_gap_ms;
        let latest_ms = span.end_ms - (gaps - knee_at) * min_gap_ms;
        if knee_at >= gaps || earliest_ms > latest_ms {
            return self;
        }
        let wanted_ms = span.start_ms + ((span.end_ms - span.start_ms) as f64 * share).round() as i64;
        let knee_ms = wanted_ms.clamp(earliest_ms, latest_ms);
        Self {
            early: EvenTimes { span: span.until(knee_ms), gaps: knee_at },
            late: EvenTimes { span: span.since(knee_ms), gaps: gaps - knee_at },
        }
    }

    pub fn count(&self) -> usize {
        (self.early.gaps + self.late.gaps) as usize + 1
    }

    pub fn span(&self) -> TimeRange {
        TimeRange::new(self.early.span.start_ms, self.late.span.end_ms)
    }

    /// The mean distance of two neighbours, and at least 1.
    pub fn mean_gap_ms(&self) -> i64 {
        let span = self.span();
        ((span.end_ms - span.start_ms) / (self.count() as i64 - 1).max(1)).max(1)
    }

    #[inline]
    pub fn time_ms(&self, at: usize) -> i64 {
        match at as i64 - self.early.gaps {
            past_knee @ 1.. => self.late.time_ms(past_knee),
            _ => self.early.time_ms(at as i64),
        }
    }

    /// Appends the times at these positions.
    pub fn put(&self, positions: Range<usize>, out: &mut Vec<i64>) {
        let (start, end) = (positions.start as i64, positions.end as i64);
        let knee = self.early.gaps;
        self.early.put(start..end.min(knee + 1), out);
        self.late.put((start - knee).max(1)..end - knee, out);
    }

    /// The positions of the times in `range`.
    pub fn positions(&self, range: TimeRange) -> Range<usize> {
        let range = range.intersect(self.span());
        if range.is_empty() {
            return 0..0;
        }
        let end = if range.end_ms == self.span().end_ms { self.count() } else { self.count_before(range.end_ms + 1) };
        self.count_before(range.start_ms)..end
    }

    /// The number of times before `time_ms`, which must lie within the span.
    fn count_before(&self, time_ms: i64) -> usize {
        if time_ms <= self.early.span.end_ms {
            self.early.count_before(time_ms) as usize
        } else {
            (self.early.gaps + self.late.count_before(time_ms)) as usize
        }
    }
}

impl EvenTimes {
    #[inline]
    fn length_ms(self) -> i64 {
        self.span.end_ms - self.span.start_ms
    }

    #[inline]
    fn time_ms(self, at: i64) -> i64 {
        self.span.start_ms + self.length_ms() * at / self.gaps.max(1)
    }

    /// Appends `time_ms` of each position, without a division for each.
    fn put(self, positions: Range<i64>, out: &mut Vec<i64>) {
        if positions.is_empty() {
            return;
        }
        let gaps = self.gaps.max(1);
        let (gap_ms, excess) = (self.length_ms() / gaps, self.length_ms() % gaps);
        let mut next_ms = self.time_ms(positions.start);
        let mut carried = excess * positions.start % gaps;
        out.extend(positions.map(move |_| {
            let time_ms = next_ms;
            carried += excess;
            let carries = carried >= gaps;
            carried -= if carries { gaps } else { 0 };
            next_ms = next_ms.wrapping_add(gap_ms + i64::from(carries));
            time_ms
        }));
    }

    fn count_before(self, time_ms: i64) -> i64 {
        ((time_ms - self.span.start_ms) as u64 * self.gaps as u64).div_ceil(self.length_ms().max(1) as u64) as i64
    }
}
