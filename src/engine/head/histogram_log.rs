//! The histograms of a hot page. The page's sample log has their times and sums, as if they were floats.
//! `docs/format.md` has the layout, under "Checkpoint".

use std::sync::Arc;

use crate::engine::codec::{FULL_PAGE_HISTOGRAM_BYTES, MAX_PAGE_HISTOGRAM_BYTES};
use crate::model::Samples;
use crate::model::histogram::Histogram;
use crate::model::varint::{self, Malformed, Reader};

/// What a busy series holds in memory before its page is cut: as much as a dozen busy float series.
const FULL_LOG_BYTES: usize = 16 << 10;
/// The fewest samples in a page that is cut for its log's size. A shorter page would spend too much on column headers.
const MIN_FULL_LEN: usize = 64;

/// A byte log of a page's histograms, each coded as its changes from the one before.
#[derive(Clone, Debug, Default)]
pub struct HistogramLog {
    bytes: Vec<u8>,
    last: Option<Arc<Histogram>>,
    /// The position in the sample log that follows `last`.
    end: usize,
    decoded_bytes: usize,
}

impl HistogramLog {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.last.as_ref().map_or(0, |last| last.size_after(None))
    }

    /// The memory that the histograms take once they are decoded.
    pub fn decoded_bytes(&self) -> usize {
        self.decoded_bytes
    }

    pub fn is_full(&self) -> bool {
        self.decoded_bytes >= FULL_PAGE_HISTOGRAM_BYTES
            || (self.bytes.len() >= FULL_LOG_BYTES && self.end >= MIN_FULL_LEN)
    }

    /// The last sample of a sample log of this length, if it is a histogram.
    pub fn last_if_at_end(&self, log_len: usize) -> Option<&Arc<Histogram>> {
        self.last.as_ref().filter(|_| self.end == log_len)
    }

    pub fn push(&mut self, position: usize, histogram: &Arc<Histogram>) {
        // Grows by a quarter and not twofold: the slack is paid for every active series.
        if self.bytes.capacity() - self.bytes.len() < 2 * histogram.words().len() {
            self.bytes.reserve_exact(self.bytes.len() / 4 + 4 * histogram.words().len());
        }
        varint::put(&mut self.bytes, (position - self.end) as u64);
        histogram.put_row(self.last.as_deref(), &mut self.bytes);
        self.note(position, histogram.clone());
    }

    fn note(&mut self, position: usize, histogram: Arc<Histogram>) {
        self.decoded_bytes += histogram.size_after(self.last.as_deref());
        self.last = Some(histogram);
        self.end = position + 1;
    }

    /// Reads a log, and puts its histograms with the sample log's samples, which lie in `out` from `start` on.
    pub fn read(bytes: &[u8], out: &mut Samples, start: usize) -> Result<Self, Malformed> {
        let mut log = Self::default();
        let mut reader = Reader(bytes);
        out.histograms.resize(out.len(), None);
        while !reader.is_empty() {
            let position = log.end + usize::from(reader.narrow::<u16>()?);
            let sum = out.values.get(start + position).filter(|_| log.decoded_bytes <= MAX_PAGE_HISTOGRAM_BYTES);
            let histogram = Arc::new(Histogram::read_row(&mut reader, log.last.as_deref(), *sum.ok_or(Malformed)?)?);
            out.histograms[start + position] = Some(histogram.clone());
            log.note(position, histogram);
        }
        Ok(Self { bytes: bytes.to_vec(), ..log })
    }
}
