//! Finds the rare samples of a batch once, so that each window can look up those that it holds.

use std::ops::Range;

/// The rising positions of the samples that have some property.
pub struct Marks(Vec<usize>);

impl Marks {
    pub fn new(positions: Range<usize>, is_marked: impl Fn(usize) -> bool) -> Self {
        Self(positions.filter(|&at| is_marked(at)).collect())
    }

    /// Marks the samples that `is_marked` finds to differ from the one before.
    pub fn of_pairs(positions: Range<usize>, is_marked: impl Fn(usize) -> bool) -> Self {
        Self::new(positions.start + 1..positions.end, is_marked)
    }

    pub fn among(&self, positions: Range<usize>) -> &[usize] {
        let rest = &self.0[self.0.partition_point(|&at| at < positions.start)..];
        &rest[..rest.partition_point(|&at| at < positions.end)]
    }

    /// The marks of the pairs that have both their samples among `positions`.
    pub fn between(&self, positions: Range<usize>) -> &[usize] {
        self.among(positions.start + 1..positions.end)
    }
}
