//! The write path of a store, in two halves: into memory, and then to the disk.

use std::sync::{Arc, OnceLock};

use super::deltas::{self, Sums, Total};
use super::gate::WriteGate;
use super::ha::Replicas;
use super::resolver::{Rejections, Resolver};
use super::rollups::{self, MergeReport};
use crate::engine::{Engine, Ticket, WalRecord};
use crate::error::Error;
use crate::io::{Anchors, Clock};
use crate::model::{Sample, SampleRun};
use crate::store::batch::WriteBatch;
use crate::store::companions;
use crate::store::disk_space::DiskSpace;
use crate::store::read::Series;
use crate::store::rollup_message::RollupMessage;
use crate::store::side::{ExemplarStore, MetadataStore};
use crate::sync::{Mutex, rank};

/// Keeps a WAL record far below the 4 GiB that its frame allows.
const MAX_SAMPLES: usize = 64 << 20;

/// The outcome of writing a batch. Rejected samples do not keep the others from being stored.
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
    /// How many exemplars were left out because another replica leads their group.
    pub(crate) standby_exemplars: u64,
    /// How many samples, histograms among them, and exemplars relabelling has dropped.
    pub(crate) dropped: [u64; 3],
    /// How many samples were rejected, and will never be stored.
    pub refused_samples: u64,
    /// In a protocol with points: how many of those were rejected, wholly or in part.
    pub(crate) refused_points: u64,
    /// If anything was rejected: a message that names the first series at fault, the reason, and how many more there
    /// are.
    pub refusal: Option<String>,
}

/// A write that is in memory and queued for the disk. Its report is valid only once [`Appender::finish_write`] has
/// succeeded.
#[must_use]
pub struct PendingWrite {
    report: WriteReport,
    ticket: Ticket,
    /// How many changes of each ledger must be durable before the write is acknowledged.
    exemplar_changes: u64,
    metadata_changes: u64,
}

/// A hook that receives the samples of every write as soon as they can be read. The anomaly detector is such an
/// observer.
pub trait WriteObserver: Send + Sync {
    /// Runs on the writer's thread, and so must be quick.
    fn on_append(&self, runs: &[SampleRun<'_>], now_ms: i64);
}

/// The entry point for a store's writes. A write goes into memory and the WAL's queue, and then waits for an fsync.
pub struct Appender {
    resolver: Resolver,
    /// `None` without a replica label.
    replicas: Option<Replicas>,
    engine: Arc<Engine>,
    metadata: Arc<MetadataStore>,
    exemplars: Arc<ExemplarStore>,
    disk_space: Arc<DiskSpace>,
    anchors: Arc<Anchors>,
    gate: Arc<WriteGate>,
    clock: Arc<dyn Clock>,
    observer: OnceLock<Arc<dyn WriteObserver>>,
    /// Held by a write with deltas from reading their totals until the new ones are appended.
    adding_deltas: Mutex<(), rank::Deltas>,
}

impl Appender {
    pub(in crate::store) fn new(
        resolver: Resolver,
        replicas: Option<Replicas>,
        metadata: &Arc<MetadataStore>,
        exemplars: &Arc<ExemplarStore>,
        disk_space: &Arc<DiskSpace>,
        anchors: &Arc<Anchors>,
        gate: &Arc<WriteGate>,
    ) -> Self {
        Self {
            engine: resolver.engine.clone(),
            clock: resolver.clock.clone(),
            resolver,
            replicas,
            metadata: metadata.clone(),
            exemplars: exemplars.clone(),
            disk_space: disk_space.clone(),
            anchors: anchors.clone(),
            gate: gate.clone(),
            observer: OnceLock::new(),
            adding_deltas: Mutex::default(),
        }
    }

    /// Sets the store's one observer. To be called before the first write.
    pub fn set_observer(&self, observer: Arc<dyn WriteObserver>) {
        self.observer.get_or_init(|| observer);
    }

    pub fn elects_replicas(&self) -> bool {
        self.replicas.is_some()
    }

    /// How many groups of redundant replicas are known.
    pub fn ha_groups(&self) -> usize {
        self.replicas.as_ref().map_or(0, Replicas::groups)
    }

    /// The memory that the election of replicas holds.
    pub fn ha_bytes(&self) -> usize {
        self.replicas.as_ref().map_or(0, Replicas::size_bytes)
    }

    /// Stores a batch. When this returns `Ok`, the samples that were not rejected are on the disk.
    pub fn write(&self, batch: &WriteBatch<'_>) -> Result<WriteReport, Error> {
        self.finish_write(self.begin_write(batch)?)
    }

    /// Durably marks as anomalous the samples that these series have at these times. Marking one twice changes nothing.
    pub fn flag_anomalies(&self, flags: &[(&Series, &[i64])]) -> Result<(), Error> {
        let all_labels = Vec::from_iter(flags.iter().map(|(series, _)| companions::anomaly_labels(series.labels())));
        let mut batch = WriteBatch::new();
        batch.of_companions = true;
        for (labels, (_, times)) in all_labels.iter().zip(flags) {
            batch.add(labels, times.iter().map(|&time_ms| Sample::new(time_ms, 1.0)));
        }
        self.write(&batch).map(drop)
    }

    /// Durably merges another store's buckets into the rollup tiers. Merging them twice changes nothing.
    pub fn merge_rollups(&self, message: &RollupMessage) -> Result<MergeReport, Error> {
        self.anchors.check()?;
        self.disk_space.require_writable()?;
        rollups::merge(&self.resolver, self.replicas.as_ref(), &self.gate, message)
            .map_err(|error| self.disk_space.note_if_full(error))
    }

    /// The first half of a write: appends the batch to the hot pages and the WAL's queue. Seldom waits for the disk.
    pub fn begin_write(&self, batch: &WriteBatch<'_>) -> Result<PendingWrite, Error> {
        self.anchors.check_before_write()?;
        self.disk_space.require_writable()?;
        self.write_admitted(batch).map_err(|error| self.disk_space.note_if_full(error))
    }

    /// The second half of a write: waits for the fsync, which also covers all other writes that have begun.
    pub fn finish_write(&self, write: PendingWrite) -> Result<WriteReport, Error> {
        let synced = self.engine.wal().commit(write.ticket);
        let synced = synced.and_then(|()| self.exemplars.ledger.commit_first(write.exemplar_changes));
        let synced = synced.and_then(|()| self.metadata.ledger.commit_first(write.metadata_changes));
        synced.map_err(|error| self.disk_space.note_if_full(error.into()))?;
        metrics::counter!("promtier_samples_stored_total").increment(write.report.stored_samples);
        Ok(write.report)
    }

    fn write_admitted(&self, batch: &WriteBatch<'_>) -> Result<PendingWrite, Error> {
        let now_ms = self.clock.now_ms();
        let replicas = self.replicas.as_ref().filter(|_| !batch.of_companions);
        let elected =
            replicas.map(|replicas| replicas.elect(batch, self.resolver.allowed_times(), now_ms)).transpose()?;
        let sent = batch;
        let batch = elected.as_ref().map_or(batch, |elected| &elected.batch);
        let mut rejections = Rejections::default();
        for &(position, samples) in elected.iter().flat_map(|elected| &elected.untracked) {
            rejections.add_untracked(position, samples);
        }
        let untracked_samples = rejections.samples;
        let (report, mut ticket) = self.write_samples(batch, rejections)?;
        if let Some(elected) = elected.as_ref().filter(|elected| elected.corrections.len() > 0) {
            ticket = ticket.max(self.write_samples(&elected.corrections, Rejections::default())?.1);
        }
        let mut report = WriteReport {
            standby_samples: (sent.samples() - batch.samples()) as u64 - untracked_samples,
            standby_histograms: (sent.histograms() - batch.histograms()) as u64,
            standby_exemplars: (sent.exemplars().len() - batch.exemplars().len()) as u64,
            ..report
        };
        let mut exemplar_changes = 0;
        let mut metadata_changes = 0;
        if batch.exemplars().len() > 0 {
            let (count, rejection) = self.exemplars.add_batch(batch);
            report.stored_exemplars = count;
            report.refusal = report.refusal.or(rejection);
            exemplar_changes = self.exemplars.ledger.changes();
        }
        let metadata = batch.all_metadata();
        if !metadata.is_empty() {
            report.refusal = report.refusal.or(self.metadata.add(&metadata, &sent.client_labels, now_ms));
            metadata_changes = self.metadata.ledger.changes();
        }
        Ok(PendingWrite { report, ticket, exemplar_changes, metadata_changes })
    }

    fn write_samples(
        &self,
        batch: &WriteBatch<'_>,
        mut rejections: Rejections,
    ) -> Result<(WriteReport, Ticket), Error> {
        if batch.samples() > MAX_SAMPLES {
            return Err(Error::invalid(format!("a batch may hold at most {MAX_SAMPLES} samples")));
        }
        let histogram_bytes = batch.histogram_bytes();
        if histogram_bytes > WalRecord::MAX_HISTOGRAM_BYTES {
            return Err(Error::invalid(format!(
                "a batch's histograms may take at most {} bytes",
                WalRecord::MAX_HISTOGRAM_BYTES
            )));
        }
        if !self.engine.backpressure().wait_for_room() {
            return Err(stall_error());
        }
        self.engine.wal().check()?;
        let in_gate = self.gate.enter()?;
        let mut runs = self.resolver.resolve(batch, &mut rejections)?;
        rejections.count_limit_hit();
        let mut stored_histograms = if histogram_bytes > 0 { split_out_histograms(batch, &mut runs) } else { 0 };
        let mut stored_samples = runs.iter().map(|run| run.samples.len() as u64).sum();
        let adding_deltas = batch.has_deltas().then(|| self.adding_deltas.lock());
        let sums = if adding_deltas.is_some() { self.add_up_deltas(batch, &mut runs)? } else { Sums::default() };
        for (SampleRun { samples, histogram, .. }, error) in &sums.refused {
            rejections.add_delta(batch.position_of_delta(&samples[0]).unwrap_or_default(), samples[0].time_ms, *error);
            stored_samples -= 1;
            stored_histograms -= u64::from(histogram.is_some());
        }
        runs.extend(sums.totals.iter().map(Total::run));
        let mut ticket = Ticket::default();
        if !runs.is_empty() {
            ticket = self.engine.append(&runs);
            if let Some(observer) = self.observer.get().filter(|_| !batch.of_companions) {
                observer.on_append(&runs, self.clock.now_ms());
            }
        }
        drop((adding_deltas, in_gate));
        let (refused_samples, refused_points) = (rejections.samples, rejections.points(batch));
        let refusal = rejections.describe(batch);
        let report = WriteReport {
            stored_samples,
            stored_histograms,
            refused_samples,
            refused_points,
            refusal,
            ..WriteReport::default()
        };
        Ok((report, ticket))
    }

    /// Takes the deltas out of `runs`, and works out their totals.
    fn add_up_deltas<'b>(&self, batch: &WriteBatch<'_>, runs: &mut Vec<SampleRun<'b>>) -> Result<Sums<'b>, Error> {
        let is_delta = |run: &mut SampleRun<'_>| batch.position_of_delta(&run.samples[0]).is_some();
        deltas::add_up(&self.engine, runs.extract_if(.., is_delta).collect(), self.clock.now_ms())
    }
}

/// The error for a write that has waited in vain for flushes to make room.
pub fn stall_error() -> Error {
    Error::unavailable("the disk cannot keep up with the writes: too much waits to be flushed")
}

/// Gives each histogram a run of its own. Returns the number of histograms.
fn split_out_histograms<'b>(batch: &'b WriteBatch<'_>, runs: &mut Vec<SampleRun<'b>>) -> u64 {
    for run in std::mem::take(runs) {
        let stretches = run.samples.chunk_by(|a, b| batch.histogram(a).or(batch.histogram(b)).is_none());
        runs.extend(stretches.map(|samples| SampleRun { samples, histogram: batch.histogram(&samples[0]), ..run }));
    }
    runs.iter().filter(|run| run.histogram.is_some()).count() as u64
}
