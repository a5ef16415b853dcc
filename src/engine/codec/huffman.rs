//! A Huffman code for long columns of residuals.
//!
//! A symbol is a class or a literal. A class is a range of residuals, and raw bits after its code select the residual
//! within the range. Classes are `2^shift` wide near zero and widen from there, two to each doubling, so a few dozen
//! fit any spread and its outliers. A literal is one frequent residual, and needs no raw bits.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::bits::{BitReader, BitWriter, STEP_BITS, width};
use super::prefix_code::{self, MAX_LEN, MAX_USED};
use super::{require, sampling};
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

/// Writes the residuals and returns true. Writes nothing and returns false if there is only one symbol, or if the
/// Golomb code, whose size `golomb_bits` gives for a short column, does about as well.
pub fn encode(buffers: &mut HuffmanBuffers, residuals: &[i64], golomb_bits: Option<usize>, out: &mut Vec<u8>) -> bool {
    let (shift, has_repeats) = inspect_sample(residuals);
    // A table does little for a short column of scattered residuals, and is slow to build.
    if golomb_bits.is_some() && shift > 0 && !has_repeats {
        return false;
    }
    let mut counts = [0; MAX_SYMBOLS];
    buffers.symbols.clear();
    buffers.literals.clear();
    if has_repeats {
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
        return false;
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
        return false;
    }
    BitWriter::append(out, bits, |writer| {
        prefix_code::write_lengths(writer, lens);
        let coded = |residual: i64, symbol: u16| {
            let symbol = usize::from(symbol) % MAX_SYMBOLS;
            (residual.wrapping_add(offsets[symbol]) as u64, u32::from(sizes[symbol].0))
        };
        for (residuals, symbols) in residuals.chunks(2).zip(symbols.chunks(2)) {
            // Two residuals nearly always fit one step.
            if let (&[a, b], &[a_symbol, b_symbol]) = (residuals, symbols) {
                let (a, a_size) = coded(a, a_symbol);
                let (b, b_size) = coded(b, b_symbol);
                if a_size + b_size <= STEP_BITS {
                    writer.put(a << b_size | b, a_size + b_size);
                    continue;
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
        }
    });
    true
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

pub fn decode(reader: &mut Reader, out: &mut [i64]) -> Result<(), Malformed> {
    let [shift, first_class, class_count] = reader.array::<HEADER_BYTES>()?.map(usize::from);
    let classes = first_class..first_class + class_count;
    require(classes.end <= CLASSES)?;
    let literals = read_literals(reader)?;
    let mut bits = BitReader::new(reader);
    let lens = &mut [0; MAX_SYMBOLS][..classes.len() + literals.len()];
    prefix_code::read_lengths(&mut bits, lens)?;

    // The decoding table, indexed by the next `MAX_LEN` bits: how many bits make the residual, and which offset turns
    // those bits into the residual.
    let mut table = [0u16; 1 << MAX_LEN];
    let mut offsets = [0i64; MAX_USED];
    for (used, (letter, code, len)) in prefix_code::codes(lens).enumerate() {
        let (lowest, raw_bits) = letter_range(letter, &classes, shift as u32, &literals);
        require(raw_bits < 64)?;
        offsets[used] = lowest.wrapping_sub((code << raw_bits) as i64);
        table[(code as usize) << (MAX_LEN - len)..][..1 << (MAX_LEN - len)]
            .fill((used << 8) as u16 | (len + raw_bits) as u16);
    }
    let look_up = |word: u64| {
        let entry = table[(word >> (64 - MAX_LEN)) as usize];
        (offsets[usize::from(entry >> 8)], u32::from(entry & 0xff))
    };
    // The first lookup does not wait for the reader's refill, as the bits that a pair leaves in the word hold the next
    // code.
    let mut ahead = bits.peek();
    let (pairs, odd) = out.as_chunks_mut();
    for [a, b] in pairs {
        let word = bits.peek();
        let (a_offset, a_size) = look_up(ahead);
        let rest = word.wrapping_shl(a_size);
        let (b_offset, b_size) = look_up(rest);
        if a_size + b_size <= 64 - MAX_LEN {
            *a = a_offset.wrapping_add((word >> (64 - a_size)) as i64);
            *b = b_offset.wrapping_add((rest >> (64 - b_size)) as i64);
            ahead = rest << b_size;
            bits.skip(a_size + b_size);
        } else {
            *a = a_offset.wrapping_add(bits.get_long(a_size) as i64);
            let (b_offset, b_size) = look_up(bits.peek());
            *b = b_offset.wrapping_add(bits.get_long(b_size) as i64);
            ahead = bits.peek();
        }
    }
    if let [last] = odd {
        let (offset, size) = look_up(ahead);
        *last = offset.wrapping_add(bits.get_long(size) as i64);
    }
    bits.finish(reader)
}
