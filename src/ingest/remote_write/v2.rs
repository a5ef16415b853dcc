//! The 2.0 message (`proto/write_v2.proto`), walked in place: once for its symbols, which may come last, and once for
//! its series. Their references are checked, and go to the store as they are.
//!
//! Prometheus writes a series as its references, one sample and its metadata. Such a "usual" series takes a fast path.

use super::fields::{DecodeError, SAMPLE, add_exemplar, add_histogram, sample, spend, usual_sample};
use super::{DecodeLimits, Version};
use crate::error::Error;
use crate::model::labels::{self, skip_field};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MetricType, Sample, SentMetadata, Symbols};
use crate::prom::wire::{BYTES, VARINT, tag};
use crate::store::WriteBatch;

const SYMBOL: u64 = tag(4, BYTES) as u64;
const SERIES: u64 = tag(5, BYTES) as u64;
const V1_SERIES: u64 = tag(1, BYTES) as u64;
const V1_METADATA: u64 = tag(3, BYTES) as u64;

/// In a series and in an exemplar.
const PACKED_REFS: u8 = tag(1, BYTES);
const SINGLE_REF: u8 = tag(1, VARINT);
const HISTOGRAM: u64 = tag(3, BYTES) as u64;
const EXEMPLAR: u64 = tag(4, BYTES) as u64;
const METADATA: u8 = tag(5, BYTES);

const TYPE: u64 = tag(1, VARINT) as u64;
const HELP: u64 = tag(3, VARINT) as u64;
const UNIT: u64 = tag(4, VARINT) as u64;

/// These size the tables, so that they seldom have to grow.
const USUAL_MESSAGE_BYTES_PER_ENTRY: usize = 48;
const MAX_GUESSED_ENTRIES: usize = 10_000;

/// A series' metadata as it is sent: its type, and references to help and unit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Description {
    kind: u64,
    help: u64,
    unit: u64,
}

pub fn decode(message: &[u8], limits: DecodeLimits) -> Result<WriteBatch<'_>, Error> {
    let guess = (message.len() / USUAL_MESSAGE_BYTES_PER_ENTRY).min(MAX_GUESSED_ENTRIES);
    let mut symbols = Symbols::new(message, guess);
    let mut series = Vec::with_capacity(guess);
    let mut fields = Reader(message);
    let mut remaining = limits;
    let mut has_unknown_fields = false;
    let offset = |rest: &[u8]| message.len() - rest.len();
    while !fields.is_empty() {
        let start = offset(fields.0);
        let mut read = || match fields.varint()? {
            SYMBOL => {
                symbols.push(fields.bytes()?);
                spend(&mut remaining.samples, 1)
            }
            SERIES => {
                series.push((start, fields.bytes()?));
                spend(&mut remaining.series, 1)
            }
            V1_SERIES | V1_METADATA => Err(DecodeError::OtherVersion),
            tag if matches!(tag >> 3, 4 | 5) => Err(DecodeError::Malformed),
            tag => {
                has_unknown_fields = true;
                Ok(skip_field(&mut fields, tag)?)
            }
        };
        read().map_err(|error| error.into_error(Version::V2, start, limits))?;
    }
    if has_unknown_fields && series.is_empty() {
        return Err(DecodeError::Unrecognised.into_error(Version::V2, 0, limits));
    }
    let most_label_bytes = symbols.max_labels_size(series.iter().map(|(_, series)| series.len()).sum());
    let mut decoder = Decoder {
        labels_surely_fit: most_label_bytes <= remaining.label_bytes,
        symbols,
        batch: WriteBatch::with_capacity(series.len()),
        remaining,
        described: Vec::new(),
        descriptions: Vec::new(),
        last: None,
    };
    for (start, series) in series {
        decoder.series(series).map_err(|error| error.into_error(Version::V2, start, limits))?;
    }
    decoder.batch.symbols = Some(decoder.symbols);
    Ok(decoder.batch)
}

/// The state of decoding the series of one 2.0 message, once its symbols are known.
struct Decoder<'a> {
    symbols: Symbols<'a>,
    batch: WriteBatch<'a>,
    remaining: DecodeLimits,
    /// Whether the series are too few and the symbols too short to reach the limit on labels, so that the labels of
    /// usual series need not be counted.
    labels_surely_fit: bool,
    last: Option<LastSeries<'a>>,
    /// For each symbol that names a metric, the index plus one of the metric's last entry in `descriptions`. This drops
    /// repeats, since every series carries its metric's metadata. Empty until a series has metadata.
    described: Vec<u32>,
    descriptions: Vec<Description>,
}

/// The last usual series whose metadata was read. A series that matches it has nothing new to describe.
#[derive(Clone, Copy)]
struct LastSeries<'a> {
    /// The references up to and including those of the metric's name.
    refs_prefix: &'a [u8],
    metadata: &'a [u8],
}

/// Where a series has its metric's name.
#[derive(Clone, Copy)]
struct MetricName {
    symbol: usize,
    /// How many bytes of the series' references lead up to and include the name's.
    refs_len: usize,
}

impl<'a> Decoder<'a> {
    #[inline]
    fn series(&mut self, series: &'a [u8]) -> Result<(), DecodeError> {
        let Some((refs, sample, metadata)) = usual_series(series) else { return self.any_series(series) };
        spend(&mut self.remaining.samples, 1)?;
        if !(self.labels_surely_fit && self.symbols.pass_quick_check(refs)) {
            spend(&mut self.remaining.label_bytes, self.symbols.labels_size(refs)?)?;
        }
        self.batch.begin_series(refs);
        self.batch.push(sample);
        // The slices are a few bytes each, and not worth a call of `memcmp`.
        let is_like = |last: LastSeries<'_>| {
            refs.iter().take(last.refs_prefix.len()).eq(last.refs_prefix) && metadata.iter().eq(last.metadata)
        };
        if metadata.is_empty() || self.last.is_some_and(is_like) {
            return Ok(());
        }
        let mut description = Description::default();
        description.merge(metadata)?;
        let name = self.metric_name(refs)?;
        self.last = name.map(|name| LastSeries { refs_prefix: &refs[..name.refs_len], metadata });
        self.describe(name.map(|name| name.symbol), description, false)
    }

    fn any_series(&mut self, series: &[u8]) -> Result<(), DecodeError> {
        let refs = gather_refs(series)?;
        let label_bytes = self.symbols.labels_size(&refs)?;
        spend(&mut self.remaining.label_bytes, label_bytes)?;
        self.batch.begin_series_with(|out| out.extend_from_slice(&refs));
        let mut fields = Reader(series);
        let mut description = Description::default();
        let mut is_native = false;
        while !fields.is_empty() {
            match fields.varint()? {
                tag if tag == u64::from(SAMPLE) => {
                    spend(&mut self.remaining.samples, 1)?;
                    self.batch.push(sample(fields.bytes()?, Version::V2)?);
                }
                HISTOGRAM => {
                    is_native = true;
                    add_histogram(fields.bytes()?, &mut self.batch, &mut self.remaining)?;
                }
                EXEMPLAR => {
                    let exemplar = fields.bytes()?;
                    add_exemplar(exemplar, label_bytes, &mut self.batch, &mut self.remaining, |out, remaining| {
                        let refs = gather_refs(exemplar)?;
                        spend(&mut remaining.label_bytes, self.symbols.labels_size(&refs)?)?;
                        self.symbols.put_labels(&refs, out);
                        Ok(())
                    })?;
                }
                tag if tag == u64::from(METADATA) => description.merge(fields.bytes()?)?,
                tag if matches!(tag >> 3, 2..=5) => return Err(DecodeError::Malformed),
                tag => skip_field(&mut fields, tag)?,
            }
        }
        self.last = None;
        self.describe(self.metric_name(&refs)?.map(|name| name.symbol), description, is_native)
    }

    /// Finds the metric's name among a series' references.
    #[inline]
    fn metric_name(&self, refs: &[u8]) -> Result<Option<MetricName>, DecodeError> {
        let mut rest = Reader(refs);
        while !rest.is_empty() {
            let label = self.symbols.label(&mut rest)?;
            if label.name == labels::NAME.as_bytes() {
                return Ok(Some(MetricName { symbol: label.value_ref, refs_len: refs.len() - rest.0.len() }));
            }
        }
        Ok(None)
    }

    /// Adds a series' metadata to the batch, unless its metric has just had the same.
    #[inline]
    fn describe(&mut self, name: Option<usize>, description: Description, is_native: bool) -> Result<(), DecodeError> {
        if description == Description::default() {
            return Ok(());
        }
        if let Some(name) = name {
            self.described.resize(self.symbols.len(), 0);
            let last_number = &mut self.described[name];
            if self.descriptions.get((*last_number as usize).wrapping_sub(1)) == Some(&description) {
                return Ok(());
            }
            self.descriptions.push(description);
            *last_number = self.descriptions.len() as u32;
        }
        let text = |reference| if reference == 0 { Ok(&[][..]) } else { self.symbols.get(reference) };
        let name = name.map_or(Ok(&[][..]), |name| self.symbols.get(name as u64))?;
        let kind = MetricType::from_number(description.kind);
        let help = text(description.help)?;
        let unit = text(description.unit)?;
        spend(&mut self.remaining.label_bytes, help.len() + unit.len())?;
        let family = if is_native { name } else { kind.family_of(name) };
        self.batch.metadata.push(SentMetadata { family, kind, help, unit });
        Ok(())
    }
}

/// The references, the sample and the metadata, if the series is just those, in that order.
#[inline]
fn usual_series(series: &[u8]) -> Option<(&[u8], Sample, &[u8])> {
    let [PACKED_REFS, len @ 0..0x80, ref rest @ ..] = *series else { return None };
    let (refs, rest) = rest.split_at_checked(len.into())?;
    let [SAMPLE, len @ 0..0x80, ..] = *rest else { return None };
    let (field, rest) = rest.split_at_checked(2 + usize::from(len))?;
    let metadata = match *rest {
        [] => rest,
        [METADATA, len @ 0..0x80, ref metadata @ ..] if metadata.len() == usize::from(len) => metadata,
        _ => return None,
    };
    Some((refs, usual_sample(field).or_else(|| sample(&field[2..], Version::V2).ok())?, metadata))
}

/// The references of a series or an exemplar, packed, however they were sent.
fn gather_refs(message: &[u8]) -> Result<Vec<u8>, Malformed> {
    let mut fields = Reader(message);
    let mut refs = Vec::new();
    while !fields.is_empty() {
        match fields.varint()? {
            tag if tag == u64::from(SINGLE_REF) => varint::put(&mut refs, fields.varint()?),
            tag if tag == u64::from(PACKED_REFS) => match fields.bytes()? {
                [.., 0x80..=0xff] => return Err(Malformed),
                packed => refs.extend_from_slice(packed),
            },
            tag if tag >> 3 == 1 => return Err(Malformed),
            tag => skip_field(&mut fields, tag)?,
        }
    }
    Ok(refs)
}

impl Description {
    #[inline]
    fn merge(&mut self, message: &[u8]) -> Result<(), Malformed> {
        let mut fields = Reader(message);
        while !fields.is_empty() {
            match fields.varint()? {
                TYPE => self.kind = fields.varint()?,
                HELP => self.help = fields.varint()?,
                UNIT => self.unit = fields.varint()?,
                tag if matches!(tag >> 3, 1 | 3 | 4) => return Err(Malformed),
                tag => skip_field(&mut fields, tag)?,
            }
        }
        Ok(())
    }
}
