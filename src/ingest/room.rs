//! The memory that a decoder may still fill, for the protocols whose batches are copies and not slices of the message.

use super::memory::BATCH_BYTES_PER_BYTE;
use crate::error::Error;
use crate::model::Sample;

/// What a series, an exemplar or a description takes in a batch, besides its texts.
const ENTRY_BYTES: usize = 48;

/// What is left of a decoder's allowance.
pub struct Room {
    bytes: usize,
    limit_bytes: usize,
}

impl Room {
    pub fn for_message_bytes(max_message_bytes: usize) -> Self {
        let bytes = max_message_bytes.saturating_mul(BATCH_BYTES_PER_BYTE);
        Self { bytes, limit_bytes: bytes }
    }

    /// Takes the room of a series, an exemplar or a description whose texts have this size.
    #[inline]
    pub fn take_entry(&mut self, text_bytes: usize) -> Result<(), Error> {
        self.take(ENTRY_BYTES + text_bytes)
    }

    #[inline]
    pub fn take_sample(&mut self) -> Result<(), Error> {
        self.take(size_of::<Sample>())
    }

    #[inline]
    pub fn take(&mut self, bytes: usize) -> Result<(), Error> {
        self.bytes = self.bytes.checked_sub(bytes).ok_or_else(|| self.exceeded())?;
        Ok(())
    }

    #[cold]
    fn exceeded(&self) -> Error {
        Error::too_large(format!(
            "the request takes over {} bytes once its series are written out; send less at once, or raise \
             --max-write-size",
            self.limit_bytes
        ))
    }
}
