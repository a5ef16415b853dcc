//! Buffers that an encoder keeps from page to page. They never carry data from one page to the next.

use super::huffman;

/// The reusable buffers of one encoder.
#[derive(Default)]
pub struct Scratch {
    pub ints: VecPool<i64>,
    pub floats: VecPool<f64>,
    pub huffman: huffman::HuffmanBuffers,
}

/// A pool of spare vectors. Columns nest, so each level takes the vectors that it needs and puts them back.
#[derive(Default)]
pub struct VecPool<T>(Vec<Vec<T>>);

impl<T> VecPool<T> {
    /// An empty vector.
    pub fn take(&mut self) -> Vec<T> {
        self.0.pop().unwrap_or_default()
    }

    pub fn collect(&mut self, items: impl Iterator<Item = T>) -> Vec<T> {
        let mut vector = self.take();
        vector.extend(items);
        vector
    }

    pub fn put_back(&mut self, vectors: impl IntoIterator<Item = Vec<T>>) {
        for mut vector in vectors {
            vector.clear();
            self.0.push(vector);
        }
    }
}
