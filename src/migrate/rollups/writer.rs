//! Sends buckets to a promtier, in messages of a usual size.

use bytes::Bytes;
use serde_json::Value;

use crate::migrate::LabelEdits;
use crate::migrate::endpoint::{Endpoint, RequestError};
use crate::migrate::progress::Printer;
use crate::migrate::retry::Retrier;
use crate::store::{RollupMessage, SeriesRollups};

const MAX_ANSWER_BYTES: usize = 1 << 20;
/// How many rejections are printed. Later ones are only counted.
const REJECTIONS_SHOWN: u64 = 10;

pub struct RollupWriter<'a> {
    /// `None` if the receiver's URL is none of a promtier.
    endpoint: Option<Endpoint>,
    edits: &'a LabelEdits,
    retrier: Retrier,
    printer: Printer,
    waiting: RollupMessage,
    waiting_bytes: usize,
    /// The buckets that were sent, those of the receiver that have changed, and the messages that it has refused in part.
    pub sent_buckets: u64,
    pub changed_buckets: u64,
    pub rejections: u64,
    /// The buckets of which the receiver could not take all samples.
    overlapping_buckets: u64,
}

impl<'a> RollupWriter<'a> {
    /// `receiver` is any route of the promtier. Makes no request.
    pub fn new(receiver: &Endpoint, edits: &'a LabelEdits, retrier: &Retrier, printer: Printer) -> Self {
        Self {
            endpoint: receiver.sibling("import/rollups"),
            edits,
            retrier: retrier.clone(),
            printer,
            waiting: RollupMessage::default(),
            waiting_bytes: 0,
            sent_buckets: 0,
            changed_buckets: 0,
            rejections: 0,
            overlapping_buckets: 0,
        }
    }

    /// `raw_floor_ms` is as in [`RollupMessage`].
    pub fn push(&mut self, mut series: SeriesRollups, raw_floor_ms: i64) -> Result<(), String> {
        series.runs.retain(|run| !run.buckets.is_empty());
        if series.runs.is_empty() {
            return Ok(());
        }
        self.edits.apply(&std::mem::take(&mut series.labels), &mut series.labels);
        self.sent_buckets += series.runs.iter().map(|run| run.buckets.len() as u64).sum::<u64>();
        self.waiting_bytes += series.size_bytes();
        let is_first = self.waiting.series.is_empty();
        self.waiting.raw_floor_ms = if is_first { raw_floor_ms } else { raw_floor_ms.max(self.waiting.raw_floor_ms) };
        self.waiting.series.push(series);
        if self.waiting_bytes >= RollupMessage::USUAL_BYTES { self.flush() } else { Ok(()) }
    }

    /// A line for the report, if the receiver still lacks samples of the buckets that it has got.
    pub fn warning(&self) -> Option<String> {
        (self.overlapping_buckets > 0).then(|| {
            format!(
                "warning: {} bucket(s) overlap the receiver's, and the two cannot be added up; the receiver has kept one of \
                 each pair, and lacks some samples there",
                self.overlapping_buckets
            )
        })
    }

    /// Returns once the receiver has answered for every bucket so far.
    pub fn flush(&mut self) -> Result<(), String> {
        if std::mem::take(&mut self.waiting_bytes) == 0 {
            return Ok(());
        }
        let body = Bytes::from(std::mem::take(&mut self.waiting).encode());
        let endpoint = self.endpoint.as_ref().ok_or("only a promtier takes rollups; give --to its base URL")?;
        let answer = self.retrier.run(|| match endpoint.post_bytes(body.clone()) {
            Ok(response) => endpoint.body(response, MAX_ANSWER_BYTES).map(Ok),
            Err(RequestError::Rejected(reason)) => Ok(Err(reason)),
            Err(RequestError::Permanent(error)) if error.contains(": 404 ") => {
                Err(RequestError::Permanent(format!("{error}; only a promtier of this release or later takes rollups")))
            }
            Err(error) => Err(error),
        })?;
        match answer {
            Ok(answer) => {
                let answer: Value = serde_json::from_slice(&answer).unwrap_or_default();
                let count = |name| {
                    answer["data"][name].as_u64().ok_or_else(|| format!("{}: its answer is garbled", endpoint.uri()))
                };
                self.changed_buckets += count("changedBuckets")?;
                self.overlapping_buckets += count("overlappingBuckets")?;
            }
            Err(reason) => {
                self.rejections += 1;
                if self.rejections <= REJECTIONS_SHOWN {
                    self.printer.print(&reason);
                }
            }
        }
        Ok(())
    }
}
