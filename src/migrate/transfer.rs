//! The part of a running import that every source shares: the writer, the counts, the bar and the state file.
//!
//! A source sends its samples in steps, oldest first. A step is done when all its requests are acknowledged. After a
//! failure it is copied again whole, which is safe because writes are idempotent.

use indicatif::HumanCount;

use super::blocks::{Omissions, Sink};
use super::client::WireSample;
use super::progress::{ProgressDisplay, print_samples};
use super::retention::ReceiverRetention;
use super::retry::Retrier;
use super::rollups::RollupWriter;
use super::state_file::{Checkpoint, StateFile};
use super::writer::RemoteWriter;
use crate::model::{HOUR_MS, Sample, TimeRange, labels};
use crate::store::SeriesRollups;

/// Samples this recent may still be on their way to the source, so the state file does not advance past them.
const UNSETTLED_MS: i64 = HOUR_MS;
/// How many samples pass between two updates of the bar.
const SAMPLES_PER_UPDATE: u64 = 100_000;

/// A count of samples, and the range from the oldest of them to the newest.
#[derive(Clone, Copy)]
struct Tally {
    samples: u64,
    range: TimeRange,
}

/// Takes the samples of an import from its source.
pub struct Transfer<'a> {
    writer: RemoteWriter<'a>,
    rollups: RollupWriter<'a>,
    has_begun: bool,
    progress: ProgressDisplay,
    pub retrier: Retrier,
    retention: ReceiverRetention,
    /// The clock's time at the start.
    pub now_ms: i64,
    state_file: StateFile,
    sent: Tally,
    /// What had been sent when the last step ended.
    done: Tally,
    /// The time that the bar shows.
    position_ms: i64,
    /// How many blocks could not be read in full.
    damaged_blocks: usize,
    has_nameless_series: bool,
}

impl<'a> Transfer<'a> {
    pub fn new(
        writer: RemoteWriter<'a>,
        rollups: RollupWriter<'a>,
        progress: ProgressDisplay,
        retrier: Retrier,
        retention: ReceiverRetention,
        state_file: StateFile,
        now_ms: i64,
    ) -> Self {
        let none = Tally { samples: 0, range: TimeRange::EMPTY };
        Self {
            writer,
            rollups,
            has_begun: false,
            progress,
            retrier,
            retention,
            now_ms,
            state_file,
            sent: none,
            done: none,
            position_ms: 0,
            damaged_blocks: 0,
            has_nameless_series: false,
        }
    }

    /// Says which samples will not stay raw, and shows the bar for the range that is to be copied. `has_samples` tells
    /// whether a part of that range has any. Only the first call counts.
    pub fn begin(
        &mut self,
        range: TimeRange,
        mut has_samples: impl FnMut(TimeRange) -> Result<bool, String>,
    ) -> Result<(), String> {
        if std::mem::replace(&mut self.has_begun, true) {
            return Ok(());
        }
        let has_samples = |part| if range.overlaps(part) { has_samples(range.intersect(part)) } else { Ok(false) };
        self.retention.notices(self.now_ms, has_samples)?.iter().for_each(|line| self.progress.print(line));
        self.progress.begin(range);
        self.position_ms = range.start_ms;
        Ok(())
    }

    fn count(&mut self, samples: u64, range: TimeRange) {
        let before = self.sent.samples;
        self.sent = Tally { samples: before + samples, range: self.sent.range.hull(range) };
        if before / SAMPLES_PER_UPDATE != self.sent.samples / SAMPLES_PER_UPDATE {
            self.progress.show(self.position_ms, self.sent.samples);
        }
    }

    pub fn flush_rollups(&mut self) -> Result<(), String> {
        self.rollups.flush()
    }

    /// Forgets the step that is under way, which the source will send again.
    pub fn restart_step(&mut self) -> Result<(), String> {
        self.sent = self.done;
        self.writer.discard()
    }

    /// Ends a step, after which the source has no samples left up to `done`. Returns the step's number of samples.
    pub fn end_step(&mut self, done: Checkpoint) -> Result<u64, String> {
        self.writer.flush()?;
        self.rollups.flush()?;
        // The state file stays before the first loss, so that a new run sends those samples.
        let is_complete = self.writer.rejections() + self.rollups.rejections == 0 && self.damaged_blocks == 0;
        // A resumed run has to meet a series without a name again, or it would report that all was copied.
        let may_advance = is_complete && !self.has_nameless_series && done.done_ms < self.now_ms - UNSETTLED_MS;
        if may_advance && let Some(warning) = self.state_file.save(done) {
            self.progress.print(&warning);
        }
        self.move_to(done.done_ms);
        self.progress.show(self.position_ms, self.sent.samples);
        Ok(self.sent.samples - std::mem::replace(&mut self.done, self.sent).samples)
    }

    /// Returns a summary line, or fails if any selected sample was not copied.
    pub fn finish(mut self, mut omissions: Omissions) -> Result<String, String> {
        omissions.history.extend(self.has_nameless_series.then(|| "the series without a metric name".into()));
        self.rollups.flush().map_err(with_advice)?;
        self.rollups.warning().inspect(|line| self.progress.print(line));
        let samples = match self.done.samples {
            0 => "no samples".into(),
            count => format!("{} from {}", print_samples(count), self.done.range),
        };
        let RollupWriter { sent_buckets, changed_buckets, .. } = self.rollups;
        let samples = match sent_buckets {
            0 => samples,
            _ => format!(
                "{samples} and {} bucket(s), with which {} of the receiver's are new or fuller",
                HumanCount(sent_buckets),
                HumanCount(changed_buckets)
            ),
        };
        let mut losses = Vec::new();
        if let count @ 1.. = self.writer.rejections() + self.rollups.rejections {
            losses.push(format!("the receiver refused samples in {count} request(s)"));
        }
        if let count @ 1.. = self.damaged_blocks {
            losses.push(format!("{count} block(s) could not be read in full"));
        }
        let remarks = String::from_iter(omissions.remarks.iter().map(|remark| format!("; {remark}")));
        let left_out = omissions.history.join(", and ");
        if !losses.is_empty() {
            let losses = losses.join(", and ");
            let also = if left_out.is_empty() { left_out } else { format!("; also left out {left_out}") };
            return Err(format!(
                "sent {samples}, but {losses}{also}{remarks}; remove the cause and run the same command again"
            ));
        }
        self.state_file.remove()?;
        match self.done.samples + sent_buckets {
            _ if !left_out.is_empty() => {
                Err(format!("copied {samples}, but left out {left_out}{remarks}; keep the source"))
            }
            0 => Ok(format!("found no samples to copy{remarks}")),
            _ => Ok(format!("copied {samples}{remarks}")),
        }
    }
}

impl Sink for Transfer<'_> {
    fn note(&mut self, line: &str) {
        self.progress.print(line);
    }

    /// The import goes on, and fails at its end.
    fn damaged_block(&mut self, message: &str) {
        self.damaged_blocks += 1;
        self.progress.print(&format!("damage: {message}"));
    }

    /// The import goes on, and fails at its end.
    fn nameless_series(&mut self, wire: &[u8]) {
        if !std::mem::replace(&mut self.has_nameless_series, true) {
            self.progress.print(&format!(
                "warning: series without a metric name are left out, as promtier stores none; the first is {}. To \
                 accept that, add --match '{{__name__!=\"\"}}'",
                labels::describe(wire, labels::QUOTED_BYTES)
            ));
        }
    }

    fn begin_blocks(&mut self, range: TimeRange) -> Result<(), String> {
        self.begin(range, |_| Ok(true))
    }

    fn move_to(&mut self, time_ms: i64) {
        self.position_ms = self.position_ms.max(time_ms);
    }

    fn push(&mut self, labels: &[u8], sample: WireSample<'_>) -> Result<(), String> {
        self.count(1, TimeRange::at(sample.time_ms()));
        self.writer.push(labels, sample)
    }

    fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) -> Result<(), String> {
        if let (Some(first), Some(last)) = (samples.first(), samples.last()) {
            self.count(samples.len() as u64, TimeRange::new(first.time_ms, last.time_ms));
        }
        self.writer.push_floats(labels, samples)
    }

    fn push_rollups(&mut self, series: SeriesRollups, raw_floor_ms: i64) -> Result<(), String> {
        self.rollups.push(series, raw_floor_ms)
    }

    fn end_block_step(&mut self, done: Checkpoint) -> Result<(), String> {
        self.end_step(done).map(drop)
    }
}

/// Adds the advice for a failure that has ended an import midway.
pub fn with_advice(error: String) -> String {
    format!("{error}; run the same command again to resume")
}
