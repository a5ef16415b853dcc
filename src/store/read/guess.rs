//! Made-up samples for a bucket whose finer data is gone: the stuff of every estimate in PromQL.
//!
//! They lie evenly from the bucket's first sample to its last, which are real. So there is something in every window
//! while a series ran, and nothing before it began or after it stopped.

use std::ops::Range;
use std::sync::Arc;

use crate::model::histogram::{FloatHistogram, Histogram, HistogramRun, HistogramSample};
use crate::model::{Bucket, Sample, Samples, TimeRange};

/// A day of scrapes at 15 seconds fits almost three times. More samples would only cost memory.
const MAX_GAPS: i64 = 1 << 14;
/// The multiples of these lie evenly between whole numbers, and independently of each other: the inverse of the plastic
/// number, and its square.
const SCATTERS: [f64; 2] = [0.754_877_666_246_692_7, 0.569_840_290_998_053_2];

/// How the values get from the first to the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// There are none between them.
    Ends,
    /// In a straight line, in whole numbers if the bucket has only those.
    Line,
    /// At a steady rate, with one reset that takes as much as all the bucket's resets did.
    Counter,
    /// As `Counter`, but as `Line` in a bucket that fell as a gauge does. Many gauges are named like counters.
    LikelyCounter,
    /// Around the mean, and as far as the extremes.
    Scatter,
    /// In as few jumps as the bucket's falls allow.
    Jumps,
}

/// What a reader needs of made-up samples.
#[derive(Clone, Copy, Debug)]
pub struct Guess {
    pub shape: Shape,
    /// Where scrapes were missed, samples are added until none are further apart than this, or than the closest were.
    pub max_gap_ms: i64,
}

impl Guess {
    /// Appends the made-up samples in `range`, and a closing stale marker. A bucket of both kinds leaves them unsettled.
    pub fn put_samples(self, bucket: &Bucket, range: TimeRange, out: &mut Samples) {
        if let Some(floats) = Floats::new(bucket, self) {
            out.extend(floats.track.positions(range).map(|at| floats.sample(at)));
        }
        if let Some(histograms) = Histograms::new(bucket, self) {
            let samples = histograms.track.positions(range).map(|at| histograms.sample(at));
            samples.for_each(|sample| out.push_histogram(sample.time_ms, sample.value));
        }
        out.extend(bucket.stale_ms.filter(|&time_ms| range.contains(time_ms)).map(Sample::stale));
    }

    /// The aggregate of the made-up samples in `range`, without a stale marker. It does not make them all.
    pub fn part(self, bucket: &Bucket, range: TimeRange) -> Bucket {
        let mut part = Floats::new(bucket, self).map_or(Bucket::EMPTY, |floats| floats.part(range));
        part.histograms = Histograms::new(bucket, self).and_then(|histograms| histograms.part(range)).map(Arc::new);
        part
    }
}

/// The times of the samples, at the positions from 0 to `gaps`.
#[derive(Clone, Copy)]
struct Track {
    span: TimeRange,
    gaps: i64,
    /// The position of the sample before a counter's reset. 0 if that is the first, or there is no reset.
    peak: i64,
}

impl Track {
    fn new(span: TimeRange, count: u64, min_gap_ms: u32, guess: Guess) -> Self {
        let length_ms = span.end_ms.abs_diff(span.start_ms);
        let filling = length_ms.div_ceil(guess.max_gap_ms.max(min_gap_ms.into()).max(1) as u64);
        let most = if guess.shape == Shape::Ends { 1 } else { MAX_GAPS as u64 };
        Self { span, gaps: (count - 1).max(filling).min(most).min(length_ms) as i64, peak: 0 }
    }

    /// Places the peak where a steady rate would have reached it, if there is room.
    fn with_peak(self, first: f64, peak: f64, last: f64) -> Option<Self> {
        let position = (self.gaps as f64 * (peak - first) / (peak - first + last)).round() as i64;
        let fits = self.gaps > 1 && peak >= first && last >= 0.0 && (peak - first + last).is_finite();
        fits.then(|| Self { peak: position.clamp((peak > first).into(), self.gaps - 1), ..self })
    }

    fn length_ms(self) -> i64 {
        self.span.end_ms - self.span.start_ms
    }

    fn time_ms(self, at: i64) -> i64 {
        self.span.start_ms + self.length_ms() * at / self.gaps.max(1)
    }

    fn positions(self, range: TimeRange) -> Range<i64> {
        let range = range.intersect(self.span);
        if range.is_empty() || self.gaps == 0 {
            return 0..(!range.is_empty()).into();
        }
        let before = |offset_ms: i64| (offset_ms * self.gaps + self.length_ms() - 1) / self.length_ms();
        before(range.start_ms - self.span.start_ms)..before(range.end_ms - self.span.start_ms + 1).min(self.gaps + 1)
    }

    /// Those of `positions` that decide their aggregate: the first, the last, and those around the reset.
    fn corners(self, positions: &Range<i64>) -> impl Iterator<Item = i64> {
        let (Range { start, end }, mut done) = (positions.clone(), -1);
        let corners =
            [start, self.peak, self.peak + 1, end - 1].into_iter().filter(move |at| (start..end).contains(at));
        corners.filter(move |&at| std::mem::replace(&mut done, at) != at)
    }

    /// How far a position has come on its way: to the peak or from it, or without one from the start to the end.
    fn progress(self, at: i64) -> f64 {
        if at <= self.peak {
            at as f64 / self.peak as f64
        } else {
            (at - self.peak) as f64 / (self.gaps - self.peak) as f64
        }
    }

    /// How many of a bucket's resets fall between these positions.
    fn share_of(self, resets: u64, positions: &Range<i64>) -> u64 {
        let until = |at: i64| (resets as f64 * at as f64 / self.gaps.max(1) as f64).round() as u64;
        until(positions.end - 1) - until(positions.start)
    }
}

struct Floats<'a> {
    bucket: &'a Bucket,
    shape: Shape,
    track: Track,
    has_peak: bool,
}

impl<'a> Floats<'a> {
    fn new(bucket: &'a Bucket, guess: Guess) -> Option<Self> {
        let falls_as_gauge = bucket.resets > 2 || (bucket.resets > 0 && bucket.min > bucket.max / 2.0);
        let guess = match guess.shape {
            Shape::LikelyCounter => Guess { shape: if falls_as_gauge { Shape::Line } else { Shape::Counter }, ..guess },
            _ => guess,
        };
        let span = TimeRange::new(bucket.first.time_ms, bucket.last.time_ms);
        let track = (bucket.count > 0).then(|| Track::new(span, bucket.count, bucket.min_gap_ms, guess))?;
        let peaked = (guess.shape == Shape::Counter && bucket.resets > 0)
            .then(|| track.with_peak(bucket.first.value, bucket.reset_loss, bucket.last.value))
            .flatten();
        Some(Self { bucket, shape: guess.shape, track: peaked.unwrap_or(track), has_peak: peaked.is_some() })
    }

    /// Whether the values only rose, or at least fell from the greatest to the least.
    fn is_steady(&self) -> bool {
        let Bucket { resets, first, last, min, max, .. } = *self.bucket;
        resets == 0 || (first.value == max && last.value == min)
    }

    fn mean(&self) -> f64 {
        self.bucket.sum / self.bucket.count as f64
    }

    fn sample(&self, at: i64) -> Sample {
        let (Bucket { first, last, min, max, sum, resets, reset_loss, .. }, track) = (self.bucket, self.track);
        if at == 0 || at == track.gaps {
            return if at == 0 { *first } else { *last };
        }
        let between = |from: f64, to: f64| from + (to - from) * track.progress(at);
        let value = match self.shape {
            Shape::Counter if self.has_peak && at == track.peak => *reset_loss,
            Shape::Counter if self.has_peak && at < track.peak => between(first.value, *reset_loss),
            Shape::Counter if self.has_peak => between(0.0, last.value),
            Shape::Scatter if !self.is_steady() => {
                let ([side, reach], mean) = (SCATTERS.map(|scatter| (at as f64 * scatter).fract()), self.mean());
                // The odds of each side keep the mean. The cube gives about the spread of normal noise.
                let extreme = if side * (max - min) < max - mean { min } else { max };
                mean + (extreme - mean) * reach.powi(3)
            }
            Shape::Jumps => {
                let jumps = 2 * resets.min(&(MAX_GAPS as u64)) + u64::from(last.value > first.value);
                let jumps = jumps.saturating_sub((last.value < first.value).into());
                let others = if first.value == *min { [min, max] } else { [max, min] };
                match (track.progress(at) * (jumps + 1) as f64) as u64 {
                    0 => first.value,
                    stretch if stretch == jumps => last.value,
                    stretch => *others[stretch as usize % 2],
                }
            }
            _ => between(first.value, last.value),
        };
        let is_whole = self.shape != Shape::Counter
            && [&first.value, &last.value, min, max, sum].iter().all(|own| own.fract() == 0.0);
        let value = match value {
            _ if !value.is_finite() => {
                if 2 * at < track.gaps {
                    first.value
                } else {
                    last.value
                }
            }
            _ if is_whole => value.round() + 0.0,
            _ => value,
        };
        Sample::new(track.time_ms(at), value)
    }

    fn part(&self, range: TimeRange) -> Bucket {
        let (bucket, positions, mut part) = (self.bucket, self.track.positions(range), Bucket::EMPTY);
        if positions.is_empty() {
            return part;
        }
        self.track.corners(&positions).for_each(|at| part.append(&Bucket::of_sample(self.sample(at))));
        part.count = (positions.end - positions.start) as u64;
        if bucket.resets > 1 || !self.has_peak {
            part.resets = self.track.share_of(bucket.resets, &positions);
        }
        let middle = |run: &Bucket| run.first.value / 2.0 + run.last.value / 2.0;
        let mut mean = self.mean();
        if !self.is_steady() {
            // Nothing tells when the extremes were, and a peak that is shown too wide is better than one that is lost.
            (part.min, part.max) = (bucket.min, bucket.max);
        } else if mean.is_finite() {
            mean = (mean + middle(&part) - middle(bucket)).max(bucket.min).min(bucket.max);
        }
        Bucket { sum: mean * part.count as f64, ..part }
    }
}

struct Histograms<'a> {
    run: &'a HistogramRun,
    track: Track,
    /// The start and the gain of the way to the peak, and of that to the end. `None` where the buckets do not allow it.
    ways: [Option<(FloatHistogram, FloatHistogram)>; 2],
}

impl<'a> Histograms<'a> {
    fn new(bucket: &'a Bucket, guess: Guess) -> Option<Self> {
        let run = bucket.histograms.as_deref()?;
        let span = TimeRange::new(run.first.time_ms, run.last.time_ms);
        let track = Track::new(span, run.count, bucket.min_gap_ms, guess);
        let (first, last) = (run.first.value.to_float(), run.last.value.to_float());
        let way = |from: FloatHistogram, mut to: FloatHistogram| to.subtract(&from).ok().map(|()| (from, to));
        if run.resets == 0 || run.traits.has_gauge {
            return Some(Self { run, track, ways: [None, way(first, last)] });
        }
        let peak = run.whole_loss().filter(|peak| !peak.is_reset_after(&first));
        Some(match peak.and_then(|peak| Some((track.with_peak(first.count, peak.count, last.count)?, peak))) {
            Some((track, peak)) => Self { run, track, ways: [way(first, peak), way(last.emptied(), last)] },
            None => Self { run, track, ways: [None, None] },
        })
    }

    fn sample(&self, at: i64) -> HistogramSample {
        let (HistogramRun { first, last, .. }, track) = (self.run, self.track);
        let way = self.ways[usize::from(at > track.peak)].as_ref().filter(|_| 0 < at && at < track.gaps);
        let between = way.and_then(|(from, gain)| {
            let (mut value, mut gain) = (from.clone(), gain.clone());
            gain.multiply(track.progress(at));
            value.add(&gain).ok()?;
            Histogram::from_float(&value).ok()
        });
        let nearer = if 2 * at < track.gaps { first } else { last };
        HistogramSample { time_ms: track.time_ms(at), value: between.map_or_else(|| nearer.value.clone(), Arc::new) }
    }

    fn part(&self, range: TimeRange) -> Option<HistogramRun> {
        let positions = self.track.positions(range);
        let mut corners = self.track.corners(&positions).map(|at| HistogramRun::of_sample(self.sample(at)));
        let mut part = corners.next()?;
        corners.for_each(|corner| part.append(&corner));
        if self.run.resets > 1 {
            part.resets = self.track.share_of(self.run.resets, &positions);
        }
        Some(HistogramRun { count: (positions.end - positions.start) as u64, ..part })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bucket_of(samples: &[(u8, u8)]) -> Bucket {
        let mut time_ms = -500;
        let samples = samples.iter().map(|&(gap_ms, value)| {
            time_ms += i64::from(gap_ms);
            Sample::new(time_ms, value.into())
        });
        Bucket::of_range(&Samples::from_iter(samples), TimeRange::ALL)
    }

    fn made_up(bucket: &Bucket, guess: Guess, range: TimeRange) -> Samples {
        let mut samples = Samples::default();
        guess.put_samples(bucket, range, &mut samples);
        samples
    }

    proptest! {
        #[test]
        fn the_ends_are_real_and_no_value_leaves_the_extremes(
            samples in prop::collection::vec((1..50u8, 0..20u8), 1..30),
            shape in prop::sample::select(&[Shape::Line, Shape::Scatter, Shape::Jumps]),
            max_gap_ms in 1..100i64,
        ) {
            let bucket = bucket_of(&samples);
            let all = made_up(&bucket, Guess { shape, max_gap_ms }, TimeRange::ALL);
            let whole = Bucket::of_range(&all, TimeRange::ALL);
            prop_assert_eq!((whole.first, whole.last), (bucket.first, bucket.last));
            prop_assert!(whole.count >= bucket.count && whole.min >= bucket.min && whole.max <= bucket.max);
            let allowed = 1..=max_gap_ms.max(bucket.min_gap_ms.into());
            prop_assert!(all.times.windows(2).all(|pair| allowed.contains(&(pair[1] - pair[0]))));
        }

        #[test]
        fn a_counters_part_is_the_aggregate_of_its_samples(
            samples in prop::collection::vec((1..50u8, 0..20u8), 1..30),
            start_ms in -600..300i64,
            length_ms in 0..900i64,
        ) {
            let (bucket, guess) = (bucket_of(&samples), Guess { shape: Shape::Counter, max_gap_ms: i64::MAX });
            let range = TimeRange::new(start_ms, start_ms + length_ms);
            let (part, wanted) = (guess.part(&bucket, range), Bucket::of_range(&made_up(&bucket, guess, TimeRange::ALL), range));
            prop_assert_eq!((part.count, part.first, part.last), (wanted.count, wanted.first, wanted.last));
            if bucket.resets == 0 || bucket.reset_loss >= bucket.first.value && bucket.count > 2 {
                prop_assert_eq!(part.reset_loss, wanted.reset_loss);
            }
        }
    }

    #[test]
    fn scatter_keeps_the_mean_and_jumps_are_as_few_as_can_be() {
        let values = |samples: &[(u8, u8)], shape| {
            made_up(&bucket_of(samples), Guess { shape, max_gap_ms: i64::MAX }, TimeRange::ALL).values
        };
        let noise = Vec::from_iter((0..240).map(|at| (10, if at == 7 { 200 } else { 50 + at % 3 })));
        assert!((values(&noise, Shape::Scatter).iter().sum::<f64>() / 240.0 - 51.6).abs() < 0.6);
        let changes = |levels: &[u8]| {
            let samples = Vec::from_iter(levels.iter().flat_map(|&level| [(10, level); 9]));
            values(&samples, Shape::Jumps).chunk_by(|a, b| a == b).count() - 1
        };
        assert_eq!([&[3][..], &[3, 9], &[9, 3], &[1, 0, 1], &[1, 0, 1, 0]].map(changes), [0, 1, 1, 2, 3]);
    }
}
