//! Recognises a series by its remote write 2.0 symbol references, without expanding them into labels.
//!
//! A message usually encodes a label with the same references each time. So a label's text is compared once, and after
//! that only the few bytes of its references are.

use super::label_sets::LabelSets;
use crate::model::Symbols;
use crate::model::varint::Reader;

/// More than the labels that the series of one target share, and small enough to stay in the L1 cache.
const CACHED_PAIRS: usize = 512;

/// The references that were found to encode a label pair. `bytes` holds them in its low `len` bytes, which `mask`
/// selects.
#[derive(Clone, Copy)]
struct EncodedPair {
    pair: u32,
    len: u32,
    bytes: u64,
    mask: u64,
}

impl EncodedPair {
    /// An empty slot, which matches no references.
    const NONE: Self = Self { pair: 0, len: 0, bytes: 1, mask: 0 };
}

/// A direct-mapped cache from a pair's number to the references that encode the pair. It is valid for one message and
/// one `LabelSets`.
pub struct SymbolRefCache<'a> {
    symbols: &'a Symbols<'a>,
    by_pair: [EncodedPair; CACHED_PAIRS],
}

impl<'a> SymbolRefCache<'a> {
    pub fn new(symbols: &'a Symbols<'a>) -> Self {
        Self { symbols, by_pair: [EncodedPair::NONE; CACHED_PAIRS] }
    }

    /// Whether the references are exactly a set's labels, in their order.
    #[inline]
    pub fn equals(&mut self, sets: &LabelSets, set: usize, refs: &[u8]) -> bool {
        let mut padded = [0; 8];
        let words = if refs.len() >= 8 {
            refs
        } else {
            padded[..refs.len()].copy_from_slice(refs);
            &padded
        };
        let mut at = 0;
        let last_word = words.len() - 8;
        for &pair in sets.members(set) {
            // Past the end of `refs` the word is arbitrary, but the final comparison of lengths then fails.
            let start = at.min(last_word);
            let word = words[start..].first_chunk().map_or(0, |&word| u64::from_le_bytes(word));
            let word = word.wrapping_shr(8 * (at - start) as u32);
            let cached = &mut self.by_pair[pair as usize % CACHED_PAIRS];
            if cached.pair != pair || word & cached.mask != cached.bytes {
                let Some(len) = encoded_len(self.symbols, refs.get(at..).unwrap_or_default(), sets, pair) else {
                    return false;
                };
                let mask = u64::MAX.checked_shr(64u32.wrapping_sub(8 * len));
                *cached = mask.map_or(EncodedPair { len, ..EncodedPair::NONE }, |mask| EncodedPair {
                    pair,
                    len,
                    bytes: word & mask,
                    mask,
                });
            }
            at += cached.len as usize;
        }
        at == refs.len()
    }
}

/// The length of the references at the start of `refs`, if they encode this pair.
#[inline(never)]
fn encoded_len(symbols: &Symbols<'_>, refs: &[u8], sets: &LabelSets, pair: u32) -> Option<u32> {
    let mut rest = Reader(refs);
    let label = symbols.label(&mut rest).ok()?;
    (sets.name_and_value(pair) == (label.name, label.value)).then_some((refs.len() - rest.0.len()) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::varint;

    #[test]
    fn symbol_references_equal_a_set_exactly_when_their_labels_do() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Texts repeat, so that a label has several encodings, and there are more pairs than are cached.
        let texts = Vec::from_iter((0..20_000).map(|number| format!("t{}", number % 40)));
        let mut symbols = Symbols::new(&[], 0);
        texts.iter().for_each(|text| symbols.push(text.as_bytes()));
        let mut sets = LabelSets::default();
        let mut ref_cache = SymbolRefCache::new(&symbols);
        let mut outcomes = [0; 2];
        for set in 0..4000 {
            let spread = [2, 40][rng.usize(..2)];
            let mut wire = Vec::new();
            let original = Vec::from_iter((0..2 * rng.usize(1..7)).map(|_| rng.u8(..spread)));
            symbols.put_labels(&original, &mut wire);
            sets.push(&wire);
            for _ in 0..4 {
                let mut numbers = original.clone();
                let mut refs = Vec::new();
                let mut written = Vec::new();
                match rng.u8(..6) {
                    0 => numbers.truncate(original.len() - 2),
                    1 => numbers.extend([0, 0]),
                    2 => numbers[rng.usize(..original.len())] = rng.u8(..spread),
                    _ => {}
                }
                for number in numbers {
                    varint::put(&mut refs, u64::from(number) + [0, 0, 0, 0, 200, 18_000][rng.usize(..6)]);
                    if rng.u8(..16) == 0 {
                        *refs.last_mut().unwrap() |= 0x80;
                        refs.extend([0x80, 0x80, 0x80, 0x80, 0x80, 0]);
                    }
                }
                symbols.put_labels(&refs, &mut written);
                assert_eq!(ref_cache.equals(&sets, set, &refs), written == wire, "{original:?} {refs:?}");
                outcomes[usize::from(written == wire)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 5000), "{outcomes:?}");
    }
}
