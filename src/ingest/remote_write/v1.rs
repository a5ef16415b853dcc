//! The 1.0 message (`proto/write.proto`), walked in place.
//!
//! Every sender writes a series as its labels and then its samples, so the labels are one slice of the message. Any
//! other order is valid too, and takes a slow path that copies the labels.

use super::fields::{DecodeError, SAMPLE, add_exemplar, add_histogram, sample, spend, usual_sample};
use super::{DecodeLimits, Version, forwarded};
use crate::error::Error;
use crate::model::labels::skip_field;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MetricType, SentMetadata};
use crate::prom::wire::{BYTES, VARINT, tag};
use crate::store::WriteBatch;

const SERIES: u64 = tag(1, BYTES) as u64;
const METADATA: u64 = tag(3, BYTES) as u64;
const V2_SERIES: u64 = tag(5, BYTES) as u64;

/// In a series and in an exemplar.
const LABEL: u8 = tag(1, BYTES);
const EXEMPLAR: u64 = tag(3, BYTES) as u64;
const HISTOGRAM: u64 = tag(4, BYTES) as u64;

const TYPE: u64 = tag(1, VARINT) as u64;
const FAMILY: u64 = tag(2, BYTES) as u64;
const HELP: u64 = tag(4, BYTES) as u64;
const UNIT: u64 = tag(5, BYTES) as u64;

/// The size of a series with one sample and a handful of labels. The batch is sized by it, and so seldom has to grow.
const USUAL_SERIES_BYTES: usize = 128;
/// The most series to reserve room for: as many as vmagent puts in a request. Larger requests tend to have long series
/// instead of many.
const MAX_GUESSED_SERIES: usize = 10_000;

pub fn decode(message: &[u8], limits: DecodeLimits) -> Result<WriteBatch<'_>, Error> {
    Ok(walk(message, limits, None)?.batch)
}

/// Decodes the message that a Thanos router makes of a 1.0 message. Returns its tenant too.
pub fn decode_forwarded(message: &[u8], limits: DecodeLimits) -> Result<(WriteBatch<'_>, &[u8]), Error> {
    walk(message, limits, Some(&[])).map(|decoder| (decoder.batch, decoder.tenant.unwrap_or_default()))
}

fn walk<'a>(message: &'a [u8], limits: DecodeLimits, tenant: Option<&'a [u8]>) -> Result<Decoder<'a>, Error> {
    let batch = WriteBatch::with_capacity((message.len() / USUAL_SERIES_BYTES).min(MAX_GUESSED_SERIES));
    let mut decoder = Decoder { batch, remaining: limits, has_unknown_fields: false, tenant };
    let mut fields = Reader(message);
    while !fields.is_empty() {
        let offset = message.len() - fields.0.len();
        decoder.request_field(&mut fields).map_err(|error| error.into_error(Version::V1, offset, limits))?;
    }
    if decoder.has_unknown_fields && has_nothing_to_store(&decoder.batch) {
        return Err(DecodeError::Unrecognised.into_error(Version::V1, 0, limits));
    }
    Ok(decoder)
}

/// The state of decoding one 1.0 message.
struct Decoder<'a> {
    batch: WriteBatch<'a>,
    remaining: DecodeLimits,
    /// Whether the request or one of its series has an unknown field.
    has_unknown_fields: bool,
    /// `None` unless the message is one of Thanos.
    tenant: Option<&'a [u8]>,
}

fn has_nothing_to_store(batch: &WriteBatch<'_>) -> bool {
    batch.samples() == 0
        && batch.invalid_histograms().is_empty()
        && batch.exemplars().len() == 0
        && batch.metadata.iter().all(|metadata| metadata.is_blank())
}

impl<'a> Decoder<'a> {
    #[inline]
    fn request_field(&mut self, fields: &mut Reader<'a>) -> Result<(), DecodeError> {
        match fields.varint()? {
            SERIES => return self.series(fields.bytes()?),
            METADATA => {
                spend(&mut self.remaining.series, 1)?;
                self.batch.metadata.push(metadata(fields.bytes()?)?);
            }
            forwarded::TENANT if self.tenant.is_some() => self.tenant = Some(fields.bytes()?),
            forwarded::COPY if self.tenant.is_some() => _ = fields.varint()?,
            V2_SERIES => return Err(DecodeError::OtherVersion),
            tag if matches!(tag >> 3, 1 | 3) => return Err(DecodeError::Malformed),
            tag => {
                self.has_unknown_fields = true;
                skip_field(fields, tag)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn series(&mut self, series: &'a [u8]) -> Result<(), DecodeError> {
        let (labels, rest) = series.split_at(leading_labels_len(series));
        spend(&mut self.remaining.series, 1)?;
        if let Some(sample) = usual_sample(rest) {
            spend(&mut self.remaining.samples, 1)?;
            self.batch.begin_series(labels);
            self.batch.push(sample);
            return Ok(());
        }
        if next_label(&mut Reader(rest))?.is_none() {
            self.batch.begin_series(labels);
        } else {
            self.batch.begin_series_with(|out| gather_labels(labels, rest, out))?;
        }
        let mut fields = Reader(rest);
        while !fields.is_empty() {
            match fields.varint()? {
                tag if tag == u64::from(SAMPLE) => {
                    spend(&mut self.remaining.samples, 1)?;
                    self.batch.push(sample(fields.bytes()?, Version::V1)?);
                }
                EXEMPLAR => {
                    let exemplar = fields.bytes()?;
                    let label_bytes = self.batch.labels(self.batch.len() - 1).len();
                    add_exemplar(exemplar, label_bytes, &mut self.batch, &mut self.remaining, |out, _| {
                        Ok(gather_labels(&[], exemplar, out)?)
                    })?;
                }
                HISTOGRAM => add_histogram(fields.bytes()?, &mut self.batch, &mut self.remaining)?,
                tag if matches!(tag >> 3, 2..=4) => return Err(DecodeError::Malformed),
                tag => {
                    // Labels have been read above.
                    self.has_unknown_fields |= tag != u64::from(LABEL);
                    skip_field(&mut fields, tag)?;
                }
            }
        }
        Ok(())
    }
}

/// How many bytes at the start of a series are whole labels.
#[inline]
fn leading_labels_len(series: &[u8]) -> usize {
    let mut rest = series;
    while let [LABEL, len, ref tail @ ..] = *rest {
        let after = if len < 0x80 { tail.get(usize::from(len)..) } else { after_long_label(rest) };
        let Some(after) = after else { break };
        rest = after;
    }
    series.len() - rest.len()
}

#[cold]
fn after_long_label(label: &[u8]) -> Option<&[u8]> {
    let mut reader = Reader(&label[1..]);
    reader.bytes().ok().map(|_| reader.0)
}

fn next_label<'a>(fields: &mut Reader<'a>) -> Result<Option<&'a [u8]>, Malformed> {
    while !fields.is_empty() {
        match fields.varint()? {
            tag if tag == u64::from(LABEL) => return fields.bytes().map(Some),
            tag if tag >> 3 == 1 => return Err(Malformed),
            tag => skip_field(fields, tag)?,
        }
    }
    Ok(None)
}

#[cold]
fn gather_labels(leading: &[u8], rest: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
    out.extend_from_slice(leading);
    let mut fields = Reader(rest);
    while let Some(label) = next_label(&mut fields)? {
        out.push(LABEL);
        varint::put_bytes(out, label);
    }
    Ok(())
}

fn metadata(message: &[u8]) -> Result<SentMetadata<'_>, Malformed> {
    let mut fields = Reader(message);
    let mut metadata = SentMetadata::default();
    while !fields.is_empty() {
        match fields.varint()? {
            TYPE => metadata.kind = MetricType::from_number(fields.varint()?),
            FAMILY => metadata.family = fields.bytes()?,
            HELP => metadata.help = fields.bytes()?,
            UNIT => metadata.unit = fields.bytes()?,
            tag if matches!(tag >> 3, 1 | 2 | 4 | 5) => return Err(Malformed),
            tag => skip_field(&mut fields, tag)?,
        }
    }
    Ok(metadata)
}
