//! Code that the decoders of both versions share: the common messages, the errors, and the accounting against the
//! limits.

use super::{DecodeLimits, Version};
use crate::error::Error;
use crate::model::labels::skip_field;
use crate::model::varint::{Malformed, Reader};
use crate::model::{RefError, Sample};
use crate::prom::histogram;
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::store::WriteBatch;

/// The tag of a sample, in a series of either version.
pub const SAMPLE: u8 = tag(2, BYTES);

const VALUE: u8 = tag(1, FIXED_64);
const TIME: u8 = tag(2, VARINT);

const EXEMPLAR_VALUE: u64 = tag(2, FIXED_64) as u64;
const EXEMPLAR_TIME: u64 = tag(3, VARINT) as u64;

/// An exemplar takes as much memory on its way to the store as this many bytes of labels.
const EXEMPLAR_BYTES: usize = 128;

/// The reason why a whole request is rejected.
pub enum DecodeError {
    Malformed,
    /// The message is of the other version. Its series would be acknowledged and lost if skipped as unknown fields.
    OtherVersion,
    /// The message has unknown fields and nothing to store. Protobuf skips unknown fields, so a message of another
    /// protocol, or junk, would otherwise be acknowledged.
    Unrecognised,
    /// The message exceeds the [`DecodeLimits`].
    OverLimit,
    /// A list of label references has a name without a value.
    OddRefs,
    /// A reference points past the last symbol.
    DanglingRef,
}

impl From<RefError> for DecodeError {
    fn from(error: RefError) -> Self {
        match error {
            RefError::Malformed => Self::Malformed,
            RefError::Odd => Self::OddRefs,
            RefError::Dangling => Self::DanglingRef,
        }
    }
}

impl From<Malformed> for DecodeError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl DecodeError {
    /// The error for the sender. `offset` is the position of the request's field that holds the fault.
    #[cold]
    pub fn into_error(self, version: Version, offset: usize, limits: DecodeLimits) -> Error {
        let (expected, other) = if version == Version::V1 { ("1.0", "2.0") } else { ("2.0", "1.0") };
        let error = if matches!(self, Self::OverLimit) { Error::too_large } else { Error::invalid };
        error(match self {
            Self::Malformed => {
                format!("the body is not a remote-write {expected} message: the field at byte {offset} is malformed")
            }
            Self::OtherVersion => {
                format!("the body holds a remote-write {other} message, but its Content-Type says {expected}")
            }
            Self::Unrecognised => format!(
                "the body is not the remote-write {expected} message that its Content-Type implies: it has unknown \
                 fields and nothing to store"
            ),
            Self::OverLimit => format!(
                "the request holds over {} series, {} samples or symbols, or {} bytes of labels when written out; send \
                 smaller ones, or raise --max-write-size",
                limits.series, limits.samples, limits.label_bytes
            ),
            Self::OddRefs => format!("the series at byte {offset} has an odd number of label references"),
            Self::DanglingRef => format!("the series at byte {offset} refers to a symbol that the request lacks"),
        })
    }
}

/// Subtracts `amount` from what remains of a limit.
#[inline]
pub fn spend(remaining: &mut usize, amount: usize) -> Result<(), DecodeError> {
    *remaining = remaining.checked_sub(amount).ok_or(DecodeError::OverLimit)?;
    Ok(())
}

/// The sample, if `field` is what Prometheus usually sends: one sample, its value left out if zero, with a time that
/// takes six bytes, as all do from 1971 to 2109.
#[inline]
pub fn usual_sample(field: &[u8]) -> Option<Sample> {
    let bits = match *field {
        [SAMPLE, 16, VALUE, ref value @ .., TIME, _, _, _, _, _, _] => u64::from_le_bytes(value.try_into().ok()?),
        [SAMPLE, 7, TIME, _, _, _, _, _, _] => 0,
        _ => return None,
    };
    let time = u64::from_le_bytes(*field.last_chunk()?) >> 16;
    let time_ms = (0..6).fold(0, |time_ms, byte| time_ms | (time >> (8 * byte) & 0x7f) << (7 * byte));
    (time & 0x8080_8080_8080 == 0x0080_8080_8080).then(|| Sample::new(time_ms as i64, f64::from_bits(bits)))
}

/// Decodes any sample. A 2.0 sample's start time is skipped.
#[inline]
pub fn sample(message: &[u8], version: Version) -> Result<Sample, Malformed> {
    let mut fields = Reader(message);
    let mut sample = Sample::default();
    while !fields.is_empty() {
        match fields.varint()? {
            tag if tag == u64::from(VALUE) => sample.value = f64::from_bits(fields.u64()?),
            tag if tag == u64::from(TIME) => sample.time_ms = fields.varint()? as i64,
            tag if tag >> 3 <= 2 => return Err(Malformed),
            tag if tag >> 3 == 3 && tag as u8 & 7 != VARINT && version == Version::V2 => return Err(Malformed),
            tag => skip_field(&mut fields, tag)?,
        }
    }
    Ok(sample)
}

/// Adds a histogram to the series that the batch began last.
pub fn add_histogram(
    message: &[u8],
    batch: &mut WriteBatch<'_>,
    remaining: &mut DecodeLimits,
) -> Result<(), DecodeError> {
    let histogram::DecodedHistogram { time_ms, histogram } = histogram::decode(message)?;
    // A histogram counts as the number of float samples that take as much memory.
    let cost = match histogram {
        Ok(histogram) => {
            let size = histogram.size_after(None);
            batch.push_histogram(time_ms, histogram);
            size.div_ceil(size_of::<Sample>()).max(1)
        }
        // The batch records the error, for the store to reject the sample.
        Err(error) => {
            batch.push_invalid_histogram(time_ms, error);
            2
        }
    };
    spend(&mut remaining.samples, cost)
}

/// Adds an exemplar to the series that the batch began last. `put_labels` writes out the exemplar's field 1, in which
/// the versions differ. The store copies the series' labels for each exemplar, so their bytes count again.
pub fn add_exemplar(
    message: &[u8],
    series_label_bytes: usize,
    batch: &mut WriteBatch<'_>,
    remaining: &mut DecodeLimits,
    put_labels: impl FnOnce(&mut Vec<u8>, &mut DecodeLimits) -> Result<(), DecodeError>,
) -> Result<(), DecodeError> {
    let mut fields = Reader(message);
    let mut sample = Sample::default();
    while !fields.is_empty() {
        match fields.varint()? {
            EXEMPLAR_VALUE => sample.value = f64::from_bits(fields.u64()?),
            EXEMPLAR_TIME => sample.time_ms = fields.varint()? as i64,
            tag if matches!(tag >> 3, 2 | 3) => return Err(DecodeError::Malformed),
            tag => skip_field(&mut fields, tag)?,
        }
    }
    spend(&mut remaining.label_bytes, EXEMPLAR_BYTES + series_label_bytes)?;
    batch.push_exemplar(sample, |out| put_labels(out, remaining))
}
