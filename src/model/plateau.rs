//! Samples that all have one value, as those of most series do. A query needs only their extent, and not each time.

use super::{Outline, Samples, TimeRange};

/// A run of floats that all equal one finite number, bit for bit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plateau {
    pub value: f64,
    /// From the first sample to the last.
    pub range: TimeRange,
    /// No two neighbours are further apart.
    pub max_gap_ms: u64,
    pub len: usize,
}

impl Plateau {
    /// The plateau of samples that fill `range` and have this outline, if they are one.
    pub fn of(samples: &Samples, range: TimeRange, outline: Outline) -> Option<Self> {
        Some(Self { value: outline.value?, range, max_gap_ms: outline.max_gap_ms?, len: samples.len() })
    }

    /// The samples of both plateaus, if they have the same value.
    pub fn joined(self, other: Self) -> Option<Self> {
        let common = self.range.intersect(other.range);
        let between_ms = if common.is_empty() { common.start_ms.abs_diff(common.end_ms) } else { 0 };
        (self.value.to_bits() == other.value.to_bits()).then(|| Self {
            value: self.value,
            range: self.range.hull(other.range),
            max_gap_ms: self.max_gap_ms.max(other.max_gap_ms).max(between_ms),
            len: self.len + other.len,
        })
    }

    /// Whether `window` is sure to hold at least two of the samples.
    pub fn fills(self, window: TimeRange) -> bool {
        let common = self.range.intersect(window);
        !common.is_empty() && common.end_ms.abs_diff(common.start_ms) / 2 >= self.max_gap_ms.max(1)
    }

    /// How many of the samples lie in `range` if they are evenly spaced.
    pub fn len_within(self, range: TimeRange) -> u64 {
        let common = self.range.intersect(range);
        let gaps_until = |time_ms: i64| {
            let length_ms = self.range.end_ms.abs_diff(self.range.start_ms).max(1);
            time_ms.abs_diff(self.range.start_ms) as f64 * (self.len - 1) as f64 / length_ms as f64
        };
        if common.is_empty() {
            0
        } else {
            gaps_until(common.end_ms) as u64 + 1 - gaps_until(common.start_ms).ceil() as u64
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Sample;

    proptest! {
        #[test]
        fn a_window_that_joined_plateaus_fill_holds_two_of_their_samples(
            [first, second] in [(); 2].map(|()| prop::collection::btree_set(0..12i64, 1..12)),
            (shift_ms, start_ms, length_ms) in (0..30i64, -5..35i64, 0..25i64),
        ) {
            let second = second.into_iter().map(|time_ms| time_ms + shift_ms).collect();
            let [a, b] = [&first, &second].map(|times| {
                let samples = Samples::from_iter(times.iter().map(|&time_ms| Sample::new(time_ms, 1.0)));
                Plateau::of(&samples, samples.range(), Outline::of(&samples)).unwrap()
            });
            let window = TimeRange::new(start_ms, start_ms + length_ms);
            let inside = first.union(&second).filter(|&&time_ms| window.contains(time_ms)).count();
            prop_assert!(inside >= 2 || !a.joined(b).unwrap().fills(window));
        }
    }
}
