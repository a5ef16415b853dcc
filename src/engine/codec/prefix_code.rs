//! Canonical prefix codes: their lengths from counts, the lengths as bits, and the codes from the lengths.
//!
//! A length of 0 marks a symbol that does not occur.

use super::bits::{BitReader, BitWriter};
use super::require;
use crate::model::varint::{Malformed, unzigzag, zigzag};

/// Keeps the decoder's table at 2 KiB, which is quick to fill. Few symbols of a page are rarer than 1 in `2^10`.
pub const MAX_LEN: u32 = 10;
/// The most symbols that may occur, so that a byte can number them.
pub const MAX_USED: usize = 256;
/// The length that is written for an unused symbol. It is next to that of the rarest symbols, beside which unused ones
/// tend to lie.
const UNUSED: i64 = MAX_LEN as i64 + 1;

/// Sets Huffman's code lengths, none above [`MAX_LEN`]. From 2 to [`MAX_USED`] counts must be above 0.
pub fn fit_lengths(counts: &[u16], lens: &mut [u8]) {
    let mut leaves = [0u32; MAX_USED + 1];
    let mut used = 0;
    for (symbol, &count) in counts.iter().enumerate() {
        leaves[used] = u32::from(count) << 16 | symbol as u32;
        used += usize::from(count > 0);
    }
    let leaves = &mut leaves[..used];
    leaves.sort_unstable();
    let total: u32 = leaves.iter().map(|leaf| leaf >> 16).sum();
    // Counting rare symbols as more frequent flattens the tree, in the end to eight levels.
    let mut floor = (total >> MAX_LEN).max(1);
    while !try_lengths(leaves, floor, lens) {
        floor *= 2;
    }
}

/// Builds the tree over sorted leaves. Inner nodes arise in order of weight, so two queues replace a heap.
fn try_lengths(leaves: &[u32], floor: u32, lens: &mut [u8]) -> bool {
    let mut weights = [u32::MAX; MAX_USED];
    let mut leaf_parents = [0u8; MAX_USED + 1];
    let mut node_parents = [0u8; MAX_USED];
    let mut leaf = 0;
    let mut node = 0;
    let root = leaves.len() - 2;
    for parent in 0..=root {
        let mut weight = 0;
        for _ in 0..2 {
            let leaf_weight = leaves.get(leaf).map_or(u32::MAX, |leaf| (leaf >> 16).max(floor));
            let is_leaf = leaf_weight <= weights[node];
            weight += leaf_weight.min(weights[node]);
            // Both heads get this parent; the one that stays in its queue gets another later.
            leaf_parents[leaf] = parent as u8;
            node_parents[node] = parent as u8;
            leaf += usize::from(is_leaf);
            node += usize::from(!is_leaf);
        }
        weights[parent] = weight;
    }
    let mut depths = [0u8; MAX_USED];
    for node in (0..root).rev() {
        depths[node] = depths[usize::from(node_parents[node])] + 1;
    }
    for (leaf, parent) in leaves.iter().zip(leaf_parents) {
        lens[(leaf & 0xffff) as usize] = depths[usize::from(parent)] + 1;
    }
    u32::from(depths[0]) < MAX_LEN
}

/// Each length as a code for its step from the one before, and that code's size.
fn length_codes(lens: &[u8]) -> impl Iterator<Item = (u64, u32)> {
    lens.iter().scan(UNUSED, |before, &len| {
        let len = if len == 0 { UNUSED } else { len.into() };
        Some(match zigzag(len - std::mem::replace(before, len)) {
            0 => (0, 1),
            step @ 1..=2 => (0b100 | (step - 1), 3),
            step @ 3..=4 => (0b1100 | (step - 3), 4),
            _ => (0b111_0000 | len as u64, 7),
        })
    })
}

/// How many bits `write_lengths` writes.
pub fn lengths_bits(lens: &[u8]) -> usize {
    length_codes(lens).map(|(_, size)| size as usize).sum()
}

#[inline]
pub fn write_lengths(writer: &mut BitWriter, lens: &[u8]) {
    length_codes(lens).for_each(|(code, size)| writer.put(code, size));
}

/// Reads lengths, and checks that they make a code in which any bits start with exactly one symbol.
#[inline(always)]
pub fn read_lengths(bits: &mut BitReader, lens: &mut [u8]) -> Result<(), Malformed> {
    let mut len = UNUSED;
    let mut used = 0;
    let mut covered = 0;
    for slot in lens {
        len = match bits.peek().leading_ones() {
            0 => len + bits.get(1) as i64,
            1 => len + unzigzag((bits.get(3) & 1) + 1),
            2 => len + unzigzag((bits.get(4) & 1) + 3),
            _ => bits.get(7) as i64 & 0xf,
        };
        require((1..=UNUSED).contains(&len))?;
        *slot = (len % UNUSED) as u8;
        used += usize::from(len != UNUSED);
        covered += 1 << MAX_LEN >> len;
    }
    require(covered == 1 << MAX_LEN && used <= MAX_USED)
}

/// The symbols that occur, each with its code and length. Codes rise with the length, and then with the symbol.
#[inline]
pub fn codes(lens: &[u8]) -> impl Iterator<Item = (usize, u64, u32)> {
    let mut next = [0u64; MAX_LEN as usize + 1];
    lens.iter().for_each(|&len| next[usize::from(len)] += 1);
    let mut code = 0;
    for slot in &mut next[1..] {
        code = (code + std::mem::replace(slot, code)) << 1;
    }
    lens.iter().enumerate().filter(|&(_, &len)| len > 0).map(move |(symbol, &len)| {
        next[usize::from(len)] += 1;
        (symbol, next[usize::from(len)] - 1, len.into())
    })
}
