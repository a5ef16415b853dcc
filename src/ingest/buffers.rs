//! Buffers that are reused between requests, so that the next request finds its memory mapped and likely in the cache.

use crate::runtime::memory::MemoryPool;
use crate::sync::Mutex;

/// The most idle bytes in a pool. Prometheus's requests decode to about half a MiB, vmagent's to a few. A burst of
/// larger requests leaves nothing behind.
const MAX_IDLE_BYTES: usize = 16 << 20;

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
