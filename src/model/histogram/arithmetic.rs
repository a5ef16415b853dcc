//! Operations on two histograms: sums, differences and the detection of counter resets. Each first brings both to one
//! schema and one zero bucket. The results are those of Prometheus, once `custom` has made
//! the bounds of custom buckets agree.

use std::borrow::Cow;

use super::{FloatHistogram, Span, bounds};

type Side = [(i32, f64)];

/// Why two histograms cannot be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Incompatible {
    /// Both have custom buckets, with different bounds.
    Bounds,
    /// One has custom buckets, and the other exponential ones.
    Schemas,
}

impl Incompatible {
    /// Why two histograms are incompatible, if they are. Each is given as whether its buckets are custom, and their
    /// bounds.
    pub(super) fn between(a: (bool, &[f64]), b: (bool, &[f64])) -> Option<Self> {
        if a.0 != b.0 { Some(Self::Schemas) } else { (a.1 != b.1).then_some(Self::Bounds) }
    }
}

impl FloatHistogram {
    fn incompatibility(&self, other: &Self) -> Option<Incompatible> {
        Incompatible::between((self.is_custom(), &self.custom_bounds), (other.is_custom(), &other.custom_bounds))
    }

    /// Adds `other`. The sum has the coarser schema and the wider zero bucket, and is a gauge if either is. An error
    /// changes nothing.
    pub fn add(&mut self, other: &Self) -> Result<(), Incompatible> {
        self.combine(other, 1.0)?;
        self.is_gauge |= other.is_gauge;
        Ok(())
    }

    /// Like `add`, but leaves `is_gauge` as it is.
    pub fn subtract(&mut self, other: &Self) -> Result<(), Incompatible> {
        self.combine(other, -1.0)
    }

    fn combine(&mut self, other: &Self, sign: f64) -> Result<(), Incompatible> {
        self.incompatibility(other).map_or(Ok(()), Err)?;
        let mut other_threshold = other.zero_threshold;
        let mut other_zeros = other.zero_count;
        loop {
            if other_threshold < self.zero_threshold {
                (other_threshold, other_zeros) = other.zero_bucket_at(self.zero_threshold);
            } else if other_threshold > self.zero_threshold {
                self.widen_zero_bucket(other_threshold);
            } else {
                break;
            }
        }
        self.zero_count += sign * other_zeros;
        self.count += sign * other.count;
        self.sum += sign * other.sum;
        self.reduce_schema(other.schema);
        let [positive, negative] = other.sides_at(self.schema);
        let positive = self.beyond_zero(&positive);
        let negative = self.beyond_zero(&negative);
        add_side(&mut self.positive, positive, sign);
        add_side(&mut self.negative, negative, sign);
        Ok(())
    }

    /// Joins buckets into those of `schema`, if that is exponential and coarser.
    pub fn reduce_schema(&mut self, schema: i32) {
        if let [Cow::Owned(positive), Cow::Owned(negative)] = self.sides_at(schema) {
            self.positive = positive;
            self.negative = negative;
            self.schema = schema;
        }
    }

    fn sides_at(&self, schema: i32) -> [Cow<'_, Side>; 2] {
        [&self.positive, &self.negative].map(|side| {
            if schema >= self.schema || schema == super::CUSTOM_SCHEMA {
                return Cow::Borrowed(&side[..]);
            }
            let coarser = |&(index, _): &(i32, f64)| Span::coarser_index(index, self.schema - schema);
            let joined = |group: &Side| (coarser(&group[0]), group.iter().map(|(_, count)| count).sum());
            side.chunk_by(|a, b| coarser(a) == coarser(b)).map(joined).collect()
        })
    }

    /// Widens the zero bucket to `threshold`, or further, to the end of a filled bucket which that would cut.
    pub fn widen_zero_bucket(&mut self, threshold: f64) {
        if threshold > self.zero_threshold && !self.is_custom() {
            (self.zero_threshold, self.zero_count) = self.zero_bucket_at(threshold);
            let inside = |side: &Side| side.partition_point(|&(index, _)| self.bounds(index).0 < self.zero_threshold);
            let positive = inside(&self.positive);
            let negative = inside(&self.negative);
            self.positive.drain(..positive);
            self.negative.drain(..negative);
            self.compact();
        }
    }

    /// The threshold and count that `widen_zero_bucket` would leave.
    fn zero_bucket_at(&self, mut threshold: f64) -> (f64, f64) {
        if threshold == self.zero_threshold {
            return (threshold, self.zero_count);
        }
        let reached = |threshold: f64| {
            let sides = [&self.positive, &self.negative].into_iter();
            sides.flat_map(move |side| side.iter().take_while(move |&&(index, _)| self.bounds(index).0 < threshold))
        };
        // Both sides have the same bounds, so a threshold at the end of one bucket cuts no other.
        let filled = reached(threshold).filter(|(_, count)| *count != 0.0);
        threshold = filled.fold(threshold, |widest, &(index, _)| widest.max(self.bounds(index).1));
        (threshold, reached(threshold).fold(self.zero_count, |zeros, (_, count)| zeros + count))
    }

    /// Of buckets in this histogram's schema, those that do not lie wholly in its zero bucket.
    fn beyond_zero<'s>(&self, side: &'s Side) -> &'s Side {
        &side[side.iter().take_while(|&&(index, _)| self.is_inside_zero(index)).count()..]
    }

    pub(super) fn is_inside_zero(&self, index: i32) -> bool {
        self.zero_threshold > 0.0 && bounds::upper(index, self.schema) <= self.zero_threshold
    }

    /// Whether a filled bucket lies wholly in the zero bucket. Adding this to another histogram may drop it.
    pub(super) fn has_bucket_inside_zero(&self) -> bool {
        [&self.positive, &self.negative]
            .into_iter()
            .any(|side| side[..side.len() - self.beyond_zero(side).len()].iter().any(|&(_, count)| count != 0.0))
    }

    /// Whether a counter was reset between `previous` and this: a count fell, or the buckets changed in a way that
    /// joining some cannot explain. The sum may fall, as observations may be negative.
    pub fn is_reset_after(&self, previous: &Self) -> bool {
        if self.count < previous.count
            || self.incompatibility(previous).is_some()
            || self.schema > previous.schema
            || self.zero_threshold < previous.zero_threshold
        {
            return true;
        }
        let (threshold, zeros) = previous.zero_bucket_at(self.zero_threshold);
        if threshold != self.zero_threshold || self.zero_count < zeros {
            return true;
        }
        [&self.positive, &self.negative].into_iter().zip(previous.sides_at(self.schema)).any(|(now, before)| {
            let mut now = now.iter().peekable();
            self.beyond_zero(&before).iter().any(|&(index, count)| {
                while now.next_if(|bucket| bucket.0 < index).is_some() {}
                now.next_if(|bucket| bucket.0 == index).map_or(count != 0.0, |bucket| bucket.1 < count)
            })
        })
    }
}

fn add_side(own: &mut Vec<(i32, f64)>, other: &Side, sign: f64) {
    let known = own.len();
    let mut at = 0;
    for &(index, count) in other {
        at += own[at..known].iter().take_while(|bucket| bucket.0 < index).count();
        match own[..known].get_mut(at) {
            Some(bucket) if bucket.0 == index => bucket.1 += sign * count,
            _ => own.push((index, sign * count)),
        }
    }
    if own.len() > known {
        own.sort_by_key(|&(index, _)| index);
    }
}
