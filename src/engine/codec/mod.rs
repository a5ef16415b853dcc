//! Lossless codecs for the columns of a page. `docs/codecs.md` gives their bytes.
//!
//! Times, values, histograms and buckets all become columns of integers, and one codec ([`ints`]) stores those. An
//! encoder's guesses (a scale, a step, a prediction) affect only the size, since the error of each guess is stored too.
//! Integer arithmetic wraps throughout, so no input is out of range and no bytes can overflow a decoder.
//!
//! The same input always gives the same bytes, and a column decodes on its own unless it is [linked](links).

mod bits;
mod buckets;
mod column_cache;
mod factor;
mod floats;
mod golomb;
mod histogram_buckets;
mod histograms;
mod huffman;
mod huffman_stream;
mod ints;
mod links;
mod prefix_code;
mod sampling;
mod scale;
mod scratch;
mod shape;
#[cfg(test)]
mod tests;
mod times;

use std::sync::Arc;

use self::column_cache::ColumnCache;
use self::floats::HISTOGRAMS;
pub use self::links::{Linker, MAX_CHAIN, distance_to_base};
use self::scratch::Scratch;
use crate::model::histogram::Histogram;
use crate::model::varint::{Malformed, Reader};
use crate::model::{Bucket, Samples, Step};

/// The most samples or buckets in a page. It bounds what a decoder allocates, whatever its input.
pub const MAX_PAGE_POINTS: usize = 4096;
/// A page ends once its histograms take this much memory, so that pages bound what a read or a flush holds.
pub const FULL_PAGE_HISTOGRAM_BYTES: usize = 256 << 10;
/// The most histogram memory that a decoder accepts: more than a full page and one more bucket of the widest
/// histograms.
pub const MAX_PAGE_HISTOGRAM_BYTES: usize = 2 << 20;

/// The byte before the times of a rollup page that keeps samples. No shape and no column of times begins with it.
pub const KEPT_SAMPLES: u8 = 0;

/// The page encoder, for columns of 1 to [`MAX_PAGE_POINTS`] points. Every method appends to its output. Buffers are
/// reused, so encoding floats allocates nothing after the first few pages.
#[derive(Default)]
pub struct Encoder {
    scratch: Scratch,
    times: ColumnCache,
    shapes: ColumnCache,
}

impl Encoder {
    /// An encoder for pages that will stay for long. It takes longer over long columns, and none gets larger.
    pub fn thorough() -> Self {
        Self { scratch: Scratch::thorough(), ..Self::default() }
    }

    /// Writes strictly rising times, with their count.
    pub fn times(&mut self, times: &[i64], out: &mut Vec<u8>) {
        assert!(is_page_size(times.len()), "a page of {} times", times.len());
        self.times.append(times[0], times, out, |out| times::encode(&mut self.scratch, times, out));
    }

    /// Writes floats of any bits, without their count, in at most eight bytes each and one more.
    pub fn values(&mut self, values: &[f64], out: &mut Vec<u8>) {
        assert!(is_page_size(values.len()), "a page of {} values", values.len());
        floats::encode(&mut self.scratch, values, out);
    }

    /// Like `values`, for a page with histograms. Both slices have one item for each sample, and a histogram's value is
    /// its sum.
    pub fn histograms(&mut self, values: &[f64], histograms: &[Option<Arc<Histogram>>], out: &mut Vec<u8>) {
        assert!(is_page_size(values.len()) && histograms.len() == values.len(), "a page of {} values", values.len());
        out.push(HISTOGRAMS);
        histograms::encode_page(&mut self.scratch, values, histograms, out);
    }

    /// Writes non-empty aggregates that lie in strictly rising buckets of the grid. `shape` gets what follows from the
    /// samples' times, which is the same for series that were scraped together, and `values` gets the rest.
    pub fn buckets(&mut self, step: Step, buckets: &[Bucket], shape: &mut Vec<u8>, values: &mut Vec<u8>) {
        assert!(is_page_size(buckets.len()), "a page of {} buckets", buckets.len());
        assert!(shape::is_on_grid(step, buckets), "buckets must hold samples, and rise");
        if buckets.iter().any(|bucket| bucket.histograms.is_some()) {
            let outlines = Vec::from_iter(buckets.iter().map(histogram_buckets::outline));
            shape::encode(&mut self.scratch, &mut self.shapes, &outlines, shape);
            values.push(HISTOGRAMS);
            return histogram_buckets::encode(&mut self.scratch, buckets, values);
        }
        shape::encode(&mut self.scratch, &mut self.shapes, buckets, shape);
        buckets::encode(&mut self.scratch, buckets, values);
    }
}

/// Appends the times that [`Encoder::times`] wrote. On an error `out` is as it was.
pub fn decode_times(bytes: &[u8], out: &mut Vec<i64>) -> Result<(), Malformed> {
    append_or_undo(out, |out| read_whole(bytes, |reader| times::decode(reader, out)))
}

/// Appends the `count` values that [`Encoder::values`] wrote. On an error `out` is as it was.
pub fn decode_values(bytes: &[u8], count: usize, out: &mut Vec<f64>) -> Result<(), Malformed> {
    require(is_page_size(count))?;
    append_or_undo(out, |out| read_whole(bytes, |reader| floats::decode(reader, count, out)))
}

/// The samples of a page whose values [`Linker::link`] wrote. `links` lead from the `base` column to the page's own.
pub fn decode_linked(times: &[u8], base: &[u8], links: &[&[u8]]) -> Result<Samples, Malformed> {
    let mut samples = Samples::default();
    decode_times(times, &mut samples.times)?;
    links::decode(base, links, samples.times.len(), &mut samples.values).map(|()| samples)
}

/// The number of samples in a raw page, or in a rollup page that keeps samples, going by its time column.
fn sample_count(times: &[u8]) -> Result<usize, Malformed> {
    times::read_head(&mut Reader(times.strip_prefix(&[KEPT_SAMPLES]).unwrap_or(times))).map(|(count, _)| count)
}

/// The samples of a raw page, whose values [`Encoder::values`] or [`Encoder::histograms`] wrote.
pub fn decode_samples(times: &[u8], values: &[u8]) -> Result<Samples, Malformed> {
    let mut samples = Samples::default();
    decode_times(times, &mut samples.times)?;
    match values {
        [HISTOGRAMS, rest @ ..] => read_whole(rest, |reader| histograms::decode_page(reader, &mut samples))?,
        _ => decode_values(values, samples.times.len(), &mut samples.values)?,
    }
    Ok(samples)
}

/// Appends the buckets that [`Encoder::buckets`] wrote, each with the page's smallest `min_gap_ms`. On an error
/// `out` is as it was.
pub fn decode_buckets(step: Step, shape: &[u8], values: &[u8], out: &mut Vec<Bucket>) -> Result<(), Malformed> {
    let start = out.len();
    append_or_undo(out, |out| {
        read_whole(shape, |reader| shape::decode(reader, out))?;
        require(shape::is_on_grid(step, &out[start..]))?;
        match values {
            [HISTOGRAMS, rest @ ..] => read_whole(rest, |reader| histogram_buckets::decode(reader, &mut out[start..])),
            _ => read_whole(values, |reader| buckets::decode(reader, &mut out[start..])),
        }
    })
}

fn is_page_size(count: usize) -> bool {
    (1..=MAX_PAGE_POINTS).contains(&count)
}

/// Of the two codings of one column that `out` has from `start` and from `middle` on, keeps the shorter, or else the
/// first.
fn keep_shorter(out: &mut Vec<u8>, start: usize, middle: usize) {
    if out.len() - middle < middle - start {
        out.drain(start..middle);
    } else {
        out.truncate(middle);
    }
}

fn require(holds: bool) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed) }
}

fn read_whole(bytes: &[u8], read: impl FnOnce(&mut Reader) -> Result<(), Malformed>) -> Result<(), Malformed> {
    let mut reader = Reader(bytes);
    read(&mut reader)?;
    require(reader.is_empty())
}

fn append_or_undo<T>(
    out: &mut Vec<T>,
    append: impl FnOnce(&mut Vec<T>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    let start = out.len();
    append(out).inspect_err(|_| out.truncate(start))
}
