//! Labels as remote write 2.0 encodes them: packed varints that refer to the symbols of their message, alternating
//! between names and values.
//!
//! The index recognises a known series by its references. Only for other series are the labels written out, in the
//! bytes that a 1.0 message would have.

use super::labels;
use super::varint::{Malformed, Reader};

/// How many bytes of references are checked side by side: what every 64-bit processor does in one instruction.
const LANES: usize = 16;
/// A label's tags and lengths take at most this much.
const MAX_FRAMING_BYTES: usize = 3 * (1 + 5);

/// Why symbol references are invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefError {
    Malformed,
    /// A name has no value.
    Odd,
    /// A reference lies beyond the symbol table.
    Dangling,
}

/// The symbol table of one remote write 2.0 message.
#[derive(Debug)]
pub struct Symbols<'a> {
    message: &'a [u8],
    table: Vec<&'a [u8]>,
    longest_bytes: usize,
}

/// One label of a series.
pub struct Label<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub value_ref: usize,
}

impl<'a> Symbols<'a> {
    pub fn new(message: &'a [u8], expected: usize) -> Self {
        Self { message, table: Vec::with_capacity(expected), longest_bytes: 0 }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn push(&mut self, symbol: &'a [u8]) {
        self.table.push(symbol);
        self.longest_bytes = self.longest_bytes.max(symbol.len());
    }

    #[inline]
    pub fn get(&self, reference: u64) -> Result<&'a [u8], RefError> {
        usize::try_from(reference).ok().and_then(|at| self.table.get(at)).copied().ok_or(RefError::Dangling)
    }

    /// Takes the next label from references.
    #[inline]
    pub fn label(&self, refs: &mut Reader<'_>) -> Result<Label<'a>, RefError> {
        let name = self.get(reference(refs)?)?;
        let value_ref = reference(refs)?;
        Ok(Label { name, value: self.get(value_ref)?, value_ref: value_ref as usize })
    }

    /// Checks references, and returns how many bytes `put_labels` would write for them.
    pub fn labels_size(&self, refs: &[u8]) -> Result<usize, RefError> {
        let mut refs = Reader(refs);
        let mut size = 0usize;
        while !refs.is_empty() {
            let label = self.label(&mut refs)?;
            size = size.saturating_add(labels::label_size(label.name, label.value));
        }
        Ok(size)
    }

    /// An upper bound on `labels_size` for this many bytes of references.
    pub fn max_labels_size(&self, ref_bytes: usize) -> usize {
        ref_bytes.saturating_mul(self.longest_bytes + MAX_FRAMING_BYTES / 2)
    }

    /// A vectorised check of references that lie in the message. It may return false for valid ones: near the message's
    /// end, and where a reference takes over two bytes.
    #[inline]
    pub fn pass_quick_check(&self, refs: &[u8]) -> bool {
        let offset = refs.first().and_then(|first| self.message.element_offset(first)?.checked_sub(1));
        let (Some(offset), Some(highest)) = (offset, self.table.len().checked_sub(1)) else { return false };
        let highest_single = highest.min(0x7f) as i8;
        let highest = highest.min(0x3fff);
        let high = (highest >> 7) as u8;
        let low = highest as u8 & 0x7f;
        let mut invalid = [0u8; LANES];
        let mut parities = [0u8; LANES];
        for at in (0..refs.len()).step_by(LANES) {
            let Some(window) = self.message[offset + at..].first_chunk::<{ LANES + 1 }>() else { return false };
            let used_lanes = (refs.len() - at).min(LANES) as u8;
            for lane in 0..LANES {
                let before = window[lane];
                let byte = window[lane + 1];
                let is_used = (lane as u8) < used_lanes;
                let fits_as_second = byte < high + u8::from(before & 0x7f <= low);
                let fits_as_first = byte as i8 <= highest_single;
                let fits = (fits_as_second & (before >= 0x80)) | (fits_as_first & (before < 0x80));
                invalid[lane] |= u8::from(is_used & !fits);
                parities[lane] ^= u8::from(is_used & (byte < 0x80));
            }
        }
        let is_even = parities.iter().fold(0, |all, parity| all ^ parity) == 0;
        invalid == [0; LANES] && is_even && refs[refs.len() - 1] < 0x80
    }

    /// Appends the labels of references that have been checked.
    pub fn put_labels(&self, refs: &[u8], out: &mut Vec<u8>) {
        let mut refs = Reader(refs);
        while let Ok(label) = self.label(&mut refs) {
            labels::put_label(out, label.name, label.value);
        }
    }
}

/// Reads one reference, with fast paths for one and two bytes. A request seldom has more symbols than two bytes can
/// number.
#[inline]
fn reference(refs: &mut Reader<'_>) -> Result<u64, RefError> {
    let (number, rest) = match *refs.0 {
        [] => return Err(RefError::Odd),
        [low @ 0..0x80, ref rest @ ..] => (u64::from(low), rest),
        [low, high @ 0..0x80, ref rest @ ..] => (u64::from(low & 0x7f) | u64::from(high) << 7, rest),
        _ => return refs.varint().map_err(|Malformed| RefError::Malformed),
    };
    refs.0 = rest;
    Ok(number)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::varint;

    #[test]
    fn the_quick_check_of_symbol_references_agrees_with_the_exact_one() {
        let mut outcomes = [0; 2];
        for seed in 0..20_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let count = [1, 2, 127, 128, 129, 256, 257, 700, 0x4000][rng.usize(..9)];
            let mut message = vec![0x0a];
            for _ in 0..rng.usize(1..30) {
                let near_the_end = (count + rng.u64(..3)).saturating_sub(2);
                varint::put(&mut message, if rng.u8(..24) == 0 { near_the_end } else { rng.u64(..count) });
            }
            let end = message.len() - usize::from(message.len() > 2 && rng.u8(..16) == 0);
            message.extend(std::iter::repeat_with(|| rng.u8(..)).take(LANES));
            let symbols = Symbols { message: &message, table: vec![b"abc"; count as usize], longest_bytes: 3 };
            let refs = &message[1..end];
            let mut labels = Vec::new();
            let size = symbols.labels_size(refs);
            assert_eq!(symbols.pass_quick_check(refs), size.is_ok(), "seed {seed}");
            symbols.put_labels(refs, &mut labels);
            assert!(size.into_iter().all(|size| size == labels.len() && size <= symbols.max_labels_size(refs.len())));
            outcomes[usize::from(size.is_ok())] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 4000), "{outcomes:?}");
    }
}
