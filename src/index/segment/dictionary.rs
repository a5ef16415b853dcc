//! A segment's distinct label pairs, sorted by name and value. A pair's number is its position in that order, so
//! comparing numbers compares labels, and the values of a name, or those with a prefix, are a range of numbers.
//!
//! Values are front-coded: each is stored as the length of the prefix that it shares with the previous value, and then
//! the rest. The first value of a block shares nothing, so blocks can be searched by bisection.

use std::ops::Range;

use super::bounds::span;
use crate::io::framing::packed::{self, Packed};
use crate::model::varint::{self, Malformed, Reader};

/// Reading one value decodes half a block on average; a block's first value costs its whole length.
const BLOCK_VALUES: usize = 16;

/// Appends the dictionary of these names and values, which are sorted.
pub fn put<'a>(out: &mut Vec<u8>, pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>) {
    let mut names = Vec::new();
    let mut name_bounds = vec![0];
    let mut first_pairs = Vec::new();
    let mut values = Vec::new();
    let mut block_starts = Vec::new();
    let mut last_name = None;
    let mut last_value: &[u8] = &[];
    let mut count = 0;
    for (name, value) in pairs {
        if last_name != Some(name) {
            names.extend_from_slice(name);
            name_bounds.push(names.len());
            first_pairs.push(count);
        }
        if count % BLOCK_VALUES == 0 {
            block_starts.push(values.len());
            last_value = &[];
        }
        let shared = value.iter().zip(last_value).take_while(|(a, b)| a == b).count();
        varint::put(&mut values, shared as u64);
        varint::put_bytes(&mut values, &value[shared..]);
        last_name = Some(name);
        last_value = value;
        count += 1;
    }
    first_pairs.push(count);
    for numbers in [name_bounds, first_pairs, block_starts] {
        packed::put(out, numbers.iter().map(|&number| number as u64));
    }
    varint::put_bytes(out, &names);
    varint::put_bytes(out, &values);
}

/// Where the parts of a dictionary lie in its file.
pub struct Dictionary {
    name_bounds: Packed,
    /// For each name its first pair, and then the number of pairs.
    first_pairs: Packed,
    block_starts: Packed,
    names: Range<usize>,
    values: Range<usize>,
    len: usize,
}

/// The first number in the range for which `is_before` is false.
fn bisect(Range { mut start, mut end }: Range<usize>, mut is_before: impl FnMut(usize) -> bool) -> usize {
    while start < end {
        let middle = start + (end - start) / 2;
        if is_before(middle) { start = middle + 1 } else { end = middle }
    }
    start
}

impl Dictionary {
    /// Finds the dictionary at `reader`, which holds a suffix of `file`, and advances `reader` past it.
    pub fn locate(file: &[u8], reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut array = || Packed::locate(file, reader);
        let name_bounds = array()?;
        let first_pairs = array()?;
        let block_starts = array()?;
        let mut text = || {
            let len = reader.bytes()?.len();
            Ok(file.len() - reader.0.len() - len..file.len() - reader.0.len())
        };
        let names = text()?;
        let values = text()?;
        let name_count = first_pairs.len().checked_sub(1).ok_or(Malformed)?;
        let len = first_pairs.get(file, name_count) as usize;
        let is_valid = len <= values.len()
            && name_count <= len
            && name_bounds.len() == first_pairs.len()
            && block_starts.len() == len.div_ceil(BLOCK_VALUES);
        is_valid.then_some(Self { name_bounds, first_pairs, block_starts, names, values, len }).ok_or(Malformed)
    }

    /// The number of pairs.
    pub fn len(&self) -> usize {
        self.len
    }

    fn name<'a>(&self, file: &'a [u8], at: usize) -> &'a [u8] {
        &file[self.names.clone()][span(file, &self.name_bounds, at..at + 1, self.names.len())]
    }

    pub fn name_of<'a>(&self, file: &'a [u8], pair: usize) -> &'a [u8] {
        self.name(file, self.first_pairs.lower_bound(file, 1..self.first_pairs.len(), pair as u64 + 1) - 1)
    }

    /// Each name with its pairs, in order.
    pub fn names<'a>(&self, file: &'a [u8]) -> impl Iterator<Item = (&'a [u8], Range<usize>)> {
        let named = move |at| (self.name(file, at), span(file, &self.first_pairs, at..at + 1, self.len));
        (0..self.first_pairs.len() - 1).map(named)
    }

    /// The pairs that have this name.
    pub fn pairs_named(&self, file: &[u8], name: &[u8]) -> Range<usize> {
        let count = self.first_pairs.len() - 1;
        let at = bisect(0..count, |at| self.name(file, at) < name);
        if at < count && self.name(file, at) == name {
            span(file, &self.first_pairs, at..at + 1, self.len)
        } else {
            0..0
        }
    }

    /// The front-coded values from a block's start on: for each, the length of the shared prefix, and the rest.
    fn coded<'a>(&self, file: &'a [u8], block: usize) -> impl Iterator<Item = (usize, &'a [u8])> {
        let start = self.block_starts.get(file, block) as usize;
        let mut reader = Reader(file[self.values.clone()].get(start..).unwrap_or_default());
        std::iter::from_fn(move || Some((reader.narrow().ok()?, reader.bytes().ok()?)))
    }

    /// Replaces `value` with that of a pair.
    pub fn value(&self, file: &[u8], pair: usize, value: &mut Vec<u8>) {
        value.clear();
        for (shared, rest) in self.coded(file, pair / BLOCK_VALUES).take(pair % BLOCK_VALUES + 1) {
            value.truncate(shared);
            value.extend_from_slice(rest);
        }
    }

    /// Whether a pair has this value. It tracks only the length of the matching prefix, and so copies nothing.
    pub fn has_value(&self, file: &[u8], pair: usize, value: &[u8]) -> bool {
        let mut agreeing = 0;
        let mut len = 0;
        for (shared, rest) in self.coded(file, pair / BLOCK_VALUES).take(pair % BLOCK_VALUES + 1) {
            if shared <= agreeing {
                agreeing = shared + value[shared..].iter().zip(rest).take_while(|(a, b)| a == b).count();
            }
            len = shared.saturating_add(rest.len());
        }
        agreeing == len && len == value.len()
    }

    /// Calls `visit` with each of these pairs and its value, in order.
    pub fn scan(&self, file: &[u8], pairs: Range<usize>, mut visit: impl FnMut(usize, &[u8])) {
        let block = pairs.start / BLOCK_VALUES;
        let mut value = Vec::new();
        for (pair, (shared, rest)) in (block * BLOCK_VALUES..pairs.end).zip(self.coded(file, block)) {
            value.truncate(shared);
            value.extend_from_slice(rest);
            if pair >= pairs.start {
                visit(pair, &value);
            }
        }
    }

    /// The first of these pairs, which have one name, whose value is not `is_before`.
    pub fn partition(&self, file: &[u8], pairs: Range<usize>, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let blocks = pairs.start.div_ceil(BLOCK_VALUES)..pairs.end.div_ceil(BLOCK_VALUES);
        let block = bisect(blocks, |block| self.coded(file, block).next().is_some_and(|(_, first)| is_before(first)));
        let mut point = (block.saturating_sub(1) * BLOCK_VALUES).max(pairs.start);
        self.scan(file, point..(block * BLOCK_VALUES).min(pairs.end), |_, value| {
            point += usize::from(is_before(value))
        });
        point
    }
}
