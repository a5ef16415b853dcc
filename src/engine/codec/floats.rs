//! A column of floats: one constant, integers on a [`Scale`] with their corrections, runs of equal values, or,
//! if none of these is smaller, the plain bytes.

use super::scale::{SCALE_BITS, Scale, corrected};
use super::scratch::{Column, Scratch};
use super::{ints, keep_shorter, require};
use crate::model::varint::{self, Malformed, Reader, zigzag};

/// The forms of a column. The form takes the bits of the first byte above the scale.
pub const CONSTANT: u8 = 0;
pub const EXACT: u8 = 1;
const CORRECTED: u8 = 2;
const RUNS: u8 = 3;
pub const BUCKETS: u8 = 4;
const PLAIN: u8 = 5;
/// The whole first byte of the values of a page that has histograms, raw or rollup.
pub const HISTOGRAMS: u8 = 6 << SCALE_BITS;
/// A column that is coded against another of its extent.
pub const LINKED: u8 = 7;

/// A correction this large is no rounding error: the scale does not fit the value.
const MISFIT: u64 = 1 << 20;
/// The decoder writes this many values for any run that is no longer.
const SHORT_RUN: usize = 16;

pub fn tag(form: u8, scale: Scale) -> u8 {
    form << SCALE_BITS | scale.number()
}

pub fn read_tag(reader: &mut Reader) -> Result<(u8, Scale), Malformed> {
    let tag = reader.byte()?;
    Ok((tag >> SCALE_BITS, Scale::from_low_bits(tag)?))
}

/// Whether a column with this first byte holds the floats of samples, and more than one value.
pub fn is_varying(tag: u8) -> bool {
    matches!(tag >> SCALE_BITS, EXACT | CORRECTED | RUNS | PLAIN)
}

/// The scale of the integers in a column with this first byte, if the byte names it.
pub fn scale_of(tag: u8) -> Option<Scale> {
    Scale::from_low_bits(tag).ok().filter(|_| matches!(tag >> SCALE_BITS, EXACT | CORRECTED))
}

pub fn encode_constant(value: f64, out: &mut Vec<u8>) {
    if let Some((scale, int)) = Scale::exact_decimal(value).filter(|&(_, int)| varint::size(zigzag(int)) <= 8) {
        out.push(tag(CONSTANT, scale));
        varint::put_signed(out, int);
    } else {
        out.push(tag(CONSTANT, Scale::Double));
        out.extend(value.to_le_bytes());
    }
}

/// Reads what follows the tag of a constant.
pub fn decode_constant(reader: &mut Reader, scale: Scale) -> Result<f64, Malformed> {
    match scale {
        Scale::Double => reader.u64().map(f64::from_bits),
        _ => reader.signed().map(|int| scale.to_float(int)),
    }
}

pub fn encode(scratch: &mut Scratch, values: &[f64], out: &mut Vec<u8>) {
    let first = values[0].to_bits();
    if values.chunks(64).all(|part| part.iter().fold(0, |all, value| all | (value.to_bits() ^ first)) == 0) {
        return encode_constant(values[0], out);
    }
    let start = out.len();
    encode_varying(scratch, values, out);
    if out.len() - start > size_of_val(values) {
        out.truncate(start);
        out.push(tag(PLAIN, Scale::Double));
        out.extend(values.iter().flat_map(|value| value.to_le_bytes()));
    }
}

fn encode_varying(scratch: &mut Scratch, values: &[f64], out: &mut Vec<u8>) {
    let changes = || values.iter().zip(&values[1..]).map(|(before, value)| before.to_bits() != value.to_bits());
    let change_count = changes().filter(|&changed| changed).count();
    if 2 * change_count >= values.len() || is_spiky(values, change_count) {
        return encode_scaled(scratch, values, out);
    }
    let mut ends = scratch.ints.take();
    ints::set_positions(changes(), change_count, &mut ends);
    let mut levels = scratch.floats.collect(ends.iter().map(|&at| values[at as usize]));
    levels.push(values[values.len() - 1]);
    ints::positions_to_gaps(&mut ends);
    out.push(tag(RUNS, Scale::Decimal(0)));
    varint::put(out, change_count as u64);
    encode_scaled(scratch, &levels, out);
    ints::encode(scratch, &ends, out);
    scratch.ints.put_back([ends]);
    scratch.floats.put_back([levels]);
}

/// Whether the column keeps returning to one value, so that it has fewer departures from that than changes.
fn is_spiky(values: &[f64], change_count: usize) -> bool {
    let [a, b, c] = [1, 3, 5].map(|sixths| values[values.len() * sixths / 6].to_bits());
    let usual = if b == c { b } else { a };
    values.iter().filter(|value| value.to_bits() != usual).count() < change_count
}

fn encode_scaled(scratch: &mut Scratch, values: &[f64], out: &mut Vec<u8>) {
    let start = out.len();
    let scale = Scale::choose(values);
    // The sample may have missed values that need more digits. If their corrections are costly, try the scale that
    // suits them.
    if let Some(other) = encode_on(scratch, values, scale, out).filter(|&other| other != scale) {
        let middle = out.len();
        encode_on(scratch, values, other, out);
        keep_shorter(out, start, middle);
    }
}

/// Writes the values on this scale. If those that do not fit take much of the space, returns the scale for them.
fn encode_on(scratch: &mut Scratch, values: &[f64], scale: Scale, out: &mut Vec<u8>) -> Option<Scale> {
    let mut column = scratch.ints.take();
    let mut corrections = scratch.ints.take();
    column.resize(values.len(), 0);
    corrections.resize(values.len(), 0);
    scale.split(values, &mut column, &mut corrections);
    let start = out.len();
    let is_exact = ints::is_zero(&corrections);
    out.push(tag(if is_exact { EXACT } else { CORRECTED }, scale));
    ints::encode(scratch, &column, out);
    let mut other = None;
    if !is_exact {
        let middle = out.len();
        ints::encode(scratch, &corrections, out);
        if 8 * (out.len() - middle) > middle - start {
            let pairs = values.iter().zip(&corrections);
            let misfits = pairs.filter(|(value, by)| by.unsigned_abs() >= MISFIT && value.is_finite());
            let misfits = scratch.floats.collect(misfits.map(|(&value, _)| value));
            other = (!misfits.is_empty()).then(|| Scale::choose(&misfits));
            scratch.floats.put_back([misfits]);
        }
    }
    scratch.ints.put_back([corrections, column]);
    other
}

pub fn decode(reader: &mut Reader, count: usize, out: &mut Vec<f64>) -> Result<(), Malformed> {
    match read_tag(reader)? {
        (CONSTANT, scale) => decode_constant(reader, scale).map(|value| out.resize(out.len() + count, value)),
        (RUNS, Scale::Decimal(0)) => decode_runs(reader, count, out),
        (PLAIN, Scale::Double) => {
            out.extend(reader.take(8 * count)?.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)));
            Ok(())
        }
        (form, scale) => decode_scaled(reader, form, scale, count, out),
    }
}

fn decode_runs(reader: &mut Reader, count: usize, out: &mut Vec<f64>) -> Result<(), Malformed> {
    let change_count: usize = reader.narrow()?;
    require(change_count < count)?;
    let (form, scale) = read_tag(reader)?;
    let mut levels = Vec::new();
    let mut repeats = Column::new(change_count);
    decode_scaled(reader, form, scale, change_count + 1, &mut levels)?;
    ints::decode(reader, &mut repeats)?;
    let start = out.len();
    out.resize(start + count, levels[change_count]);
    let mut rest = &mut out[start..];
    for (&level, &repeats) in levels.iter().zip(repeats.iter()) {
        require((0..rest.len() as i64 - 1).contains(&repeats))?;
        let len = repeats as usize + 1;
        // A run's length cannot be predicted. Writing past the end of a short run spares the branch.
        match rest.first_chunk_mut::<SHORT_RUN>() {
            Some(ahead) if len <= SHORT_RUN => *ahead = [level; SHORT_RUN],
            _ => rest[..len].fill(level),
        }
        rest = &mut rest[len..];
    }
    rest.iter_mut().take(SHORT_RUN).for_each(|value| *value = levels[change_count]);
    Ok(())
}

fn decode_scaled(
    reader: &mut Reader,
    form: u8,
    scale: Scale,
    count: usize,
    out: &mut Vec<f64>,
) -> Result<(), Malformed> {
    require(form == EXACT || form == CORRECTED)?;
    let start = out.len();
    let mut column = Column::new(count);
    ints::decode(reader, &mut column)?;
    scale.append_floats(&column, out);
    if form == CORRECTED {
        ints::decode(reader, &mut column)?;
        out[start..].iter_mut().zip(column.iter()).for_each(|(value, &by)| *value = corrected(*value, by));
    }
    Ok(())
}
