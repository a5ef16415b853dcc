//! The door of one tenant: what happens to a decoded write before the store gets it, and the count of what came.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::arrivals::Arrivals;
use super::confinement::{Confinement, Excluded};
use super::otlp::Translation;
use super::relabel::{RelabelRules, Relabeler};
use super::sample_rate::{SampleRate, TokenBucket};
use crate::error::Error;
use crate::model::Sample;
use crate::runtime::Resources;
use crate::store::{MalformedParts, RollupMessage, SeriesRollups, WriteBatch, WriteReport};
use crate::sync::Mutex;

/// The settings of a tenant's writes.
#[derive(Clone, Debug, Default)]
pub struct IntakeSettings {
    /// The largest body of a write, both compressed and decoded.
    pub write_bytes: usize,
    pub rules: Option<Arc<RelabelRules>>,
    pub rate: SampleRate,
    pub otlp: Translation,
}

/// What a tenant's writes share. It outlasts the tenant's store, which may be closed and opened again.
#[derive(Default)]
pub struct Intake {
    relabeler: Mutex<Option<Arc<Relabeler>>>,
    bucket: Mutex<TokenBucket>,
    pub arrivals: Arrivals,
    counts: [AtomicU64; 4],
}

/// What has become of a tenant's samples since the server started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SampleCounts {
    pub stored: u64,
    /// For good, with a 400.
    pub refused: u64,
    /// For the sample rate, with a 503. A sample counts each time that it is sent.
    pub throttled: u64,
    /// By relabelling.
    pub dropped: u64,
}

/// The positions in [`Intake::counts`].
#[derive(Clone, Copy)]
enum Fate {
    Stored,
    Refused,
    Throttled,
    Dropped,
}

/// What the intake has done to a batch.
pub(super) struct Admission {
    /// The samples that have been counted against the rate.
    samples: u64,
    /// The samples, histograms among them, and exemplars that relabelling has dropped.
    dropped: [u64; 3],
    excluded: Excluded,
    malformed: MalformedParts,
    /// Whether the batch is one of several parts of a request.
    pub is_part: bool,
}

fn contents(batch: &WriteBatch<'_>) -> [u64; 3] {
    [batch.samples(), batch.histograms(), batch.exemplars().len()].map(|count| count as u64)
}

impl Intake {
    /// Confines and relabels a batch, and counts its samples against the rate. `reserve` is as in
    /// [`WriteBatch::relabel`].
    pub(super) fn admit(
        &self,
        batch: &mut WriteBatch<'_>,
        settings: &IntakeSettings,
        confinement: &Confinement,
        resources: &Resources,
        mut reserve: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<Admission, Error> {
        let sent = contents(batch);
        confinement.add_labels(batch, &mut reserve)?;
        if let Some(relabeler) = self.relabeler(settings.rules.as_ref(), resources) {
            relabeler.apply(batch, resources.clock.now_ms(), &mut reserve)?;
            // The rules see the proxy's labels, but no label of the client can make a rule change them.
            confinement.add_labels(batch, &mut reserve)?;
        }
        let kept = contents(batch);
        let excluded = confinement.exclude(batch, &mut reserve)?;
        let samples = batch.samples() as u64;
        let counted = match batch.part_of_request.filter(|_| settings.rate.per_second.is_some()).map(xxh3_64) {
            Some(hash) => self.bucket.lock().take_part(hash, samples, settings.rate, Instant::now()),
            None => self.bucket.lock().take(samples, settings.rate, Instant::now()).map(|()| samples),
        };
        let samples = counted.inspect_err(|_| self.count(Fate::Throttled, samples))?;
        let malformed = std::mem::take(&mut batch.malformed);
        Ok(Admission {
            samples,
            dropped: std::array::from_fn(|at| sent[at] - kept[at]),
            excluded,
            malformed,
            is_part: batch.part_of_request.is_some(),
        })
    }

    /// Confines and relabels the series of a message of rollups, as a write's are. Each counts as one sample against the
    /// rate. Returns a message if the proxy's filters have kept any out.
    pub fn admit_rollups(
        &self,
        message: &mut RollupMessage,
        settings: &IntakeSettings,
        confinement: &Confinement,
        resources: &Resources,
        reserve: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<Option<String>, Error> {
        let (labels, mut runs): (Vec<_>, Vec<_>) = message.series.drain(..).map(|own| (own.labels, own.runs)).unzip();
        let mut batch = WriteBatch::new();
        for (position, labels) in labels.iter().enumerate() {
            batch.begin_series(labels);
            // The time of this stand-in tells which series is left.
            batch.push(Sample::new(position as i64, 0.0));
        }
        let admission = self.admit(&mut batch, settings, confinement, resources, reserve)?;
        for (labels, stand_in) in batch.series_as_sent() {
            let runs = std::mem::take(&mut runs[stand_in[0].time_ms as usize]);
            message.series.push(SeriesRollups { labels: labels.into(), runs });
        }
        Ok(admission.excluded.message)
    }

    fn relabeler(&self, rules: Option<&Arc<RelabelRules>>, resources: &Resources) -> Option<Arc<Relabeler>> {
        let mut current = self.relabeler.lock();
        // A relabeler's lease takes the memory pool's lock when it is dropped, so that happens after this lock is free.
        let _outdated = current.take_if(|relabeler| rules.is_none_or(|rules| !relabeler.has_rules(rules)));
        let new = |rules: &Arc<RelabelRules>| Arc::new(Relabeler::new(rules.clone(), resources));
        let relabeler = rules.map(|rules| current.get_or_insert_with(|| new(rules)).clone());
        drop(current);
        relabeler
    }

    /// Accounts for the outcome of a write that was admitted, and completes its report.
    pub(super) fn conclude(
        &self,
        Admission { samples, dropped, excluded, malformed, .. }: Admission,
        outcome: Result<WriteReport, Error>,
        now_ms: i64,
    ) -> Result<WriteReport, Error> {
        // Only what is stored or refused for good uses the rate up.
        let unused = outcome.as_ref().map_or(samples, |report| report.standby_samples.min(samples));
        if unused > 0 {
            self.bucket.lock().refund(unused);
        }
        let mut report = outcome?;
        report.dropped = dropped;
        report.refused_samples += excluded.samples;
        report.refused_points += excluded.points + malformed.count;
        report.refusal = report.refusal.or(excluded.message);
        if excluded.samples > 0 {
            metrics::counter!("promtier_samples_refused_total", "reason" => "extra_filters")
                .increment(excluded.samples);
        }
        if let Some(faults) = malformed.describe() {
            report.refused_samples += malformed.count;
            report.refusal = Some(report.refusal.map_or(faults.clone(), |refusal| format!("{faults}; {refusal}")));
            metrics::counter!("promtier_samples_refused_total", "reason" => "malformed").increment(malformed.count);
        }
        self.count(Fate::Stored, report.stored_samples);
        self.count(Fate::Refused, report.refused_samples);
        self.count(Fate::Dropped, dropped[0]);
        self.arrivals.note_stored(report.stored_samples, now_ms);
        if let Some(message) = &report.refusal {
            self.arrivals.note_rejection(message, now_ms);
        }
        Ok(report)
    }

    fn count(&self, fate: Fate, samples: u64) {
        if samples == 0 {
            return;
        }
        self.counts[fate as usize].fetch_add(samples, Relaxed);
        // The store counts the other two for the whole server.
        match fate {
            Fate::Throttled => metrics::counter!("promtier_samples_throttled_total").increment(samples),
            Fate::Dropped => metrics::counter!("promtier_samples_dropped_total").increment(samples),
            Fate::Stored | Fate::Refused => {}
        }
    }

    /// Whether the sample rate has refused a write in this last stretch of time.
    pub fn has_throttled_within(&self, period: Duration) -> bool {
        self.bucket.lock().has_refused_within(period)
    }

    pub fn counts(&self) -> SampleCounts {
        let [stored, refused, throttled, dropped] = self.counts.each_ref().map(|count| count.load(Relaxed));
        SampleCounts { stored, refused, throttled, dropped }
    }

    /// Frees the remembered results of relabelling, for a tenant whose store is closed.
    pub fn forget_series(&self) {
        let _relabeler = self.relabeler.lock().take();
    }
}
