//! Remote read: from a request to the bytes of its answer, in either form.
//!
//! An answer is sent as a sequence of pieces with arbitrary boundaries. The streamed form keeps a few pieces and one
//! series in memory at a time. The samples form starts with its own length, so it is held whole, compressed, and has a
//! size limit.

mod chunks;
mod hints;
mod parallel;
mod request;
mod samples;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub use chunks::{CHUNK_SAMPLES, Progress};
pub use hints::RAW_ONLY;
pub use parallel::{Output, encode_in_order};
pub use request::{Form, MAX_REQUEST_BYTES, Query, Request, compile_selector, proto, selector_parts};

use crate::error::{Error, ErrorKind};
use crate::model::Samples;
use crate::runtime::{Budget, TierPoints};
use crate::store::{RollupFill, Scope, ScopedSeries};

/// Takes the pieces of an answer in order. An error ends the read.
pub type Sink<'a> = dyn FnMut(Vec<u8>) -> Result<(), Error> + 'a;

/// What a read reports besides its bytes, for headers and metrics. Another thread may load the fields while the read
/// runs.
#[derive(Debug, Default)]
pub struct ReadStatus {
    /// Some samples may be estimates from rollups, in place of expired ones. Final before the first piece is sent.
    pub from_rollups: AtomicBool,
    /// Samples are missing because of damage, in the pieces so far.
    pub skipped_damage: AtomicBool,
    /// The number of samples read so far.
    pub samples: AtomicU64,
}

/// One read in progress.
pub struct Read<'a> {
    /// Must have the same stores in every turn of a read.
    pub scope: &'a Scope<'a>,
    /// The limit on an answer in the samples form, before compression.
    pub max_samples_bytes: u64,
    /// The read's memory, and the limit on the series that each query selects. Time and samples should have no limit,
    /// so that exports can finish.
    pub budget: &'a Budget,
    pub status: &'a ReadStatus,
}

impl Read<'_> {
    /// The whole answer in the samples form, as pieces whose memory is charged to the budget.
    pub fn samples(&self, request: &Request) -> Result<Vec<Vec<u8>>, Error> {
        samples::answer(self, &request.queries)
    }

    /// Passes the streamed answer to `sink`, from `progress` on. Stops at the end of a series once `should_pause` says
    /// so, and can then be called again. `progress` becomes `None` when the answer is complete.
    pub fn chunks(
        &self,
        request: &Request,
        progress: &mut Option<Progress>,
        should_pause: &(dyn Fn() -> bool + Sync),
        sink: &mut Sink<'_>,
    ) -> Result<(), Error> {
        if let Some(from) = progress.take() {
            *progress = chunks::answer(self, &request.queries, from, should_pause, sink)?;
        }
        Ok(())
    }

    /// The series of a query, sorted by their labels.
    pub fn select(&self, query: &Query) -> Result<Vec<ScopedSeries>, Error> {
        let found = self.scope.select(&query.matchers, query.range, self.budget)?;
        self.budget.refund_series(found.len());
        Ok(found)
    }

    /// Passes the samples of one series that the query needs to `take`, in time order and in runs that are never empty.
    /// Returns their number.
    pub fn scan(
        &self,
        query: &Query,
        series: &ScopedSeries,
        buffer: &mut Samples,
        mut take: impl FnMut(&Samples) -> Result<(), Error>,
    ) -> Result<usize, Error> {
        let mut cursor = self.scope.querier_of(series).cursor(&series.stored, query.range, &query.fill);
        let mut count = 0;
        let mut points_charged = TierPoints::default();
        while !(query.labels_only && count > 0) {
            let has_samples = cursor.next(buffer)?;
            self.budget.spend_points(cursor.points_read(), &mut points_charged)?;
            if !has_samples {
                break;
            }
            if query.labels_only {
                buffer.truncate(1);
            }
            count += buffer.len();
            take(buffer)?;
        }
        if cursor.used_rollups() {
            self.status.from_rollups.store(true, Relaxed);
        }
        if cursor.skipped_damage() {
            // A raw-only read makes a copy, which must not look complete. The header that reports damage may have been
            // sent already, so the read fails instead.
            if matches!(query.fill, RollupFill::Nothing) {
                let message = "raw samples are damaged; promtier export --skip-damaged saves the rest";
                return Err(Error::new(ErrorKind::Damaged, message));
            }
            self.status.skipped_damage.store(true, Relaxed);
        }
        self.status.samples.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}
