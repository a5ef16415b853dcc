//! A page in its long-term coding: one series' points over a stretch of time, as a time column and a value column.
//!
//! The two are kept apart because the series of one scrape target have equal time columns, which are stored once.
//!
//! A rollup page holds its buckets, or else *keeps* the samples that make them up.

use std::ops::Range;

use crate::engine::codec::{self, Encoder, KEPT_SAMPLES};
use crate::model::varint::Malformed;
use crate::model::{Bucket, Outline, Samples, Step, TimeRange};

/// A coded page: a time column followed by a value column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// From the first sample that the page covers to the last.
    pub range: TimeRange,
    bytes: Box<[u8]>,
    times_len: u32,
}

impl Page {
    pub fn new(range: TimeRange, times: &[u8], values: &[u8]) -> Self {
        Self { range, bytes: [times, values].concat().into(), times_len: times.len() as u32 }
    }

    /// A page without points, which hides the points in `range` of its series' earlier pages. In a rollup tier a bucket
    /// lies where it ends.
    pub fn tombstone(range: TimeRange) -> Self {
        Self::new(range, &[], &[])
    }

    pub fn is_tombstone(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn times(&self) -> &[u8] {
        &self.bytes[..self.times_len as usize]
    }

    pub fn values(&self) -> &[u8] {
        &self.bytes[self.times_len as usize..]
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// Makes pages, reusing its buffers.
#[derive(Default)]
pub struct PageMaker {
    encoder: Encoder,
    times: Vec<u8>,
    values: Vec<u8>,
    /// The last raw page's times. A flush goes target by target, so the next page often has the same times.
    last_times: Vec<i64>,
    /// The coded form of `last_times`.
    last_time_column: Vec<u8>,
}

impl PageMaker {
    /// As [`Encoder::thorough`].
    pub fn thorough() -> Self {
        Self { encoder: Encoder::thorough(), ..Self::default() }
    }

    /// Codes a raw page from 1 to `MAX_PAGE_POINTS` of the samples.
    pub fn raw(&mut self, samples: &Samples, positions: Range<usize>) -> Page {
        let times = &samples.times[positions.clone()];
        let values = &samples.values[positions.clone()];
        let column = &mut self.last_time_column;
        if self.last_times != times {
            times.clone_into(&mut self.last_times);
            column.clear();
            self.encoder.times(times, column);
        }
        self.values.clear();
        match samples.histograms_at(positions) {
            histograms if histograms.iter().any(Option::is_some) => {
                self.encoder.histograms(values, histograms, &mut self.values)
            }
            _ => self.encoder.values(values, &mut self.values),
        }
        Page::new(TimeRange::new(times[0], times[times.len() - 1]), column, &self.values)
    }

    /// Codes a rollup page that keeps 1 to `MAX_PAGE_POINTS` of the samples. These are floats, and all samples of their
    /// buckets.
    pub fn kept(&mut self, samples: &Samples, positions: Range<usize>) -> Page {
        let page = self.raw(samples, positions);
        Page { bytes: [&[KEPT_SAMPLES], &*page.bytes].concat().into(), times_len: page.times_len + 1, ..page }
    }

    /// Codes a rollup page from 1 to `MAX_PAGE_POINTS` buckets, which are in order.
    pub fn rollup(&mut self, step: Step, buckets: &[Bucket]) -> Page {
        self.times.clear();
        self.values.clear();
        self.encoder.buckets(step, buckets, &mut self.times, &mut self.values);
        Page::new(buckets[0].range().hull(buckets[buckets.len() - 1].range()), &self.times, &self.values)
    }
}

/// The points of a page, ready to be read: a clean page.
#[derive(Debug, Default)]
pub struct Points {
    /// Empty for a rollup page.
    pub samples: Samples,
    /// What is known of `samples` as a whole.
    pub outline: Outline,
    /// The coded times of `samples`, or nothing. Two pages that have the same bytes here have the same times, which
    /// take far longer to compare.
    pub coded_times: Box<[u8]>,
    /// Empty for a raw page.
    pub buckets: Vec<Bucket>,
    /// The samples of the buckets, if a rollup page keeps them.
    pub kept: Samples,
}

impl Points {
    pub fn of_samples(samples: Samples) -> Self {
        Self { outline: Outline::of(&samples), samples, ..Self::default() }
    }

    /// Decodes the columns of a page from the tier with this step, or from the raw tier.
    pub fn decode(step: Option<Step>, times: &[u8], values: &[u8]) -> Result<Self, Malformed> {
        Self::decode_chain(step, times, values, &[])
    }

    /// As `decode`, for a page whose values may be linked. `links` lead from the `base` column to the page's own.
    pub fn decode_chain(step: Option<Step>, times: &[u8], base: &[u8], links: &[&[u8]]) -> Result<Self, Malformed> {
        let decode_samples = |times| {
            let samples = if links.is_empty() {
                codec::decode_samples(times, base)
            } else {
                codec::decode_linked(times, base, links)
            }?;
            if step.is_some() && !samples.histograms.is_empty() { Err(Malformed) } else { Ok(samples) }
        };
        let mut points = Self::default();
        match (step, times) {
            (None, _) => points = Self { coded_times: times.into(), ..Self::of_samples(decode_samples(times)?) },
            (Some(step), [KEPT_SAMPLES, times @ ..]) => {
                points.kept = decode_samples(times)?;
                points.buckets.extend(Bucket::on_grid(&points.kept, TimeRange::ALL, step));
            }
            (Some(step), _) if links.is_empty() => codec::decode_buckets(step, times, base, &mut points.buckets)?,
            (Some(_), _) => return Err(Malformed),
        }
        Ok(points)
    }

    pub fn size(&self) -> usize {
        let buckets =
            size_of::<Bucket>() * self.buckets.capacity() + Bucket::histogram_sizes(&self.buckets).sum::<usize>();
        size_of::<Self>() + self.samples.heap_bytes() + self.coded_times.len() + self.kept.heap_bytes() + buckets
    }
}
