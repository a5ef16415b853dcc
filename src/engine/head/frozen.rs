//! The part of a hot page that no append touches: its blocks, and the start of its log.
//!
//! The bytes are laid out as a checkpoint's page is, so that a start can point at them where they lie.

use super::blocks::Blocks;
use super::shared_bytes::SharedBytes;
use crate::model::varint::{self, Malformed, Reader};

/// The first byte of a page that has blocks. No other page starts with it.
const BLOCKS_FOLLOW: u8 = 0x7f;

/// A page's blocks, and the first entries of its log. Without either there are no bytes.
#[derive(Clone, Debug, Default)]
pub struct Frozen(pub(super) SharedBytes);

/// The fields of a page in a checkpoint, up to its histograms.
#[derive(Clone, Copy, Default)]
pub struct PageImage<'a> {
    pub blocks: Blocks<'a>,
    /// The closing run, and whether histograms follow. In a [`Frozen`] it means nothing.
    pub prefix: u8,
    pub log: &'a [u8],
}

impl<'a> PageImage<'a> {
    #[inline(always)]
    fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (blocks, prefix) = match reader.byte()? {
            BLOCKS_FOLLOW => (reader.bytes()?, reader.byte()?),
            prefix => (&[][..], prefix),
        };
        Ok(Self { blocks: Blocks(blocks), prefix, log: reader.bytes()? })
    }

    /// Writes the image, with `more` entries at the end of its log.
    pub fn put(self, more: &[&[u8]], out: &mut Vec<u8>) {
        if !self.blocks.0.is_empty() {
            out.push(BLOCKS_FOLLOW);
            varint::put_bytes(out, self.blocks.0);
        }
        out.push(self.prefix);
        let pieces = || std::iter::once(&self.log).chain(more);
        varint::put(out, pieces().map(|piece| piece.len() as u64).sum());
        pieces().for_each(|piece| out.extend_from_slice(piece));
    }
}

impl Frozen {
    /// Copies these blocks, and a log that comes in pieces.
    pub fn new(blocks: Blocks<'_>, log: &[&[u8]]) -> Self {
        let mut bytes = Vec::with_capacity(blocks.0.len() + log.iter().map(|piece| piece.len()).sum::<usize>() + 8);
        PageImage { blocks, ..PageImage::default() }.put(log, &mut bytes);
        Self(SharedBytes::new(&bytes))
    }

    /// Reads a page's image from a checkpoint, and shares its bytes. `reader` goes through `record`.
    pub fn read<'a>(reader: &mut Reader<'a>, record: &SharedBytes) -> Result<(Self, PageImage<'a>), Malformed> {
        let start = reader.0;
        let image = PageImage::read(reader)?;
        image.blocks.check()?;
        let is_empty = image.blocks.0.is_empty() && image.log.is_empty();
        Ok((Self(record.share(if is_empty { &[] } else { &start[..start.len() - reader.0.len()] })), image))
    }

    pub fn image(&self) -> PageImage<'_> {
        PageImage::read(&mut Reader(&self.0)).unwrap_or_default()
    }
}
