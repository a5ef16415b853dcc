//! Bounds arrays, in which item `n` reaches from number `n` up to number `n + 1`.

use std::ops::Range;

use crate::io::framing::packed::Packed;

/// From `bounds[items.start]` to `bounds[items.end]`, kept within `0..len`.
#[inline]
pub fn span(file: &[u8], bounds: &Packed, items: Range<usize>, len: usize) -> Range<usize> {
    let end = (bounds.get(file, items.end) as usize).min(len);
    (bounds.get(file, items.start) as usize).min(end)..end
}
