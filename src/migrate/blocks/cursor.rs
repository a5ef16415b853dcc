//! Reads one block: its selected series in the order of their labels, and each series' samples in the order of time.
//!
//! Damage costs as little as can be told apart: a chunk, a series, or the rest of the block. Samples come only from
//! chunks that pass their checksum.

use std::cmp::Ordering;

use super::catalog::Block;
use super::chunks::{ChunkReader, DecodedChunk};
use super::index::{IndexReader, SeriesEntry};
use super::store::{Fault, Files};
use super::tombstones::Tombstones;
use super::{Sink, aggregates};
use crate::migrate::Selection;
use crate::migrate::client::WireSample;
use crate::model::{Bucket, DAY_MS, Sample, Step, TimeRange, is_named_like_counter, labels};
use crate::prom::chunkenc::ChunkError;

/// Two months of 5-minute buckets.
const BUCKETS_AT_ONCE: usize = 16_384;
/// A few weeks of 5-minute buckets of a usual histogram.
const HISTOGRAM_BYTES_AT_ONCE: usize = 4 << 20;

/// A position in one block.
pub struct BlockCursor<'a> {
    pub block: &'a Block,
    /// The times to read.
    range: TimeRange,
    index: IndexReader<'a>,
    chunks: ChunkReader<'a>,
    tombstones: Tombstones,
    series: SeriesEntry,
    /// The series' labels together with the block's external ones, in wire form.
    labels: Vec<u8>,
    /// How many of the series' chunks have been read.
    chunks_read: usize,
    /// The buckets of the last day that was read, to which the next chunks may add.
    held_buckets: Vec<Bucket>,
    chunk: DecodedChunk,
    /// How many of the chunk's samples have been passed.
    samples_passed: usize,
    /// The first damage that was met, until it is taken.
    damage: Option<String>,
    is_given_up: bool,
}

impl<'a> BlockCursor<'a> {
    /// The cursor starts before the first series.
    pub fn open(files: Files<'a>, block: &'a Block, range: TimeRange) -> Result<Self, Fault> {
        // Thanos uploads no tombstones.
        let tombstones = block.has_file("tombstones").then(|| Tombstones::read(&block.open(files, "tombstones")?));
        Ok(Self {
            block,
            range,
            tombstones: tombstones.transpose()?.unwrap_or_default(),
            index: IndexReader::open(block.open(files, "index")?)?,
            chunks: ChunkReader::new(files, block),
            series: SeriesEntry::default(),
            labels: Vec::new(),
            chunks_read: 0,
            held_buckets: Vec::new(),
            chunk: DecodedChunk::default(),
            samples_passed: 0,
            damage: None,
            is_given_up: false,
        })
    }

    pub fn take_damage(&mut self) -> Option<String> {
        self.damage.take()
    }

    /// How much of the block has been read, from 0 to 1.
    pub fn fraction_read(&self) -> f64 {
        self.index.fraction_read()
    }

    /// Keeps a fault for `take_damage`. Fails only for an outage.
    fn survive(&mut self, fault: Fault) -> Result<(), String> {
        match fault {
            Fault::Outage(message) => return Err(message),
            Fault::Unreadable(_) => self.is_given_up = true,
            Fault::Damage(_) => {}
        }
        self.damage.get_or_insert(fault.into_message());
        Ok(())
    }

    /// Moves to the next series that is selected and has a name. Returns false after the last.
    pub fn next_series(&mut self, selection: &Selection, sink: &mut impl Sink) -> Result<bool, String> {
        self.chunks_read = 0;
        while !self.is_given_up {
            match self.index.next(&mut self.series) {
                Ok(false) => break,
                Ok(true) => {
                    self.add_external_labels();
                    if !selection.has(&self.labels) {
                        continue;
                    } else if !labels::value_of(&self.labels, labels::NAME).is_empty() {
                        return Ok(true);
                    } else if self.series.chunks.iter().any(|chunk| self.range.overlaps(chunk.range)) {
                        sink.nameless_series(&self.labels);
                    }
                }
                Err(fault) => self.survive(fault)?,
            }
        }
        Ok(false)
    }

    /// A series' own label wins over an external one, as in Prometheus's remote write.
    fn add_external_labels(&mut self) {
        let external = self.block.meta.external_labels.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        let mut pairs = Vec::from_iter(labels::pairs(&self.series.labels).filter(|(_, value)| !value.is_empty()));
        let own_count = pairs.len();
        for pair in external {
            if pairs[..own_count].iter().all(|own| own.0 != pair.0) {
                pairs.push(pair);
            }
        }
        pairs.sort_unstable();
        self.labels.clear();
        pairs.iter().for_each(|(name, value)| labels::put_label(&mut self.labels, name, value));
    }

    /// Compares the series of two cursors as the index sorts them, which is without external labels.
    pub fn compare_series(&self, other: &Self) -> Ordering {
        labels::pairs(&self.series.labels).cmp(labels::pairs(&other.series.labels))
    }

    pub fn labels(&self) -> &[u8] {
        &self.labels
    }

    /// The series' next sample, or `None` after its last. A histogram stands as its sum.
    pub fn peek(&mut self) -> Result<Option<Sample>, String> {
        while self.samples_passed == self.chunk.samples.len() {
            self.chunk.clear();
            self.samples_passed = 0;
            let Some(&next) = self.series.chunks.get(self.chunks_read).filter(|_| !self.is_given_up) else {
                return Ok(None);
            };
            self.chunks_read += 1;
            let range = self.range;
            let deleted = self.tombstones.of_series(self.series.id);
            if !range.overlaps(next.range) || deleted.iter().any(|tombstone| tombstone.range.covers(next.range)) {
                continue;
            }
            let is_wanted =
                |time_ms| range.contains(time_ms) && !deleted.iter().any(|tombstone| tombstone.range.contains(time_ms));
            if let Err(fault) = self.chunks.read(next.place, is_wanted, &mut self.chunk) {
                self.survive(fault)?;
            }
        }
        Ok(Some(self.chunk.samples[self.samples_passed]))
    }

    /// In a downsampled block: the buckets of the series' next chunks, about as many as a message has room for. Empty
    /// after the last.
    pub fn next_buckets(&mut self, step: Step) -> Result<Vec<Bucket>, String> {
        let name = labels::value_of(&self.labels, labels::NAME);
        let is_counter = is_named_like_counter(&String::from_utf8_lossy(name));
        let mut buckets = std::mem::take(&mut self.held_buckets);
        // A receiver cannot join two estimated parts of one bucket, so a series is cut only between days.
        let day = |bucket: &Bucket| bucket.end_ms().saturating_sub(1).div_euclid(DAY_MS);
        let last_day_at = |all: &[Bucket]| all.partition_point(|own| Some(day(own)) < all.last().map(day));
        let has_room = |all: &[Bucket]| {
            all.len() < BUCKETS_AT_ONCE && Bucket::histogram_sizes(all).sum::<usize>() < HISTOGRAM_BYTES_AT_ONCE
        };
        while (has_room(&buckets) || last_day_at(&buckets) == 0)
            && let Some(&next) = self.series.chunks.get(self.chunks_read).filter(|_| !self.is_given_up)
        {
            self.chunks_read += 1;
            if !self.range.overlaps(next.range) {
                continue;
            }
            let decode = |encoding, data: &[u8]| match encoding {
                aggregates::ENCODING => aggregates::put_buckets(data, step, is_counter, &mut buckets),
                _ => Err(ChunkError::UnknownEncoding(encoding.into())),
            };
            if let Err(fault) = self.chunks.read_with(next.place, decode) {
                self.survive(fault)?;
            }
            let deleted = self.tombstones.of_series(self.series.id);
            let is_deleted = |time_ms| deleted.iter().any(|tombstone| tombstone.range.contains(time_ms));
            buckets.retain(|bucket| self.range.contains(bucket.end_ms()) && !is_deleted(bucket.end_ms()));
        }
        if self.chunks_read < self.series.chunks.len() && !self.is_given_up {
            self.held_buckets = buckets.split_off(last_day_at(&buckets));
        }
        Ok(buckets)
    }

    /// Passes the sample that `peek` has given.
    pub fn skip(&mut self) {
        self.samples_passed += 1;
    }

    /// Sends the sample that `peek` has given, and those after it in its chunk that are before `limit_ms`.
    pub fn send_run(&mut self, labels: &[u8], limit_ms: Option<i64>, sink: &mut impl Sink) -> Result<(), String> {
        let start = self.samples_passed;
        let later = &self.chunk.samples[start + 1..];
        let beyond = limit_ms.and_then(|limit_ms| later.iter().position(|sample| sample.time_ms >= limit_ms));
        self.samples_passed += 1 + beyond.unwrap_or(later.len());
        let mut run = start..self.samples_passed;
        if !self.chunk.has_histograms() {
            return sink.push_floats(labels, &self.chunk.samples[run]);
        }
        run.try_for_each(|at| {
            sink.push(labels, WireSample::Histogram(self.chunk.samples[at].time_ms, self.chunk.histogram(at)))
        })
    }
}
