//! The bytes of heads that never change: blocks, the older entries of logs, and hot rollup pages.
//!
//! Each such *piece* starts in an allocation of its own. Pieces have every size and are replaced in waves, which would
//! leave a third of the allocator's memory in holes. So the pieces of neighbouring heads are packed into chunks of about
//! one size, and equal pieces are stored once. The constant series of a target often have equal pieces.

use std::ops::Deref;
use std::sync::Arc;

use hashbrown::HashMap;

/// The largest chunk. The allocator keeps objects of up to 10 KiB in pages of 64 KiB. For a larger chunk it would take
/// a page of 512 KiB for each size and thread, which one chunk keeps in memory whole.
const CHUNK_BYTES: usize = 8 << 10;
/// A larger piece keeps an allocation of its own.
const MAX_PACKED_BYTES: usize = CHUNK_BYTES / 2;
/// About what an allocation of its own adds to a piece.
pub const ALLOCATION_BYTES: usize = 48;
/// Pieces are packed once those on their own take this fraction of the bytes.
pub const LOOSE_FRACTION: usize = 16;

/// A piece of a chunk. Clones share the chunk. The box keeps the pointer to the chunk, and so each head, small.
#[derive(Clone, Debug, Default)]
pub struct SharedBytes {
    chunk: Option<Arc<Box<[u8]>>>,
    start: u32,
    len: u32,
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.chunk.as_ref().map_or(&[], |chunk| &chunk[self.start as usize..][..self.len as usize])
    }
}

impl SharedBytes {
    /// Copies less than 4 GiB into a chunk of their own.
    pub fn new(bytes: &[u8]) -> Self {
        Self { chunk: (!bytes.is_empty()).then(|| Arc::new(bytes.into())), start: 0, len: bytes.len() as u32 }
    }

    /// The length, without a look at the chunk.
    #[inline]
    pub fn size(&self) -> usize {
        self.len as usize
    }

    /// Shares `part`, which must be a part of these very bytes.
    pub fn share(&self, part: &[u8]) -> Self {
        if part.is_empty() {
            return Self::default();
        }
        let offset = part.as_ptr().addr().wrapping_sub(self.as_ptr().addr());
        assert!(offset < self.size() && part.len() <= self.size() - offset, "the part lies elsewhere");
        Self { chunk: self.chunk.clone(), start: self.start + offset as u32, len: part.len() as u32 }
    }

    /// The piece's share of its chunk's bytes, and whether it has the chunk to itself.
    pub fn held_bytes(&self) -> (usize, bool) {
        let Some(chunk) = &self.chunk else { return (0, false) };
        let owners = Arc::strong_count(chunk);
        (chunk.len() / owners, owners == 1)
    }
}

/// Whether packing would free a good part of what these pieces hold.
pub fn is_worth_packing(pieces: &[&mut SharedBytes]) -> bool {
    let [mut live_bytes, mut held_bytes, mut loose_bytes] = [0; 3];
    for piece in pieces {
        let (bytes, is_alone) = piece.held_bytes();
        live_bytes += piece.size();
        held_bytes += bytes;
        loose_bytes += if is_alone && piece.size() <= MAX_PACKED_BYTES { bytes + ALLOCATION_BYTES } else { 0 };
    }
    held_bytes > live_bytes || loose_bytes > live_bytes / LOOSE_FRACTION
}

/// Moves pieces into new chunks.
pub fn pack(mut pieces: Vec<&mut SharedBytes>) {
    for large in pieces.extract_if(.., |piece| piece.size() > MAX_PACKED_BYTES) {
        if large.held_bytes() != (large.size(), true) {
            *large = SharedBytes::new(large);
        }
    }
    pieces.retain(|piece| piece.len > 0);
    let mut chunks = Vec::new();
    let mut open = Vec::with_capacity(CHUNK_BYTES);
    // For each distinct piece: its chunk's number, and its start there.
    let mut known = HashMap::<&[u8], (usize, u32)>::with_capacity(pieces.len());
    let places = Vec::from_iter(pieces.iter().map(|piece| {
        *known.entry(&piece[..]).or_insert_with(|| {
            if open.len() + piece.size() > CHUNK_BYTES {
                chunks.push(SharedBytes::new(&open).chunk);
                open.clear();
            }
            open.extend_from_slice(piece);
            (chunks.len(), (open.len() - piece.size()) as u32)
        })
    }));
    drop(known);
    chunks.push(SharedBytes::new(&open).chunk);
    for (piece, (number, start)) in pieces.into_iter().zip(places) {
        (piece.chunk, piece.start) = (chunks[number].clone(), start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held_bytes(pieces: &[SharedBytes]) -> usize {
        pieces.iter().map(|piece| piece.held_bytes().0).sum()
    }

    /// Packs the pieces if that is worth it, and returns whether it was.
    fn packs(pieces: &mut [SharedBytes]) -> bool {
        let pieces = Vec::from_iter(pieces);
        is_worth_packing(&pieces).then(|| pack(pieces)).is_some()
    }

    #[test]
    fn packing_keeps_every_piece_stores_equal_ones_once_and_frees_what_is_no_longer_used() {
        let mut dice = fastrand::Rng::with_seed(1);
        let mut any = |nth: usize| match nth % 4 {
            0 => Vec::new(),
            1 => vec![7; 300],
            _ => {
                Vec::from_iter((0..if nth.is_multiple_of(99) { 5000 } else { dice.usize(1..600) }).map(|_| dice.u8(..)))
            }
        };
        let mut contents = Vec::from_iter((0..1000).map(&mut any));
        let mut pieces = Vec::from_iter(contents.iter().map(|bytes| SharedBytes::new(bytes)));
        let loose_bytes = held_bytes(&pieces);
        let reader = pieces[2].clone();
        assert!(packs(&mut pieces) && !packs(&mut pieces));
        assert!(held_bytes(&pieces) <= loose_bytes - 249 * 300 && *reader == contents[2]);
        assert!(pieces.iter().map(|piece| &piece[..]).eq(&contents));

        (pieces, contents) = pieces.into_iter().zip(contents).step_by(9).unzip();
        assert!(packs(&mut pieces) && held_bytes(&pieces) <= contents.concat().len());
        assert!(pieces.iter().map(|piece| &piece[..]).eq(&contents));
    }
}
