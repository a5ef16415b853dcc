//! Buffers for decoded requests, kept between them so that the next finds its memory mapped and likely in the cache.

use parking_lot::Mutex;

/// Prometheus's requests decode to about half a MiB, vmagent's to a few. A burst of larger ones leaves nothing behind.
const MAX_IDLE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct BufferPool(Mutex<Vec<Vec<u8>>>);

impl BufferPool {
    /// Lends the buffer that was used last, with whatever it holds.
    pub fn with<T>(&self, work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let mut buffer = self.0.lock().pop().unwrap_or_default();
        let outcome = work(&mut buffer);
        let mut idle = self.0.lock();
        if idle.iter().map(Vec::capacity).sum::<usize>() + buffer.capacity() <= MAX_IDLE_BYTES {
            idle.push(buffer);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_kept_up_to_a_total() {
        for (bytes, kept_bytes) in [(16 << 20, 16 << 20), ((16 << 20) + 1, 1)] {
            let pool = BufferPool::default();
            pool.with(|outer| {
                outer.reserve_exact(bytes - 1);
                pool.with(|inner| inner.reserve_exact(1));
            });
            assert_eq!(pool.with(|last| last.capacity() + pool.with(|first| first.capacity())), kept_bytes);
        }
    }
}
