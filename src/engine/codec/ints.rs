//! The codec for a column of integers. The length is not stored: the decoder's caller knows it.
//!
//! The column is differenced up to twice. What is left is `centre + factor * residual`, with the median as the centre,
//! so that an outlier does not widen the other residuals. The residuals come last and start on a byte: columns that
//! rise alike from different values end in the same bytes, which the extent's compressor then stores once.

use std::hint::select_unpredictable;

use super::bits::width;
use super::factor::Factor;
use super::golomb::{self, Golomb};
use super::huffman::{self, Layout};
use super::sampling::{hash, spread};
use super::scratch::{Column, Effort, Scratch};
use super::{keep_shorter, require};
use crate::model::varint::{self, Malformed, Reader, zigzag};

const MAX_ORDER: usize = 2;
const ORDER_MASK: u8 = 0b11;
const HAS_CENTRE: u8 = 1 << 2;
const HAS_FACTOR: u8 = 1 << 3;
const BODY_SHIFT: u32 = 4;

const ZEROS: u8 = 0;
const GOLOMB: u8 = 1;
const HUFFMAN: u8 = 2;
const SPARSE: u8 = 3;
const QUARTERED_HUFFMAN: u8 = 4;

/// A header byte saves nothing on columns as short as this.
const MAX_BARE: usize = 2;
/// How deeply sparse bodies may nest. The second level serves events that come at a steady pace.
const MAX_NESTING: u32 = 2;
/// A sparse body is hardly ever smaller than this.
const MIN_SPARSE_BITS: usize = 32;
/// Below this length a Huffman table does not pay for itself, and from `ALWAYS_HUFFMAN` on it nearly always does.
const TRY_HUFFMAN: usize = 40;
const ALWAYS_HUFFMAN: usize = 256;
/// A thorough encoder tries each order on a column that has this many numbers and takes this many bytes.
const MIN_TRIED_LEN: usize = 256;
const MIN_TRIED_BYTES: usize = 64;
/// The cost of a long column is estimated from up to this many stretches of `STRETCH` numbers. Sampling neighbours
/// avoids aliasing with a periodic column.
const MAX_STRETCHES: usize = 8;
const STRETCH: usize = 16;
/// The approximate bits of a residual that has its own Huffman symbol.
const REPEAT_BITS: u32 = 5;

pub fn encode(scratch: &mut Scratch, column: &[i64], out: &mut Vec<u8>) {
    encode_nested(scratch, column, 0, out);
}

/// Fills `out`, which must be as long as the column was.
pub fn decode(reader: &mut Reader, out: &mut [i64]) -> Result<(), Malformed> {
    decode_nested(reader, 0, out)
}

/// The median of a sample of a column that is not empty.
pub fn rough_median(column: &[i64]) -> i64 {
    fn of<const N: usize>(column: &[i64]) -> i64 {
        let mut sample = [0; N];
        sample.iter_mut().zip(spread(N, column.len())).for_each(|(slot, at)| *slot = column[at]);
        // Counting ranks takes more steps than sorting, but has no branches to mispredict.
        let is_low = |&number: &i64| sample.iter().filter(|&&other| other < number).count() <= N / 2;
        sample.iter().map(|number| if is_low(number) { *number } else { i64::MIN }).max().unwrap_or(0)
    }
    match column.len() {
        0..=4 => of::<3>(column),
        5..=8 => of::<5>(column),
        9..=255 => of::<9>(column),
        _ => of::<21>(column),
    }
}

pub fn is_zero(column: &[i64]) -> bool {
    column.iter().fold(0, |all, number| all | number) == 0
}

pub fn differences(column: &[i64]) -> impl Iterator<Item = i64> {
    column.iter().zip(&column[1..]).map(|(before, number)| number.wrapping_sub(*before))
}

/// Returns a centre for the column, and the approximate bits that the centre and the residuals take.
fn estimate_centre_and_bits(column: &[i64]) -> (i64, usize) {
    let centre = rough_median(column);
    let centre_bits = if centre == 0 { 0 } else { 8 * varint::size(zigzag(centre)) };
    let bits = |part: &[i64], centre| part.iter().map(|n| rough_bits(n.wrapping_sub(centre)) as usize).sum::<usize>();
    if column.len() < TRY_HUFFMAN {
        let without = bits(column, 0);
        let with = if without > centre_bits && centre != 0 { centre_bits + bits(column, centre) } else { without };
        return if with < without { (centre, with) } else { (0, without) };
    }
    let stretches = (column.len() / (2 * STRETCH)).clamp(2, MAX_STRETCHES);
    let mut seen = [0; 64];
    let mut sum = 0;
    for at in spread(stretches, column.len() - STRETCH) {
        for number in &column[at..at + STRETCH] {
            let residual = number.wrapping_sub(centre);
            let is_repeat = std::mem::replace(&mut seen[hash(residual, 6)], residual) == residual;
            sum += rough_bits(residual).min(select_unpredictable(is_repeat, REPEAT_BITS, u32::MAX)) as usize;
        }
    }
    if sum >= stretches * STRETCH {
        return (centre, centre_bits + sum * column.len() / (stretches * STRETCH));
    }
    // A sample gives a poor estimate for a column that is nearly all at its centre, but such a column is quick to read.
    let busy = column.chunks(8).filter(|part| part.iter().fold(0, |all, number| all | (number ^ centre)) != 0);
    (centre, centre_bits + busy.map(|part| bits(part, centre)).sum::<usize>())
}

/// About what a residual costs: nothing for 0, or else its width and one bit. A float's exponent gives the width
/// faster than counting zeros does on plain x86-64.
#[inline]
pub fn rough_bits(residual: i64) -> u32 {
    (((residual as f64).to_bits() << 1 >> 53) as u32).saturating_sub(1021)
}

fn encode_nested(scratch: &mut Scratch, column: &[i64], nesting: u32, out: &mut Vec<u8>) {
    if column.len() <= MAX_BARE {
        column.iter().fold(0, |before, &number| {
            varint::put_signed(out, number.wrapping_sub(before));
            number
        });
        return;
    }
    let start = out.len();
    let likely_order = encode_in_order(scratch, column, None, Effort::Quick, nesting, out);
    if scratch.effort == Effort::Thorough && column.len() >= MIN_TRIED_LEN && out.len() - start >= MIN_TRIED_BYTES {
        // A sample misjudges a column whose frequent numbers are many, or whose outliers are few.
        for order in likely_order.saturating_sub(1)..=MAX_ORDER.min(likely_order + 1) {
            let middle = out.len();
            encode_in_order(scratch, column, Some(order), Effort::Thorough, nesting, out);
            keep_shorter(out, start, middle);
        }
    }
}

/// Writes a column that is not bare, and returns its order. Without a `wanted_order`, estimates choose the order.
fn encode_in_order(
    scratch: &mut Scratch,
    column: &[i64],
    wanted_order: Option<usize>,
    effort: Effort,
    nesting: u32,
    out: &mut Vec<u8>,
) -> usize {
    let header_at = out.len();
    out.push(0);

    // Difference for as long as it pays. Each round leaves one number behind.
    let mut rest = scratch.ints.collect(column.iter().copied());
    let mut order = 0;
    let (mut centre, mut bits) = estimate_centre_and_bits(column);
    let head_bits = |rest: &[i64]| 8 * varint::size(zigzag(rest[0]));
    while wanted_order.map_or(order < MAX_ORDER && bits > head_bits(&rest), |wanted| order < wanted) {
        let mut next = scratch.ints.collect(differences(&rest));
        let (next_centre, next_bits) = estimate_centre_and_bits(&next);
        let pays = wanted_order.is_some() || next_bits + head_bits(&rest) < bits;
        if pays {
            varint::put_signed(out, rest[0]);
            std::mem::swap(&mut rest, &mut next);
            order += 1;
            centre = next_centre;
            bits = next_bits;
        }
        scratch.ints.put_back([next]);
        if !pays {
            break;
        }
    }

    let mut header = order as u8;
    if centre != 0 {
        header |= HAS_CENTRE;
        varint::put_signed(out, centre);
        rest.iter_mut().for_each(|number| *number = number.wrapping_sub(centre));
    }
    let factor = Factor::common(rest.iter().copied());
    // Among few numbers a small common factor is chance, and saves less than its byte.
    if (width(factor.get() as u64) as usize - 1) * rest.len() > 8 {
        header |= HAS_FACTOR;
        varint::put(out, factor.get() as u64);
        rest.iter_mut().for_each(|number| *number = factor.divide(*number));
    }
    out[header_at] = header | encode_body(scratch, &rest, effort, nesting, out) << BODY_SHIFT;
    scratch.ints.put_back([rest]);
    order
}

/// Writes the residuals, and returns the kind of body.
fn encode_body(scratch: &mut Scratch, residuals: &[i64], effort: Effort, nesting: u32, out: &mut Vec<u8>) -> u8 {
    let len = residuals.len();
    let nonzero = residuals.iter().filter(|&&residual| residual != 0).count();
    if nonzero == 0 {
        return ZEROS;
    }
    let golomb = (len < ALWAYS_HUFFMAN).then(|| Golomb::fit(residuals));
    let start = out.len();
    let golomb_bits = golomb.map(|golomb| golomb.bits);
    // The other codes spend a bit or more on each zero, which is too much once most residuals are zeros.
    let is_sparse = if len < TRY_HUFFMAN { 2 * nonzero <= len } else { 3 * nonzero < len };
    if is_sparse && nesting < MAX_NESTING && golomb_bits.is_none_or(|golomb_bits| golomb_bits > MIN_SPARSE_BITS) {
        encode_sparse(scratch, residuals, nonzero, nesting, out);
        if golomb_bits.is_none_or(|golomb_bits| 8 * (out.len() - start) < golomb_bits) {
            return SPARSE;
        }
        out.truncate(start);
    }
    if len >= TRY_HUFFMAN
        && let Some(layout) = huffman::encode(&mut scratch.huffman, residuals, effort, golomb_bits, out)
    {
        return if layout == Layout::Quartered { QUARTERED_HUFFMAN } else { HUFFMAN };
    }
    golomb.unwrap_or_else(|| Golomb::fit(residuals)).encode(residuals, out);
    GOLOMB
}

fn encode_sparse(scratch: &mut Scratch, residuals: &[i64], nonzero: usize, nesting: u32, out: &mut Vec<u8>) {
    let mut positions = scratch.ints.take();
    set_positions(residuals.iter().map(|&residual| residual != 0), nonzero, &mut positions);
    let numbers = scratch.ints.collect(positions.iter().map(|&at| residuals[at as usize]));
    positions_to_gaps(&mut positions);
    varint::put(out, nonzero as u64);
    encode_nested(scratch, &positions, nesting + 1, out);
    encode_nested(scratch, &numbers, nesting + 1, out);
    scratch.ints.put_back([numbers, positions]);
}

/// Fills `positions` with the positions of the `count` flags that are set, without a branch on any.
pub fn set_positions(flags: impl Iterator<Item = bool>, count: usize, positions: &mut Vec<i64>) {
    positions.resize(count + 1, 0);
    let slots = positions.as_mut_slice();
    let mut found = 0;
    for (at, flag) in flags.enumerate() {
        slots[found] = at as i64;
        found += usize::from(flag);
    }
    positions.truncate(count);
}

/// Turns rising positions into the number of positions skipped before each.
pub fn positions_to_gaps(positions: &mut [i64]) {
    positions.iter_mut().fold(0, |next, position| std::mem::replace(position, *position - next) + 1);
}

fn decode_nested(reader: &mut Reader, nesting: u32, out: &mut [i64]) -> Result<(), Malformed> {
    if out.len() <= MAX_BARE {
        let mut before = 0i64;
        for number in out {
            before = before.wrapping_add(reader.signed()?);
            *number = before;
        }
        return Ok(());
    }
    let header = reader.byte()?;
    let order = usize::from(header & ORDER_MASK);
    require(order <= MAX_ORDER)?;
    let (heads, rest) = out.split_at_mut(order);
    for head in heads.iter_mut() {
        *head = reader.signed()?;
    }
    let centre = if header & HAS_CENTRE != 0 { reader.signed()? } else { 0 };
    let factor = if header & HAS_FACTOR != 0 { reader.varint()? as i64 } else { 1 };
    match header >> BODY_SHIFT {
        ZEROS => rest.fill(0),
        GOLOMB => golomb::decode(reader, rest)?,
        HUFFMAN => huffman::decode(reader, Layout::Plain, rest)?,
        QUARTERED_HUFFMAN => huffman::decode(reader, Layout::Quartered, rest)?,
        SPARSE if nesting < MAX_NESTING => decode_sparse(reader, nesting, rest)?,
        _ => return Err(Malformed),
    }
    let restored = |residual: i64| residual.wrapping_mul(factor).wrapping_add(centre);
    match heads {
        [] if header & (HAS_CENTRE | HAS_FACTOR) == 0 => {}
        [] => rest.iter_mut().for_each(|number| *number = restored(*number)),
        [first] => accumulate(*first, centre, factor, rest),
        [first, second, ..] => {
            let mut slope = *second;
            let mut sum = first.wrapping_add(*second);
            *second = sum;
            for number in rest {
                slope = slope.wrapping_add(restored(*number));
                sum = sum.wrapping_add(slope);
                *number = sum;
            }
        }
    }
    Ok(())
}

/// Replaces each residual with the sum of `first` and all numbers up to its own.
#[inline(never)]
fn accumulate(first: i64, centre: i64, factor: i64, residuals: &mut [i64]) {
    let mut sum = first;
    // The compiler does not unroll this loop, whose counting would cost as much as its work.
    let (eights, others) = residuals.as_chunks_mut::<8>();
    for eight in eights {
        for number in eight {
            sum = sum.wrapping_add(number.wrapping_mul(factor).wrapping_add(centre));
            *number = sum;
        }
    }
    for number in others {
        sum = sum.wrapping_add(number.wrapping_mul(factor).wrapping_add(centre));
        *number = sum;
    }
}

fn decode_sparse(reader: &mut Reader, nesting: u32, out: &mut [i64]) -> Result<(), Malformed> {
    let nonzero: usize = reader.narrow()?;
    require(nonzero <= out.len() / 2)?;
    let mut both = Column::new(2 * nonzero);
    let (gaps, numbers) = both.split_at_mut(nonzero);
    decode_nested(reader, nesting + 1, gaps)?;
    decode_nested(reader, nesting + 1, numbers)?;
    out.fill(0);
    let mut next = 0usize;
    for (&gap, &number) in gaps.iter().zip(numbers.iter()) {
        let at = next.saturating_add(usize::try_from(gap).map_err(|_| Malformed)?);
        *out.get_mut(at).ok_or(Malformed)? = number;
        next = at + 1;
    }
    Ok(())
}
