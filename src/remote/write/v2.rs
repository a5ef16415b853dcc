//! The 2.0 message (`proto/write_v2.proto`), walked in place: once for its symbols, which may come last, and once for
//! its series. Their references are checked, and go to the store as they are.
//!
//! Prometheus writes a series as its references, one sample and its metadata. Any other series takes a slower way.

use super::fields::{Fault, SAMPLE, add_exemplar, add_histogram, sample, spend, usual_sample};
use super::{Limits, Version};
use crate::model::labels::{self, skip_field};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MetricType, Sample, SentMetadata, Symbols};
use crate::remote::wire::{BYTES, VARINT, tag};
use crate::store::{Error, WriteBatch};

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

pub fn decode(message: &[u8], limits: Limits) -> Result<WriteBatch<'_>, Error> {
    let guess = (message.len() / USUAL_MESSAGE_BYTES_PER_ENTRY).min(MAX_GUESSED_ENTRIES);
    let (mut symbols, mut series) = (Symbols::new(message, guess), Vec::with_capacity(guess));
    let (mut fields, mut room) = (Reader(message), limits);
    let offset = |rest: &[u8]| message.len() - rest.len();
    while !fields.is_empty() {
        let start = offset(fields.0);
        let mut read = || match fields.varint()? {
            SYMBOL => {
                symbols.push(fields.bytes()?);
                spend(&mut room.samples, 1)
            }
            SERIES => {
                series.push((start, fields.bytes()?));
                spend(&mut room.series, 1)
            }
            V1_SERIES | V1_METADATA => Err(Fault::OtherVersion),
            tag if matches!(tag >> 3, 4 | 5) => Err(Fault::Malformed),
            tag => Ok(skip_field(&mut fields, tag)?),
        };
        read().map_err(|fault| fault.explain(Version::V2, start, limits))?;
    }
    let most_label_bytes = symbols.most_labels_size(series.iter().map(|(_, series)| series.len()).sum());
    let mut decoder = Decoder {
        is_roomy: most_label_bytes <= room.label_bytes,
        symbols,
        batch: WriteBatch::with_capacity(series.len()),
        room,
        described: Vec::new(),
        descriptions: Vec::new(),
        last: None,
    };
    for (start, series) in series {
        decoder.series(series).map_err(|fault| fault.explain(Version::V2, start, limits))?;
    }
    decoder.batch.symbols = Some(decoder.symbols);
    Ok(decoder.batch)
}

struct Decoder<'a> {
    symbols: Symbols<'a>,
    batch: WriteBatch<'a>,
    room: Limits,
    /// Whether the series are too few and the symbols too short to reach the limit on labels, so that the usual ones need
    /// not be counted.
    is_roomy: bool,
    /// The references of the last usual series, up to those of its metric's name, and its metadata.
    last: Option<(&'a [u8], &'a [u8])>,
    /// Every series repeats its metric's metadata. For each symbol that names a metric, this has the place of its last
    /// in `descriptions`, plus one. Empty until there is any.
    described: Vec<u32>,
    descriptions: Vec<Description>,
}

impl<'a> Decoder<'a> {
    #[inline]
    fn series(&mut self, series: &'a [u8]) -> Result<(), Fault> {
        let Some((refs, sample, metadata)) = usual_series(series) else { return self.any_series(series) };
        spend(&mut self.room.samples, 1)?;
        if !(self.is_roomy && self.symbols.are_plainly_sound(refs)) {
            spend(&mut self.room.label_bytes, self.symbols.labels_size(refs)?)?;
        }
        self.batch.begin_series(refs);
        self.batch.push(sample);
        // These are a few bytes each, and not worth a call of `memcmp`.
        let is_like = |(start, its_metadata): (&[u8], &[u8])| {
            refs.iter().take(start.len()).eq(start) && metadata.iter().eq(its_metadata)
        };
        if metadata.is_empty() || self.last.is_some_and(is_like) {
            return Ok(());
        }
        let mut description = Description::default();
        description.merge(metadata)?;
        let name = self.metric_name(refs)?;
        self.last = name.map(|(_, len)| (&refs[..len], metadata));
        self.describe(name.map(|(name, _)| name), description, false)
    }

    fn any_series(&mut self, series: &[u8]) -> Result<(), Fault> {
        let refs = gather_refs(series)?;
        let label_bytes = self.symbols.labels_size(&refs)?;
        spend(&mut self.room.label_bytes, label_bytes)?;
        self.batch.begin_series_with(|out| out.extend_from_slice(&refs));
        let (mut fields, mut description, mut is_native) = (Reader(series), Description::default(), false);
        while !fields.is_empty() {
            match fields.varint()? {
                tag if tag == u64::from(SAMPLE) => {
                    spend(&mut self.room.samples, 1)?;
                    self.batch.push(sample(fields.bytes()?, Version::V2)?);
                }
                HISTOGRAM => {
                    is_native = true;
                    add_histogram(fields.bytes()?, &mut self.batch, &mut self.room)?;
                }
                EXEMPLAR => {
                    let exemplar = fields.bytes()?;
                    add_exemplar(exemplar, label_bytes, &mut self.batch, &mut self.room, |out, room| {
                        let refs = gather_refs(exemplar)?;
                        spend(&mut room.label_bytes, self.symbols.labels_size(&refs)?)?;
                        self.symbols.put_labels(&refs, out);
                        Ok(())
                    })?;
                }
                tag if tag == u64::from(METADATA) => description.merge(fields.bytes()?)?,
                tag if matches!(tag >> 3, 2..=5) => return Err(Fault::Malformed),
                tag => skip_field(&mut fields, tag)?,
            }
        }
        self.last = None;
        self.describe(self.metric_name(&refs)?.map(|(name, _)| name), description, is_native)
    }

    /// Which symbol is the metric's name, and after how many bytes of the references that is known.
    #[inline]
    fn metric_name(&self, refs: &[u8]) -> Result<Option<(usize, usize)>, Fault> {
        let mut rest = Reader(refs);
        while !rest.is_empty() {
            let label = self.symbols.label(&mut rest)?;
            if label.name == labels::NAME.as_bytes() {
                return Ok(Some((label.value_ref, refs.len() - rest.0.len())));
            }
        }
        Ok(None)
    }

    /// Adds a series' metadata to the batch, unless its metric has just had the same.
    #[inline]
    fn describe(&mut self, name: Option<usize>, description: Description, is_native: bool) -> Result<(), Fault> {
        if description == Description::default() {
            return Ok(());
        }
        if let Some(name) = name {
            self.described.resize(self.symbols.len(), 0);
            let place = &mut self.described[name];
            if self.descriptions.get((*place as usize).wrapping_sub(1)) == Some(&description) {
                return Ok(());
            }
            self.descriptions.push(description);
            *place = self.descriptions.len() as u32;
        }
        let text = |reference| if reference == 0 { Ok(&[][..]) } else { self.symbols.get(reference) };
        let name = name.map_or(Ok(&[][..]), |name| self.symbols.get(name as u64))?;
        let (kind, help, unit) =
            (MetricType::from_number(description.kind), text(description.help)?, text(description.unit)?);
        spend(&mut self.room.label_bytes, help.len() + unit.len())?;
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
    let (mut fields, mut refs) = (Reader(message), Vec::new());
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
