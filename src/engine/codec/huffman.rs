//! A Huffman code for long columns of residuals.
//!
//! A symbol is a class or a literal. A class is a range of residuals, and raw bits after its code select the residual
//! within the range. Classes are `2^shift` wide near zero and widen from there, two to each doubling, so a few dozen
//! fit any spread and its outliers. A literal is one frequent residual, and needs no raw bits.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::bits::{BitReader, BitWriter, STEP_BITS, width};
use super::huffman_stream::{QUARTERS, Table, quarter_len};
use super::prefix_code::{self, MAX_USED};
use super::scratch::Effort;
use super::{require, sampling};
use crate::model::simd::accelerated;
use crate::model::varint::{self, Malformed, Reader, unzigzag, zigzag};

/// Classes are numbered in the order of their residuals, and this is the one that starts at zero.
const ZERO_CLASS: usize = 128;
const CLASSES: usize = 2 * ZERO_CLASS;
const MAX_SYMBOLS: usize = CLASSES + MAX_USED;
/// The shift, the first class and the number of classes take a byte each.
const HEADER_BYTES: usize = 3;
/// Enough residuals to show their spread, and whether some are frequent.
const SAMPLE: usize = 32;
/// Counting all residuals pays if the repeats in the sample alone would save this many raw bits.
const REPEAT_BITS: u32 = 20;
/// The bits that listing a literal costs beyond the raw bits of its class: its code length, and its entry in the list
/// of literals.
const LITERAL_BITS: f32 = 9.0;
/// A stream gets quarters from this many residuals and bytes on. Its four or five further bytes are then under 2%.
const MIN_QUARTERED_LEN: usize = 256;
const MIN_QUARTERED_BYTES: usize = 256;

/// Whether a stream says where its [quarters](super::huffman_stream) start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Plain,
    Quartered,
}

/// The reusable buffers of the Huffman encoder.
#[derive(Default)]
pub struct HuffmanBuffers {
    /// For each residual its class, or `CLASSES` and up for a literal.
    symbols: Vec<u16>,
    literals: Vec<i64>,
    /// An open-addressed table of positions in `distinct`, plus one.
    slots: Vec<u16>,
    distinct: Vec<DistinctResidual>,
    /// The saving in bits, and the position in `distinct`.
    candidates: Vec<(u32, u16)>,
}

/// A distinct residual of a column, with its frequency and its symbol.
struct DistinctResidual {
    residual: i64,
    count: u16,
    symbol: u16,
}

#[inline]
fn class_of(residual: i64, shift: u32) -> usize {
    let sign = residual >> 63;
    let size = (residual ^ sign) as u64 >> shift;
    // As a float, the size starts with its width and its second bit. The mask keeps it from being rounded up.
    let leading = ((size & !(size >> 32)) as i64 as f64).to_bits() >> 51;
    let rank = select_unpredictable(size < 2, size, leading.wrapping_sub(2 * 1023));
    ((ZERO_CLASS as u64 + rank) ^ sign as u64) as usize % CLASSES
}

/// The lowest residual of a class, and how many raw bits it takes.
fn class_range(class: usize, shift: u32) -> (i64, u32) {
    let rank = if class < ZERO_CLASS { ZERO_CLASS - 1 - class } else { class - ZERO_CLASS } as u32;
    let dropped = (rank / 2).saturating_sub(1);
    let top = i64::from(rank - 2 * dropped);
    let raw_bits = dropped + shift;
    (if class < ZERO_CLASS { !top } else { top }.wrapping_shl(raw_bits), raw_bits)
}

/// Chooses the shift from a sample, and returns whether a search for literals is likely to pay.
fn inspect_sample(residuals: &[i64]) -> (u32, bool) {
    let mut sample = [0; SAMPLE];
    let sample = &mut sample[..if residuals.len() < 8 * SAMPLE { SAMPLE / 2 } else { SAMPLE }];
    for (slot, at) in sampling::spread(sample.len(), residuals.len()).enumerate() {
        sample[slot] = zigzag(residuals[at]);
    }
    sample.sort_unstable();
    let runs = || sample.chunk_by(|a, b| a == b);
    let quartile = runs().nth(runs().count() / 4).map_or(0, |run| run[0]);
    let shift = width(quartile).saturating_sub(2);
    let raw_bits = |number| class_range(class_of(unzigzag(number), shift), shift).1;
    let repeated: u32 = runs().filter(|run| run.len() > 1).map(|run| (run.len() as u32 - 1) * raw_bits(run[0])).sum();
    (shift, repeated >= REPEAT_BITS)
}

impl HuffmanBuffers {
    /// Gives each residual its class, and counts the classes.
    fn classify(&mut self, residuals: &[i64], shift: u32, counts: &mut [u16; MAX_SYMBOLS]) {
        self.symbols.extend(residuals.iter().map(move |&residual| class_of(residual, shift) as u16));
        self.symbols.iter().for_each(|&class| counts[usize::from(class) % CLASSES] += 1);
    }

    /// Like `classify`, but makes literals of the residuals that are cheaper as literals.
    fn classify_with_literals(&mut self, residuals: &[i64], shift: u32, counts: &mut [u16; MAX_SYMBOLS]) {
        self.count_distinct(residuals);
        for entry in &mut self.distinct {
            entry.symbol = class_of(entry.residual, shift) as u16;
            counts[usize::from(entry.symbol)] += entry.count;
        }
        self.candidates.clear();
        for (at, entry) in self.distinct.iter().enumerate().filter(|(_, entry)| entry.count > 1) {
            let class = usize::from(entry.symbol);
            let count = f32::from(entry.count);
            let raw_bits = class_range(class, shift).1 as f32;
            let saving = count * (raw_bits - rough_log2(f32::from(counts[class]) / count)) - raw_bits - LITERAL_BITS;
            if saving > 0.0 {
                self.candidates.push((saving as u32, at as u16));
            }
        }
        let room = MAX_USED - counts[..CLASSES].iter().filter(|&&count| count > 0).count();
        if self.candidates.len() > room {
            self.candidates.sort_unstable_by(|a, b| b.cmp(a));
            self.candidates.truncate(room);
        }
        self.candidates.sort_unstable_by_key(|&(_, at)| self.distinct[usize::from(at)].residual);
        for (&(_, at), symbol) in self.candidates.iter().zip(CLASSES..) {
            let entry = &mut self.distinct[usize::from(at)];
            counts[usize::from(entry.symbol)] -= entry.count;
            counts[symbol] = entry.count;
            entry.symbol = symbol as u16;
            self.literals.push(entry.residual);
        }
        self.symbols.iter_mut().for_each(|symbol| *symbol = self.distinct[usize::from(*symbol)].symbol);
    }

    /// Fills `distinct`, and `symbols` with each residual's position in it.
    fn count_distinct(&mut self, residuals: &[i64]) {
        let slot_bits = width(residuals.len() as u64) + 2;
        self.slots.clear();
        self.slots.resize(1 << slot_bits, 0);
        self.distinct.clear();
        self.symbols.extend(residuals.iter().map(|&residual| {
            let mut slot = sampling::hash(residual, slot_bits);
            loop {
                let Some(at) = self.slots[slot].checked_sub(1) else {
                    self.distinct.push(DistinctResidual { residual, count: 1, symbol: 0 });
                    self.slots[slot] = self.distinct.len() as u16;
                    return self.slots[slot] - 1;
                };
                let entry = &mut self.distinct[usize::from(at)];
                if entry.residual == residual {
                    entry.count += 1;
                    return at;
                }
                slot = (slot + 1) & ((1 << slot_bits) - 1);
            }
        }));
    }
}

/// Within 0.09 of the logarithm, and unlike `log2` the same on every platform.
fn rough_log2(number: f32) -> f32 {
    number.to_bits() as f32 / (1 << 23) as f32 - 127.0
}

/// Writes the residuals. Writes nothing and returns `None` if there is only one symbol, or if the Golomb code, whose
/// size `golomb_bits` gives for a short column, does about as well.
pub fn encode(
    buffers: &mut HuffmanBuffers,
    residuals: &[i64],
    effort: Effort,
    golomb_bits: Option<usize>,
    out: &mut Vec<u8>,
) -> Option<Layout> {
    let (shift, has_repeats) = inspect_sample(residuals);
    // A table does little for a short column of scattered residuals, and is slow to build.
    if golomb_bits.is_some() && shift > 0 && !has_repeats {
        return None;
    }
    let mut counts = [0; MAX_SYMBOLS];
    buffers.symbols.clear();
    buffers.literals.clear();
    if has_repeats || effort == Effort::Thorough {
        buffers.classify_with_literals(residuals, shift, &mut counts);
    } else {
        buffers.classify(residuals, shift, &mut counts);
    }
    let HuffmanBuffers { symbols, literals, .. } = buffers;

    // The code's alphabet is the classes from the first used to the last, then the literals.
    let end = counts[..CLASSES].iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
    let classes = counts[..end].iter().position(|&count| count > 0).unwrap_or(0)..end;
    counts.copy_within(CLASSES..CLASSES + literals.len(), end);
    let counts = &counts[classes.start..end + literals.len()];
    if counts.len() < 2 {
        return None;
    }
    let lens = &mut [0; MAX_SYMBOLS][..counts.len()];
    prefix_code::fit_lengths(counts, lens);

    // For each symbol: the offset that turns a residual into its code and raw bits, the total size of those, and the
    // part of the code that lies above 64 bits.
    let mut offsets = [0i64; MAX_SYMBOLS];
    let mut sizes = [(0u8, 0u8); MAX_SYMBOLS];
    let mut bits = prefix_code::lengths_bits(lens);
    for (letter, code, len) in prefix_code::codes(lens) {
        let (lowest, raw_bits) = letter_range(letter, &classes, shift, literals);
        let symbol = if letter < classes.len() { classes.start + letter } else { CLASSES + letter - classes.len() };
        offsets[symbol] = ((code << raw_bits) as i64).wrapping_sub(lowest);
        sizes[symbol] = ((len + raw_bits) as u8, (code >> 1 >> (63 - raw_bits)) as u8);
        bits += usize::from(counts[letter]) * (len + raw_bits) as usize;
    }

    let start = out.len();
    out.extend([shift as u8, classes.start as u8, classes.len() as u8]);
    write_literals(literals, out);
    if golomb_bits.is_some_and(|golomb_bits| golomb_bits <= 8 * (out.len() - start) + bits) {
        out.truncate(start);
        return None;
    }
    let is_quartered = residuals.len() >= MIN_QUARTERED_LEN && bits >= 8 * MIN_QUARTERED_BYTES;
    let mut quarter_bits = [0; QUARTERS];
    BitWriter::append(out, bits, |writer| {
        prefix_code::write_lengths(writer, lens);
        let coded = |residual: i64, symbol: u16| {
            let symbol = usize::from(symbol) % MAX_SYMBOLS;
            (residual.wrapping_add(offsets[symbol]) as u64, u32::from(sizes[symbol].0))
        };
        let put_pair = |writer: &mut BitWriter<'_>, residuals: &[i64], symbols: &[u16]| {
            // Two residuals nearly always fit one step.
            if let (&[a, b], &[a_symbol, b_symbol]) = (residuals, symbols) {
                let (a, a_size) = coded(a, a_symbol);
                let (b, b_size) = coded(b, b_symbol);
                if a_size + b_size <= STEP_BITS {
                    writer.put(a << b_size | b, a_size + b_size);
                    return;
                }
            }
            for (&residual, &symbol) in residuals.iter().zip(symbols) {
                let (number, size) = coded(residual, symbol);
                if size <= STEP_BITS {
                    writer.put(number, size);
                } else {
                    writer.put_low(sizes[usize::from(symbol)].1.into(), size.saturating_sub(64));
                    writer.put_low(number, size.min(64));
                }
            }
        };
        for (quarter, size) in quarter_bits.iter_mut().enumerate() {
            let start = quarter * quarter_len(residuals.len());
            let end = if quarter + 1 < QUARTERS { start + quarter_len(residuals.len()) } else { residuals.len() };
            let start_bit = writer.position();
            for (residuals, symbols) in residuals[start..end].chunks(2).zip(symbols[start..end].chunks(2)) {
                put_pair(writer, residuals, symbols);
            }
            *size = writer.position() - start_bit;
        }
    });
    if !is_quartered {
        return Some(Layout::Plain);
    }
    let end = out.len();
    quarter_bits[..QUARTERS - 1].iter().fold(0, |before, &size| {
        varint::put_signed(out, size as i64 - before);
        size as i64
    });
    let added = out.len() - end;
    out[start..].rotate_right(added);
    Some(Layout::Quartered)
}

/// The lowest residual and the raw bits of a letter of the code's alphabet.
fn letter_range(letter: usize, classes: &Range<usize>, shift: u32, literals: &[i64]) -> (i64, u32) {
    match letter.checked_sub(classes.len()) {
        None => class_range(classes.start + letter, shift),
        Some(literal) => (literals[literal], 0),
    }
}

fn write_literals(literals: &[i64], out: &mut Vec<u8>) {
    varint::put(out, literals.len() as u64);
    if let Some(&first) = literals.first() {
        varint::put_signed(out, first);
    }
    literals.windows(2).for_each(|pair| varint::put(out, pair[1].wrapping_sub(pair[0]) as u64));
}

fn read_literals(reader: &mut Reader) -> Result<Vec<i64>, Malformed> {
    let count = reader.narrow()?;
    require(count <= MAX_USED)?;
    let mut literals: Vec<i64> = Vec::with_capacity(count);
    for _ in 0..count {
        literals.push(match literals.last() {
            None => reader.signed()?,
            Some(before) => before.wrapping_add(reader.varint()? as i64),
        });
    }
    Ok(literals)
}

/// Reads where the quarters start, in bits from the start of the first.
fn read_quarter_starts(reader: &mut Reader) -> Result<[usize; QUARTERS], Malformed> {
    let mut starts = [0; QUARTERS];
    let mut size = 0i64;
    for quarter in 1..QUARTERS {
        size = size.wrapping_add(reader.signed()?);
        require((0..=8 * reader.0.len() as i64).contains(&size))?;
        starts[quarter] = starts[quarter - 1] + size as usize;
    }
    Ok(starts)
}

pub fn decode(reader: &mut Reader, layout: Layout, out: &mut [i64]) -> Result<(), Malformed> {
    let quarter_starts = (layout == Layout::Quartered).then(|| read_quarter_starts(reader)).transpose()?;
    let [shift, first_class, class_count] = reader.array::<HEADER_BYTES>()?.map(usize::from);
    let classes = first_class..first_class + class_count;
    require(classes.end <= CLASSES)?;
    let literals = read_literals(reader)?;
    accelerated(
        #[inline(always)]
        || {
            let mut bits = BitReader::new(reader);
            let lens = &mut [0; MAX_SYMBOLS][..classes.len() + literals.len()];
            prefix_code::read_lengths(&mut bits, lens)?;
            let mut table = Table::new();
            for (letter, code, len) in prefix_code::codes(lens) {
                let (lowest, raw_bits) = letter_range(letter, &classes, shift as u32, &literals);
                require(raw_bits < 64)?;
                table.add(code, len, lowest, raw_bits);
            }
            if let Some(starts) = quarter_starts.filter(|_| table.fits_quarters()) {
                return table.read_quarters(reader, starts.map(|start| bits.position() + start), out);
            }
            table.read(&mut bits, out);
            bits.finish(reader)
        },
    )
}
