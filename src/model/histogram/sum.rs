//! A sum of many histograms, in which every number keeps its rounding error.

use super::{FloatHistogram, Incompatible, Span, custom};

/// A sum is scaled by [`SHRINK`] once a term has a larger number, so that a mean can be had even if the sum overflows.
const HUGE: f64 = 1e288;
const SHRINK: f64 = 1.0 / (1u128 << 64) as f64;

/// A float, and what rounding has taken from it.
#[derive(Clone, Copy, Debug)]
struct Compensated {
    value: f64,
    error: f64,
}

impl From<f64> for Compensated {
    fn from(value: f64) -> Self {
        Self { value, error: 0.0 }
    }
}

impl Compensated {
    /// Knuth's two-sum.
    #[inline]
    fn add(&mut self, other: Self) {
        let value = self.value + other.value;
        let taken = value - self.value;
        self.error += (self.value - (value - taken)) + (other.value - taken) + other.error;
        self.value = value;
    }

    fn get(self) -> f64 {
        // Past an infinity the error is NaN and means nothing.
        if self.error.is_finite() && self.error != 0.0 { self.value + self.error } else { self.value }
    }
}

type Side = Vec<(i32, Compensated)>;

/// A compensated sum of at least one histogram. Its layout is what [`FloatHistogram::add`] would give, except that
/// custom buckets are joined to the bounds that all terms have.
#[derive(Clone, Debug)]
pub struct HistogramSum {
    /// The schema, the zero threshold and the bounds. The counts are not used.
    shape: FloatHistogram,
    /// The zero bucket, the count and the sum.
    totals: [Compensated; 3],
    /// The positive buckets and the negative ones.
    sides: [Side; 2],
    is_shrunk: bool,
    has_joined_bounds: bool,
}

fn totals(histogram: &FloatHistogram) -> [f64; 3] {
    [histogram.zero_count, histogram.count, histogram.sum]
}

fn is_huge(histogram: &FloatHistogram) -> bool {
    let buckets = histogram.positive.iter().chain(&histogram.negative).map(|&(_, count)| count);
    buckets.chain(totals(histogram)).fold(false, |found, number| found | (number.abs() > HUGE))
}

fn compensated(side: &[(i32, f64)]) -> impl Iterator<Item = (i32, Compensated)> {
    side.iter().map(|&(index, count)| (index, count.into()))
}

impl HistogramSum {
    pub fn of(histogram: &FloatHistogram) -> Self {
        let &FloatHistogram { is_gauge, schema, zero_threshold, .. } = histogram;
        let custom_bounds = histogram.custom_bounds.clone();
        let mut sum = Self {
            shape: FloatHistogram { is_gauge, schema, zero_threshold, custom_bounds, ..FloatHistogram::default() },
            totals: totals(histogram).map(Compensated::from),
            sides: [&histogram.positive, &histogram.negative].map(|side| compensated(side).collect()),
            is_shrunk: false,
            has_joined_bounds: false,
        };
        if is_huge(histogram) {
            sum.shrink();
        }
        sum
    }

    /// Adds a histogram. Fails if only one of the two has custom buckets.
    pub fn add(&mut self, histogram: &FloatHistogram) -> Result<(), Incompatible> {
        if !self.is_shaped_like(histogram) || self.is_shrunk || is_huge(histogram) {
            return self.join(&Self::of(histogram));
        }
        let sides = [&histogram.positive, &histogram.negative].map(|side| compensated(side));
        self.add_alike(histogram.is_gauge, totals(histogram).map(Compensated::from), sides);
        Ok(())
    }

    /// As `add`, for another sum.
    pub fn join(&mut self, other: &Self) -> Result<(), Incompatible> {
        if self.shape.is_custom() != other.shape.is_custom() {
            return Err(Incompatible::Schemas);
        }
        let is_alike = self.is_shaped_like(&other.shape) && self.is_shrunk == other.is_shrunk;
        let aligned = (!is_alike).then(|| self.align(other.clone()));
        let other = aligned.as_ref().unwrap_or(other);
        self.has_joined_bounds |= other.has_joined_bounds;
        self.add_alike(other.shape.is_gauge, other.totals, other.sides.each_ref().map(|side| side.iter().copied()));
        Ok(())
    }

    /// Whether some terms had different custom bounds.
    pub fn has_joined_bounds(&self) -> bool {
        self.has_joined_bounds
    }

    pub fn heap_bytes(&self) -> usize {
        self.sides.iter().map(|side| size_of_val(&**side)).sum()
    }

    /// The sum over `divisor`, without empty buckets.
    pub fn divided(&self, divisor: f64) -> FloatHistogram {
        let scale = if self.is_shrunk { SHRINK } else { 1.0 };
        let number = |number: Compensated| number.get() / divisor / scale;
        let [zero_count, count, sum] = self.totals.map(number);
        let [positive, negative] =
            self.sides.each_ref().map(|side| side.iter().map(|&(index, count)| (index, number(count))).collect());
        let mut result = FloatHistogram { zero_count, count, sum, positive, negative, ..self.shape.clone() };
        result.compact();
        result
    }

    fn is_shaped_like(&self, other: &FloatHistogram) -> bool {
        let shape = &self.shape;
        (shape.schema, shape.zero_threshold) == (other.schema, other.zero_threshold)
            && shape.custom_bounds == other.custom_bounds
    }

    fn add_alike(
        &mut self,
        is_gauge: bool,
        totals: [Compensated; 3],
        sides: [impl Iterator<Item = (i32, Compensated)>; 2],
    ) {
        self.shape.is_gauge |= is_gauge;
        self.totals.iter_mut().zip(totals).for_each(|(own, other)| own.add(other));
        for (own, other) in self.sides.iter_mut().zip(sides) {
            let known = own.len();
            let mut at = 0;
            for (index, count) in other.skip_while(|&(index, _)| self.shape.is_inside_zero(index)) {
                at += own[at..known].iter().take_while(|bucket| bucket.0 < index).count();
                match own[..known].get_mut(at) {
                    Some(bucket) if bucket.0 == index => bucket.1.add(count),
                    _ => own.push((index, count)),
                }
            }
            if own.len() > known {
                own.sort_by_key(|&(index, _)| index);
            }
        }
    }

    /// Brings this sum and another to one scale and one layout.
    fn align(&mut self, mut other: Self) -> Self {
        if self.shape.zero_threshold != other.shape.zero_threshold {
            let mut plain = self.divided(1.0);
            _ = plain.add(&other.divided(1.0));
            let inside = self.widen_zero_bucket(plain.zero_threshold);
            self.sides.iter_mut().zip(inside).for_each(|(side, inside)| drop(side.drain(..inside)));
            // `add_alike` leaves out the other's buckets that are still inside once the schemas agree.
            other.widen_zero_bucket(plain.zero_threshold);
        }
        let is_shrunk = self.is_shrunk || other.is_shrunk;
        let schema = self.shape.schema.min(other.shape.schema);
        self.has_joined_bounds |= self.shape.custom_bounds != other.shape.custom_bounds;
        let bounds = custom::shared(&self.shape.custom_bounds, &other.shape.custom_bounds);
        for sum in [self, &mut other] {
            if is_shrunk && !sum.is_shrunk {
                sum.shrink();
            }
            let from = std::mem::replace(&mut sum.shape.custom_bounds, bounds.clone());
            let halvings = std::mem::replace(&mut sum.shape.schema, schema) - schema;
            match sum.shape.is_custom() {
                true => sum.regroup(|index| custom::joined_index(index, &from, &bounds)),
                false => sum.regroup(|index| Span::coarser_index(index, halvings)),
            }
        }
        other
    }

    /// Counts the buckets below a wider threshold into the zero bucket. Returns how many those are on each side.
    fn widen_zero_bucket(&mut self, threshold: f64) -> [usize; 2] {
        if std::mem::replace(&mut self.shape.zero_threshold, threshold) == threshold {
            return [0; 2];
        }
        self.sides.each_ref().map(|side| {
            let inside = side.partition_point(|&(index, _)| self.shape.bounds(index).0 < threshold);
            side[..inside].iter().for_each(|&(_, count)| self.totals[0].add(count));
            inside
        })
    }

    /// Joins the buckets to which `new_index` gives the same index.
    fn regroup(&mut self, new_index: impl Fn(i32) -> i32) {
        for side in &mut self.sides {
            side.iter_mut().for_each(|(index, _)| *index = new_index(*index));
            side.dedup_by(|later, kept| (later.0 == kept.0).then(|| kept.1.add(later.1)).is_some());
        }
    }

    fn shrink(&mut self) {
        self.is_shrunk = true;
        for number in self.sides.iter_mut().flatten().map(|(_, count)| count).chain(&mut self.totals) {
            *number = Compensated { value: number.value * SHRINK, error: number.error * SHRINK };
        }
    }
}
