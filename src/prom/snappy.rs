//! Decompresses snappy's block format, which is the largest single cost of a write.
//!
//! A series compresses to a handful of short elements, and the branch predictor cannot foresee which are literals and
//! which copies. So the fast path has no branch on an element's kind or length: it copies a whole block from one of two
//! sources, and the next element overwrites the excess. Unusual elements take a plain, slow path.

use std::hint::select_unpredictable;

use crate::model::simd::accelerated;

/// The longest copy, and more than the longest literal whose length is in its tag.
const BLOCK_BYTES: usize = 64;
/// The spare room that the fast path needs after the decoded bytes.
pub const SLACK_BYTES: usize = BLOCK_BYTES;

/// The kinds of element, in the low two bits of a tag.
const LITERAL: u8 = 0;
const NEAR_COPY: u8 = 1;
const COPY: u8 = 2;
/// From this length on, a literal's tag gives only the number of bytes that hold the length.
const LONG_LITERAL: usize = 61;

/// A decoded tag. A copy's offset is `offset` joined with the bits of the next two bytes that are in `mask`.
#[derive(Clone, Copy)]
struct Element {
    len: u16,
    offset: u16,
    mask: u32,
}

/// The element for each tag. An offset below the length leads to the slow path, so unusual tags get an offset of 0.
static ELEMENTS: [Element; 256] = {
    let mut elements = [Element { len: 1, offset: 0, mask: 0 }; 256];
    let mut tag = 0;
    while tag < 256 {
        let high = tag as u16 >> 2;
        match tag as u8 & 3 {
            LITERAL if (high as usize) < LONG_LITERAL - 1 => {
                elements[tag] = Element { len: high + 1, offset: u16::MAX, mask: 0 };
            }
            NEAR_COPY => elements[tag] = Element { len: (high & 7) + 4, offset: high >> 3 << 8, mask: 0xff },
            COPY => elements[tag] = Element { len: high + 1, offset: 0, mask: 0xffff },
            _ => {}
        }
        tag += 1;
    }
    elements
};

/// Decodes the elements that follow a block's length into `out`, and returns how many bytes they make. An error is the
/// offset of an element that is cut short, reaches before the start, or does not fit.
pub fn decode(elements: &[u8], out: &mut [u8]) -> Result<usize, usize> {
    accelerated(
        #[inline(always)]
        || decode_elements(elements, out),
    )
}

#[inline(always)]
fn decode_elements(elements: &[u8], out: &mut [u8]) -> Result<usize, usize> {
    let mut read = 0;
    let mut written = 0;
    let read_end = elements.len().saturating_sub(BLOCK_BYTES);
    let written_end = out.len().saturating_sub(BLOCK_BYTES);
    loop {
        let from = elements.as_ptr();
        let to = out.as_mut_ptr();
        while read < read_end && written < written_end {
            // SAFETY: a tag and a block lie in `elements` from `read` on, as `read` is below `read_end`.
            let (tag, next) = unsafe { (usize::from(*from.add(read)), from.add(read + 1).cast::<[u8; 4]>().read()) };
            let element = ELEMENTS[tag];
            let is_literal = tag as u8 & 3 == LITERAL;
            let offset = (u32::from_le_bytes(next) & element.mask | u32::from(element.offset)) as usize;
            let back = select_unpredictable(is_literal, 0, offset);
            if offset < element.len.into() || back > written {
                break;
            }
            // SAFETY: likewise a block lies in `out` from `written` on, and so from `back` bytes earlier, which is not
            // before the start of `out`. The block is read whole before it is written. With bounds checks this loop
            // takes 40% longer.
            unsafe {
                let source = select_unpredictable(is_literal, from.add(read + 1), to.add(written - back).cast_const());
                to.add(written).cast::<[u8; BLOCK_BYTES]>().write(source.cast::<[u8; BLOCK_BYTES]>().read());
            }
            written += usize::from(element.len);
            // Computed from the tag, not the table, because the next iteration depends on this value.
            read += 1 + select_unpredictable(is_literal, (tag >> 2) + 1, tag & 3);
        }
        if read == elements.len() {
            return Ok(written);
        }
        let (taken, made) = decode_slowly(&elements[read..], out, written).ok_or(read)?;
        read += taken;
        written += made;
    }
}

/// Decodes one element of any kind to `out[written..]`. Returns how many bytes it reads, and how many it writes.
#[inline(never)]
fn decode_slowly(element: &[u8], out: &mut [u8], written: usize) -> Option<(usize, usize)> {
    let number =
        |len: usize| Some(element.get(1..=len)?.iter().rev().fold(0, |all, &byte| all << 8 | usize::from(byte)));
    let tag = element[0];
    let usual = ELEMENTS[usize::from(element[0])];
    let len = usize::from(tag >> 2) + 1;
    let (taken, len, offset) = match tag & 3 {
        LITERAL => {
            let len_bytes = (len + 1).saturating_sub(LONG_LITERAL);
            let len = if len_bytes == 0 { len } else { number(len_bytes)?.checked_add(1)? };
            out[written..].get_mut(..len)?.copy_from_slice(element[1 + len_bytes..].get(..len)?);
            return Some((1 + len_bytes + len, len));
        }
        NEAR_COPY => (2, usual.len.into(), number(1)? | usize::from(usual.offset)),
        COPY => (3, len, number(2)?),
        _ => (5, len, number(4)?),
    };
    let stretch = out.get_mut(written.checked_sub(offset).filter(|_| offset > 0)?..written + len)?;
    // A copy that overlaps its source repeats it, so each round can take twice as much.
    let mut done = offset;
    while done < stretch.len() {
        let more = done.min(stretch.len() - done);
        stretch.copy_within(..more, done);
        done += more;
    }
    Some((taken, len))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::varint;

    /// Elements of every kind, and how many bytes they make.
    fn arbitrary_elements(rng: &mut fastrand::Rng) -> (Vec<u8>, usize) {
        let mut elements = Vec::new();
        let mut made = 0usize;
        for _ in 0..rng.usize(..60) {
            let max_offset = [8, 70, 2047, 65_535][rng.usize(..4)].min(made.max(1));
            let offset = rng.usize(1..=max_offset);
            let mut len = rng.usize(1..=64);
            match if made == 0 { 0 } else { rng.u8(..5) } {
                0 | 1 => {
                    let len_bytes = if len > 60 || rng.u8(..8) == 0 { rng.usize(1..=4) } else { 0 };
                    len += if len_bytes > 1 { rng.usize(..900) } else { 0 };
                    elements.push((if len_bytes == 0 { len - 1 } else { 59 + len_bytes } << 2) as u8);
                    elements.extend(&(len - 1).to_le_bytes()[..len_bytes]);
                    elements.extend(std::iter::repeat_with(|| rng.u8(..)).take(len));
                }
                2 if offset < 2048 => {
                    len = 4 + len % 8;
                    elements.extend([(offset >> 8 << 5 | (len - 4) << 2 | 1) as u8, offset as u8]);
                }
                kind => {
                    elements.push(((len - 1) << 2) as u8 | if kind == 4 { 3 } else { 2 });
                    elements.extend(&offset.to_le_bytes()[..if kind == 4 { 4 } else { 2 }]);
                }
            }
            made += len;
        }
        (elements, made)
    }

    #[test]
    fn valid_and_damaged_blocks_decode_as_in_the_snap_crate() {
        let mut valid = 0;
        let mut rejected = 0;
        for seed in 0..6000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut elements, len) = arbitrary_elements(&mut rng);
            let at = rng.usize(..=elements.len());
            match seed % 4 {
                0 => elements.truncate(at),
                1 => elements.iter_mut().skip(at % 200).take(1).for_each(|byte| *byte = rng.u8(..)),
                _ => {}
            }
            let mut block = Vec::new();
            varint::put(&mut block, len as u64);
            block.extend(&elements);
            // The crate wants four bytes behind the tag of any long literal.
            let is_near_end = |offset: usize| elements.len() - offset < 5;
            let mut out = vec![0xaa; len + [0, SLACK_BYTES][rng.usize(..2)]];
            match (decode(&elements, &mut out), snap::raw::Decoder::new().decompress_vec(&block)) {
                (made, Ok(plain)) => {
                    assert!(made == Ok(len) && out[..len] == plain, "seed {seed}");
                    valid += 1;
                }
                (Ok(made), Err(snap::Error::Literal { len: 4, src_len, .. })) if made == len => {
                    assert!(is_near_end(elements.len() - 1 - src_len as usize), "seed {seed}");
                }
                (made, Err(error)) => {
                    assert!(made != Ok(len) && seed % 4 < 2, "seed {seed}: {error}");
                    rejected += 1;
                }
            }
        }
        assert!(valid > 3000 && rejected > 1000, "{valid} {rejected}");
    }
}
