//! Buffers that are kept from page to page. They never carry data from one page to the next.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use super::huffman;

thread_local! {
    /// The buffers of this thread's decoders: one for each level at which columns nest, of at most a page of integers.
    static SPARE_COLUMNS: RefCell<Vec<Vec<i64>>> = const { RefCell::new(Vec::new()) };
}

/// Room for a column that a decoder is about to fill. Unlike a new vector, it needs no zeroing and is in the
/// processor's cache.
pub struct Column {
    buffer: Vec<i64>,
    len: usize,
}

impl Column {
    /// A column of any numbers.
    #[inline]
    pub fn new(len: usize) -> Self {
        let mut buffer = SPARE_COLUMNS.with_borrow_mut(Vec::pop).unwrap_or_default();
        if buffer.len() < len {
            buffer = vec![0; len.next_power_of_two()];
        }
        Self { buffer, len }
    }
}

impl Deref for Column {
    type Target = [i64];

    #[inline(always)]
    fn deref(&self) -> &[i64] {
        &self.buffer[..self.len]
    }
}

impl DerefMut for Column {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [i64] {
        &mut self.buffer[..self.len]
    }
}

impl Drop for Column {
    #[inline]
    fn drop(&mut self) {
        SPARE_COLUMNS.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.buffer)));
    }
}

/// How hard an encoder tries. The decoder is the same for both.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Effort {
    /// Chooses the coding of a column from a sample.
    #[default]
    Quick,
    /// Tries several codings of a long column, which takes about three times as long.
    Thorough,
}

/// The effort and the reusable buffers of one encoder.
#[derive(Default)]
pub struct Scratch {
    pub effort: Effort,
    pub ints: VecPool<i64>,
    pub floats: VecPool<f64>,
    pub huffman: huffman::HuffmanBuffers,
}

impl Scratch {
    pub fn thorough() -> Self {
        Self { effort: Effort::Thorough, ..Self::default() }
    }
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
