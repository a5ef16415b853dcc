//! Buffers for requests, kept between them so that the next finds its memory mapped and likely in the cache.

use parking_lot::Mutex;

/// Prometheus's requests decode to about half a MiB, vmagent's to a few. A burst of larger ones leaves nothing behind.
const MAX_IDLE_BYTES: usize = 16 << 20;

pub struct BufferPool {
    max_buffer_bytes: usize,
    /// With their capacities' sum.
    idle: Mutex<(Vec<Vec<u8>>, usize)>,
}

impl BufferPool {
    pub fn new(max_buffer_bytes: usize) -> Self {
        Self { max_buffer_bytes, idle: Mutex::default() }
    }

    /// The buffer that was used last, with whatever it holds, unless it has room for over `most_bytes`.
    pub fn take(&self, most_bytes: usize) -> Vec<u8> {
        let (buffers, bytes) = &mut *self.idle.lock();
        buffers
            .pop_if(|buffer| buffer.capacity() <= most_bytes)
            .inspect(|buffer| *bytes -= buffer.capacity())
            .unwrap_or_default()
    }

    pub fn give(&self, buffer: Vec<u8>) {
        let (buffers, bytes) = &mut *self.idle.lock();
        if (1..=self.max_buffer_bytes.min(MAX_IDLE_BYTES - *bytes)).contains(&buffer.capacity()) {
            *bytes += buffer.capacity();
            buffers.push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_kept_up_to_a_size_and_a_total() {
        const MIB: usize = 1 << 20;
        let pool = BufferPool::new(10 * MIB);
        for _ in 0..2 {
            for bytes in [10 * MIB + 1, 10 * MIB, 6 * MIB + 1, 6 * MIB] {
                pool.give(Vec::with_capacity(bytes));
            }
            assert_eq!([5, 6, 99, 99].map(|most| pool.take(most * MIB).capacity()), [0, 6 * MIB, 10 * MIB, 0]);
        }
    }
}
