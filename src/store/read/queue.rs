//! The aggregate of a queue of buckets, for the inside of a sliding window.
//!
//! An aggregate cannot be subtracted from another. So new buckets gather in a list with a running total. When the
//! oldest bucket must leave, that list is turned into suffix totals, from each bucket to the list's end. Each bucket is
//! thus joined twice.

use crate::model::{Bucket, TierId, TimeRange};

/// A queue of one tier's buckets that yields their joint aggregate, in amortised constant time.
pub struct BucketQueue {
    pub tier: TierId,
    /// The whole bucket spans that the queue covers.
    pub range: TimeRange,
    /// The end of each older bucket, and the total from that bucket to the last older one. The oldest comes last.
    older: Vec<(i64, Bucket)>,
    newer: Vec<Bucket>,
    newer_total: Bucket,
}

impl BucketQueue {
    pub fn new(tier: TierId, range: TimeRange) -> Self {
        Self { tier, range, older: Vec::new(), newer: Vec::new(), newer_total: Bucket::EMPTY }
    }

    pub fn push(&mut self, bucket: &Bucket) {
        self.newer_total.append(bucket);
        self.newer.push(bucket.clone());
    }

    pub fn drop_before(&mut self, time_ms: i64) {
        while self.older.pop_if(|(end_ms, _)| *end_ms < time_ms).is_some() {}
        if self.older.is_empty() && self.newer.first().is_some_and(|first| first.end_ms() < time_ms) {
            for mut total in self.newer.drain(..).rev().take_while(|bucket| bucket.end_ms() >= time_ms) {
                let end_ms = total.end_ms();
                if let Some((_, later)) = self.older.last() {
                    total.append(later);
                }
                self.older.push((end_ms, total));
            }
            self.newer_total = Bucket::EMPTY;
        }
    }

    pub fn append_to(&self, whole: &mut Bucket) {
        if let Some((_, total)) = self.older.last() {
            whole.append(total);
        }
        whole.append(&self.newer_total);
    }
}
