//! Joins custom buckets, so that two histograms with different bounds can be compared, added or subtracted.
//!
//! Only queries join bounds. For what is stored, any change of bounds is a reset: see [`super::HistogramRun`].

use std::sync::Arc;

use super::{FloatHistogram, Histogram};

/// The bounds that are in both rising lists.
pub(super) fn shared(bounds: &[f64], others: &[f64]) -> Arc<[f64]> {
    bounds.iter().copied().filter(|&bound| others.get(rank(others, bound)) == Some(&bound)).collect()
}

/// The index under the bounds `to`, which are some of `from`, of the bucket that has this index under `from`.
pub(super) fn joined_index(index: i32, from: &[f64], to: &[f64]) -> i32 {
    from.get(index as usize).map_or(to.len(), |&upper| rank(to, upper)) as i32
}

fn rank(bounds: &[f64], value: f64) -> usize {
    bounds.partition_point(|&bound| bound < value)
}

impl FloatHistogram {
    /// If both have custom buckets and their bounds differ, joins this one's buckets to the bounds that both have, and
    /// returns `other` with the same bounds.
    pub fn share_bounds(&mut self, other: &Self) -> Option<Self> {
        if !self.is_custom() || !other.is_custom() || self.custom_bounds == other.custom_bounds {
            return None;
        }
        let bounds = shared(&self.custom_bounds, &other.custom_bounds);
        let mut other = other.clone();
        for histogram in [self, &mut other] {
            let from = std::mem::replace(&mut histogram.custom_bounds, bounds.clone());
            histogram.positive.iter_mut().for_each(|(index, _)| *index = joined_index(*index, &from, &bounds));
            let groups = histogram.positive.chunk_by(|a, b| a.0 == b.0);
            histogram.positive = groups.map(|group| (group[0].0, group.iter().map(|(_, count)| count).sum())).collect();
        }
        Some(other)
    }
}

impl Histogram {
    /// Whether both have custom buckets, with different bounds.
    pub fn has_other_bounds(&self, other: &Self) -> bool {
        self.layout.is_custom() && other.layout.is_custom() && self.layout.custom_bounds != other.layout.custom_bounds
    }

    /// As [`Histogram::is_reset_after`], but custom buckets are compared under the bounds that both have. This is a
    /// reset in PromQL.
    pub fn falls_after(&self, previous: &Self) -> bool {
        if !self.has_other_bounds(previous) {
            return self.is_reset_after(previous);
        }
        let mut now = self.to_float();
        now.share_bounds(&previous.to_float()).is_some_and(|previous| now.is_reset_after(&previous))
    }
}
