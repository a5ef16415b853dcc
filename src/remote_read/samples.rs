//! The samples form of an answer: one `ReadResponse` in one snappy block, written as snappy from the start.
//!
//! A compressor would spend most of a read searching for what is known here already: each sample's record repeats most
//! of the one before it.
//!
//! ```text
//! tag length tag | value, low byte first | tag | time as a varint, low byte first
//! ^ same ^^^^^^^^^^^^ often ^            |     | changes ^         ^ same ^^^^^^^
//! ```
//!
//! So a sample becomes one copy (the end of the last record and the start of this one) and one literal. No copy
//! reaches outside its series, which lets series be encoded apart and joined. Histograms are left to a compressor.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::parallel::{Output, encode_in_order};
use super::{Query, Read};
use crate::error::Error;
use crate::model::histogram::{Histogram, ResetHint};
use crate::model::{Sample, Samples, varint};
use crate::prom::histogram;
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::store::ScopedSeries;

const RESULT: u8 = tag(1, BYTES);
const SERIES: u8 = tag(1, BYTES);
const SAMPLE: u8 = tag(2, BYTES);
const HISTOGRAM: u8 = tag(4, BYTES);
const VALUE: u8 = tag(1, FIXED_64);
const TIME: u8 = tag(2, VARINT);

/// The size of a sample's record before its value.
const HEAD_BYTES: usize = 3;
/// The size of a record without its time's varint.
const FIXED_BYTES: usize = HEAD_BYTES + 8 + 1;
/// The most bytes that one sample adds, counting the whole words that are written past its end.
const SAMPLE_ROOM: usize = 24;
/// The low bits of a snappy element that copies up to 64 bytes from a two-byte distance.
const COPY: u8 = 2;

/// Answers the queries in the samples form.
pub fn answer(read: &Read<'_>, queries: &[Query]) -> Result<Vec<Vec<u8>>, Error> {
    let total_bytes = AtomicU64::new(0);
    let grow = |by_bytes: usize| {
        if total_bytes.fetch_add(by_bytes as u64, Relaxed) + by_bytes as u64 <= read.max_samples_bytes {
            return Ok(());
        }
        crate::runtime::Limit::ReadSize.count_hit();
        Err(Error::invalid(format!(
            "the answer is over {} bytes; ask for less, accept streamed chunks, or raise --max-read-size",
            read.max_samples_bytes
        )))
    };
    // The first piece holds the total length, and each result starts with a piece for its own length. These are filled
    // in once the lengths are known.
    let mut pieces = vec![Vec::new()];
    for query in queries {
        let start = pieces.len();
        let start_bytes = total_bytes.load(Relaxed);
        pieces.push(Vec::new());
        let encode = |series: &ScopedSeries, scratch: &mut Scratch, out: &mut Output<'_, '_>| {
            let Scratch { samples, head, body } = scratch;
            body.clear();
            let mut buffer = read.budget.scratch(0)?;
            let count = read.scan(query, series, samples, |samples| {
                // The series' buffer may double, and is then there twice for a moment.
                buffer.grow_to(3 * (body.elements.len() + SAMPLE_ROOM * samples.len()))?;
                grow(body.put_samples(samples))
            })?;
            if count > 0 {
                let labels = series.labels().wire();
                head.clear();
                head.put_field_head(SERIES, (labels.len() + body.plain_bytes) as u64);
                head.put_literal(labels);
                grow(head.plain_bytes)?;
                out.write(&head.elements)?;
                out.write(&body.elements)?;
            }
            Ok(count)
        };
        encode_in_order(&read.scope.resources().read_pool, &read.select(query)?, encode, &|| false, &mut |piece| {
            read.budget.reserve(piece.capacity())?;
            pieces.push(piece);
            Ok(())
        })?;
        let mut head = SnappyWriter::default();
        head.put_field_head(RESULT, total_bytes.load(Relaxed) - start_bytes);
        grow(head.plain_bytes)?;
        pieces[start] = head.elements;
    }
    varint::put(&mut pieces[0], total_bytes.load(Relaxed));
    Ok(pieces)
}

/// The buffers that one thread reuses from series to series.
#[derive(Default)]
struct Scratch {
    samples: Samples,
    head: SnappyWriter,
    body: SnappyWriter,
}

/// Builds a run of snappy elements, and counts the uncompressed bytes that they stand for.
#[derive(Default)]
struct SnappyWriter {
    elements: Vec<u8>,
    plain_bytes: usize,
    /// The last histogram written, not counting stale markers.
    histogram: Option<Arc<Histogram>>,
}

impl SnappyWriter {
    fn clear(&mut self) {
        self.elements.clear();
        self.plain_bytes = 0;
        self.histogram = None;
    }

    fn put_literal(&mut self, bytes: &[u8]) {
        /// The tag of a literal whose length, less one, is in the next byte.
        const LONG_LITERAL: u8 = 60 << 2;
        for part in bytes.chunks(256) {
            self.elements.extend([LONG_LITERAL, (part.len() - 1) as u8]);
            self.elements.extend_from_slice(part);
        }
        self.plain_bytes += bytes.len();
    }

    /// Writes a literal of up to 60 bytes, which `write` appends.
    fn put_short_literal(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.elements.len();
        self.elements.push(0);
        write(&mut self.elements);
        let len = self.elements.len() - start - 1;
        self.elements[start] = (len as u8 - 1) << 2;
        self.plain_bytes += len;
    }

    fn put_field_head(&mut self, tag: u8, len: u64) {
        self.put_short_literal(|out| {
            out.push(tag);
            varint::put(out, len);
        });
    }

    /// Writes both fields even if they are zero. That keeps the sign of -0, and the records alike.
    fn put_whole_sample(&mut self, sample: Sample) {
        self.put_short_literal(|out| {
            out.extend([SAMPLE, (FIXED_BYTES - 2 + varint::size(sample.time_ms as u64)) as u8, VALUE]);
            out.extend(sample.value.to_le_bytes());
            out.push(TIME);
            varint::put(out, sample.time_ms as u64);
        });
    }

    /// Writes the samples, and returns their uncompressed size.
    fn put_samples(&mut self, samples: &Samples) -> usize {
        let before = self.plain_bytes;
        let mut start = 0;
        for stretch in samples.histograms.chunk_by(|a, b| a.is_some() == b.is_some()) {
            let positions = start..start + stretch.len();
            start = positions.end;
            match stretch[0] {
                Some(_) => self.put_histograms(&samples.times[positions], stretch),
                None => self.put_floats(samples, positions),
            }
        }
        self.put_floats(samples, start..samples.len());
        self.plain_bytes - before
    }

    fn put_histograms(&mut self, times: &[i64], histograms: &[Option<Arc<Histogram>>]) {
        let mut plain = Vec::new();
        let mut message = Vec::new();
        for (&time_ms, next) in times.iter().zip(histograms.iter().flatten()) {
            // A client trusts the hint "no reset", which a gap or another sender's sample may have made untrue.
            let last = if next.is_stale() { None } else { self.histogram.replace(next.clone()) };
            let is_untrue = next.hint() == ResetHint::NoReset && last.is_some_and(|last| next.is_reset_after(&last));
            message.clear();
            histogram::encode(time_ms, next, if is_untrue { ResetHint::Unknown } else { next.hint() }, &mut message);
            plain.push(HISTOGRAM);
            varint::put_bytes(&mut plain, &message);
        }
        let block = snap::raw::Encoder::new().compress_vec(&plain).expect("a piece is far below snappy's 4 GiB");
        self.elements.extend_from_slice(&block[varint::size(plain.len() as u64)..]);
        self.plain_bytes += plain.len();
    }

    fn put_floats(&mut self, samples: &Samples, positions: Range<usize>) {
        let times = &samples.times[..positions.end];
        let mut at = positions.start;
        while at < times.len() {
            let first = samples.get(at);
            self.put_whole_sample(first);
            let time_bytes = varint::size(first.time_ms as u64);
            let mut end = at + 1;
            // Longer varints, of times before 1970 or two million years on, do not fit a word.
            if time_bytes <= 8 {
                end = at + times[at..].partition_point(|&time_ms| time_ms >> (7 * time_bytes) == 0);
                self.put_changes(&times[at..end], &samples.values[at..end], time_bytes);
            }
            at = end;
        }
    }

    /// Writes all samples but the first, each as its changes from the previous one. The varint of every time must take
    /// `time_bytes` bytes.
    fn put_changes(&mut self, times: &[i64], values: &[f64], time_bytes: usize) {
        let record_bytes = FIXED_BYTES + time_bytes;
        let copy = |len: usize| [(len as u8 - 1) << 2 | COPY, record_bytes as u8, 0];
        let continued = 0x0080_8080_8080_8080 >> (8 * (8 - time_bytes));
        let mut last_time = spread(times[0]) | continued;
        let mut last_value = values[0].to_bits();
        // The unchanged end of the last time, which is copied with the start of the next record.
        let mut owed_bytes = 0;
        let mut end = self.elements.len();
        self.elements.resize(end + SAMPLE_ROOM * times.len(), 0);
        for (&time_ms, value) in times[1..].iter().zip(&values[1..]) {
            let time = spread(time_ms) | continued;
            let value = value.to_bits();
            let same_value_bytes = (value ^ last_value).trailing_zeros() as usize / 8;
            let new_value_bytes = 8 - same_value_bytes;
            let new_time_bytes = 8 - (time ^ last_time).leading_zeros() as usize / 8;
            // After an unchanged value, the time's tag is copied too.
            let tag_bytes = usize::from(new_value_bytes > 0);
            let literal_bytes = new_value_bytes + tag_bytes + new_time_bytes;

            let out = &mut self.elements[end..end + SAMPLE_ROOM];
            out[..3].copy_from_slice(&copy(owed_bytes + HEAD_BYTES + same_value_bytes + 1 - tag_bytes));
            out[3] = (literal_bytes as u8 - 1) << 2;
            out[4..12].copy_from_slice(&value.wrapping_shr(8 * same_value_bytes as u32).to_le_bytes());
            out[4 + new_value_bytes] = TIME;
            out[4 + new_value_bytes + tag_bytes..][..8].copy_from_slice(&time.to_le_bytes());

            end += 4 + literal_bytes;
            last_time = time;
            last_value = value;
            owed_bytes = time_bytes - new_time_bytes;
        }
        self.elements.truncate(end);
        if owed_bytes > 0 {
            self.elements.extend(copy(owed_bytes));
        }
        self.plain_bytes += record_bytes * (times.len() - 1);
    }
}

/// Puts each seven bits of a time under 2^56 in a byte of their own: a varint, less its continuation bits.
#[inline]
fn spread(time_ms: i64) -> u64 {
    let bits = time_ms as u64;
    let bits = (bits & 0x0000_0000_0fff_ffff) | (bits & 0x00ff_ffff_f000_0000) << 4;
    let bits = (bits & 0x0000_3fff_0000_3fff) | (bits & 0x0fff_c000_0fff_c000) << 2;
    (bits & 0x007f_007f_007f_007f) | (bits & 0x3f80_3f80_3f80_3f80) << 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;
    use crate::model::Labels;
    use crate::prom::chunkenc::tests::arbitrary_samples;
    use crate::prom::proto;

    proptest! {
        #[test]
        fn snap_and_prost_decode_the_samples_form_bit_for_bit(seed: u64, value in "[a-z]{1,600}") {
            let samples = arbitrary_samples(seed);
            let labels = Labels::new([("a", value.as_str())]);
            let mut series = SnappyWriter::default();
            series.put_literal(labels.wire());
            series.put_samples(&samples);
            let mut headers = SnappyWriter::default();
            let series_bytes = series.plain_bytes as u64;
            headers.put_field_head(RESULT, 1 + varint::size(series_bytes) as u64 + series_bytes);
            headers.put_field_head(SERIES, series_bytes);
            let mut block = Vec::new();
            varint::put(&mut block, headers.plain_bytes as u64 + series_bytes);
            block.extend([headers.elements, series.elements].concat());

            let plain = snap::raw::Decoder::new().decompress_vec(&block).unwrap();
            let found = &proto::ReadResponse::decode(&*plain).unwrap().results[0].series[0];
            prop_assert_eq!(&found.labels[0].value, &value);
            let found = found.samples.iter().map(|sample| Sample::new(sample.time_ms, sample.value()));
            prop_assert_eq!(Samples::from_iter(found), samples);
        }
    }

    #[test]
    fn a_steady_series_shrinks_to_under_half() {
        let mut series = SnappyWriter::default();
        series.put_samples(&(0..1000).map(|at| Sample::new(1_800_000_000_000 + 15_000 * at, 0.1)).collect());
        assert_eq!(series.plain_bytes, 18_000);
        assert!(series.elements.len() < 7_100, "{}", series.elements.len());
    }
}
