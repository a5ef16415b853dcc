//! Writes TSDB blocks for tests and the fuzz target, and collects what is read from them. Every checksum is valid,
//! whatever the parts hold.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::migrate::Checkpoint;
use crate::migrate::blocks::Sink;
use crate::migrate::client::WireSample;
use crate::model::histogram::{FloatHistogram, Histogram};
use crate::model::varint::{self, Reader};
use crate::model::{Labels, Sample, Samples, TimeRange};
use crate::prom::chunkenc;
use crate::store::SeriesRollups;

/// A chunk's times, and its encoding byte followed by its data.
pub type Chunk = (TimeRange, Vec<u8>);

/// The chunk for floats in the order of time.
pub fn float_chunk(samples: &[Sample]) -> Chunk {
    let mut bytes = vec![chunkenc::ChunkEncoding::Xor as u8];
    chunkenc::encode(&Samples::from_iter(samples.iter().copied()), 0..samples.len(), &mut bytes);
    (TimeRange::new(samples[0].time_ms, samples[samples.len() - 1].time_ms), bytes)
}

/// The chunk in which Thanos would downsample floats to a step.
pub fn aggregate_chunk(samples: &[Sample], step_ms: i64) -> Chunk {
    let [first, last] = [samples[0], samples[samples.len() - 1]];
    let mut columns = [vec![], vec![], vec![], vec![], vec![first]];
    let (mut counter, mut previous) = (first.value, first.value);
    for window in samples.chunk_by(|a, b| a.time_ms / step_ms == b.time_ms / step_ms) {
        let values = || window.iter().map(|sample| sample.value);
        for value in values() {
            counter += if value < previous { value } else { value - previous };
            previous = value;
        }
        let time_ms = last.time_ms.min((window[0].time_ms / step_ms + 1) * step_ms - 1);
        let all = [
            window.len() as f64,
            values().sum(),
            values().fold(f64::MAX, f64::min),
            values().fold(f64::MIN, f64::max),
            counter,
        ];
        columns.iter_mut().zip(all).for_each(|(column, value)| column.push(Sample::new(time_ms, value)));
    }
    columns[4].push(last);
    (TimeRange::new(columns[0][0].time_ms, last.time_ms), join_aggregates(columns.map(|column| float_chunk(&column).1)))
}

/// The chunk in which Thanos would downsample histograms whose one bucket has these values.
pub fn histogram_aggregate_chunk(samples: &[Sample], step_ms: i64, is_gauge: bool) -> Chunk {
    let end_ms = samples[samples.len() - 1].time_ms;
    let (mut counts, mut sums, mut counters) = (Vec::new(), Vec::new(), Vec::new());
    let (mut counter, mut previous) = (0.0, 0.0);
    for window in samples.chunk_by(|a, b| a.time_ms / step_ms == b.time_ms / step_ms) {
        for &Sample { value, .. } in window {
            counter += if value < previous && !is_gauge { value } else { value - previous };
            previous = value;
        }
        counts.push(Sample::new(end_ms.min((window[0].time_ms / step_ms + 1) * step_ms - 1), window.len() as f64));
        sums.push(window.iter().map(|sample| sample.value).sum());
        counters.push(counter);
    }
    let column = |values: Vec<f64>, is_gauge| {
        let mut column = Samples::default();
        for (count, value) in counts.iter().zip(values) {
            let float =
                FloatHistogram { is_gauge, count: value, sum: value, positive: vec![(1, value)], ..Default::default() };
            column.push_histogram(count.time_ms, Histogram::from_float(&float).unwrap().into());
        }
        let mut bytes = vec![chunkenc::ChunkEncoding::FloatHistogram as u8];
        assert_eq!(chunkenc::encode(&column, 0..counts.len(), &mut bytes).1, counts.len());
        bytes
    };
    let columns = [float_chunk(&counts).1, column(sums, true), vec![], vec![], column(counters, is_gauge)];
    (TimeRange::new(counts[0].time_ms, end_ms), join_aggregates(columns))
}

fn join_aggregates(columns: [Vec<u8>; 5]) -> Vec<u8> {
    let mut bytes = vec![0xff];
    for column in columns {
        varint::put(&mut bytes, column.len().saturating_sub(1) as u64);
        bytes.extend(column);
    }
    bytes
}

/// The contents of a block, without the lengths and checksums around them.
#[derive(Default)]
pub struct BlockParts {
    meta: Vec<u8>,
    symbols: Vec<u8>,
    tombstones: Vec<u8>,
    entries: Vec<Vec<u8>>,
    chunks: Vec<Vec<u8>>,
}

impl BlockParts {
    /// `series` must be sorted by their labels.
    pub fn new(meta: &serde_json::Value, series: &[(Labels, Vec<Chunk>)]) -> Self {
        let texts = series.iter().flat_map(|(labels, _)| labels.iter()).flat_map(<[&str; 2]>::from);
        let texts = Vec::from_iter(BTreeSet::from_iter(texts));
        let symbols = (texts.len() as u32).to_be_bytes().into();
        let mut parts = Self { meta: meta.to_string().into(), symbols, ..Self::default() };
        texts.iter().for_each(|text| varint::put_bytes(&mut parts.symbols, text.as_bytes()));
        for (labels, chunks) in series {
            let mut entry = vec![labels.iter().count() as u8];
            for text in labels.iter().flat_map(<[&str; 2]>::from) {
                varint::put(&mut entry, texts.binary_search(&text).unwrap() as u64);
            }
            varint::put(&mut entry, chunks.len() as u64);
            let mut last = None;
            for (range, bytes) in chunks {
                let offset = parts.chunk_file().len() as i64;
                let (start, place) = match last.replace((range.end_ms, offset)) {
                    None => (varint::zigzag(range.start_ms), offset as u64),
                    Some((end_ms, before)) => ((range.start_ms - end_ms) as u64, varint::zigzag(offset - before)),
                };
                for number in [start, (range.end_ms - range.start_ms) as u64, place] {
                    varint::put(&mut entry, number);
                }
                parts.chunks.push(bytes.clone());
            }
            parts.entries.push(entry);
        }
        parts
    }

    /// Adds a tombstone for the series at `index`.
    pub fn delete(&mut self, index: usize, range: TimeRange) {
        let id = self.index_until(index).len().div_ceil(16) as u64;
        varint::put(&mut self.tombstones, id);
        varint::put_signed(&mut self.tombstones, range.start_ms);
        varint::put_signed(&mut self.tombstones, range.end_ms);
    }

    /// The number of entries as a byte, and then each part after its length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![self.entries.len() as u8];
        let parts = [&self.meta, &self.symbols, &self.tombstones].into_iter().chain(&self.entries).chain(&self.chunks);
        parts.for_each(|part| varint::put_bytes(&mut bytes, part));
        bytes
    }

    /// Takes any bytes.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut reader = Reader(bytes);
        let entry_count = reader.byte().unwrap_or(0).into();
        let mut parts = std::iter::from_fn(|| reader.bytes().ok().map(Vec::from)).fuse();
        let [meta, symbols, tombstones] = [(); 3].map(|()| parts.next().unwrap_or_default());
        Self { meta, symbols, tombstones, entries: parts.by_ref().take(entry_count).collect(), chunks: parts.collect() }
    }

    /// Creates the block's folder and its files.
    pub fn write(&self, folder: &Path) {
        let mut index = self.index_until(self.entries.len());
        let end = index.len() as u64;
        let offsets = [5, self.index_until(0).len() as u64, end, end, end, end];
        put_checked(&mut index, offsets.map(u64::to_be_bytes).as_flattened());
        let mut tombstones = vec![0x01, 0x30, 0xba, 0x30, 1];
        put_checked(&mut tombstones, &self.tombstones);
        fs::create_dir_all(folder.join("chunks")).unwrap();
        for (name, bytes) in [
            ("meta.json", &self.meta),
            ("index", &index),
            ("tombstones", &tombstones),
            ("chunks/000001", &self.chunk_file()),
        ] {
            fs::write(folder.join(name), bytes).unwrap();
        }
    }

    /// The start of the index, with this many series.
    fn index_until(&self, entry_count: usize) -> Vec<u8> {
        let mut file = vec![0xba, 0xaa, 0xd7, 0x00, 2];
        file.extend((self.symbols.len() as u32).to_be_bytes());
        put_checked(&mut file, &self.symbols);
        for entry in &self.entries[..entry_count] {
            file.resize(file.len().next_multiple_of(16), 0);
            varint::put(&mut file, entry.len() as u64);
            put_checked(&mut file, entry);
        }
        file
    }

    fn chunk_file(&self) -> Vec<u8> {
        let mut file = vec![0x85, 0xbd, 0x40, 0xdd, 1, 0, 0, 0];
        for chunk in &self.chunks {
            varint::put(&mut file, chunk.len().saturating_sub(1) as u64);
            put_checked(&mut file, chunk);
        }
        file
    }
}

fn put_checked(out: &mut Vec<u8>, content: &[u8]) {
    out.extend(content);
    out.extend(crc_fast::crc32_iscsi(content).to_be_bytes());
}

/// A sink that keeps what it is given.
#[derive(Debug, Default)]
pub struct Collector {
    /// Each float with its labels in wire form.
    pub floats: Vec<(Vec<u8>, Sample)>,
    /// The number of histograms.
    pub histograms: usize,
    /// The buckets of downsampled blocks.
    pub rollups: Vec<SeriesRollups>,
    /// The lines for the operator.
    pub notes: Vec<String>,
    /// The messages about damaged blocks.
    pub damage: Vec<String>,
    /// The labels of the series that were left out for lack of a name.
    pub nameless: Vec<Vec<u8>>,
    /// For each step, the number of floats by its end, and the time up to which it left none.
    pub steps: Vec<(usize, Checkpoint)>,
}

impl Sink for Collector {
    fn note(&mut self, line: &str) {
        self.notes.push(line.into());
    }

    fn damaged_block(&mut self, message: &str) {
        self.damage.push(message.into());
    }

    fn nameless_series(&mut self, labels: &[u8]) {
        self.nameless.push(labels.into());
    }

    fn begin_blocks(&mut self, range: TimeRange) -> Result<(), String> {
        assert!(!range.is_empty() && self.steps.is_empty());
        Ok(())
    }

    fn move_to(&mut self, _: i64) {}

    fn push(&mut self, _: &[u8], sample: WireSample<'_>) -> Result<(), String> {
        assert!(matches!(sample, WireSample::Histogram(_, message) if !message.is_empty()));
        self.histograms += 1;
        Ok(())
    }

    fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) -> Result<(), String> {
        self.floats.extend(samples.iter().map(|&sample| (labels.into(), sample)));
        Ok(())
    }

    fn push_rollups(&mut self, series: SeriesRollups, _: i64) -> Result<(), String> {
        self.rollups.push(series);
        Ok(())
    }

    fn end_block_step(&mut self, done: Checkpoint) -> Result<(), String> {
        self.steps.push((self.floats.len(), done));
        Ok(())
    }
}
