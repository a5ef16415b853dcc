//! Both forms of a remote-read answer, walked in place. Each point goes to a visitor, with its series' labels.

use super::{BadAnswer, MAX_MESSAGE_BYTES, Point, chunk, put_bytes};
use crate::model::Sample;
use crate::model::labels::skip_field;
use crate::model::varint::{Malformed, Reader};
use crate::remote::Encoding;
use crate::remote::wire::{BYTES, FIXED_64, VARINT, tag};

/// Takes labels in wire form and a point. An error ends the walk.
type Visit<'v, E> = dyn FnMut(&[u8], Point<'_>) -> Result<(), E> + 'v;

/// Cuts a stream that arrives in pieces of any size into the messages of its frames.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    start: usize,
}

impl Frames {
    pub fn push(&mut self, piece: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(piece);
    }

    /// The next message, once all of it has come.
    pub fn next(&mut self) -> Result<Option<&[u8]>, BadAnswer> {
        let mut reader = Reader(&self.bytes[self.start..]);
        let len = match reader.varint() {
            Ok(len) if len > MAX_MESSAGE_BYTES as u64 => return Err(BadAnswer::TooLarge),
            Ok(len) => len as usize,
            // A varint takes up to ten bytes.
            Err(Malformed) if self.bytes.len() - self.start < 10 => return Ok(None),
            Err(Malformed) => return Err(BadAnswer::Garbled),
        };
        let (Ok(checksum), Ok(message)) = (reader.array(), reader.take(len)) else { return Ok(None) };
        self.start = self.bytes.len() - reader.0.len();
        if crc_fast::crc32_iscsi(message) == u32::from_be_bytes(checksum) {
            Ok(Some(message))
        } else {
            Err(BadAnswer::Garbled)
        }
    }

    /// Fails if the stream has ended inside a frame, as it does when Prometheus appends an error to it.
    pub fn finish(&self) -> Result<(), BadAnswer> {
        if self.start == self.bytes.len() { Ok(()) } else { Err(BadAnswer::Garbled) }
    }
}

/// Walks a `ChunkedReadResponse`.
pub fn read_frame<E: From<BadAnswer>>(message: &[u8], visit: &mut Visit<'_, E>) -> Result<(), E> {
    for series in nested(message, 1) {
        let series = series?;
        let labels = labels(series)?;
        for chunk in nested(series, 2) {
            let chunk = chunk?;
            let (coding, data) = (scalar(chunk, tag(3, VARINT))?, nested(chunk, 4).last().unwrap_or(Ok(&[]))?);
            let mut decoder = chunk::Decoder::new(coding, data)?;
            while let Some(point) = decoder.next()? {
                visit(&labels, point)?;
            }
        }
    }
    Ok(())
}

/// Walks a `ReadResponse`, as it was sent. The floats and histograms of a series come in one order of time.
pub fn read_samples<E: From<BadAnswer>>(body: &[u8], visit: &mut Visit<'_, E>) -> Result<(), E> {
    let mut buffer = Vec::new();
    let message = Encoding::Snappy.decode(body, MAX_MESSAGE_BYTES, &mut buffer).map_err(|_| BadAnswer::Garbled)?;
    for result in nested(message.ok_or(BadAnswer::TooLarge)?, 1) {
        for series in nested(result?, 1) {
            let series = series?;
            let labels = labels(series)?;
            let mut histograms = nested(series, 4).map(|message| histogram(message?)).peekable();
            for sample in nested(series, 2) {
                let float = float(sample?)?;
                while let Some(older) = histograms.next_if(|own| own.is_ok_and(|own| own.time_ms() < float.time_ms())) {
                    visit(&labels, older?)?;
                }
                visit(&labels, float)?;
            }
            histograms.try_for_each(|rest| visit(&labels, rest?))?;
        }
    }
    Ok(())
}

fn float(message: &[u8]) -> Result<Point<'_>, BadAnswer> {
    let (bits, time) = (scalar(message, tag(1, FIXED_64))?, scalar(message, tag(2, VARINT))?);
    Ok(Point::Float(Sample::new(time as i64, f64::from_bits(bits))))
}

fn histogram(message: &[u8]) -> Result<Point<'_>, BadAnswer> {
    Ok(Point::Histogram(scalar(message, tag(15, VARINT))? as i64, message))
}

/// Whether a `Histogram` message gives its count as a float.
pub(super) fn has_float_counts(message: &[u8]) -> bool {
    seek(&mut Reader(message), tag(2, FIXED_64)).unwrap_or(false)
}

/// They are field 1 in every message that has them.
fn labels(series: &[u8]) -> Result<Vec<u8>, BadAnswer> {
    let mut wire = Vec::new();
    for label in nested(series, 1) {
        put_bytes(&mut wire, 1, label?);
    }
    Ok(wire)
}

/// Moves the reader to the value of the next field with this tag. False if there is none.
fn seek(reader: &mut Reader<'_>, wanted: u8) -> Result<bool, Malformed> {
    while !reader.is_empty() {
        match reader.varint()? {
            found if found == u64::from(wanted) => return Ok(true),
            other => skip_field(reader, other)?,
        }
    }
    Ok(false)
}

fn nested(message: &[u8], field: u8) -> impl Iterator<Item = Result<&[u8], BadAnswer>> {
    let mut reader = Reader(message);
    std::iter::from_fn(move || {
        let next = seek(&mut reader, tag(field, BYTES)).and_then(|found| found.then(|| reader.bytes()).transpose());
        if next.is_err() {
            reader = Reader(&[]);
        }
        next.map_err(BadAnswer::from).transpose()
    })
}

/// A number, or the bits of a float. One that is left out is 0.
fn scalar(message: &[u8], tag: u8) -> Result<u64, BadAnswer> {
    let mut reader = Reader(message);
    Ok(match seek(&mut reader, tag)? {
        false => 0,
        true if tag & 7 == FIXED_64 => reader.u64()?,
        true => reader.varint()?,
    })
}
