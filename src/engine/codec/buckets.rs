//! The values of a page of buckets. Buckets without numbers have none, and are skipped.
//!
//! Every float becomes a point on one lattice of integers. Each field is predicted from the fields before it, and a
//! column holds the prediction's errors; a column of zeros is left out. So a counter pays for three fields, as its
//! extremes are its ends and it has no resets. Corrections then restore each float's exact bits.

use super::factor::Factor;
use super::floats::{self, BUCKETS, CONSTANT};
use super::scale::{Scale, corrected, correction};
use super::scratch::Scratch;
use super::{ints, require};
use crate::model::Bucket;
use crate::model::varint::{self, Malformed, Reader};

/// The fields, in the order in which they are predicted. All but `RESETS` are floats.
const LAST: usize = 0;
const FIRST: usize = 1;
const MIN: usize = 2;
const MAX: usize = 3;
const SUM: usize = 4;
const LOSS: usize = 5;
const RESETS: usize = 6;
const FLOATS: usize = 6;
const FIELDS: usize = 7;
/// A column of prediction errors for each field, then one of corrections for each float.
const COLUMNS: usize = FIELDS + FLOATS;

/// The fields that have two predictions, of which a page picks one. The others are stored as they are.
const PREDICTED: [usize; 5] = [FIRST, MIN, MAX, SUM, LOSS];
/// The flags above the picks.
const HAS_FACTOR: u8 = 1 << 5;
const HAS_ORIGIN: u8 = 1 << 6;
/// A page picks its predictions from its first buckets, up to this many.
const SAMPLED_BUCKETS: usize = 32;
/// From here on a float cannot hold every integer, so a sum may be off the lattice of its terms.
const MAX_EXACT: u64 = 1 << 52;

/// Repeats a statement for each field, which is then a constant: a loop would branch on it for every bucket.
macro_rules! for_fields {
    ($field:ident in [$($each:expr),*] $body:block) => { $({ let $field = $each; $body })* };
}

/// A bucket on the lattice.
#[derive(Clone, Copy)]
struct LatticeRow {
    fields: [i64; FIELDS],
    count: u64,
}

impl LatticeRow {
    /// What the first bucket is predicted from: one sample at the origin.
    const START: Self = Self { fields: [0; FIELDS], count: 1 };

    /// Row `at` of columns that are `len` long.
    #[inline(always)]
    fn read(columns: &[i64], len: usize, at: usize, count: u64) -> Self {
        let mut fields = [0; FIELDS];
        for_fields!(field in [LAST, FIRST, MIN, MAX, SUM, LOSS, RESETS] { fields[field] = columns[field * len + at] });
        Self { fields, count }
    }
}

/// The points `origin + factor * n` of a scale.
#[derive(Clone, Copy)]
struct Lattice {
    scale: Scale,
    origin: i64,
    factor: i64,
}

impl Lattice {
    /// How many points a total of `terms` numbers adds up. Only decimals add; on other scales it is kept as a mean.
    #[inline]
    fn weight(self, terms: u64) -> i64 {
        if matches!(self.scale, Scale::Decimal(_)) { terms as i64 } else { terms.min(1) as i64 }
    }

    /// How far a total of `terms` numbers is from as many origins, before the factor.
    #[inline]
    fn offset(self, total: f64, terms: u64) -> Option<i64> {
        let weight = self.weight(terms);
        let int = self.scale.to_int(if weight as u64 == terms { total } else { total / terms as f64 });
        int.filter(|_| total.is_finite()).map(|int| int.wrapping_sub(self.origin.wrapping_mul(weight)))
    }

    /// The total of `terms` numbers that a point stands for.
    #[inline]
    fn total(self, point: i64, terms: u64) -> f64 {
        let weight = self.weight(terms);
        let value = self.scale.to_float(self.origin.wrapping_mul(weight).wrapping_add(point.wrapping_mul(self.factor)));
        if weight as u64 == terms { value } else { repeated(value, terms) }
    }

    /// The two predictions of a field, from the fields before it and the bucket before. The first suits series
    /// that move steadily, the second those that scatter about a level.
    #[inline(always)]
    fn predict(self, field: usize, is_second: bool, row: &LatticeRow, before: &LatticeRow) -> i64 {
        let [last, first, _, max, sum, _, resets] = row.fields;
        let weight = self.weight(row.count);
        let reset_weight = self.weight(resets as u64);
        let share = |total: i64, part: i64, whole: i64| (total as f64 * part as f64 / whole as f64) as i64;
        let previous = before.fields[LAST];
        match (field, is_second) {
            (FIRST, false) => previous,
            (MIN, false) => first.min(last),
            (MAX, false) => first.max(last),
            (SUM, false) => first.wrapping_add(last).wrapping_mul(weight) >> 1,
            (SUM, true) => share(before.fields[SUM], weight, self.weight(before.count)),
            (LOSS, false) => max.wrapping_mul(reset_weight),
            (LOSS, true) if resets != 0 => share(sum, reset_weight, weight),
            _ => 0,
        }
    }

    /// A guess at the bits of a float field. One on the same point as an earlier field is taken to be that value,
    /// so a correction is paid for once. `values` holds the bucket's earlier fields.
    #[inline(always)]
    fn guess(self, field: usize, row: &LatticeRow, values: &[f64; FLOATS], before: (i64, f64)) -> f64 {
        let point = row.fields[field];
        let points = &row.fields;
        match field {
            LAST | FIRST if point == before.0 => before.1,
            MIN | MAX if point == points[FIRST] => values[FIRST],
            FIRST | MIN | MAX if point == points[LAST] => values[LAST],
            SUM if points[MIN] == points[MAX] && point == points[MIN].wrapping_mul(self.weight(row.count)) => {
                repeated(values[MIN], row.count)
            }
            SUM => self.total(point, row.count),
            LOSS if points[RESETS] == 0 => 0.0,
            LOSS => self.total(point, points[RESETS] as u64),
            _ => self.total(point, 1),
        }
    }
}

/// The sum of `count` equal values. A NaN is returned unchanged, as what arithmetic does to one is not portable.
#[inline]
fn repeated(value: f64, count: u64) -> f64 {
    if value.is_finite() { value * count as f64 } else { value }
}

#[inline]
fn floats_of(bucket: &Bucket) -> [f64; FLOATS] {
    [bucket.last.value, bucket.first.value, bucket.min, bucket.max, bucket.sum, bucket.reset_loss]
}

#[inline]
fn set_floats(bucket: &mut Bucket, values: [f64; FLOATS]) {
    [bucket.last.value, bucket.first.value, bucket.min, bucket.max, bucket.sum, bucket.reset_loss] = values;
}

#[inline]
fn constant_floats(value: f64, count: u64) -> [f64; FLOATS] {
    [value, value, value, value, repeated(value, count), 0.0]
}

pub fn encode(scratch: &mut Scratch, buckets: &[Bucket], out: &mut Vec<u8>) {
    let numbers = || buckets.iter().filter(|bucket| bucket.count > 0);
    let opening = numbers().next().map_or(0.0, |bucket| bucket.first.value);
    let is_constant = |bucket: &Bucket| {
        let pairs = floats_of(bucket).into_iter().zip(constant_floats(opening, bucket.count));
        pairs.fold(bucket.resets as i64, |all, (value, guess)| all | correction(value, guess)) == 0
    };
    if numbers().all(is_constant) {
        return floats::encode_constant(opening, out);
    }

    let len = numbers().count();
    let mut table = scratch.ints.take();
    table.resize((COLUMNS + PREDICTED.len()) * len, 0);
    let (columns, alternatives) = table.split_at_mut(COLUMNS * len);
    let lattice = fit_lattice(scratch, buckets, columns, len);

    let mut before = LatticeRow::START;
    let mut before_last = lattice.total(0, 1);
    for (at, bucket) in numbers().enumerate() {
        let row = LatticeRow::read(columns, len, at, bucket.count);
        let values = floats_of(bucket);
        for_fields!(field in [FIRST, MIN, MAX, SUM, LOSS] {
            let point = row.fields[field];
            columns[field * len + at] = point.wrapping_sub(lattice.predict(field, false, &row, &before));
            let alternative = point.wrapping_sub(lattice.predict(field, true, &row, &before));
            alternatives[(field - FIRST) * len + at] = alternative;
        });
        for_fields!(field in [LAST, FIRST, MIN, MAX, SUM, LOSS] {
            let guess = lattice.guess(field, &row, &values, (before.fields[LAST], before_last));
            columns[(FIELDS + field) * len + at] = correction(values[field], guess);
        });
        before = row;
        before_last = values[LAST];
    }

    let mut flags = u8::from(lattice.factor != 1) * HAS_FACTOR + u8::from(lattice.origin != 0) * HAS_ORIGIN;
    for ((nth, field), alternative) in PREDICTED.into_iter().enumerate().zip(alternatives.chunks(len)) {
        let column = &mut columns[field * len..][..len];
        if !ints::is_zero(column) && rough_bits(alternative) < rough_bits(column) {
            column.copy_from_slice(alternative);
            flags |= 1 << nth;
        }
    }
    let written = columns.chunks(len).rev().fold(0, |mask, column| mask << 1 | u64::from(!ints::is_zero(column)));
    out.push(floats::tag(BUCKETS, lattice.scale));
    out.push(flags);
    if flags & HAS_ORIGIN != 0 {
        varint::put_signed(out, lattice.origin);
    }
    if flags & HAS_FACTOR != 0 {
        varint::put(out, lattice.factor as u64);
    }
    varint::put(out, written);
    for (nth, column) in columns.chunks(len).enumerate() {
        if written >> nth & 1 != 0 {
            ints::encode(scratch, column, out);
        }
    }
    scratch.ints.put_back([table]);
}

/// Chooses the lattice, and fills the first `FIELDS` columns, each `len` long, with the buckets' points on it.
fn fit_lattice(scratch: &mut Scratch, buckets: &[Bucket], columns: &mut [i64], len: usize) -> Lattice {
    let numbers = || buckets.iter().filter(|bucket| bucket.count > 0);
    // In this order a counter's values rise, as its samples did.
    let mut values = scratch.floats.take();
    numbers().for_each(|b| values.extend_from_slice(&[b.first.value, b.min, b.max, b.last.value]));
    let scale = Scale::choose(&values);
    let origin = values.iter().filter(|value| value.is_finite()).find_map(|&value| scale.to_int(value)).unwrap_or(0);
    scratch.floats.put_back([values]);

    let mut lattice = Lattice { scale, origin, factor: 1 };
    let mut point = 0;
    let mut is_exact = matches!(scale, Scale::Decimal(_));
    for (at, bucket) in numbers().enumerate() {
        let values = floats_of(bucket);
        // A value that is off the scale takes its neighbour's point.
        for field in [FIRST, MIN, MAX, LAST] {
            point = lattice.offset(values[field], 1).unwrap_or(point);
            columns[field * len + at] = point;
        }
        for (field, terms) in [(SUM, bucket.count), (LOSS, bucket.resets)] {
            let offset = if terms == 0 { None } else { lattice.offset(values[field], terms) };
            columns[field * len + at] = offset.unwrap_or(point.wrapping_mul(lattice.weight(terms)));
        }
        columns[RESETS * len + at] = bucket.resets as i64;
        is_exact &= point.wrapping_add(origin).unsigned_abs().saturating_mul(bucket.count) < MAX_EXACT;
    }

    let (singles, totals) = columns[..FLOATS * len].split_at_mut(SUM * len);
    let factor = Factor::common(singles.iter().chain(if is_exact { &*totals } else { &[] }).copied());
    if factor.get() > 1 {
        lattice.factor = factor.get();
        singles.iter_mut().for_each(|point| *point = factor.divide(*point));
        totals.iter_mut().for_each(|point| *point /= lattice.factor);
    }
    lattice
}

/// A quick measure of what a column costs, as it is or differenced.
fn rough_bits(column: &[i64]) -> u32 {
    let bits = ints::rough_bits;
    let column = &column[..column.len().min(SAMPLED_BUCKETS)];
    let differenced = bits(column[0]) + ints::differences(column).map(bits).sum::<u32>();
    differenced.min(column.iter().copied().map(bits).sum())
}

/// Sets the values of buckets that have their counts.
pub fn decode(reader: &mut Reader, buckets: &mut [Bucket]) -> Result<(), Malformed> {
    let len = buckets.iter().filter(|bucket| bucket.count > 0).count();
    let numbers = buckets.iter_mut().filter(|bucket| bucket.count > 0);
    let (form, scale) = floats::read_tag(reader)?;
    if form == CONSTANT {
        let value = floats::decode_constant(reader, scale)?;
        numbers.for_each(|bucket| set_floats(bucket, constant_floats(value, bucket.count)));
        return Ok(());
    }
    let flags = reader.byte()?;
    require(form == BUCKETS && flags < HAS_ORIGIN << 1 && len > 0)?;
    let origin = if flags & HAS_ORIGIN != 0 { reader.signed()? } else { 0 };
    let factor = if flags & HAS_FACTOR != 0 { reader.varint()? as i64 } else { 1 };
    let lattice = Lattice { scale, origin, factor };
    let written = reader.varint()?;
    require(written < 1 << COLUMNS)?;
    let mut columns = vec![0; COLUMNS * len];
    for (nth, column) in columns.chunks_mut(len).enumerate() {
        if written >> nth & 1 != 0 {
            ints::decode(reader, column)?;
        }
    }

    let mut before = LatticeRow::START;
    let mut before_last = lattice.total(0, 1);
    for (at, bucket) in numbers.enumerate() {
        let mut row = LatticeRow::read(&columns, len, at, bucket.count);
        for_fields!(field in [FIRST, MIN, MAX, SUM, LOSS] {
            let prediction = lattice.predict(field, flags >> (field - FIRST) & 1 != 0, &row, &before);
            row.fields[field] = row.fields[field].wrapping_add(prediction);
        });
        let mut values = [0.0; FLOATS];
        for_fields!(field in [LAST, FIRST, MIN, MAX, SUM, LOSS] {
            let guess = lattice.guess(field, &row, &values, (before.fields[LAST], before_last));
            values[field] = corrected(guess, columns[(FIELDS + field) * len + at]);
        });
        set_floats(bucket, values);
        bucket.resets = row.fields[RESETS] as u64;
        before = row;
        before_last = values[LAST];
    }
    Ok(())
}
