//! A write's lease of memory, which is raised before each step that allocates.
//!
//! The size of a message says little about its batch: symbols and histograms expand many times over. So a message is
//! first decoded within an *allowance* that is small beside the memory limit, and again within a larger one if that
//! fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Protocol;
use crate::error::Error;
use crate::runtime::Limit;
use crate::runtime::memory::{MemoryLease, MemoryPool, Part, Shortage};
use crate::store::WriteBatch;

/// How long a write waits for memory: as long as for a flush.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// A message may take the memory limit divided by this number, since storing it takes several times its size.
pub const MESSAGE_SHARE: u64 = 8;
/// The memory that a decoder takes for each byte of its allowance.
pub const BATCH_BYTES_PER_BYTE: usize = 3;
/// The bytes of expanded labels that a decoder accepts for each byte of its allowance.
const LABEL_BYTES_PER_BYTE: usize = 4;
/// The first allowance is the memory limit divided by this number, or the message's size if that is more.
const ALLOWANCE_SHARE: u64 = 256;
/// Usual messages of any protocol need an allowance of at most this many times their size.
const USUAL_EXPANSION: usize = 16;

/// The memory of one write, from its decompression to its fsync.
pub struct WriteMemory {
    lease: MemoryLease,
    deadline: Instant,
}

impl WriteMemory {
    pub fn new(pool: &Arc<MemoryPool>) -> Self {
        Self { lease: pool.lease(Part::Writes), deadline: Instant::now() + MAX_WAIT }
    }

    /// Reserves room for a message and its batch. Asking for both at once lets most writes wait while they hold
    /// nothing.
    pub fn reserve_for_message(&mut self, message_bytes: usize) -> Result<(), Error> {
        self.grow_to((1 + BATCH_BYTES_PER_BYTE) * message_bytes)
    }

    /// Decodes a message, and reserves the memory that storing its batch takes.
    pub fn decode<'a>(
        &mut self,
        protocol: &impl Protocol,
        message: &'a [u8],
        max_message_bytes: usize,
    ) -> Result<WriteBatch<'a>, Error> {
        let small_bytes = self.lease.pool().share(ALLOWANCE_SHARE);
        let mut allowance = small_bytes.max(message.len()).min(max_message_bytes);
        // Reserving all of a small allowance would limit how many usual writes run at once.
        let mut expected_bytes = allowance.min(USUAL_EXPANSION * message.len());
        let batch = loop {
            self.grow_to(message.len() + BATCH_BYTES_PER_BYTE * expected_bytes)?;
            match protocol.decode(message, allowance) {
                Err(error) if allowance < max_message_bytes && error.is_too_large() => {
                    allowance = max_message_bytes.min(4 * allowance);
                }
                Err(error) => return Err(self.with_true_cause(error, max_message_bytes)),
                Ok(batch) => break batch,
            }
            expected_bytes = allowance;
        };
        let label_bytes =
            if allowance <= small_bytes { LABEL_BYTES_PER_BYTE * expected_bytes } else { batch.label_bytes() };
        let bytes = message.len() + batch.working_bytes(label_bytes);
        self.grow_to(bytes)?;
        self.lease.set(bytes);
        Ok(batch)
    }

    /// Reserves further memory for the batch.
    pub fn grow_by(&mut self, bytes: usize) -> Result<(), Error> {
        self.grow_to(self.lease.bytes() + bytes)
    }

    /// Corrects a decoder's advice to raise the size limit, where the memory limit has set that limit.
    fn with_true_cause(&self, error: Error, max_message_bytes: usize) -> Error {
        let is_lowered = max_message_bytes == self.lease.pool().share(MESSAGE_SHARE);
        if is_lowered && error.is_too_large() {
            error.with_advice("--memory-limit has lowered that limit")
        } else {
            error
        }
    }

    /// The lease for a write that waits for its fsync, which then holds only its WAL record.
    pub fn into_unsynced(mut self, decoded_bytes: usize) -> MemoryLease {
        self.lease.shrink_after_work(self.lease.bytes().min(decoded_bytes));
        self.lease
    }

    fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        self.lease.grow_to(bytes, || Instant::now() < self.deadline).map_err(|shortage| {
            Limit::Memory.count_hit();
            match shortage {
                Shortage::Busy => Error::unavailable("the memory within --memory-limit is in use; try again"),
                Shortage::TooLarge => Error::invalid(format!(
                    "storing the request takes {bytes} bytes of memory; send less at once, or raise --memory-limit"
                )),
            }
        })
    }
}
