//! Walks both forms of a remote-read response in place. Each sample goes to a visitor, with its series' labels.

use super::{MAX_MESSAGE_BYTES, ResponseError, WireSample, put_bytes};
use crate::model::Sample;
use crate::model::labels::skip_field;
use crate::model::varint::{Malformed, Reader};
use crate::prom::chunkenc::{ChunkDecoder, ChunkEncoding, ChunkSample};
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::prom::{self, Encoding};

/// Takes labels in wire form and a sample. An error ends the walk.
type Visitor<'v, E> = dyn FnMut(&[u8], WireSample<'_>) -> Result<(), E> + 'v;

/// Cuts a stream that arrives in pieces of any size into the messages of its frames.
#[derive(Default)]
pub struct FrameReader {
    bytes: Vec<u8>,
    start: usize,
}

impl FrameReader {
    pub fn push(&mut self, piece: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(piece);
    }

    /// The next frame's message, or `None` until all of it has arrived.
    pub fn next(&mut self) -> Result<Option<&[u8]>, ResponseError> {
        let mut reader = Reader(&self.bytes[self.start..]);
        let len = match reader.varint() {
            Ok(len) if len > MAX_MESSAGE_BYTES as u64 => return Err(ResponseError::TooLarge),
            Ok(len) => len as usize,
            // A varint takes up to ten bytes.
            Err(Malformed) if self.bytes.len() - self.start < 10 => return Ok(None),
            Err(Malformed) => return Err(ResponseError::Garbled),
        };
        let (Ok(checksum), Ok(message)) = (reader.array(), reader.take(len)) else { return Ok(None) };
        self.start = self.bytes.len() - reader.0.len();
        if crc_fast::crc32_iscsi(message) == u32::from_be_bytes(checksum) {
            Ok(Some(message))
        } else {
            Err(ResponseError::Garbled)
        }
    }

    /// Fails if the stream has ended inside a frame, as it does when Prometheus appends an error to it.
    pub fn finish(&self) -> Result<(), ResponseError> {
        if self.start == self.bytes.len() { Ok(()) } else { Err(ResponseError::Garbled) }
    }
}

/// Walks a `ChunkedReadResponse`.
pub fn read_frame<E: From<ResponseError>>(message: &[u8], visit: &mut Visitor<'_, E>) -> Result<(), E> {
    for series in nested(message, 1) {
        let series = series?;
        let labels = labels(series)?;
        for chunk in nested(series, 2) {
            read_chunk(chunk?, &labels, visit)?;
        }
    }
    Ok(())
}

/// Walks a `Chunk` message. Histograms are encoded as protobuf, the form in which remote write takes them.
fn read_chunk<E: From<ResponseError>>(chunk: &[u8], labels: &[u8], visit: &mut Visitor<'_, E>) -> Result<(), E> {
    let mut decoder = chunk_decoder(chunk)?;
    let mut message = Vec::new();
    while let Some(sample) = decoder.next().map_err(ResponseError::from)? {
        match sample {
            ChunkSample::Float(sample) => visit(labels, WireSample::Float(sample))?,
            ChunkSample::Histogram { time_ms, histogram } => {
                message.clear();
                prom::histogram::encode(time_ms, &histogram, histogram.hint(), &mut message);
                visit(labels, WireSample::Histogram(time_ms, &message))?;
            }
        }
    }
    Ok(())
}

fn chunk_decoder(chunk: &[u8]) -> Result<ChunkDecoder<'_>, ResponseError> {
    let encoding = scalar(chunk, tag(3, VARINT))?;
    let data = nested(chunk, 4).last().unwrap_or(Ok(&[]))?;
    Ok(ChunkDecoder::new(ChunkEncoding::from_number(encoding)?, data)?)
}

/// Walks a compressed `ReadResponse`. The floats and histograms of a series are merged in time order.
pub fn read_samples<E: From<ResponseError>>(body: &[u8], visit: &mut Visitor<'_, E>) -> Result<(), E> {
    let mut buffer = Vec::new();
    let message = Encoding::Snappy.decode(body, MAX_MESSAGE_BYTES, &mut buffer).map_err(|_| ResponseError::Garbled)?;
    for result in nested(message.ok_or(ResponseError::TooLarge)?, 1) {
        for series in nested(result?, 1) {
            let series = series?;
            let labels = labels(series)?;
            let mut histograms = nested(series, 4).map(|message| histogram(message?)).peekable();
            for sample in nested(series, 2) {
                let float = float(sample?)?;
                while let Some(older) =
                    histograms.next_if(|next| next.is_ok_and(|next| next.time_ms() < float.time_ms()))
                {
                    visit(&labels, older?)?;
                }
                visit(&labels, float)?;
            }
            histograms.try_for_each(|rest| visit(&labels, rest?))?;
        }
    }
    Ok(())
}

fn float(message: &[u8]) -> Result<WireSample<'_>, ResponseError> {
    let bits = scalar(message, tag(1, FIXED_64))?;
    let time = scalar(message, tag(2, VARINT))?;
    Ok(WireSample::Float(Sample::new(time as i64, f64::from_bits(bits))))
}

fn histogram(message: &[u8]) -> Result<WireSample<'_>, ResponseError> {
    Ok(WireSample::Histogram(scalar(message, tag(15, VARINT))? as i64, message))
}

/// Whether a `Histogram` message gives its count as a float.
pub(super) fn has_float_counts(message: &[u8]) -> bool {
    seek(&mut Reader(message), tag(2, FIXED_64)).unwrap_or(false)
}

/// A series' labels in wire form. They are field 1 in every message that has them.
fn labels(series: &[u8]) -> Result<Vec<u8>, ResponseError> {
    let mut wire = Vec::new();
    for label in nested(series, 1) {
        put_bytes(&mut wire, 1, label?);
    }
    Ok(wire)
}

/// Moves the reader to the value of the next field with this tag. Returns false if there is none.
fn seek(reader: &mut Reader<'_>, wanted: u8) -> Result<bool, Malformed> {
    while !reader.is_empty() {
        match reader.varint()? {
            found if found == u64::from(wanted) => return Ok(true),
            other => skip_field(reader, other)?,
        }
    }
    Ok(false)
}

/// The messages in a repeated field. The iterator ends after an error.
fn nested(message: &[u8], field: u8) -> impl Iterator<Item = Result<&[u8], ResponseError>> {
    let mut reader = Reader(message);
    std::iter::from_fn(move || {
        let next = seek(&mut reader, tag(field, BYTES)).and_then(|found| found.then(|| reader.bytes()).transpose());
        if next.is_err() {
            reader = Reader(&[]);
        }
        next.map_err(ResponseError::from).transpose()
    })
}

/// A field's number, or the bits of its float. An absent field is 0.
fn scalar(message: &[u8], tag: u8) -> Result<u64, ResponseError> {
    let mut reader = Reader(message);
    Ok(match seek(&mut reader, tag)? {
        false => 0,
        true if tag & 7 == FIXED_64 => reader.u64()?,
        true => reader.varint()?,
    })
}
