//! A write's way in: its times are checked, its labels become ids, and it enters the log and the hot pages together.

use std::iter::repeat_n;
use std::time::{Duration, Instant};

use super::maintenance::Pressure;
use super::{Core, Error, QUOTED_BYTES, Store, WriteBatch};
use crate::engine::FilterSet;
use crate::model::histogram::HistogramError;
use crate::model::{DAY_MS, Run, Sample, TimeRange, labels};
use crate::registry::{Known, Resolved, Unresolved, Wanted};
use crate::wal::{Record, Ticket};

/// More than any clock is wrong by accident, time zones included.
const MAX_AHEAD_MS: i64 = 2 * DAY_MS;
/// How long a write waits for flushes to catch up: well within the 30 s after which Prometheus gives up.
pub(super) const MAX_STALL: Duration = Duration::from_secs(10);
/// Keeps a log record far below the 4 GiB that its frame allows.
const MAX_SAMPLES: usize = 64 << 20;

/// What became of a batch. Samples that were refused do not keep the others from being stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteReport {
    /// How many samples are durable now, resent ones and histograms included.
    pub stored_samples: u64,
    /// How many of those are histograms.
    pub(crate) stored_histograms: u64,
    /// How many exemplars were taken, resent ones included.
    pub(crate) stored_exemplars: u64,
    /// How many samples were left out because another replica leads their group.
    pub standby_samples: u64,
    /// How many of those are histograms.
    pub(crate) standby_histograms: u64,
    /// How many exemplars were left out likewise.
    pub(crate) standby_exemplars: u64,
    /// How many were refused, and never will be stored.
    pub refused_samples: u64,
    /// If any were refused: the first series at fault and why, and how many more there are.
    pub refusal: Option<String>,
}

/// A write that is in memory and queued for the disk. Its report holds only once it is finished.
#[must_use]
pub(crate) struct PendingWrite {
    report: WriteReport,
    ticket: Ticket,
    /// How many changes of each ledger it needs.
    exemplar_changes: u64,
    metadata_changes: u64,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Reason {
    #[error(transparent)]
    Series(Unresolved),
    #[error("its sample at {0} ms is over two days in the future")]
    Future(i64),
    #[error("its sample at {0} ms is older than the --retention of every tier")]
    Expired(i64),
    #[error("its sample at {0} ms is older than its --retention-filter lets any tier keep")]
    Filtered(i64),
    #[error("its histogram at {0} ms is invalid: {1}")]
    Histogram(i64, HistogramError),
}

#[derive(Default)]
struct Refusals {
    /// Each with its series' place in the batch.
    first: Option<(usize, Reason)>,
    series: std::collections::BTreeSet<usize>,
    samples: u64,
}

impl Refusals {
    fn add(&mut self, place: usize, reason: Reason, samples: usize) {
        // A limit is named before any other fault, as it is the server's doing.
        let rank = |place, reason| (!matches!(reason, Reason::Series(Unresolved::New(_))), place);
        if self.first.is_none_or(|(first, its_reason)| rank(place, reason) < rank(first, its_reason)) {
            self.first = Some((place, reason));
        }
        self.series.insert(place);
        self.samples += samples as u64;
        let reason = match reason {
            Reason::Series(Unresolved::Labels(_)) => "labels",
            Reason::Series(Unresolved::New(_)) => "series_limit",
            Reason::Future(_) => "future",
            Reason::Expired(_) | Reason::Filtered(_) => "expired",
            Reason::Histogram(..) => "histogram",
        };
        metrics::counter!("promtier_samples_refused_total", "reason" => reason).increment(samples as u64);
    }

    fn describe(&self, batch: &WriteBatch<'_>) -> Option<String> {
        let (place, reason) = self.first?;
        let series = labels::describe(&batch.labels(place), QUOTED_BYTES);
        let others = match self.series.len() - 1 {
            0 => String::new(),
            count => format!("; {count} more series had faults too"),
        };
        Some(format!("refused {series}: {reason}{others}; all other samples were stored"))
    }
}

impl Store {
    /// Stores a batch. When this returns `Ok`, the samples that were not refused are synced to disk.
    ///
    /// Samples may be of any age that a tier keeps, and in any order. Where a series has two for one time, the later
    /// write wins, but a stale marker never replaces a number. After an error, the batch may or may not be stored;
    /// writing it again is always safe.
    pub fn write(&self, batch: &WriteBatch<'_>) -> Result<WriteReport, Error> {
        self.finish_write(self.begin_write(batch)?)
    }

    /// The part of a write that needs the batch, and seldom waits for the disk.
    pub(crate) fn begin_write(&self, batch: &WriteBatch<'_>) -> Result<PendingWrite, Error> {
        self.core.with_space(|| self.write_admitted(batch))
    }

    /// Returns when the write is synced, and with it all that have begun.
    pub(crate) fn finish_write(&self, write: PendingWrite) -> Result<WriteReport, Error> {
        let core = &*self.core;
        let synced = core.wal.commit(write.ticket);
        let synced = synced.and_then(|()| core.exemplars.commit_first(write.exemplar_changes));
        let synced = synced.and_then(|()| core.metadata.commit_first(write.metadata_changes));
        synced.map_err(|error| core.note_if_full(error.into()))?;
        metrics::counter!("promtier_samples_stored_total").increment(write.report.stored_samples);
        Ok(write.report)
    }

    fn write_admitted(&self, batch: &WriteBatch<'_>) -> Result<PendingWrite, Error> {
        let core = &*self.core;
        let now_ms = core.clock.now_ms();
        let replicas = core.replicas.as_ref().filter(|_| !batch.of_companions);
        let elected = replicas.map(|replicas| replicas.elect(batch, core.allowed_times(), now_ms)).transpose()?;
        let (sent, batch) = (batch, elected.as_ref().unwrap_or(batch));
        let (report, ticket) = self.write_samples(batch)?;
        let mut report = WriteReport {
            standby_samples: (sent.samples() - batch.samples()) as u64,
            standby_histograms: (sent.histograms() - batch.histograms()) as u64,
            standby_exemplars: (sent.exemplars().len() - batch.exemplars().len()) as u64,
            ..report
        };
        let (mut exemplar_changes, mut metadata_changes) = (0, 0);
        if batch.exemplars().len() > 0 {
            let (count, refusal) = core.exemplars.keep(batch);
            (report.stored_exemplars, report.refusal) = (count, report.refusal.or(refusal));
            exemplar_changes = core.exemplars.changes();
        }
        if !batch.metadata.is_empty() {
            report.refusal = report.refusal.or(core.metadata.learn(&batch.metadata, now_ms));
            metadata_changes = core.metadata.changes();
        }
        Ok(PendingWrite { report, ticket, exemplar_changes, metadata_changes })
    }

    fn write_samples(&self, batch: &WriteBatch<'_>) -> Result<(WriteReport, Ticket), Error> {
        let core = &*self.core;
        if batch.samples() > MAX_SAMPLES {
            return Err(Error::invalid(format!("a batch may hold at most {MAX_SAMPLES} samples")));
        }
        let histogram_bytes = batch.histogram_bytes();
        if histogram_bytes > Record::MAX_HISTOGRAM_BYTES {
            return Err(Error::invalid(format!(
                "a batch's histograms may take at most {} bytes",
                Record::MAX_HISTOGRAM_BYTES
            )));
        }
        core.wait_for_room()?;
        core.wal.check()?;
        let accepting = core.accepting.read();
        if !*accepting {
            return Err(Error::unavailable("the store is closing"));
        }
        let mut refusals = Refusals::default();
        let mut runs = core.resolve(batch, &mut refusals)?;
        if let Some((_, Reason::Series(Unresolved::New(exhausted)))) = refusals.first {
            exhausted.limit.count_hit();
        }
        let stored_histograms = if histogram_bytes > 0 { set_histograms_apart(batch, &mut runs) } else { 0 };
        let (stored_samples, mut ticket) = (runs.iter().map(|run| run.samples.len() as u64).sum(), Ticket::default());
        if !runs.is_empty() {
            let record = Record::of(&runs);
            ticket = core.engine.append(&runs, || core.wal.append(record));
            if let Some(detector) = core.detector.as_ref().filter(|_| !batch.of_companions) {
                detector.note(&runs, core.clock.now_ms());
            }
        }
        drop(accepting);
        let (refused_samples, refusal) = (refusals.samples, refusals.describe(batch));
        let report =
            WriteReport { stored_samples, stored_histograms, refused_samples, refusal, ..WriteReport::default() };
        Ok((report, ticket))
    }
}

/// Gives each histogram a run of its own, and counts them.
fn set_histograms_apart<'b>(batch: &'b WriteBatch<'_>, runs: &mut Vec<Run<'b>>) -> u64 {
    for run in std::mem::take(runs) {
        let stretches = run.samples.chunk_by(|a, b| batch.histogram(a).or(batch.histogram(b)).is_none());
        runs.extend(stretches.map(|samples| Run { samples, histogram: batch.histogram(&samples[0]), ..run }));
    }
    runs.iter().filter(|run| run.histogram.is_some()).count() as u64
}

impl Core {
    fn wait_for_room(&self) -> Result<(), Error> {
        let pressure = self.pressure();
        if pressure > Pressure::None {
            self.signals.hurry();
        }
        if pressure == Pressure::Critical {
            metrics::counter!("promtier_write_stalls_total").increment(1);
            if !self.signals.wait_for_room(Instant::now() + self.max_stall, || self.pressure() < Pressure::Critical) {
                return Err(Error::unavailable(
                    "the disk cannot keep up with the writes: too much waits to be flushed",
                ));
            }
        }
        Ok(())
    }

    /// The times at which a sample is not refused.
    fn allowed_times(&self) -> TimeRange {
        let oldest_ms = self.engine.horizons().into_iter().min().unwrap_or(i64::MIN);
        TimeRange::new(oldest_ms, self.clock.now_ms().saturating_add(MAX_AHEAD_MS))
    }

    /// The samples of a batch that can be stored, under their series' ids.
    fn resolve<'b>(&self, batch: &'b WriteBatch<'_>, refusals: &mut Refusals) -> Result<Vec<Run<'b>>, Error> {
        let allowed = self.allowed_times();
        let oldest_ms = allowed.start_ms;
        let kept_since_ms = |filters| self.engine.horizons_of(filters).into_iter().min().unwrap_or(i64::MIN);
        let unfiltered_ms = if self.filters.is_empty() { oldest_ms } else { kept_since_ms(FilterSet::ALL) };
        for &(place, time_ms, error) in batch.invalid_histograms() {
            refusals.add(place, Reason::Histogram(time_ms, error), 1);
        }
        let is_plain =
            |samples: &[Sample]| !samples.is_empty() && allowed.since(unfiltered_ms).covers(Sample::hull(samples));
        let whole_series =
            batch.series_as_sent().enumerate().map(|(place, (labels, samples))| (place, labels, samples));
        if batch.is_within(allowed.since(unfiltered_ms)) {
            let wanted =
                batch.series_as_sent().map(|(labels, samples)| Wanted { labels, range: Sample::hull(samples) });
            let resolved = self.find(batch, wanted)?;
            if resolved.refused.is_empty() {
                return Ok(batch
                    .series_as_sent()
                    .zip(resolved.known)
                    .map(|((_, samples), known)| run_of(known, samples))
                    .collect());
            }
            return Ok(runs_of(whole_series.zip(resolved.into_answers()), refusals));
        }
        let mut parts = Vec::with_capacity(batch.len());
        for (place, labels, samples) in whole_series {
            if is_plain(samples) {
                parts.push((place, labels, samples));
                continue;
            }
            let filtered_ms = if unfiltered_ms > oldest_ms {
                kept_since_ms(self.filters_of(&batch.labels(place)))
            } else {
                oldest_ms
            };
            let fault = |sample: &Sample| match sample.time_ms {
                time_ms if time_ms < allowed.start_ms => Some(Reason::Expired(time_ms)),
                time_ms if time_ms < filtered_ms => Some(Reason::Filtered(time_ms)),
                time_ms if time_ms > allowed.end_ms => Some(Reason::Future(time_ms)),
                _ => None,
            };
            for samples in samples.split_inclusive(|sample| fault(sample).is_some()) {
                let refused = samples.last().and_then(fault).inspect(|&reason| refusals.add(place, reason, 1));
                let samples = &samples[..samples.len() - usize::from(refused.is_some())];
                parts.extend((!samples.is_empty()).then_some((place, labels, samples)));
            }
        }
        // However many parts a series has, its labels are looked at once.
        let by_series = parts.chunk_by(|a, b| a.0 == b.0);
        let hull = |parts: &[Part<'_>]| parts.iter().fold(TimeRange::EMPTY, |all, part| all.hull(Sample::hull(part.2)));
        let answers =
            self.find(batch, by_series.clone().map(|parts| Wanted { labels: parts[0].1, range: hull(parts) }))?;
        let answers = answers.into_answers().zip(by_series).flat_map(|(known, parts)| repeat_n(known, parts.len()));
        Ok(runs_of(parts.iter().copied().zip(answers), refusals))
    }

    fn find<'w>(&self, batch: &WriteBatch<'_>, wanted: impl Iterator<Item = Wanted<'w>>) -> Result<Resolved, Error> {
        if batch.of_companions {
            return Ok(self.registry.resolve_companions(wanted)?);
        }
        Ok(self.registry.resolve(wanted, batch.symbols.as_ref())?)
    }
}

/// A series' place in its batch and its labels as sent, with samples whose times are allowed.
type Part<'b> = (usize, &'b [u8], &'b [Sample]);

#[inline]
fn run_of(known: Known, samples: &[Sample]) -> Run<'_> {
    Run { series: known.id, placement: known.placement, samples, histogram: None }
}

fn runs_of<'b>(
    parts: impl Iterator<Item = (Part<'b>, Result<Known, Unresolved>)>,
    refusals: &mut Refusals,
) -> Vec<Run<'b>> {
    let mut runs = Vec::with_capacity(parts.size_hint().0);
    for ((place, _, samples), known) in parts {
        match known {
            Ok(known) => runs.push(run_of(known, samples)),
            Err(error) => refusals.add(place, Reason::Series(error), samples.len()),
        }
    }
    runs
}
