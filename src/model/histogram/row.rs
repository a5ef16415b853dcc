//! One histogram as bytes, for logs that take them one by one. Its time and sum are stored by the log itself.
//!
//! ```text
//! row:     flags u8 | [layout] | changes
//! flags:   bits 0-1 the hint; bit 2 the counts are floats; bit 3 a layout follows, else it is the row's before
//! changes: a varint for each word; a 0 is followed by how many more words have a change of 0
//! ```
//!
//! A word is compared with the same word of the row before, or with the word before it if a layout was given. An
//! integer's change is the difference, zigzagged. A float's is the exclusive or, with its bytes reversed.

use std::sync::Arc;

use super::{Histogram, Layout, ResetHint};
use crate::model::varint::{self, Malformed, Reader, unzigzag, zigzag};

const HINT_MASK: u8 = 0b11;
const IS_FLOAT: u8 = 1 << 2;
const HAS_LAYOUT: u8 = 1 << 3;

impl Histogram {
    /// Writes the histogram as its changes since `previous`, which the reader must have too.
    pub fn put_row(&self, previous: Option<&Self>, out: &mut Vec<u8>) {
        let previous = previous.filter(|previous| self.is_shaped_like(previous));
        out.push(self.hint as u8 + u8::from(self.is_float) * IS_FLOAT + u8::from(previous.is_none()) * HAS_LAYOUT);
        if previous.is_none() {
            self.layout.put(out);
        }
        let change = |at: usize| {
            let word = self.words[at];
            let base = base(previous, &self.words, at);
            if self.is_float { (word ^ base).swap_bytes() } else { zigzag(word.wrapping_sub(base) as i64) }
        };
        let mut changes = (0..self.words.len()).map(change).peekable();
        while let Some(change) = changes.next() {
            varint::put(out, change);
            if change == 0 {
                varint::put(out, std::iter::from_fn(|| changes.next_if_eq(&0)).count() as u64);
            }
        }
    }

    pub fn read_row(reader: &mut Reader<'_>, previous: Option<&Self>, sum: f64) -> Result<Self, Malformed> {
        let flags = Some(reader.byte()?).filter(|&flags| flags < HAS_LAYOUT << 1).ok_or(Malformed)?;
        let is_float = flags & IS_FLOAT != 0;
        let hint = ResetHint::from_number((flags & HINT_MASK).into());
        let previous = if flags & HAS_LAYOUT == 0 { Some(previous.ok_or(Malformed)?) } else { None };
        let layout = match previous {
            Some(previous) => previous.layout.clone(),
            None => Arc::new(Layout::read(reader)?),
        };
        let mut words = vec![0; Self::TOTALS + layout.buckets() as usize];
        let mut unchanged = 0;
        for at in 0..words.len() {
            let change = if unchanged > 0 { 0 } else { reader.varint()? };
            if change == 0 {
                unchanged = if unchanged > 0 { unchanged - 1 } else { reader.varint()? };
            }
            let base = base(previous, &words, at);
            words[at] = if is_float { base ^ change.swap_bytes() } else { base.wrapping_add_signed(unzigzag(change)) };
        }
        let hint = hint.filter(|_| unchanged == 0).ok_or(Malformed)?;
        Ok(Self::from_checked(layout, words.into(), is_float, sum, hint))
    }
}

/// What word `at` is compared with.
fn base(previous: Option<&Histogram>, words: &[u64], at: usize) -> u64 {
    previous.map_or_else(|| at.checked_sub(1).map_or(0, |before| words[before]), |previous| previous.words[at])
}
