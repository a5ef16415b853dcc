//! Buckets on their way from one store to another, coded as the pages of a rollup tier are.
//!
//! ```text
//! run:  step in ms varint | page count varint | pages
//! page: time column, with its length | value column, with its length
//! ```

use xxhash_rust::xxh3::Xxh3;

use super::format::page::{PageMaker, Points};
use super::packing::pages_of_known;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Bucket, Placement, Samples, Step, TimeRange};

/// Some buckets of one series and one step.
#[derive(Clone, Debug)]
pub struct BucketRun {
    pub step: Step,
    /// In order, and at most one for each span.
    pub buckets: Vec<Bucket>,
    /// The real samples of those buckets that still have them, in order.
    pub kept: Samples,
}

impl BucketRun {
    pub fn new(step: Step, buckets: Vec<Bucket>) -> Self {
        Self { step, buckets, kept: Samples::default() }
    }

    /// From the first sample of any of these runs to the last.
    pub fn hull(runs: &[Self]) -> TimeRange {
        let ends = runs.iter().flat_map(|run| run.buckets.first().into_iter().chain(run.buckets.last()));
        ends.fold(TimeRange::EMPTY, |all, bucket| all.hull(bucket.range()))
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.buckets[..]) + Bucket::histogram_sizes(&self.buckets).sum::<usize>() + self.kept.heap_bytes()
    }

    /// A hash of the series' labels, and of the [`Self::mark`] of each bucket.
    pub fn digest(&self, labels: &[u8]) -> u64 {
        let mut hasher = Xxh3::new();
        hasher.update(labels);
        self.buckets.iter().flat_map(Self::mark).for_each(|word| hasher.update(&word.to_le_bytes()));
        hasher.digest()
    }

    /// What tells a bucket from one with other samples: its times, its count, and its sum without the last bits, which
    /// depend on the order of adding.
    pub fn mark(bucket: &Bucket) -> [u64; 4] {
        let sum = if bucket.sum.is_nan() { 0 } else { (bucket.sum + 0.0).to_bits().wrapping_add(1 << 11) >> 12 };
        [bucket.range().start_ms as u64, bucket.end_ms() as u64, bucket.measurements(), sum]
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        let pages =
            pages_of_known(&self.buckets, self.step, Placement::default(), &self.kept, &mut PageMaker::default());
        varint::put(out, self.step.ms() as u64);
        varint::put(out, pages.len() as u64);
        for page in pages {
            varint::put_bytes(out, page.times());
            varint::put_bytes(out, page.values());
        }
    }

    /// A few bytes can stand for thousands of buckets, so `reserve` is told the memory of each page, and may fail.
    pub fn read<E: From<Malformed>>(
        reader: &mut Reader<'_>,
        reserve: &mut impl FnMut(usize) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut run = Self::new(Step::from_ms(reader.narrow()?).ok_or(Malformed)?, Vec::new());
        for _ in 0..reader.varint()? {
            let points = Points::decode(Some(run.step), reader.bytes()?, reader.bytes()?)?;
            reserve(points.size())?;
            run.kept.extend_from(&points.kept, TimeRange::ALL);
            run.buckets.extend(points.buckets);
        }
        let index = |bucket: &Bucket| run.step.index(bucket.end_ms());
        let is_sound = run.buckets.is_sorted_by(|a, b| index(a) < index(b))
            && run.buckets.iter().all(|bucket| is_possible(bucket, run.step))
            && !run.kept.has_withdrawals();
        if is_sound { Ok(run) } else { Err(Malformed.into()) }
    }
}

/// Whether samples with distinct times could have made this bucket, as far as readers rely on that.
fn is_possible(bucket: &Bucket, step: Step) -> bool {
    let measured = bucket.measured();
    let has_room = bucket.measurements().saturating_sub(1) <= measured.end_ms.abs_diff(measured.start_ms);
    let is_inverted = bucket.min > bucket.max || bucket.count > 0 && bucket.resets >= bucket.count;
    !bucket.is_empty() && step.span_at(bucket.end_ms()).covers(bucket.range()) && has_room && !is_inverted
}
