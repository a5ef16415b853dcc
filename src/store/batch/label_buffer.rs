//! The buffer for the labels that a batch writes out, which each thread hands on from one batch to the next.
//!
//! Memory that comes fresh from the system costs more than writing the labels does.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

/// The largest buffer that a thread keeps: room for the 8,192 points of an OpenTelemetry Collector's batch.
const MAX_SPARE_BYTES: usize = 2 << 20;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Labels in wire form.
#[derive(Debug, Default)]
pub struct LabelBuffer(Vec<u8>);

impl LabelBuffer {
    /// An empty buffer with room for at least this many bytes, which is the thread's spare one if it has one.
    pub fn with_capacity(bytes: usize) -> Self {
        let mut buffer = SPARE.take();
        if buffer.capacity() < bytes {
            buffer = Vec::with_capacity(bytes);
        }
        Self(buffer)
    }
}

impl Drop for LabelBuffer {
    fn drop(&mut self) {
        if (1..=MAX_SPARE_BYTES).contains(&self.0.capacity()) {
            self.0.clear();
            // A thread that is ending keeps nothing.
            _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
        }
    }
}

impl Deref for LabelBuffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for LabelBuffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_empty_unless_it_is_too_large_to_keep() {
        for (bytes, kept) in [(MAX_SPARE_BYTES, MAX_SPARE_BYTES), (MAX_SPARE_BYTES + 1, 0)] {
            LabelBuffer::with_capacity(bytes).extend(b"another tenant's labels");
            let next = LabelBuffer::with_capacity(0);
            assert_eq!((next.len(), next.capacity()), (0, kept));
        }
    }
}
