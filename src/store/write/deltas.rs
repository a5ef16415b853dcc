//! Adds deltas up to cumulative series.
//!
//! A total has no state besides the series' own samples: a delta is stored as the sample before it plus its amount. So
//! a total is exactly as durable as the samples, and follows their tenant, their deletion and their backups.
//!
//! A sample at a delta's time shows that the delta has been counted. That sample is then written again as it is,
//! because the first write may have failed to reach the disk. A late delta also raises the samples after it, in the same
//! record of the WAL.

use std::sync::Arc;

use crate::engine::{Engine, FilterSet, SeriesReader};
use crate::error::Error;
use crate::model::histogram::{Histogram, ResetHint};
use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS, Placement, Sample, SampleRun, Samples, SeriesId, TierId, TimeRange};

/// How far a delta may lie behind its series' newest sample, or behind the clock if that sample is ahead. The Collector
/// gives a request up after five minutes.
const MAX_LATE_MS: i64 = HOUR_MS;
/// The longest silence that a total outlasts. After a longer one the series starts at zero, which queries take for a
/// counter's reset. Older datafiles are likely to be in the cold store.
const MAX_SILENCE_MS: i64 = 7 * DAY_MS;
/// How far back the first search for a total goes: two of the SDKs' default intervals.
const USUAL_SILENCE_MS: i64 = 2 * MINUTE_MS;
/// A series' totals may take this many times the memory of its deltas, and more only out of [`SHARED_BYTES`].
const OWN_RATIO: usize = 2;
/// The further memory for the totals of one write: for histograms that have grown wide, and for raising later samples.
const SHARED_BYTES: usize = 32 << 20;
/// Late deltas change the order of a total's additions, and so its last digits.
const TOLERANCE: f64 = 1e-12;

/// Why a delta is not counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DeltaError {
    #[error("is not a finite number")]
    NotFinite,
    #[error("is over an hour older than both the clock and the series' newest sample")]
    Late,
    #[error("is older than the raw samples, which would show whether it has been counted")]
    Expired,
    #[error("shares its --dedup-interval with a later sample, which may have counted it")]
    Deduplicated,
    #[error("differs from the one that was counted for that millisecond; give each sender a service.instance.id")]
    Conflict,
    #[error("would take the totals of this write over {SHARED_BYTES} bytes; send less at once")]
    TooLarge,
}

/// A delta or a total. A histogram's sample has its sum.
#[derive(Clone)]
struct Amount {
    sample: Sample,
    histogram: Option<Arc<Histogram>>,
}

impl Amount {
    fn of_delta(delta: &SampleRun<'_>) -> Self {
        Self { sample: delta.samples[0], histogram: delta.histogram.cloned() }
    }

    fn at(samples: &Samples, position: usize) -> Self {
        Self { sample: samples.get(position), histogram: samples.histogram(position).cloned() }
    }

    /// This amount plus another, at this one's time. An amount that cannot be added, as of another kind, is left out.
    fn plus(self, other: Option<&Self>) -> Self {
        let Some(other) = other else { return self };
        let histogram = match (&self.histogram, &other.histogram) {
            (None, None) => None,
            (Some(own), Some(other)) if let Some(sum) = sum_of(own, other) => Some(Arc::new(sum)),
            _ => return self,
        };
        Self { sample: Sample::new(self.sample.time_ms, self.sample.value + other.sample.value), histogram }
    }

    /// Whether this total is `previous` plus `delta`, to the precision of totals as large as `scale`.
    fn has_counted(&self, delta: &Self, previous: Option<&Self>, scale: f64) -> bool {
        let expected = delta.clone().plus(previous);
        let count = |amount: &Self| amount.histogram.as_ref().map(|histogram| histogram.count());
        let scale = scale.max(delta.sample.value.abs());
        (self.sample.value - expected.sample.value).abs() <= TOLERANCE * scale && count(self) == count(&expected)
    }

    /// Whether this total has risen since `previous`, but by less than `delta`. A counter then cannot have counted that
    /// delta, even if totals in between are gone.
    fn has_no_room_for(&self, delta: &Self, previous: Option<&Self>) -> bool {
        let size = |amount: &Self| amount.histogram.as_ref().map_or(amount.sample.value, |histogram| histogram.count());
        (0.0..size(delta)).contains(&(size(self) - previous.map_or(0.0, size)))
    }

    fn size_bytes(&self) -> usize {
        size_of::<(Total, SampleRun<'_>)>() + self.histogram.as_ref().map_or(0, |histogram| histogram.size_after(None))
    }
}

/// The sum at the coarser schema of the two. Its counts are integers if those of both are.
fn sum_of(a: &Histogram, b: &Histogram) -> Option<Histogram> {
    let mut sum = a.to_float();
    sum.add(&b.to_float()).ok()?;
    let sum = Histogram::from_float(&sum).ok()?;
    if a.is_float() || b.is_float() {
        return Some(sum);
    }
    let words = sum.words().iter().map(|&bits| f64::from_bits(bits) as u64).collect();
    Some(Histogram::new(sum.layout().clone(), words, false, sum.sum(), ResetHint::Unknown).unwrap_or(sum))
}

/// A sample to be stored in place of a delta, or a later one that the delta has raised.
pub struct Total {
    series: SeriesId,
    placement: Placement,
    amount: Amount,
}

impl Total {
    pub fn run(&self) -> SampleRun<'_> {
        let Self { series, placement, ref amount } = *self;
        SampleRun {
            series,
            placement,
            samples: std::slice::from_ref(&amount.sample),
            histogram: amount.histogram.as_ref(),
        }
    }
}

/// What a write's deltas come to.
#[derive(Default)]
pub struct Sums<'b> {
    pub totals: Vec<Total>,
    pub refused: Vec<(SampleRun<'b>, DeltaError)>,
}

/// Works out the totals for runs of one delta each. No other write may add deltas until these totals are appended.
pub fn add_up<'b>(engine: &Engine, mut deltas: Vec<SampleRun<'b>>, now_ms: i64) -> Result<Sums<'b>, Error> {
    let mut adder =
        Adder { engine, now_ms, sums: Sums::default(), known: Samples::default(), shared_bytes: SHARED_BYTES };
    let not_finite = deltas.extract_if(.., |delta| !delta.samples[0].value.is_finite());
    adder.sums.refused.extend(not_finite.map(|delta| (delta, DeltaError::NotFinite)));
    deltas.sort_by_key(|delta| (delta.series, time_ms(delta)));
    deltas.chunk_by(|a, b| a.series == b.series).try_for_each(|deltas| adder.add_series(deltas))?;
    Ok(adder.sums)
}

fn time_ms(delta: &SampleRun<'_>) -> i64 {
    delta.samples[0].time_ms
}

struct Adder<'e, 'b> {
    engine: &'e Engine,
    now_ms: i64,
    sums: Sums<'b>,
    /// The stored samples of one series, from shortly before its first delta on.
    known: Samples,
    /// What is left of [`SHARED_BYTES`].
    shared_bytes: usize,
}

impl<'b> Adder<'_, 'b> {
    /// Adds the deltas of one series, which are sorted by time.
    fn add_series(&mut self, mut deltas: &[SampleRun<'b>]) -> Result<(), Error> {
        let since = |time_ms: i64, back_ms| TimeRange::ALL.since(time_ms.saturating_sub(back_ms));
        let mut reader =
            self.engine.reader(deltas[0].series, FilterSet::NONE, since(time_ms(&deltas[0]), USUAL_SILENCE_MS));
        while let Some(delta) = deltas.first()
            && let Some(error) = reason_to_refuse(&mut reader, time_ms(delta), self.now_ms)?
        {
            self.sums.refused.push((*delta, error));
            deltas = &deltas[1..];
        }
        let Some(first) = deltas.first() else { return Ok(()) };
        let first_ms = time_ms(first);
        let recent = since(first_ms, USUAL_SILENCE_MS);
        reader.samples_before_dedup(recent, &mut self.known)?;
        let base = match newest_total(&self.known, TimeRange::ALL.before(first_ms)) {
            Some(base) => Some(base),
            None => self.older_total(first.series, since(first_ms, MAX_SILENCE_MS).before(recent.start_ms))?,
        };
        let before = (self.sums.totals.len(), self.sums.refused.len());
        if self.put_totals(deltas, base).is_none() {
            self.sums.totals.truncate(before.0);
            self.sums.refused.truncate(before.1);
            self.sums.refused.extend(deltas.iter().map(|&delta| (delta, DeltaError::TooLarge)));
        }
        Ok(())
    }

    /// The newest total in `range`, found by reading ever longer stretches back from the end of the last page.
    fn older_total(&self, series: SeriesId, range: TimeRange) -> Result<Option<Amount>, Error> {
        let mut reader = self.engine.reader(series, FilterSet::NONE, range);
        let pages = reader.page_ranges(TierId::RAW, range)?;
        let mut rest = pages.into_iter().fold(TimeRange::EMPTY, TimeRange::hull).intersect(range);
        let mut samples = Samples::default();
        let mut length_ms = USUAL_SILENCE_MS;
        while !rest.is_empty() {
            let stretch = rest.since(rest.end_ms.saturating_sub(length_ms));
            reader.samples_before_dedup(stretch, &mut samples)?;
            if let Some(total) = newest_total(&samples, stretch) {
                return Ok(Some(total));
            }
            rest = rest.before(stretch.start_ms);
            length_ms *= 4;
        }
        Ok(None)
    }

    /// Walks through the deltas and the known samples in the order of time. `None` if the totals take too much memory.
    fn put_totals(&mut self, deltas: &[SampleRun<'b>], base: Option<Amount>) -> Option<()> {
        let Self { engine, sums: Sums { totals, refused }, known, shared_bytes, .. } = self;
        let SampleRun { series, placement, .. } = deltas[0];
        let dedup = engine.retention().dedup();
        let mut own_bytes = OWN_RATIO * deltas.iter().map(|delta| Amount::of_delta(delta).size_bytes()).sum::<usize>();
        let mut put = |amount: Amount| {
            let from_shared = amount.size_bytes().saturating_sub(own_bytes);
            own_bytes = own_bytes.saturating_sub(amount.size_bytes());
            *shared_bytes = shared_bytes.checked_sub(from_shared)?;
            totals.push(Total { series, placement, amount });
            Some(())
        };
        let finite = known.values.iter().filter(|value| value.is_finite());
        let scale = finite.fold(0.0, |largest, value| value.abs().max(largest));
        let later = known.positions(TimeRange::ALL.since(time_ms(&deltas[0])));
        let mut later = later.filter(|&at| known.values[at].is_finite()).map(|at| Amount::at(known, at)).peekable();
        // The last total that was stored before this write, and the sum of the new deltas so far.
        let (mut stored, mut added) = (base, None::<Amount>);
        for same_time in deltas.chunk_by(|a, b| time_ms(a) == time_ms(b)) {
            let at_ms = time_ms(&same_time[0]);
            while let Some(total) = later.next_if(|total| total.sample.time_ms < at_ms) {
                if added.is_some() {
                    put(total.clone().plus(added.as_ref()))?;
                }
                stored = Some(total);
            }
            let first = Amount::of_delta(&same_time[0]);
            let delta = same_time[1..].iter().fold(first, |sum, next| sum.plus(Some(&Amount::of_delta(next))));
            let mut refuse = |error| refused.extend(same_time.iter().map(|&delta| (delta, error)));
            if let Some(total) = later.next_if(|total| total.sample.time_ms == at_ms) {
                // Deduplication may have removed the total before this one.
                let can_tell = !dedup.is_on() || total.has_no_room_for(&delta, stored.as_ref());
                if can_tell && !total.has_counted(&delta, stored.as_ref(), scale) {
                    refuse(DeltaError::Conflict);
                }
                put(total.clone().plus(added.as_ref()))?;
                stored = Some(total);
            } else if later.peek().is_some_and(|next| dedup.widen(TimeRange::at(at_ms)).contains(next.sample.time_ms)) {
                refuse(DeltaError::Deduplicated);
            } else {
                let sum = delta.plus(added.as_ref());
                put(sum.clone().plus(stored.as_ref()))?;
                added = Some(sum);
            }
        }
        later.filter(|_| added.is_some()).try_for_each(|total| put(total.plus(added.as_ref())))
    }
}

/// Why the stored samples cannot account for a delta at this time, if they cannot.
fn reason_to_refuse(reader: &mut SeriesReader<'_>, time_ms: i64, now_ms: i64) -> Result<Option<DeltaError>, Error> {
    let at = TimeRange::at(time_ms);
    if reader.retained(TierId::RAW, at).is_empty() || !reader.expired_part(at).is_empty() {
        return Ok(Some(DeltaError::Expired));
    }
    let much_later = TimeRange::ALL.after(time_ms.saturating_add(MAX_LATE_MS));
    Ok((much_later.contains(now_ms) && reader.has_samples(much_later)?).then_some(DeltaError::Late))
}

/// The last sample in `range` that can be added to, which a stale marker cannot.
fn newest_total(samples: &Samples, range: TimeRange) -> Option<Amount> {
    samples.positions(range).rfind(|&at| samples.values[at].is_finite()).map(|at| Amount::at(samples, at))
}
