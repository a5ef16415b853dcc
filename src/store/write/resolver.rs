//! Decides which samples of a batch can be stored, and turns their labels into ids.

use std::iter::repeat_n;
use std::sync::Arc;

use super::deltas::DeltaError;
use crate::engine::{Engine, FilterSet};
use crate::error::Error;
use crate::index::{ResolveError, ResolvedBatch, ResolvedSeries, SeriesIndex, SeriesLimitReached, SeriesToResolve};
use crate::io::Clock;
use crate::model::histogram::HistogramError;
use crate::model::{DAY_MS, Sample, SampleRun, TimeRange, labels};
use crate::store::batch::WriteBatch;
use crate::store::filters::RetentionFilters;

/// A series of the index, with its retention filters.
type FilteredSeries = (ResolvedSeries, FilterSet);

/// How far in the future a sample may be. No clock is further ahead by accident, time zones included.
const MAX_AHEAD_MS: i64 = 2 * DAY_MS;

/// The end of the message about rejected samples.
pub const OTHERS_STORED: &str = "; all other samples were stored";

/// Why a sample is not stored.
#[derive(Clone, Copy, Debug, thiserror::Error)]
enum RejectionReason {
    #[error(transparent)]
    Series(ResolveError),
    #[error("its sample at {0} ms is over two days in the future")]
    Future(i64),
    #[error("its sample at {0} ms is older than the --retention of every tier")]
    Expired(i64),
    #[error("its sample at {0} ms is older than its --retention-filter lets any tier keep")]
    Filtered(i64),
    #[error("its histogram at {0} ms is invalid: {1}")]
    Histogram(i64, HistogramError),
    #[error("its delta at {0} ms {1}")]
    Delta(i64, DeltaError),
}

/// The samples of a batch that are not stored, and why.
#[derive(Default)]
pub(super) struct Rejections {
    /// The rejection that the message names, with the position of its series in the batch.
    first: Option<(usize, RejectionReason)>,
    series: std::collections::BTreeSet<usize>,
    pub samples: u64,
}

impl Rejections {
    fn add(&mut self, position: usize, reason: RejectionReason, samples: usize) {
        // A limit is named before any other reason, because the server has caused it and not the sender.
        let rank = |position, reason| (!matches!(reason, RejectionReason::Series(ResolveError::Limited(_))), position);
        if self.first.is_none_or(|(first, first_reason)| rank(position, reason) < rank(first, first_reason)) {
            self.first = Some((position, reason));
        }
        self.series.insert(position);
        self.samples += samples as u64;
        let reason = match reason {
            RejectionReason::Series(ResolveError::Labels(_)) => "labels",
            RejectionReason::Series(ResolveError::Limited(_)) => "series_limit",
            RejectionReason::Future(_) => "future",
            RejectionReason::Expired(_) | RejectionReason::Filtered(_) => "expired",
            RejectionReason::Histogram(..) => "histogram",
            RejectionReason::Delta(..) => "delta",
        };
        metrics::counter!("promtier_samples_refused_total", "reason" => reason).increment(samples as u64);
    }

    /// Rejects a series for which the election had no memory.
    pub fn add_untracked(&mut self, position: usize, samples: usize) {
        self.add(position, RejectionReason::Series(ResolveError::Limited(SeriesLimitReached::Memory)), samples);
    }

    pub fn add_delta(&mut self, position: usize, time_ms: i64, error: DeltaError) {
        self.add(position, RejectionReason::Delta(time_ms, error), 1);
    }

    /// How many of the request's points have a rejected series.
    pub fn points(&self, batch: &WriteBatch<'_>) -> u64 {
        batch.points_of(self.series.iter().copied())
    }

    /// Counts a hit of a limit on series, if one has rejected any.
    pub fn count_limit_hit(&self) {
        if let Some((_, RejectionReason::Series(ResolveError::Limited(reached)))) = self.first {
            reached.limit().count_hit();
        }
    }

    pub fn describe(&self, batch: &WriteBatch<'_>) -> Option<String> {
        let (position, reason) = self.first?;
        let series = labels::describe(&batch.labels(position), labels::QUOTED_BYTES);
        let others = match self.series.len() - 1 {
            0 => String::new(),
            count => format!("; {count} more series had faults too"),
        };
        let lines = batch.describe_lines(position);
        Some(format!("{lines}refused {series}: {reason}{others}{OTHERS_STORED}"))
    }
}

/// Checks the times of samples against the retention and the clock, and finds their series in the index.
pub struct Resolver {
    index: Arc<SeriesIndex>,
    pub(super) engine: Arc<Engine>,
    filters: Arc<RetentionFilters>,
    pub(super) clock: Arc<dyn Clock>,
}

impl Resolver {
    pub fn new(
        index: &Arc<SeriesIndex>,
        engine: &Arc<Engine>,
        filters: &Arc<RetentionFilters>,
        clock: &Arc<dyn Clock>,
    ) -> Self {
        Self { index: index.clone(), engine: engine.clone(), filters: filters.clone(), clock: clock.clone() }
    }

    /// The times at which a sample is accepted.
    pub(super) fn allowed_times(&self) -> TimeRange {
        let oldest_ms = self.engine.retention().earliest_kept_horizon(FilterSet::NONE).ms();
        TimeRange::new(oldest_ms, self.clock.now_ms().saturating_add(MAX_AHEAD_MS))
    }

    /// The samples of a batch that can be stored, under their series' ids.
    pub(super) fn resolve<'b>(
        &self,
        batch: &'b WriteBatch<'_>,
        rejections: &mut Rejections,
    ) -> Result<Vec<SampleRun<'b>>, Error> {
        let allowed = self.allowed_times();
        let oldest_ms = allowed.start_ms;
        let kept_since_ms = |filters| self.engine.retention().earliest_kept_horizon(filters).ms();
        let unfiltered_ms = if self.filters.is_empty() { oldest_ms } else { kept_since_ms(FilterSet::ALL) };
        for &(position, time_ms, error) in batch.invalid_histograms() {
            rejections.add(position, RejectionReason::Histogram(time_ms, error), 1);
        }
        let is_all_allowed =
            |samples: &[Sample]| !samples.is_empty() && allowed.since(unfiltered_ms).covers(Sample::hull(samples));
        let whole_series = batch.series_as_sent().enumerate().map(|(position, (labels, samples))| SeriesSlice {
            position,
            labels,
            samples,
        });
        if batch.is_within(allowed.since(unfiltered_ms)) {
            let wanted = batch.series_as_sent().enumerate().map(|(position, (labels, samples))| SeriesToResolve {
                labels,
                range: Sample::hull(samples),
                key: batch.result_key(position),
            });
            let resolved = self.find(batch, wanted)?;
            if resolved.refused.is_empty() {
                return Ok(batch
                    .series_as_sent()
                    .zip(resolved.known)
                    .map(|((_, samples), known)| run_of(known, samples))
                    .collect());
            }
            return Ok(runs_of(whole_series.zip(resolved.into_results()), rejections));
        }
        let mut slices = Vec::with_capacity(batch.len());
        for whole in whole_series {
            let SeriesSlice { position, samples, .. } = whole;
            if is_all_allowed(samples) {
                slices.push(whole);
                continue;
            }
            let filtered_ms = if unfiltered_ms > oldest_ms {
                kept_since_ms(self.filters.of_series(&batch.labels(position)))
            } else {
                oldest_ms
            };
            let reason_to_reject = |sample: &Sample| match sample.time_ms {
                time_ms if time_ms < allowed.start_ms => Some(RejectionReason::Expired(time_ms)),
                time_ms if time_ms < filtered_ms => Some(RejectionReason::Filtered(time_ms)),
                time_ms if time_ms > allowed.end_ms => Some(RejectionReason::Future(time_ms)),
                _ => None,
            };
            for mut samples in samples.split_inclusive(|sample| reason_to_reject(sample).is_some()) {
                if let Some(reason) = samples.last().and_then(reason_to_reject) {
                    rejections.add(position, reason, 1);
                    samples = &samples[..samples.len() - 1];
                }
                if !samples.is_empty() {
                    slices.push(SeriesSlice { samples, ..whole });
                }
            }
        }
        // A series' labels are resolved once, however many slices the series has.
        let by_series = slices.chunk_by(|a, b| a.position == b.position);
        let hull = |slices: &[SeriesSlice<'_>]| {
            slices.iter().fold(TimeRange::EMPTY, |all, slice| all.hull(Sample::hull(slice.samples)))
        };
        let wanted = by_series.clone().map(|slices| SeriesToResolve::new(slices[0].labels, hull(slices)));
        let resolved = self.find(batch, wanted)?;
        let results = resolved.into_results().zip(by_series).flat_map(|(known, slices)| repeat_n(known, slices.len()));
        Ok(runs_of(slices.iter().copied().zip(results), rejections))
    }

    /// The ids and retention filters of series that come without samples, each with the range of its data.
    pub(super) fn resolve_ranges<'w>(
        &self,
        wanted: impl Iterator<Item = (&'w [u8], TimeRange)> + Clone,
    ) -> Result<Vec<Result<FilteredSeries, ResolveError>>, Error> {
        let resolved =
            self.index.resolve(wanted.clone().map(|(labels, range)| SeriesToResolve::new(labels, range)), None)?;
        let with_filters =
            |(known, (labels, _)): (Result<_, _>, _)| known.map(|known| (known, self.filters.of_series(labels)));
        Ok(resolved.into_results().zip(wanted).map(with_filters).collect())
    }

    fn find<'w>(
        &self,
        batch: &WriteBatch<'_>,
        wanted: impl Iterator<Item = SeriesToResolve<'w>>,
    ) -> Result<ResolvedBatch, Error> {
        if batch.of_companions {
            return Ok(self.index.resolve_companions(wanted)?);
        }
        Ok(self.index.resolve(wanted, batch.symbols.as_ref())?)
    }
}

/// Consecutive samples of one series whose times are all allowed.
#[derive(Clone, Copy)]
struct SeriesSlice<'b> {
    /// The series' position in its batch.
    position: usize,
    /// The series' labels as sent.
    labels: &'b [u8],
    samples: &'b [Sample],
}

#[inline]
fn run_of(known: ResolvedSeries, samples: &[Sample]) -> SampleRun<'_> {
    SampleRun { series: known.id, placement: known.placement, samples, histogram: None }
}

fn runs_of<'b>(
    slices: impl Iterator<Item = (SeriesSlice<'b>, Result<ResolvedSeries, ResolveError>)>,
    rejections: &mut Rejections,
) -> Vec<SampleRun<'b>> {
    let mut runs = Vec::with_capacity(slices.size_hint().0);
    for (SeriesSlice { position, samples, .. }, known) in slices {
        match known {
            Ok(known) => runs.push(run_of(known, samples)),
            Err(error) => rejections.add(position, RejectionReason::Series(error), samples.len()),
        }
    }
    runs
}
