//! Deduplication: makes one series of the samples of redundant senders. It has two rules.
//!
//! [`Dedup::thin`] decides what is *stored*: the last sample of each interval. Raw samples are thinned whenever they
//! are read, flushed or compacted, and a stored sample that a flush displaces gets a tombstone. When the interval
//! changes, a backfill works the rollups out again from the thinned samples, and compaction then thins the files.
//!
//! [`Dedup::hidden_times`] decides which stored samples reads and rollups *see*. It hides the traces of a change from
//! one sender to the other: a false counter reset, and a stale marker that only one sender sent. Hidden samples stay
//! stored, so the outcome depends on the set of samples alone, and not on their order of arrival or on when they were
//! flushed.

use crate::model::{Samples, Step, TimeRange};

/// Prometheus's default scrape timeout: the longest time from a sample's timestamp to the reading of its value.
const MAX_SCRAPE_LATENCY_MS: u64 = 10_000;
/// The most by which a sender's timestamps are expected to stray from its schedule.
const MAX_JITTER_MS: u64 = 1000;
/// Whether a sample is shown depends on the samples of this many intervals on either side of its own.
const CONTEXT_INTERVALS: i64 = 2;

/// The deduplication interval. Intervals lie on a grid like buckets, and never cross a bucket's border.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dedup(Step);

impl Dedup {
    /// `None` turns deduplication off, which is the same as an interval of one millisecond.
    pub fn new(interval: Option<Step>) -> Self {
        Self(interval.or(Step::from_ms(1)).expect("one is positive"))
    }

    /// The deduplication for an interval that a manifest has stored.
    pub fn from_ms(interval_ms: i64) -> Self {
        Self::new(Step::from_ms(interval_ms))
    }

    pub fn interval_ms(self) -> i64 {
        self.0.ms()
    }

    pub fn is_on(self) -> bool {
        self.interval_ms() > 1
    }

    /// Grows a range to whole intervals.
    pub fn widen(self, range: TimeRange) -> TimeRange {
        if self.is_on() { self.0.widen(range) } else { range }
    }

    /// Grows a range by all the times whose samples can hide, or be hidden by, a sample in it.
    pub fn context(self, range: TimeRange) -> TimeRange {
        if !self.is_on() || range.is_empty() {
            return range;
        }
        let reach_ms = self.interval_ms().saturating_mul(CONTEXT_INTERVALS);
        self.widen(TimeRange::new(range.start_ms.saturating_sub(reach_ms), range.end_ms.saturating_add(reach_ms)))
    }

    /// The rising times of the thinned samples that are not shown.
    pub fn hidden_times(self, samples: &Samples) -> Vec<i64> {
        let mut hidden_ms = Vec::new();
        if !self.is_on() {
            return hidden_ms;
        }
        let mut previous_number = None;
        for at in (0..samples.len()).filter(|&at| !samples.get(at).is_stale()) {
            let Some(before) = previous_number.replace(at) else { continue };
            let before_ms = samples.times[before];
            let time_ms = samples.times[at];
            let markers_ms = &samples.times[before + 1..at];
            hidden_ms.extend(markers_ms.iter().filter(|&&marker_ms| self.is_bridged(before_ms, marker_ms, time_ms)));
            if self.is_same_scrape(samples, before, at) {
                hidden_ms.push(time_ms);
            }
        }
        hidden_ms
    }

    /// The stored samples that are not shown, and would be if those in `deleted` were removed. `samples` are sorted,
    /// have distinct times, and cover the [`Dedup::surroundings`] of both ends of the range.
    ///
    /// The ranges are in an order in which they can be removed one by one without showing any sample.
    pub fn revealed_by_deleting(self, samples: &Samples, deleted: TimeRange) -> Vec<TimeRange> {
        let mut rest = samples.clone();
        self.thin(&mut rest);
        let thinned_ms = rest.times.clone();
        let mut hidden_ms = self.hidden_times(&rest);
        hidden_ms.retain(|&time_ms| !deleted.contains(time_ms));
        rest.retain_from(0, |time_ms| !deleted.contains(time_ms));
        let mut revealed = Vec::new();
        // The removal of a revealed number can reveal a marker next to it.
        loop {
            let still_hidden_ms = self.hidden_times(&rest);
            let shown_ms =
                Vec::from_iter(hidden_ms.extract_if(.., |time_ms| still_hidden_ms.binary_search(time_ms).is_err()));
            if shown_ms.is_empty() {
                break;
            }
            rest.remove(&shown_ms);
            revealed.extend(shown_ms.into_iter().map(TimeRange::at));
        }
        // The list is reversed below, so markers go before the numbers that hide them.
        revealed.sort_by_key(|&time| samples.get(samples.positions(time).start).is_stale());
        // After the interval has grown, the files hold samples that only a later one of their interval displaces.
        let removed_ms = thinned_ms.iter().filter(|time_ms| rest.times.binary_search(time_ms).is_err());
        let mut intervals = Vec::from_iter(removed_ms.map(|&time_ms| self.widen(TimeRange::at(time_ms))));
        intervals.dedup();
        for interval in intervals {
            let runs = displaced(&samples.times[samples.positions(interval)], &thinned_ms);
            revealed.extend(runs.into_iter().filter(|&run| !deleted.covers(run)));
        }
        revealed.reverse();
        revealed
    }

    /// The times whose samples decide what a delete of `range` reveals: two steps of effect, and their context.
    pub fn surroundings(self, range: TimeRange) -> TimeRange {
        self.context(self.context(self.context(range)))
    }

    /// Whether the number at `later` is another sender's reading of the scrape at `earlier`, just across an interval's
    /// border. A sender reads a counter some time after the timestamp, so the later of two close samples may be lower.
    ///
    /// The two are less than half an interval apart. So a hidden number lies in the first half of its interval, a
    /// number that hides one lies in the second half, and no number is both.
    fn is_same_scrape(self, samples: &Samples, earlier: usize, later: usize) -> bool {
        let gap_ms = samples.times[later].abs_diff(samples.times[earlier]);
        let falls = || match (samples.histogram(earlier), samples.histogram(later)) {
            (Some(earlier), Some(later)) => later.is_reset_after(earlier),
            (None, None) => samples.values[later] < samples.values[earlier],
            _ => false,
        };
        let latency_ms = MAX_SCRAPE_LATENCY_MS.min(self.interval_ms() as u64 / 2);
        gap_ms < self.jitter_ms() || (gap_ms < latency_ms && falls())
    }

    /// Whether the numbers on either side of a stale marker show that some sender missed no scrape. A sender that is
    /// alone sends its marker one interval after its last number, and its next number at least one interval later.
    fn is_bridged(self, before_ms: i64, marker_ms: i64, after_ms: i64) -> bool {
        let interval_ms = self.interval_ms() as u64;
        match self.0.index(after_ms).abs_diff(self.0.index(before_ms)) {
            0 | 1 => true,
            // Jitter can make a sender that scrapes at the border skip an interval. Its next number may since have
            // given way to a later one, of the sender that has recovered.
            2 => {
                let is_at_border = self.0.span_at(before_ms).end_ms.abs_diff(before_ms) < self.jitter_ms();
                let marker_is_early = marker_ms.abs_diff(before_ms) < interval_ms;
                after_ms.abs_diff(before_ms) <= interval_ms + interval_ms / 2 || (is_at_border && marker_is_early)
            }
            _ => false,
        }
    }

    fn jitter_ms(self) -> u64 {
        MAX_JITTER_MS.min(self.interval_ms() as u64 / 15)
    }

    /// Leaves only the last sample of each interval. A stale marker never replaces a number, so if the last sample is a
    /// marker, the last number before the marker stays too.
    pub fn thin(self, samples: &mut Samples) {
        if !self.is_on() {
            return;
        }
        let mut dropped_ms = Vec::new();
        let mut start = 0;
        while let Some(&first_ms) = samples.times.get(start) {
            let interval = self.0.span_at(first_ms);
            let last = start + samples.times[start + 1..].iter().take_while(|&&time| time <= interval.end_ms).count();
            if last > start {
                let last_number = (start..=last).rfind(|&at| !samples.get(at).is_stale());
                dropped_ms.extend((start..last).filter(|&at| Some(at) != last_number).map(|at| samples.times[at]));
            }
            start = last + 1;
        }
        samples.remove(&dropped_ms);
    }
}

/// The ranges that cover exactly those of the rising times `old_ms` that `kept_ms` lacks.
pub fn displaced(old_ms: &[i64], kept_ms: &[i64]) -> Vec<TimeRange> {
    let runs = old_ms.split(|time_ms| kept_ms.binary_search(time_ms).is_ok());
    runs.filter_map(|run| Some(TimeRange::new(*run.first()?, *run.last()?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Sample;

    #[test]
    fn thinning_keeps_the_last_number_of_an_interval_and_a_marker_after_it() {
        let sample =
            |time_ms| if [12, 28, 29].contains(&time_ms) { Sample::stale(time_ms) } else { Sample::new(time_ms, 1.0) };
        let mut thinned = Samples::from_iter([-3, 0, 1, 10, 12, 15, 21, 22, 28, 29].map(sample));
        Dedup::new(Step::from_ms(10)).thin(&mut thinned);
        assert_eq!(thinned.times, [0, 10, 15, 22, 29]);
        assert_eq!(displaced(&[1, 2, 3, 5], &[3, 4]), [TimeRange::new(1, 2), TimeRange::at(5)]);
    }

    fn shown_ms(dedup: Dedup, mut samples: Samples) -> Vec<i64> {
        dedup.thin(&mut samples);
        samples.remove(&dedup.hidden_times(&samples));
        samples.times
    }

    /// The times that are shown at an interval of 15 s. A value of `None` is a stale marker.
    fn shown(samples: &[(i64, Option<f64>)]) -> Vec<i64> {
        let sample = |&(time_ms, value): &(i64, Option<f64>)| {
            value.map_or(Sample::stale(time_ms), |value| Sample::new(time_ms, value))
        };
        shown_ms(Dedup::new(Step::from_ms(15_000)), samples.iter().map(sample).collect())
    }

    #[test]
    fn a_second_reading_across_a_border_is_hidden() {
        assert_eq!(shown(&[(14_970, Some(9.0)), (15_040, Some(8.0)), (30_040, Some(0.0))]), [14_970, 30_040]);
        assert_eq!(shown(&[(14_970, Some(9.0)), (15_040, Some(10.0))]), [14_970]);
        assert_eq!(shown(&[(13_000, Some(9.0)), (17_000, Some(8.0))]), [13_000]);
        assert_eq!(shown(&[(13_000, Some(9.0)), (17_000, Some(9.0))]), [13_000, 17_000]);
        assert_eq!(shown(&[(13_000, Some(9.0)), (21_000, Some(0.0))]), [13_000, 21_000]);
    }

    #[test]
    fn a_delete_with_what_it_reveals_leaves_the_other_shown_samples_and_no_more() {
        let dedup = Dedup::new(Step::from_ms(150));
        let mut rng = fastrand::Rng::with_seed(1);
        let shown_outside = |samples: &Samples, range: TimeRange| {
            Vec::from_iter(shown_ms(dedup, samples.clone()).into_iter().filter(|&time_ms| !range.contains(time_ms)))
        };
        for _ in 0..5000 {
            let mut samples = Samples::default();
            let mut time_ms = 0;
            while time_ms < 3000 {
                let longest_gap_ms = rng.choice([12, 80, 300]).unwrap();
                time_ms += rng.i64(1..longest_gap_ms);
                samples.push(if rng.u8(..3) == 0 { Sample::stale(time_ms) } else { Sample::new(time_ms, rng.f64()) });
            }
            let start_ms = rng.i64(0..3000);
            let longest_ms = rng.choice([20, 200, 3000]).unwrap();
            let deleted = TimeRange::new(start_ms, start_ms + rng.i64(0..longest_ms));
            let ends = [deleted.start_ms, deleted.end_ms].map(|end_ms| dedup.surroundings(TimeRange::at(end_ms)));
            let wanted_ms = shown_outside(&samples, deleted);
            let mut near = samples.clone();
            near.retain_from(0, |time_ms| ends.iter().any(|end| end.contains(time_ms)));
            for range in dedup.revealed_by_deleting(&near, deleted).into_iter().chain([deleted]) {
                samples.retain_from(0, |time_ms| !range.contains(time_ms));
                assert_eq!(shown_outside(&samples, deleted), wanted_ms, "{range:?} for {deleted:?} in {near:?}");
            }
        }
    }

    #[test]
    fn a_marker_is_hidden_only_if_a_sender_missed_no_scrape() {
        let one = Some(1.0);
        assert_eq!(shown(&[(2000, one), (7000, None), (17_000, one)]), [2000, 17_000]);
        assert_eq!(shown(&[(14_990, one), (29_995, None), (30_010, one)]), [14_990, 30_010]);
        assert_eq!(shown(&[(14_990, one), (22_000, None), (37_000, one)]), [14_990, 37_000]);
        assert_eq!(shown(&[(15_000, one), (30_000, None), (45_000, one)]), [15_000, 30_000, 45_000]);
        assert_eq!(shown(&[(7000, one), (17_000, None), (22_000, None), (32_000, one)]), [7000, 22_000, 32_000]);
        assert_eq!(shown(&[(2000, one), (7000, None)]), [2000, 7000]);
    }
}
