//! A page that is being filled: a byte log of samples in the order of writing, whatever their times. A checkpoint
//! stores the log as it is, so `docs/format.md` has the layout, under "Checkpoint".
//!
//! Most series never change, and an append to such a series only increments a run. Other series gather their last few
//! entries in the page struct, since the log is never in the processor's cache. A histogram is logged as its sum, and
//! the rest of it goes to a second log.

use std::sync::Arc;

use super::histogram_log::HistogramLog;
use super::pace::Pace;
use crate::model::histogram::Histogram;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Sample, Samples, TimeRange};

const NOT_ON_TIME: u8 = 0x80;
const FIRST_RUN_CODE: u8 = 9;
const MAX_RUN: u8 = 16 * (16 - FIRST_RUN_CODE);
/// In a checkpoint, the bit above the closing run.
const HAS_HISTOGRAMS: u8 = 0x80;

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

/// The raw samples of one series in memory. A dirty page is a `HotPage` that takes no more samples.
#[derive(Clone, Debug)]
pub struct HotPage {
    log: SampleLog,
    tail: Tail,
    range: TimeRange,
    last: Sample,
    pace: Pace,
    len: u16,
    /// How many samples at the end are on time and unchanged, and are not in the log yet.
    run: u8,
}

impl Default for HotPage {
    fn default() -> Self {
        Self {
            log: SampleLog::Floats(Vec::new()),
            tail: Tail::default(),
            range: TimeRange::EMPTY,
            last: Sample::default(),
            pace: Pace::default(),
            len: 0,
            run: 0,
        }
    }
}

impl HotPage {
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

    /// The time between the last samples written, or 0.
    pub fn gap_ms(&self) -> u64 {
        self.pace.gap_ms().unsigned_abs()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.log {
            SampleLog::Floats(samples) => samples.capacity(),
            SampleLog::Mixed(mixed) => size_of::<MixedLog>() + mixed.samples.capacity() + mixed.histograms.heap_bytes(),
        }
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
            self.log.histograms_mut().push(self.len.into(), histogram);
            self.append(sample);
        }
    }

    #[inline]
    fn ends_with(&self, sample: Sample, histogram: Option<&Arc<Histogram>>) -> bool {
        sample == self.last
            && self.len > 0
            && self.log.parts().1.and_then(|log| log.last_if_at_end(self.len())) == histogram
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
        grown_bytes
    }

    fn log_sample(&mut self, miss_ms: i64, changed: u64) -> usize {
        let run = std::mem::take(&mut self.run).checked_sub(1).map(|run| (run << 4) | (FIRST_RUN_CODE + (run >> 4)));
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

    /// Appends the samples in the order of writing.
    pub fn decode(&self, out: &mut Samples) {
        out.times.reserve(self.len());
        out.values.reserve(self.len());
        let (log, histograms) = self.log.parts();
        let start = out.len();
        decode_log([log, self.tail.bytes()], self.run, self.len(), out).expect("the page wrote or checked its own log");
        if let Some(histograms) = histograms {
            HistogramLog::read(histograms.bytes(), out, start).expect("the page wrote or checked its own log");
        }
    }

    /// Writes the page for a checkpoint.
    pub fn put(&self, out: &mut Vec<u8>) {
        let (log, histograms) = self.log.parts();
        out.push(self.run | histograms.map_or(0, |_| HAS_HISTOGRAMS));
        varint::put(out, (log.len() + self.tail.bytes().len()) as u64);
        out.extend_from_slice(log);
        out.extend_from_slice(self.tail.bytes());
        if let Some(histograms) = histograms {
            varint::put_bytes(out, histograms.bytes());
        }
    }

    /// Reads what `put` wrote. `scratch` is left in any state.
    pub fn read(reader: &mut Reader<'_>, max_len: usize, scratch: &mut Samples) -> Result<Self, Malformed> {
        let prefix = reader.byte()?;
        let log = reader.bytes()?;
        let run = prefix & !HAS_HISTOGRAMS;
        scratch.clear();
        let pace = decode_log([log, &[]], run, max_len, scratch)?;
        if run > MAX_RUN || (log.is_empty() && run > 0) {
            return Err(Malformed);
        }
        let range = scratch.times.iter().fold(TimeRange::EMPTY, |range, &time| range.hull(TimeRange::at(time)));
        let last = scratch.iter().next_back().unwrap_or_default();
        let mut log = SampleLog::Floats(log.to_vec());
        if prefix & HAS_HISTOGRAMS != 0 {
            *log.histograms_mut() = HistogramLog::read(reader.bytes()?, scratch, 0)?;
        }
        Ok(Self { log, tail: Tail::default(), range, last, pace, len: scratch.len() as u16, run })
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

/// Appends up to `max_len` samples from a log and its tail, and returns the pace after them.
fn decode_log(
    [log, mut tail]: [&[u8]; 2],
    closing_run: u8,
    max_len: usize,
    out: &mut Samples,
) -> Result<Pace, Malformed> {
    let mut reader = Reader(log);
    let start = out.len();
    let mut time_ms = 0i64;
    let mut pace = Pace::default();
    let mut bits = 0u64;
    let repeat = |out: &mut Samples, count: u8, time_ms: i64, pace: Pace, bits: u64| {
        out.times.extend((1..i64::from(count) + 1).map(|nth| pace.due_ms(time_ms, nth)));
        out.values.resize(out.times.len(), f64::from_bits(bits));
        if !out.histograms.is_empty() {
            out.histograms.resize(out.times.len(), None);
        }
        (pace.due_ms(time_ms, count.into()), pace.after(0))
    };
    loop {
        if reader.is_empty() {
            reader = Reader(std::mem::take(&mut tail));
        }
        let Ok(tag) = reader.byte() else { break };
        if let Some(high) = (tag & 0x0f).checked_sub(FIRST_RUN_CODE) {
            (time_ms, pace) = repeat(out, (high << 4 | tag >> 4) + 1, time_ms, pace, bits);
            if out.len() - start > max_len {
                return Err(Malformed);
            }
            continue;
        }
        let miss_ms = if tag & NOT_ON_TIME != 0 { reader.signed()? } else { 0 };
        time_ms = pace.due_ms(time_ms, 1).wrapping_add(miss_ms);
        bits ^= reader.little_endian(usize::from(tag & 0x0f))? << (8 * (tag >> 4 & 7));
        if out.len() > start {
            pace = pace.after(miss_ms);
        }
        out.push(Sample::new(time_ms, f64::from_bits(bits)));
    }
    if closing_run > 0 {
        (_, pace) = repeat(out, closing_run, time_ms, pace, bits);
    }
    if out.len() - start > max_len { Err(Malformed) } else { Ok(pace) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decoded(page: &HotPage) -> Samples {
        let mut samples = Samples::default();
        page.decode(&mut samples);
        samples
    }

    proptest! {
        #[test]
        fn samples_come_back_in_order_and_a_checkpoint_can_be_continued(
            stretches in prop::collection::vec((prop_oneof![-2..3i64, -9000..9000i64, any::<i64>()], any::<u64>(), 0..=64u32, 1..150usize), 0..12),
            checkpoint_at in 0..300usize,
            seed: u64,
        ) {
            let mut dice = fastrand::Rng::with_seed(seed);
            let mut page = HotPage::default();
            let mut written = Vec::new();
            let mut time_ms = 0i64;
            for (gap, bits, shift, count) in stretches {
                for _ in 0..count {
                    if written.len() == checkpoint_at {
                        let mut image = Vec::new();
                        page.put(&mut image);
                        page = HotPage::read(&mut Reader(&image), 4096, &mut Samples::default()).unwrap();
                    }
                    time_ms = time_ms.wrapping_add(gap).wrapping_add(if count % 2 == 0 && dice.u8(..4) == 0 { dice.i64(-9..9) } else { 0 });
                    written.push(Sample::new(time_ms, f64::from_bits(bits.checked_shl(shift).unwrap_or(0))));
                    page.push(written[written.len() - 1]);
                }
            }
            written.dedup();
            prop_assert_eq!(page.len(), written.len());
            prop_assert!(written.iter().all(|sample| page.range().contains(sample.time_ms)));
            prop_assert_eq!(decoded(&page), Samples::from_iter(written));
        }

        #[test]
        fn any_bytes_are_refused_or_make_a_sound_page(run in 0..130u8, log: Vec<u8>) {
            let mut image = vec![run];
            varint::put_bytes(&mut image, &log[..log.len() % 9]);
            if let Ok(page) = HotPage::read(&mut Reader(&image), 100, &mut Samples::default()) {
                prop_assert!(decoded(&page).len() == page.len() && page.len() <= 100);
            }
        }
    }

    #[test]
    fn floats_do_not_pay_for_histograms() {
        assert_eq!(size_of::<SampleLog>(), size_of::<Vec<u8>>());
        assert_eq!(size_of::<super::super::Head>(), 128);
    }

    #[test]
    fn a_constant_series_takes_almost_no_memory() {
        let mut page = HotPage::default();
        (0..1024).for_each(|i| _ = page.push(Sample::new(1_700_000_000_000 + 15_000 * i, 0.1)));
        assert!(page.heap_bytes() <= 100, "{}", page.heap_bytes());
    }
}
