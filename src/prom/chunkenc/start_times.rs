//! The start times that the newer chunk encodings may put after each sample. promtier stores none, so they are skipped.
//!
//! ```text
//! header byte:  whether the first sample has one (1 bit) | the index from which all samples have one, or 0 (7 bits)
//! start time:   a signed varint after the first sample, and a prefixed integer after a later one
//! ```

use super::bits::{BitReader, INT_WIDTHS};
use crate::model::varint::Malformed;

/// Which samples of a chunk have a start time. By default none has.
#[derive(Default)]
pub struct StartTimes {
    is_on_first: bool,
    /// The index from which every sample has one. 0 stands for never.
    from_index: u64,
}

impl StartTimes {
    pub fn read_header(bits: &mut BitReader<'_>) -> Result<Self, Malformed> {
        Ok(Self { is_on_first: bits.take(1)? == 1, from_index: bits.take(7)? })
    }

    /// Skips the start time of the sample at `index`, if that sample has one.
    #[inline]
    pub fn skip(&self, bits: &mut BitReader<'_>, index: u64) -> Result<(), Malformed> {
        if index == 0 && self.is_on_first {
            bits.varint()?;
        } else if self.from_index != 0 && index >= self.from_index {
            bits.signed(&INT_WIDTHS)?;
        }
        Ok(())
    }
}
