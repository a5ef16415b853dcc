//! Accounts for a query's memory: whatever grows with its series, steps or windows.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Result;
use crate::error::{Error, ErrorKind};
use crate::runtime::{Budget, Limit};

/// Scratch memory up to this size is not counted. Every query needs about as much, and counting it is not worth the
/// traffic between cores.
const UNCOUNTED_BYTES: usize = 1 << 16;

/// The bytes that one query holds, with their peak and their limit. The peak is charged to the query's budget.
pub struct QueryMemory<'q> {
    budget: &'q Budget,
    limit_bytes: u64,
    held_bytes: AtomicU64,
    peak_bytes: AtomicU64,
}

/// Bytes reserved from a [`QueryMemory`], which are released when the lease is dropped.
pub struct MemoryLease<'q> {
    memory: &'q QueryMemory<'q>,
    bytes: u64,
}

impl<'q> QueryMemory<'q> {
    pub fn new(budget: &'q Budget, limit_bytes: u64) -> Self {
        Self { budget, limit_bytes, held_bytes: 0.into(), peak_bytes: 0.into() }
    }

    pub fn lease(&self, bytes: usize) -> Result<MemoryLease<'_>> {
        let mut lease = MemoryLease { memory: self, bytes: 0 };
        lease.resize(bytes).map(|()| lease)
    }

    /// Counts bytes that stay until the query ends.
    pub fn keep(&self, bytes: usize) -> Result<()> {
        self.lease(bytes).map(std::mem::forget)
    }

    pub fn peak_bytes(&self) -> u64 {
        self.peak_bytes.load(Relaxed)
    }
}

impl MemoryLease<'_> {
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        let change = (bytes as u64).wrapping_sub(self.bytes);
        if change == 0 {
            return Ok(());
        }
        self.bytes = bytes as u64;
        let held_bytes = self.memory.held_bytes.fetch_add(change, Relaxed).wrapping_add(change);
        check(held_bytes, self.memory.limit_bytes)?;
        if held_bytes > self.memory.peak_bytes() {
            let peak_bytes = self.memory.peak_bytes.fetch_max(held_bytes, Relaxed);
            self.memory.budget.reserve(held_bytes.saturating_sub(peak_bytes) as usize)?;
        }
        Ok(())
    }

    /// As `resize`, for scratch memory that a thread holds only while it works on one series.
    pub fn resize_scratch(&mut self, bytes: usize) -> Result<()> {
        self.resize(bytes.saturating_sub(UNCOUNTED_BYTES))
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize((self.bytes as usize).saturating_add(bytes))
    }
}

impl Drop for MemoryLease<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.memory.held_bytes.fetch_sub(self.bytes, Relaxed);
        }
    }
}

/// Fails, and counts a hit of the limit, if `bytes` is over `limit_bytes`.
pub fn check(bytes: u64, limit_bytes: u64) -> Result<()> {
    if bytes <= limit_bytes {
        return Ok(());
    }
    Limit::QueryMemory.count_hit();
    let advice = "ask for fewer series or steps, or raise --max-query-memory";
    Err(Error::new(ErrorKind::Limit, format!("the query needs over {limit_bytes} bytes of memory; {advice}")))
}
