//! Codes a column of values against a neighbour that has the same times.
//!
//! The series of one target often move together: the buckets of a classic histogram count mostly the same events, and
//! used memory rises as free memory falls. A *linked* column holds only how it differs from its *base*, which is an
//! earlier column of the same extent. A base may be linked itself, so a read decodes a short chain.

use super::floats::{self, EXACT, LINKED};
use super::scale::{SCALE_BITS, Scale, corrected};
use super::scratch::{Column, Scratch};
use super::{ints, read_whole, require};
use crate::model::simd::accelerated;
use crate::model::varint::Malformed;

/// The most links from a column to one that stands alone. Longer chains save under 1%, and slow every read.
pub const MAX_CHAIN: usize = 3;
/// The second byte of a linked column has these flags above the distance to the base.
const IS_OPPOSED: u8 = 1 << 6;
const IS_CORRECTED: u8 = 1 << 7;
const MAX_DISTANCE: usize = IS_OPPOSED as usize - 1;
/// A smaller column has too little to save.
const MIN_COLUMN_BYTES: usize = 16;
/// A link must save this fraction of the column, since a link makes reads slower.
const MIN_SAVING_FRACTION: usize = 16;
/// Bases are compared by this many of their changes from one value to the next.
const SAMPLED_CHANGES: usize = 128;

/// A column that may become a base.
struct Candidate {
    position: usize,
    group: usize,
    scale: Scale,
    values: Vec<f64>,
    changes: Vec<i64>,
    /// The number of links from this column to one that stands alone.
    chain: usize,
}

/// Links the columns of one extent, which it is given in order.
pub struct Linker {
    scratch: Scratch,
    candidates: Vec<Candidate>,
    position: usize,
}

impl Default for Linker {
    fn default() -> Self {
        Self { scratch: Scratch::thorough(), candidates: Vec::new(), position: 0 }
    }
}

impl Linker {
    /// Forgets the columns of the last extent.
    pub fn begin_extent(&mut self) {
        self.candidates.clear();
        self.position = 0;
    }

    /// Takes the next page's columns, and returns a linked form of its values if that is clearly smaller. Only pages
    /// of the same `group` are linked, and those must have the same times.
    pub fn link(&mut self, group: usize, times: &[u8], coded: &[u8]) -> Option<Vec<u8>> {
        let position = self.position;
        self.position += 1;
        if coded.len() < MIN_COLUMN_BYTES || !floats::is_varying(coded[0]) {
            return None;
        }
        let mut values = Vec::new();
        super::decode_values(coded, super::sample_count(times).ok()?, &mut values).ok()?;
        let scale = floats::scale_of(coded[0]).unwrap_or_else(|| Scale::choose(&values));
        let changes = sampled_changes(&values, scale);
        let mut own = Candidate { position, group, scale, values, changes, chain: 0 };
        let linked = best_base(&self.candidates, &own).and_then(|(base, is_opposed)| {
            let linked = encode(&mut self.scratch, &own, base, is_opposed);
            let pays = linked.len() <= coded.len() - coded.len() / MIN_SAVING_FRACTION;
            own.chain = if pays { base.chain + 1 } else { 0 };
            pays.then_some(linked)
        });
        self.candidates.extend((own.chain < MAX_CHAIN).then_some(own));
        linked
    }
}

fn sampled_changes(values: &[f64], scale: Scale) -> Vec<i64> {
    let changes = values.len() - 1;
    let count = changes.min(SAMPLED_CHANGES);
    let int = |at: usize| scale.to_int(values[at]).unwrap_or(0);
    (0..count).map(|nth| nth * changes / count).map(|at| int(at + 1).wrapping_sub(int(at))).collect()
}

/// The candidate that leaves the least to be coded, and whether its values move in the opposite direction.
fn best_base<'a>(candidates: &'a [Candidate], own: &Candidate) -> Option<(&'a Candidate, bool)> {
    if own.changes.is_empty() {
        return None;
    }
    let mut rest = own.changes.clone();
    let mut best = None;
    let mut least_bits = rough_bits(&rest);
    let is_usable = |base: &&Candidate| {
        base.group == own.group && base.scale == own.scale && own.position - base.position <= MAX_DISTANCE
    };
    for base in candidates.iter().filter(is_usable) {
        for is_opposed in [false, true] {
            for ((rest, own), &base) in rest.iter_mut().zip(&own.changes).zip(&base.changes) {
                *rest = own.wrapping_sub(signed(base, is_opposed));
            }
            let bits = rough_bits(&rest);
            if bits < least_bits {
                least_bits = bits;
                best = Some((base, is_opposed));
            }
        }
    }
    best
}

fn rough_bits(changes: &[i64]) -> u32 {
    let centre = ints::rough_median(changes);
    changes.iter().map(|change| ints::rough_bits(change.wrapping_sub(centre))).sum()
}

#[inline(always)]
fn signed(int: i64, is_opposed: bool) -> i64 {
    if is_opposed { int.wrapping_neg() } else { int }
}

fn encode(scratch: &mut Scratch, own: &Candidate, base: &Candidate, is_opposed: bool) -> Vec<u8> {
    let mut column = vec![0; own.values.len()];
    let mut corrections = vec![0; own.values.len()];
    own.scale.split(&own.values, &mut column, &mut corrections);
    own.scale.add_ints(&base.values, !is_opposed, &mut column);
    let is_corrected = !ints::is_zero(&corrections);
    let flags = u8::from(is_opposed) * IS_OPPOSED + u8::from(is_corrected) * IS_CORRECTED;
    let mut out = vec![floats::tag(LINKED, own.scale), (own.position - base.position) as u8 | flags];
    ints::encode(scratch, &column, &mut out);
    if is_corrected {
        ints::encode(scratch, &corrections, &mut out);
    }
    out
}

/// How many pages before a linked column its base lies. `None` for a column that stands alone.
pub fn distance_to_base(coded: &[u8]) -> Option<usize> {
    match *coded {
        [tag, link, ..] if tag >> SCALE_BITS == LINKED => Some(usize::from(link) & MAX_DISTANCE),
        _ => None,
    }
}

/// Fills `values`, which is empty, with the `count` values at the end of a chain of `links` from the column `base`.
pub fn decode(base: &[u8], links: &[&[u8]], count: usize, values: &mut Vec<f64>) -> Result<(), Malformed> {
    // The last column, while its integers are exact and have not been turned into `values`.
    let mut exact = None;
    read_whole(base, |reader| match floats::read_tag(&mut { *reader })? {
        (EXACT, scale) => {
            let (_, column) = exact.insert((scale, Column::new(count)));
            reader.byte().and_then(|_| ints::decode(reader, column))
        }
        _ => floats::decode(reader, count, values),
    })?;
    for link in links {
        read_whole(link, |reader| {
            let (form, scale) = floats::read_tag(reader)?;
            let flags = reader.byte()?;
            let is_opposed = flags & IS_OPPOSED != 0;
            require(form == LINKED)?;
            let mut column = Column::new(count);
            ints::decode(reader, &mut column)?;
            match exact.take() {
                Some((base_scale, base)) if base_scale == scale && scale.round_trips(&base) => accelerated(
                    #[inline(always)]
                    || {
                        column
                            .iter_mut()
                            .zip(&*base)
                            .for_each(|(int, &base)| *int = int.wrapping_add(signed(base, is_opposed)))
                    },
                ),
                base => {
                    base.inspect(|(base_scale, base)| base_scale.append_floats(base, values));
                    scale.add_ints(values, is_opposed, &mut column);
                    values.clear();
                }
            }
            if flags & IS_CORRECTED == 0 {
                exact = Some((scale, column));
                return Ok(());
            }
            scale.append_floats(&column, values);
            ints::decode(reader, &mut column)?;
            values.iter_mut().zip(&*column).for_each(|(value, &by)| *value = corrected(*value, by));
            Ok(())
        })?;
    }
    exact.inspect(|(scale, column)| scale.append_floats(column, values));
    Ok(())
}
