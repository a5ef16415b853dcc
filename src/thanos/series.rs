//! `Store/Series`: the selected series in the order of their labels, as chunks, a few at a time.
//!
//! A long series takes several messages, and so do stored series that have come to have the same labels. A Querier
//! joins neighbours with equal labels, and merges their samples.

use std::sync::atomic::Ordering::Relaxed;

use super::extremes::Extremes;
use super::proto::store_response::Item;
use super::shard::Shard;
use super::{Request, Subject, decode, frame, limit, proto};
use crate::error::Error;
use crate::model::{Meter, Samples, TimeRange};
use crate::prom::chunkenc;
use crate::remote_read::{CHUNK_SAMPLES, Output, Query, Read, Sink, encode_in_order};
use crate::store::{RollupFill, ScopedSeries};

/// The field of a series that holds its chunks.
const CHUNKS_FIELD: u32 = 2;
/// A series goes on in another message beyond this size, which is well within the 4 MiB that gRPC clients accept by
/// default.
const FULL_MESSAGE_BYTES: usize = 256 << 10;
const ESTIMATE: &str = "the finer data is gone, so some samples are estimates from rollups";
const DAMAGE: &str = "damaged data was skipped, so samples are missing";

/// A request for series.
pub struct Series {
    subject: Subject,
    query: Query,
    shard: Shard,
    given: proto::SeriesRequest,
}

/// How far an answer has come.
#[derive(Default)]
pub struct Progress {
    /// `None` until the series have been selected.
    selected: Option<Vec<ScopedSeries>>,
    /// How many of the series have been encoded.
    done: usize,
}

impl Request for Series {
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error> {
        let mut given: proto::SeriesRequest = decode(message)?;
        let range = TimeRange::new(given.start_ms, given.end_ms);
        let subject = Subject::of_matchers(&given.matchers, range, std::mem::take(&mut given.replica_labels), meter)?;
        let matchers = subject.selectors.first().ok_or_else(|| Error::invalid("the request has no matchers"))?.clone();
        let query = if given.skip_chunks {
            Query::for_labels(matchers, range)
        } else {
            Query::for_samples(matchers, range, RollupFill::Estimates(None))
        };
        Ok(Self { subject, query, shard: Shard::new(given.shard.take())?, given })
    }

    fn subject(&self) -> &Subject {
        &self.subject
    }
}

impl Series {
    /// Passes the answer to `sink`, from `progress` on. Stops at the end of a series once `should_pause` says so, and
    /// can then be called again. Returns whether the answer is complete.
    pub fn answer(
        &self,
        read: &Read<'_>,
        progress: &mut Progress,
        should_pause: &(dyn Fn() -> bool + Sync),
        sink: &mut Sink<'_>,
    ) -> Result<bool, Error> {
        let selected = match &mut progress.selected {
            Some(selected) => selected,
            unset => unset.insert(self.select(read)?),
        };
        let extremes = Extremes::plan(&self.given, read.scope.tier_steps()).filter(|_| !self.given.skip_chunks);
        let encode = |series: &ScopedSeries, (samples, writer): &mut (Samples, Writer), out: &mut Output<'_, '_>| {
            let _scratch = read.budget.scratch(3 * FULL_MESSAGE_BYTES)?;
            writer.begin(series.labels().wire());
            // A Querier fills one replica's gap from another, which it cannot do within a bucket.
            if let Some(extremes) = extremes.filter(|_| !read.scope.hides_labels_of(series))
                && extremes.read(read, series, samples)?
            {
                writer.put(samples, Some(extremes), out)?;
                return writer.flush(out).map(|()| samples.len());
            }
            let count = read.scan(&self.query, series, samples, |samples| {
                if self.given.skip_chunks { writer.send(out) } else { writer.put(samples, None, out) }
            })?;
            writer.flush(out).map(|()| count)
        };
        let pool = &read.scope.resources().read_pool;
        progress.done += encode_in_order(pool, &selected[progress.done..], encode, should_pause, sink)?;
        if progress.done < selected.len() {
            return Ok(false);
        }
        for warning in self.warnings(read) {
            let mut piece = Vec::new();
            frame::put(&mut piece, &proto::StoreResponse { item: Some(Item::Warning(warning.into())) });
            sink(piece)?;
        }
        Ok(true)
    }

    /// The series of the request's shard, within its limit. Only series with a sample in the range count against the
    /// limit, and those with equal labels count once.
    fn select(&self, read: &Read<'_>) -> Result<Vec<ScopedSeries>, Error> {
        let mut found = read.select(&self.query)?;
        found.retain(|series| self.shard.has(series.labels()));
        let mut left = limit(self.given.limit);
        if found.len() <= left {
            return Ok(found);
        }
        let probe = Query::for_labels(Vec::new(), self.subject.range);
        let mut samples = Samples::default();
        let mut kept = 0;
        for equals in found.chunk_by(|a, b| a.labels() == b.labels()) {
            if left == 0 {
                break;
            }
            let mut counts = equals.iter().map(|series| read.scan(&probe, series, &mut samples, |_| Ok(())));
            left -= counts.find(|count| !matches!(count, Ok(0))).transpose()?.map_or(0, |_| 1);
            kept += equals.len();
        }
        found.truncate(kept);
        Ok(found)
    }

    /// Under the strategy ABORT a Querier fails the query for any warning. That is right for missing samples, and not
    /// for estimates.
    fn warnings(&self, read: &Read<'_>) -> impl Iterator<Item = &'static str> {
        let is_strict = self.given.is_strict || self.given.strategy() == proto::Strategy::Abort;
        let has_estimates = read.status.from_rollups.load(Relaxed) && !self.given.skip_chunks;
        let damage = read.status.skipped_damage.load(Relaxed).then_some(DAMAGE);
        damage.into_iter().chain((has_estimates && !is_strict).then_some(ESTIMATE))
    }
}

/// Builds the messages of one series after another.
#[derive(Default)]
struct Writer {
    /// The series so far: its labels, then its chunks.
    series: Vec<u8>,
    labels_len: usize,
    frame: Vec<u8>,
}

impl Writer {
    fn begin(&mut self, labels: &[u8]) {
        self.labels_len = labels.len();
        self.series.clear();
        self.series.extend_from_slice(labels);
    }

    /// Adds samples, or the points that `extremes` has read.
    fn put(&mut self, samples: &Samples, extremes: Option<Extremes>, out: &mut Output<'_, '_>) -> Result<(), Error> {
        let mut start = 0;
        while start < samples.len() {
            let mut data = Vec::with_capacity(4 * CHUNK_SAMPLES);
            let (encoding, len) = chunkenc::encode(samples, start..samples.len().min(start + CHUNK_SAMPLES), &mut data);
            let (first_ms, last_ms) = (samples.times[start], samples.times[start + len - 1]);
            let mut stretch = proto::Stretch { first_ms, last_ms, ..Default::default() };
            let field = match extremes {
                None => &mut stretch.raw,
                Some(Extremes { is_max: true, .. }) => &mut stretch.max,
                Some(_) => &mut stretch.min,
            };
            *field = Some(proto::Chunk { encoding: encoding as i32 - 1, data });
            prost::encoding::message::encode(CHUNKS_FIELD, &stretch, &mut self.series);
            start += len;
            if self.series.len() >= FULL_MESSAGE_BYTES {
                self.flush(out)?;
            }
        }
        Ok(())
    }

    /// Writes the chunks so far as a message, if there are any.
    fn flush(&mut self, out: &mut Output<'_, '_>) -> Result<(), Error> {
        if self.series.len() > self.labels_len { self.send(out) } else { Ok(()) }
    }

    fn send(&mut self, out: &mut Output<'_, '_>) -> Result<(), Error> {
        self.frame.clear();
        frame::put(&mut self.frame, &proto::StoreResponse { item: Some(Item::Data(self.series.clone())) });
        self.series.truncate(self.labels_len);
        out.write(&self.frame)
    }
}
