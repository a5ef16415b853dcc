//! Buffers that are reused between requests, so that the next request finds its memory mapped and likely in the cache.

use crate::runtime::memory::MemoryPool;
use crate::sync::Mutex;

/// The most idle bytes in a pool. Prometheus's requests decode to about half a MiB, vmagent's to a few. A burst of
/// larger requests leaves nothing behind.
const MAX_IDLE_BYTES: usize = 16 << 20;
/// After this many requests, the buffers that were far too large for all of them are freed.
const TAKES_PER_REVIEW: usize = 256;

/// A stack of idle buffers, bounded in their single and their total capacity.
pub struct BufferPool {
    max_buffer_bytes: usize,
    max_idle_bytes: usize,
    idle: Mutex<IdleBuffers>,
}

#[derive(Default)]
struct IdleBuffers {
    buffers: Vec<Vec<u8>>,
    /// The sum of the buffers' capacities.
    bytes: usize,
    /// How many buffers have been asked for since the last review, and the most bytes that one was to hold.
    takes: usize,
    most_needed_bytes: usize,
}

impl BufferPool {
    /// A pool that keeps at most a 64th of the limit of `memory`.
    pub fn new(max_buffer_bytes: usize, memory: &MemoryPool) -> Self {
        Self { max_buffer_bytes, max_idle_bytes: MAX_IDLE_BYTES.min(memory.share(64)), idle: Mutex::default() }
    }

    /// Takes the most recently used buffer, with its old contents. Returns an empty buffer instead if that one's
    /// capacity is over `max_capacity`.
    pub fn take(&self, max_capacity: usize) -> Vec<u8> {
        let mut idle = self.idle.lock();
        let buffer = idle.buffers.pop_if(|buffer| buffer.capacity() <= max_capacity).unwrap_or_default();
        idle.bytes -= buffer.capacity();
        buffer
    }

    /// Notes how many bytes a request needs, so that the pool can free what a backfill's larger requests have left.
    pub fn note_need(&self, bytes: usize) {
        let idle = &mut *self.idle.lock();
        idle.takes += 1;
        idle.most_needed_bytes = idle.most_needed_bytes.max(bytes);
        if idle.takes == TAKES_PER_REVIEW {
            let max_capacity = std::mem::take(&mut idle.most_needed_bytes).saturating_mul(4);
            idle.buffers.retain(|buffer| buffer.capacity() <= max_capacity);
            idle.bytes = idle.buffers.iter().map(Vec::capacity).sum();
            idle.takes = 0;
        }
    }

    /// Keeps a buffer for reuse if the pool's limits allow, and frees the buffer otherwise.
    pub fn give(&self, buffer: Vec<u8>) {
        let mut idle = self.idle.lock();
        if (1..=self.max_buffer_bytes.min(self.max_idle_bytes - idle.bytes)).contains(&buffer.capacity()) {
            idle.bytes += buffer.capacity();
            idle.buffers.push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_freed_when_it_has_been_far_too_large_for_a_whole_round_of_requests() {
        let pool = BufferPool::new(1 << 20, &MemoryPool::unlimited());
        for (largest_need, kept) in [(250, 1000), (249, 0)] {
            pool.give(Vec::with_capacity(1000));
            pool.note_need(largest_need);
            (1..TAKES_PER_REVIEW).for_each(|_| pool.note_need(10));
            assert_eq!(pool.take(usize::MAX).capacity(), kept);
        }
    }

    #[test]
    fn buffers_are_kept_up_to_a_size_and_a_total() {
        const MIB: usize = 1 << 20;
        let pool = BufferPool::new(10 * MIB, &MemoryPool::unlimited());
        for _ in 0..2 {
            for bytes in [10 * MIB + 1, 10 * MIB, 6 * MIB + 1, 6 * MIB] {
                pool.give(Vec::with_capacity(bytes));
            }
            assert_eq!([5, 6, 99, 99].map(|most| pool.take(most * MIB).capacity()), [0, 6 * MIB, 10 * MIB, 0]);
        }
    }
}
