//! The streamed form of an answer: checksummed frames, each with one series as chunks.
//!
//! Prometheus does not rejoin a series that is split over frames, so a series is split only where one frame would be
//! too large for it to accept.

use std::sync::atomic::Ordering::Relaxed;

use super::parallel::{Output, encode_in_order};
use super::{Query, Read, Sink};
use crate::error::Error;
use crate::model::{Samples, varint};
use crate::prom::chunkenc;
use crate::prom::wire::{BYTES, VARINT, tag};
use crate::runtime::Spent;
use crate::store::ScopedSeries;

const SERIES: u8 = tag(1, BYTES);
const QUERY_INDEX: u8 = tag(2, VARINT);
const CHUNK: u8 = tag(2, BYTES);
const FIRST_TIME: u8 = tag(1, VARINT);
const LAST_TIME: u8 = tag(2, VARINT);
const ENCODING: u8 = tag(3, VARINT);
const DATA: u8 = tag(4, BYTES);

/// The size at which a frame is cut. Prometheus rejects frames over 50,000,000 bytes, and the margin is for the fields
/// around the last chunk and the series.
const FULL_FRAME_BYTES: usize = 50_000_000 - 8192;
/// The most samples in a chunk: twice as many as in Prometheus. A longer chunk saves little more, and keeps a wide XOR
/// window for longer.
pub const CHUNK_SAMPLES: usize = 240;

/// How far a streamed answer has come.
#[derive(Default)]
pub struct Progress {
    query_index: usize,
    /// `None` until that query's series have been selected.
    selection: Option<Selection>,
}

struct Selection {
    series: Vec<ScopedSeries>,
    /// How many of the series have been encoded.
    done: usize,
    spent_before: Spent,
}

/// Answers the queries in the streamed form. Returns the place of a pause, or `None` at the end.
pub fn answer(
    read: &Read<'_>,
    queries: &[Query],
    mut from: Progress,
    should_pause: &(dyn Fn() -> bool + Sync),
    sink: &mut Sink<'_>,
) -> Result<Option<Progress>, Error> {
    if queries.iter().any(|query| read.scope.may_need_rollups(query.range)) {
        read.status.from_rollups.store(true, Relaxed);
    }
    for (query_index, query) in queries.iter().enumerate().skip(from.query_index) {
        let encode =
            |series: &ScopedSeries, (samples, writer): &mut (Samples, FrameWriter), out: &mut Output<'_, '_>| {
                writer.begin(query_index, series.labels().wire());
                let mut frame = read.budget.scratch(0)?;
                let count = read.scan(query, series, samples, |samples| {
                    // The frame's buffer may double, and is then there twice for a moment.
                    frame.grow_to(3 * writer.series.len())?;
                    writer.put(samples, FULL_FRAME_BYTES, out)
                })?;
                writer.flush(out).map(|()| count)
            };
        let mut selection = match from.selection.take() {
            Some(selection) => selection,
            None if should_pause() => return Ok(Some(Progress { query_index, selection: None })),
            None => Selection { spent_before: read.budget.spent(), series: read.select(query)?, done: 0 },
        };
        let pool = &read.scope.resources().read_pool;
        selection.done += encode_in_order(pool, &selection.series[selection.done..], encode, should_pause, sink)?;
        if selection.done < selection.series.len() {
            return Ok(Some(Progress { query_index, selection: Some(selection) }));
        }
        read.budget.rewind(selection.spent_before);
    }
    Ok(None)
}

/// Builds the frames of one series after another.
#[derive(Default)]
struct FrameWriter {
    query_index: u64,
    /// The `ChunkedSeries` so far: its labels, then its chunks.
    series: Vec<u8>,
    labels_len: usize,
    chunk: Vec<u8>,
    headers: Vec<u8>,
}

impl FrameWriter {
    fn begin(&mut self, query_index: usize, labels: &[u8]) {
        self.query_index = query_index as u64;
        self.labels_len = labels.len();
        self.series.clear();
        self.series.extend_from_slice(labels);
    }

    fn put(&mut self, samples: &Samples, full_bytes: usize, out: &mut Output<'_, '_>) -> Result<(), Error> {
        let mut start = 0;
        while start < samples.len() {
            let range = start..samples.len().min(start + CHUNK_SAMPLES);
            let times = &samples.times[range.clone()];
            self.chunk.clear();
            let (encoding, len) = chunkenc::encode(samples, range, &mut self.chunk);
            start += len;
            if self.series.len() + self.chunk.len() > full_bytes {
                self.flush(out)?;
            }
            let first = times[0] as u64;
            let last = times[len - 1] as u64;
            let data_len = self.chunk.len() as u64;
            let headers_len =
                [first, last, encoding as u64, data_len].map(|number| 1 + varint::size(number)).iter().sum::<usize>();
            put_field(&mut self.series, CHUNK, headers_len as u64 + data_len);
            put_field(&mut self.series, FIRST_TIME, first);
            put_field(&mut self.series, LAST_TIME, last);
            put_field(&mut self.series, ENCODING, encoding as u64);
            put_field(&mut self.series, DATA, data_len);
            self.series.extend_from_slice(&self.chunk);
        }
        Ok(())
    }

    /// Writes the chunks so far as a frame, if there are any.
    fn flush(&mut self, out: &mut Output<'_, '_>) -> Result<(), Error> {
        if self.series.len() == self.labels_len {
            return Ok(());
        }
        let headers = &mut self.headers;
        headers.clear();
        put_field(headers, QUERY_INDEX, self.query_index);
        put_field(headers, SERIES, self.series.len() as u64);
        let message_header_len = headers.len();
        let mut checksum = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
        checksum.update(headers);
        checksum.update(&self.series);
        varint::put(headers, (message_header_len + self.series.len()) as u64);
        headers.extend((checksum.finalize() as u32).to_be_bytes());
        // Moves the length and the checksum in front of the message.
        headers.rotate_left(message_header_len);
        out.write(headers)?;
        out.write(&self.series)?;
        self.series.truncate(self.labels_len);
        Ok(())
    }
}

/// Writes a tag and a number: a whole varint field, or the start of one with bytes.
fn put_field(out: &mut Vec<u8>, tag: u8, number: u64) {
    out.push(tag);
    varint::put(out, number);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;
    use crate::model::Labels;
    use crate::model::varint::Reader;
    use crate::prom::chunkenc::tests::{arbitrary_samples, reference_decode};
    use crate::prom::proto;

    proptest! {
        #[test]
        fn frames_hold_the_series_and_split_it_only_when_full(seed: u64, split: bool) {
            let samples = arbitrary_samples(seed);
            let mut stream = Vec::new();
            let mut sink = |piece| {
                stream.extend(piece);
                Ok(())
            };
            let mut writer = FrameWriter::default();
            let mut out = Output::new(&mut sink);
            writer.begin(3, Labels::new([("a", "b")]).wire());
            writer.put(&samples, if split { 10 } else { FULL_FRAME_BYTES }, &mut out).unwrap();
            writer.flush(&mut out).and_then(|()| out.flush()).unwrap();

            let mut reader = Reader(&stream);
            let mut found = Samples::default();
            let mut frames = 0;
            while !reader.is_empty() {
                let len = reader.narrow().unwrap();
                let checksum = u32::from_be_bytes(reader.array().unwrap());
                let message = reader.take(len).unwrap();
                prop_assert_eq!(checksum, crc_fast::crc32_iscsi(message));
                let frame = proto::ChunkedReadResponse::decode(message).unwrap();
                prop_assert_eq!((frame.query_index, frame.series.len(), frame.series[0].labels.len()), (3, 1, 1));
                for chunk in &frame.series[0].chunks {
                    let decoded = reference_decode(&chunk.data);
                    prop_assert_eq!(chunk.coding(), proto::chunk::Coding::Xor);
                    prop_assert_eq!(chunk.first_ms, decoded.range().start_ms);
                    prop_assert_eq!(chunk.last_ms, decoded.range().end_ms);
                    found.extend(decoded.iter());
                }
                frames += 1;
            }
            prop_assert_eq!(frames, if split { samples.len().div_ceil(CHUNK_SAMPLES) } else { 1 });
            prop_assert_eq!(found, samples);
        }
    }
}
