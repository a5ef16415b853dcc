//! Recognising a series by its 2.0 references, without writing its labels out.
//!
//! A message spells a label the same way each time. So its text is compared once, and after that a few bytes are.

use super::label_sets::LabelSets;
use crate::model::Symbols;
use crate::model::varint::Reader;

/// More than the labels that the series of one target share, and small enough to stay in the processor's first cache.
const REMEMBERED_PAIRS: usize = 512;

/// The references that have been found to spell a pair, as the low bytes of a word.
#[derive(Clone, Copy)]
struct Spelling {
    pair: u32,
    len: u32,
    bytes: u64,
    mask: u64,
}

impl Spelling {
    /// No word matches it.
    const NONE: Self = Self { pair: 0, len: 0, bytes: 1, mask: 0 };
}

/// Valid for one message and one `LabelSets`.
pub struct Spellings<'a> {
    symbols: &'a Symbols<'a>,
    by_pair: [Spelling; REMEMBERED_PAIRS],
}

impl<'a> Spellings<'a> {
    pub fn new(symbols: &'a Symbols<'a>) -> Self {
        Self { symbols, by_pair: [Spelling::NONE; REMEMBERED_PAIRS] }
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
        let (mut at, last_word) = (0, words.len() - 8);
        for &pair in sets.members(set) {
            // Past the end this is arbitrary, which the last line makes up for.
            let start = at.min(last_word);
            let word = words[start..].first_chunk().map_or(0, |&word| u64::from_le_bytes(word));
            let word = word.wrapping_shr(8 * (at - start) as u32);
            let known = &mut self.by_pair[pair as usize % REMEMBERED_PAIRS];
            if known.pair != pair || word & known.mask != known.bytes {
                let Some(len) = spelled_len(self.symbols, refs.get(at..).unwrap_or_default(), sets, pair) else {
                    return false;
                };
                let mask = u64::MAX.checked_shr(64u32.wrapping_sub(8 * len));
                *known = mask.map_or(Spelling { len, ..Spelling::NONE }, |mask| Spelling {
                    pair,
                    len,
                    bytes: word & mask,
                    mask,
                });
            }
            at += known.len as usize;
        }
        at == refs.len()
    }
}

/// How many bytes at the start of `refs` spell this pair, if any do.
#[inline(never)]
fn spelled_len(symbols: &Symbols<'_>, refs: &[u8], sets: &LabelSets, pair: u32) -> Option<u32> {
    let mut rest = Reader(refs);
    let label = symbols.label(&mut rest).ok()?;
    (sets.name_and_value(pair) == (label.name, label.value)).then_some((refs.len() - rest.0.len()) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::varint;

    #[test]
    fn references_equal_a_set_just_when_their_labels_do() {
        let mut dice = fastrand::Rng::with_seed(1);
        // Texts repeat, so that a label has several spellings, and there are more pairs than are remembered.
        let texts = Vec::from_iter((0..20_000).map(|number| format!("t{}", number % 40)));
        let mut symbols = Symbols::new(&[], 0);
        texts.iter().for_each(|text| symbols.push(text.as_bytes()));
        let (mut sets, mut spellings, mut verdicts) = (LabelSets::default(), Spellings::new(&symbols), [0; 2]);
        for set in 0..4000 {
            let (spread, mut wire) = ([2, 40][dice.usize(..2)], Vec::new());
            let own = Vec::from_iter((0..2 * dice.usize(1..7)).map(|_| dice.u8(..spread)));
            symbols.put_labels(&own, &mut wire);
            sets.push(&wire);
            for _ in 0..4 {
                let (mut numbers, mut refs, mut written) = (own.clone(), Vec::new(), Vec::new());
                match dice.u8(..6) {
                    0 => numbers.truncate(own.len() - 2),
                    1 => numbers.extend([0, 0]),
                    2 => numbers[dice.usize(..own.len())] = dice.u8(..spread),
                    _ => {}
                }
                for number in numbers {
                    varint::put(&mut refs, u64::from(number) + [0, 0, 0, 0, 200, 18_000][dice.usize(..6)]);
                    if dice.u8(..16) == 0 {
                        *refs.last_mut().unwrap() |= 0x80;
                        refs.extend([0x80, 0x80, 0x80, 0x80, 0x80, 0]);
                    }
                }
                symbols.put_labels(&refs, &mut written);
                assert_eq!(spellings.equals(&sets, set, &refs), written == wire, "{own:?} {refs:?}");
                verdicts[usize::from(written == wire)] += 1;
            }
        }
        assert!(verdicts.iter().all(|&count| count > 5000), "{verdicts:?}");
    }
}
