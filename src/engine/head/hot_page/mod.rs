//! A page that is being filled: samples in the order of writing, whatever their times. The newest are in a byte log,
//! which is quick to append to, and the others in [`Blocks`], which are small. A checkpoint stores both as they are, so
//! `docs/format.md` has the layout, under "Checkpoint".
//!
//! Most series never change, and an append to such a series only increments a run. Other series gather their last few
//! entries in the page struct, since the log is never in the processor's cache. A histogram is logged as its sum, and
//! the rest of it goes to a second log.

use std::sync::Arc;

use super::blocks::{BlockCoder, Blocks};
use super::frozen::{Frozen, PageImage};
use super::histogram_log::HistogramLog;
use super::pace::Pace;
use super::shared_bytes::SharedBytes;
use super::stretches::{MAX_RUN, NOT_ON_TIME, SHORT_RUN, run_tag, walk};
use crate::io::{Folder, StorageError};
use crate::model::histogram::Histogram;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Sample, Samples, TimeRange, prefetch};

/// In a checkpoint, the bit above the closing run.
const HAS_HISTOGRAMS: u8 = 0x80;
/// A shorter log is about as small as its block would be. So a constant series is seldom or never coded.
const MIN_BLOCK_LOG_BYTES: usize = 96;
/// A log that was too short for a block is measured again after this many samples, since that reads its frozen part.
const SAMPLES_PER_SIZE_CHECK: usize = 32;
/// How many samples a new block leaves in the log, so that the log still shows a resend and the scrape interval.
const STAYING_SAMPLES: usize = 2;

/// An inline buffer of whole entries that are not in the log yet. The last byte holds their length in bytes.
#[derive(Clone, Copy, Debug, Default)]
struct Tail([u8; 16]);

impl Tail {
    const ROOM_BYTES: usize = 15;

    #[inline]
    fn len(&self) -> usize {
        self.0[Self::ROOM_BYTES].into()
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.0[..self.len()]
    }

    /// Appends the `len` low bytes of an entry whose other bytes are zero. Returns whether they fit.
    #[inline]
    fn push(&mut self, entry: u128, len: usize) -> bool {
        let used = self.len();
        let fits = used + len <= Self::ROOM_BYTES;
        if fits {
            let added = entry << (8 * used) | (len as u128) << (8 * Self::ROOM_BYTES);
            self.0 = (u128::from_le_bytes(self.0) + added).to_le_bytes();
        }
        fits
    }
}

/// A page's coded samples. The enum is no larger than the vector alone, so that floats do not pay for histograms.
#[derive(Clone, Debug)]
enum SampleLog {
    Floats(Vec<u8>),
    Mixed(Box<MixedLog>),
}

/// The two logs of a page that has histograms.
#[derive(Clone, Debug)]
struct MixedLog {
    samples: Vec<u8>,
    histograms: HistogramLog,
}

impl SampleLog {
    #[inline]
    fn parts(&self) -> (&Vec<u8>, Option<&HistogramLog>) {
        match self {
            Self::Floats(samples) => (samples, None),
            Self::Mixed(mixed) => (&mixed.samples, Some(&mixed.histograms)),
        }
    }

    #[inline]
    fn samples_mut(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Floats(samples) => samples,
            Self::Mixed(mixed) => &mut mixed.samples,
        }
    }

    fn histograms_mut(&mut self) -> &mut HistogramLog {
        match self {
            Self::Floats(samples) => {
                *self = Self::Mixed(Box::new(MixedLog {
                    samples: std::mem::take(samples),
                    histograms: HistogramLog::default(),
                }));
                self.histograms_mut()
            }
            Self::Mixed(mixed) => &mut mixed.histograms,
        }
    }
}

/// The raw samples of one series in memory. A dirty page is a `HotPage` that takes no more samples. A clone shares the
/// frozen bytes, and copies only the log's newest entries.
#[derive(Clone, Debug)]
pub struct HotPage {
    frozen: Frozen,
    /// The entries that follow the frozen ones.
    log: SampleLog,
    tail: Tail,
    range: TimeRange,
    last: Sample,
    pace: Pace,
    len: u16,
    /// How many of the samples are in no block.
    log_len: u16,
    /// How many samples at the end are on time and unchanged, and are not in the log yet.
    run: u8,
}

impl Default for HotPage {
    fn default() -> Self {
        Self {
            frozen: Frozen::default(),
            log: SampleLog::Floats(Vec::new()),
            tail: Tail::default(),
            range: TimeRange::EMPTY,
            last: Sample::default(),
            pace: Pace::default(),
            len: 0,
            log_len: 0,
            run: 0,
        }
    }
}

impl HotPage {
    /// What an undecodable block costs.
    pub const DAMAGE_OUTCOME: &str = "the samples of that block are lost, and the rest is kept";

    /// The error for an undecodable block in the store at `root`. Only a damaged checkpoint can cause one.
    pub fn damage(root: &Folder) -> StorageError {
        root.damage("wal", "block of a hot page", 0)
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// From the oldest sample to the newest.
    pub fn range(&self) -> TimeRange {
        self.range
    }

    /// The sample that was written last. It means nothing in an empty page.
    #[inline]
    pub fn last(&self) -> Sample {
        self.last
    }

    /// The time between the last samples written, or 0.
    pub fn gap_ms(&self) -> u64 {
        self.pace.gap_ms().unsigned_abs()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let log_bytes = match &self.log {
            SampleLog::Floats(samples) => samples.capacity(),
            SampleLog::Mixed(mixed) => size_of::<MixedLog>() + mixed.samples.capacity() + mixed.histograms.heap_bytes(),
        };
        self.frozen.0.size() + log_bytes
    }

    /// The number of samples and of their histograms' buckets: a measure of the work of flushing the page.
    pub fn flush_cost(&self) -> usize {
        self.len() + self.log.parts().1.map_or(0, HistogramLog::decoded_bytes) / size_of::<u64>()
    }

    pub fn is_full_of_histograms(&self) -> bool {
        self.log.parts().1.is_some_and(HistogramLog::is_full)
    }

    /// Returns by how much `heap_bytes` has grown. The caller keeps the page below 65,535 samples.
    #[inline(always)]
    pub fn push(&mut self, sample: Sample) -> usize {
        if self.ends_with(sample, None) { 0 } else { self.append(sample) }
    }

    /// Like `push`. The caller also cuts a page that is full of histograms.
    pub fn push_histogram(&mut self, time_ms: i64, histogram: &Arc<Histogram>) {
        let sample = Sample::new(time_ms, histogram.sum());
        if !self.ends_with(sample, Some(histogram)) {
            self.log.histograms_mut().push(self.log_len.into(), histogram);
            self.append(sample);
        }
    }

    #[inline]
    fn ends_with(&self, sample: Sample, histogram: Option<&Arc<Histogram>>) -> bool {
        sample == self.last
            && self.len > 0
            && self.log.parts().1.and_then(|log| log.last_if_at_end(self.log_len.into())) == histogram
    }

    #[inline(always)]
    fn append(&mut self, sample: Sample) -> usize {
        let mut grown_bytes = 0;
        let miss_ms = sample.time_ms.wrapping_sub(self.pace.due_ms(self.last.time_ms, 1));
        let changed = sample.value.to_bits() ^ self.last.value.to_bits();
        if changed == 0 && miss_ms == 0 && self.len > 0 && self.run < MAX_RUN {
            self.run += 1;
            self.pace = self.pace.after(0);
        } else {
            grown_bytes = self.log_sample(miss_ms, changed);
            self.pace = if self.len == 0 { self.pace } else { self.pace.after(miss_ms) };
        }
        self.last = sample;
        self.range = self.range.hull(TimeRange::at(sample.time_ms));
        self.len += 1;
        self.log_len += 1;
        grown_bytes
    }

    fn log_sample(&mut self, miss_ms: i64, changed: u64) -> usize {
        let run = run_tag(std::mem::take(&mut self.run));
        let skipped = (changed.trailing_zeros() / 8 % 8) as u8;
        let bits = changed >> (8 * skipped);
        let value_bytes = (u64::BITS - bits.leading_zeros()).div_ceil(8) as usize;
        let tag = value_bytes as u8 | skipped << 4 | if miss_ms == 0 { 0 } else { NOT_ON_TIME };
        // The tail takes misses of up to 8 s, as a varint of up to two bytes.
        if let miss @ ..0x4000 = varint::zigzag(miss_ms) {
            let miss_bytes = usize::from(miss > 0) + usize::from(miss > 0x7f);
            let miss = miss & 0x7f | u64::from(miss > 0x7f) << 7 | miss >> 7 << 8;
            let run_bytes = usize::from(run.is_some());
            let prefix = u64::from(run.unwrap_or(0)) | (u64::from(tag) | miss << 8) << (8 * run_bytes);
            let prefix_bytes = run_bytes + 1 + miss_bytes;
            if self.tail.push(u128::from(prefix) | u128::from(bits) << (8 * prefix_bytes), prefix_bytes + value_bytes) {
                return 0;
            }
        }
        let log = self.log.samples_mut();
        let tail = std::mem::take(&mut self.tail);
        // At most a run's tag, then a sample's tag, miss and a whole value.
        let entry_bytes = 2 + varint::size(varint::zigzag(miss_ms)) + 8;
        let needed = log.len() + size_of::<Tail>().max(tail.bytes().len() + entry_bytes);
        let capacity = log.capacity();
        if needed > capacity {
            log.reserve_exact(next_capacity(needed - 1) - log.len());
        }
        // A copy of fixed length need not wait for the log's memory.
        log.extend_from_slice(&tail.0);
        log.truncate(log.len() - (size_of::<Tail>() - tail.bytes().len()));
        log.extend(run);
        log.push(tag);
        if miss_ms != 0 {
            varint::put_signed(log, miss_ms);
        }
        log.extend_from_slice(&bits.to_le_bytes());
        log.truncate(log.len() - (8 - value_bytes));
        log.capacity() - capacity
    }

    /// Whether the log has at least `block_len` floats, in enough bytes that a block of them saves memory.
    #[inline]
    pub fn is_due_for_block(&self, block_len: usize) -> bool {
        let excess = usize::from(self.log_len).checked_sub(block_len + STAYING_SAMPLES);
        excess.is_some_and(|excess| excess % SAMPLES_PER_SIZE_CHECK == 0) && self.has_long_log_of_floats()
    }

    fn has_long_log_of_floats(&self) -> bool {
        matches!(&self.log, SampleLog::Floats(log) if self.frozen.image().log.len() + log.len() >= MIN_BLOCK_LOG_BYTES)
    }

    /// The memory that `freeze_log` gives up.
    pub fn unfrozen_bytes(&self) -> usize {
        self.log.parts().0.capacity()
    }

    /// Moves the log's entries out of their growing buffer, to where they can be packed and shared.
    pub fn freeze_log(&mut self) {
        if self.unfrozen_bytes() > 0 {
            let image = self.frozen.image();
            self.frozen = Frozen::new(image.blocks, &[image.log, &std::mem::take(self.log.samples_mut())]);
        }
    }

    /// Moves all but the last samples of the log into a block. The page must be due for one.
    pub fn seal_block(&mut self, coder: &mut BlockCoder, scratch: &mut Samples) {
        scratch.clear();
        self.decode_log(TimeRange::ALL, scratch);
        let block_len = scratch.len() - STAYING_SAMPLES;
        let mut staying = Self::logging(scratch.iter().skip(block_len));
        scratch.truncate(block_len);
        let blocks = self.frozen.image().blocks.followed_by(coder.code(scratch, |out| {
            Self::logging(scratch.iter()).with_log(|pieces| out.extend(pieces.iter().copied().flatten()));
        }));
        let frozen = Frozen::new(Blocks(&blocks), &[&std::mem::take(staying.log.samples_mut())]);
        *self = Self { frozen, range: self.range, len: self.len, ..staying };
    }

    /// A page with just these samples, all in its log.
    fn logging(samples: impl Iterator<Item = Sample>) -> Self {
        let mut page = Self::default();
        samples.for_each(|sample| _ = page.append(sample));
        page
    }

    /// Lends out the whole log, in pieces.
    fn with_log<T>(&self, read: impl FnOnce(&[&[u8]]) -> T) -> T {
        read(&[self.frozen.image().log, self.log.parts().0, self.tail.bytes(), run_tag(self.run).as_slice()])
    }

    /// Like `decode_within`, for all samples.
    pub fn decode(&self, out: &mut Samples) -> Result<(), Malformed> {
        self.decode_within(TimeRange::ALL, out)
    }

    /// Appends the samples in `range`, in the order of writing. An error means that a block from a checkpoint was
    /// undecodable, and that only its samples are left out.
    pub fn decode_within(&self, range: TimeRange, out: &mut Samples) -> Result<(), Malformed> {
        // Each block's header leads to the next, so the processor would wait for them one by one.
        self.frozen.0.iter().step_by(64).for_each(|byte| prefetch(byte));
        let mut outcome = Ok(());
        let mut blocks = self.frozen.image().blocks.iter();
        let mut most = self.len();
        let first = blocks.find(|block| {
            let is_needed = block.range.overlaps(range);
            most -= if is_needed { 0 } else { block.len };
            is_needed
        });
        out.times.reserve(most + SHORT_RUN);
        out.values.reserve(most + SHORT_RUN);
        for block in first.into_iter().chain(blocks.filter(|block| block.range.overlaps(range))) {
            outcome = outcome.and(block.decode_within(range, out));
        }
        self.decode_log(range, out);
        outcome
    }

    fn decode_log(&self, range: TimeRange, out: &mut Samples) {
        let start = out.len();
        let histograms = self.log.parts().1;
        // Histograms go by their positions in the whole log.
        let decoded = if histograms.is_some() { TimeRange::ALL } else { range };
        self.with_log(|pieces| {
            walk(
                pieces,
                self.log_len.into(),
                #[inline(always)]
                |stretch| stretch.append_within(decoded, out),
            )
        })
        .expect("the page wrote or checked its own log");
        if let Some(histograms) = histograms {
            HistogramLog::read(histograms.bytes(), out, start).expect("the page wrote or checked its own log");
            if !range.covers(self.range) {
                out.retain_from(start, |time_ms| range.contains(time_ms));
            }
        }
    }

    #[cfg(test)]
    pub fn block_bytes(&self) -> &[u8] {
        self.frozen.image().blocks.0
    }

    /// The frozen bytes, which may be moved but not changed.
    pub(super) fn shared_bytes(&mut self) -> &mut SharedBytes {
        &mut self.frozen.0
    }

    /// Writes the page for a checkpoint.
    pub fn put(&self, out: &mut Vec<u8>) {
        let (log, histograms) = self.log.parts();
        let prefix = self.run | histograms.map_or(0, |_| HAS_HISTOGRAMS);
        PageImage { prefix, ..self.frozen.image() }.put(&[log, self.tail.bytes()], out);
        if let Some(histograms) = histograms {
            varint::put_bytes(out, histograms.bytes());
        }
    }

    /// Reads what `put` wrote, without decoding a block or expanding a run of floats. `reader` goes through
    /// `record`.
    pub fn read(reader: &mut Reader<'_>, record: &SharedBytes, max_len: usize) -> Result<Self, Malformed> {
        let (frozen, PageImage { blocks, prefix, log }) = Frozen::read(reader, record)?;
        let mut page = Self { frozen, ..Self::default() };
        let mut room = max_len;
        for block in blocks.iter() {
            room = room.checked_sub(block.len).ok_or(Malformed)?;
            page.range = page.range.hull(block.range);
        }
        page.run = prefix & !HAS_HISTOGRAMS;
        if page.run > MAX_RUN || (log.is_empty() && (page.run > 0 || room < max_len)) {
            return Err(Malformed);
        }
        let end = walk(&[log, run_tag(page.run).as_slice()], room, |stretch| {
            page.range = page.range.hull(stretch.range());
        })?;
        (page.last, page.pace) = (end.last, end.pace);
        (page.log_len, page.len) = (end.len as u16, (max_len - room + end.len) as u16);
        if prefix & HAS_HISTOGRAMS != 0 {
            let mut sums = Samples::default();
            page.decode_log(TimeRange::ALL, &mut sums);
            *page.log.histograms_mut() = HistogramLog::read(reader.bytes()?, &mut sums, 0)?;
        }
        Ok(page)
    }
}

/// A log's next capacity. A small log doubles, since each size that it leaves behind keeps some of the allocator's
/// pages. A large log grows by half, since its slack is paid for every active series.
fn next_capacity(capacity: usize) -> usize {
    match capacity {
        0..256 => (capacity + 1).next_power_of_two().max(64),
        _ => capacity + capacity / 2,
    }
}

#[cfg(test)]
mod tests;
