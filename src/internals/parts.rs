//! The write decoder, the codecs, the index and the evaluator, each on its own, for benchmarks.

use std::path::Path;
use std::sync::Arc;

use crate::engine::{PageMaker, Points};
use crate::index::{SeriesIndex, SeriesToResolve};
use crate::ingest::Protocol;
use crate::ingest::remote_write::{RemoteWrite, Version};
use crate::io::{Folder, ManualClock, OsDisk};
use crate::model::{Bucket, Samples, SeriesId, Step};
use crate::prom::Encoding;
use crate::promql::{self, DEFAULT_LOOKBACK_MS, Request, Times};
use crate::runtime::Budget;
use crate::{Error, Labels, Matcher, Sample, Store, TimeRange, WriteBatch};

/// Decodes a remote write request into a batch. `buffer` is scratch space that can be reused.
pub fn decode_write<'a>(
    content_type: &str,
    encoding: &str,
    body: &[u8],
    buffer: &'a mut Vec<u8>,
) -> Result<WriteBatch<'a>, Error> {
    const MAX_BYTES: usize = 32 << 20;
    let known = Version::from_content_type(content_type).zip(Encoding::from_name(encoding));
    let (version, encoding) = known.ok_or_else(|| Error::invalid("unknown content type or encoding"))?;
    let message = encoding.decode(body, MAX_BYTES, buffer)?.ok_or_else(|| Error::invalid("the body is too large"))?;
    RemoteWrite(version).decode(message, MAX_BYTES)
}

/// Input for the codec benchmarks: raw or rollup pages, both decoded and coded.
pub struct Pages {
    maker: PageMaker,
    step: Option<Step>,
    points: Vec<Points>,
    /// Each page's time column and value column.
    coded: Vec<[Vec<u8>; 2]>,
}

impl Pages {
    /// Makes a page from each list of samples, which must be sorted by time. With a step, the pages hold rollup
    /// buckets.
    pub fn new(pages: &[Vec<Sample>], step_ms: Option<i64>) -> Self {
        let step = step_ms.map(|step_ms| Step::from_ms(step_ms).expect("a valid step"));
        let mut maker = PageMaker::default();
        let mut points = Vec::new();
        let mut coded = Vec::new();
        for samples in pages.iter().map(|page| Samples::from_iter(page.iter().copied())) {
            let buckets =
                step.map_or_else(Vec::new, |step| Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step)));
            let page = match step {
                Some(step) => maker.rollup(step, &buckets),
                None => maker.raw(&samples, 0..samples.len()),
            };
            coded.push([page.times().to_vec(), page.values().to_vec()]);
            points.push(Points { samples, buckets, ..Points::default() });
        }
        Self { maker, step, points, coded }
    }

    /// Codes every page, and returns their total size in bytes.
    pub fn encode(&mut self) -> usize {
        let size = |Points { samples, buckets, .. }: &Points| match self.step {
            Some(step) => self.maker.rollup(step, buckets).size(),
            None => self.maker.raw(samples, 0..samples.len()).size(),
        };
        self.points.iter().map(size).sum()
    }

    /// Decodes every page, and returns how many samples or buckets they hold.
    pub fn decode(&self) -> usize {
        let decode = |[times, values]: &[Vec<u8>; 2]| Points::decode(self.step, times, values).expect("our own page");
        self.coded.iter().map(decode).map(|points| points.samples.len() + points.buckets.len()).sum()
    }
}

/// An index without a store, on a clock that stands still.
pub struct Index {
    index: SeriesIndex,
    now: TimeRange,
}

impl Index {
    /// Opens an index that has the folder at `path` to itself.
    pub fn open(path: &Path, now_ms: i64) -> Result<Self, Error> {
        let index = SeriesIndex::open(Folder::new(Arc::new(OsDisk), path)?, ManualClock::new(now_ms), SeriesId(1))?;
        Ok(Self { index, now: TimeRange::at(now_ms) })
    }

    /// Finds or creates the series, as for a write, and returns how many have an id.
    pub fn resolve(&self, series: &[Labels]) -> Result<usize, Error> {
        let wanted = series.iter().map(|labels| SeriesToResolve::new(labels.wire(), self.now));
        Ok(self.index.resolve(wanted, None)?.into_results().flatten().count())
    }

    /// Writes the memtable to a segment.
    pub fn flush(&self) -> Result<(), Error> {
        Ok(self.index.flush()?)
    }

    /// Selects, as for a query, and returns the number of matching series.
    pub fn select(&self, matchers: &[Matcher]) -> Result<usize, Error> {
        Ok(self.index.select(matchers, self.now, usize::MAX)?.map_or(0, |found| found.len()))
    }
}

/// Parses and evaluates a range query, and appends the answer's `resultType` and `result` as JSON.
pub fn query_range(store: &Store, text: &str, range: TimeRange, step_ms: i64, out: &mut Vec<u8>) -> Result<(), Error> {
    let expr = &promql::parse(text).map_err(|error| Error::invalid(error.to_string()))?;
    let times = Times::Range { start_ms: range.start_ms, end_ms: range.end_ms, step_ms };
    let max_memory_bytes = 1 << 30;
    let request = Request { text, expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes };
    let budget = Budget::default();
    promql::evaluate(&crate::store::Scope::of(store.0.store().querier()), &budget, request)?.put_json(
        out,
        max_memory_bytes,
        &budget,
    )
}
