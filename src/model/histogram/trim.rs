//! Cuts off a histogram's observations above or below a value: PromQL's `</` and `>/`.

use super::FloatHistogram;

/// Which observations stay.
#[derive(Clone, Copy, Debug)]
pub enum Kept {
    Below(f64),
    Above(f64),
}

/// What is left of a bucket.
struct Remainder {
    count: f64,
    /// The value that its observations are taken to have.
    middle: f64,
}

impl Remainder {
    const NONE: Self = Self { count: 0.0, middle: 0.0 };
}

impl FloatHistogram {
    /// Drops the other observations. A bucket that holds the limit is interpolated. If any count changes, the sum is
    /// estimated from the middles of the buckets that are left.
    pub fn trim(&mut self, kept: Kept) {
        let is_filled = |side: &[(i32, f64)]| side.iter().any(|&(_, count)| count != 0.0);
        let threshold = self.zero_threshold;
        // With filled buckets on only one side of 0, the zero bucket is taken to have nothing on the other.
        let (zero_lower, zero_upper) = match (is_filled(&self.negative), is_filled(&self.positive)) {
            (false, true) => (0.0, threshold),
            (true, false) => (-threshold, 0.0),
            _ => (-threshold, threshold),
        };
        let mut trimmed = Self { count: 0.0, sum: 0.0, ..self.clone() };
        let mut has_changed = false;
        let mut keep = |count: &mut f64, remainder: Remainder| {
            has_changed |= *count != remainder.count;
            *count = remainder.count;
            trimmed.count += remainder.count;
            trimmed.sum += remainder.count * remainder.middle;
        };
        for (side, is_positive) in [(&mut trimmed.positive, true), (&mut trimmed.negative, false)] {
            for (index, count) in side.iter_mut().filter(|(_, count)| *count != 0.0) {
                let (near, far) = self.bounds(*index);
                let (lower, upper) = if is_positive { (near, far) } else { (-far, -near) };
                let remainder = kept.of_bucket(lower, upper, *count, self.is_custom());
                keep(count, remainder);
            }
        }
        if self.zero_count > 0.0 {
            keep(&mut trimmed.zero_count, kept.of_zero_bucket(zero_lower, zero_upper, self.zero_count));
        }
        if has_changed {
            trimmed.compact();
            *self = trimmed;
        }
    }
}

impl Kept {
    fn of_bucket(self, lower: f64, upper: f64, count: f64, is_linear: bool) -> Remainder {
        let (Self::Below(limit) | Self::Above(limit)) = self;
        let is_whole = if matches!(self, Self::Below(_)) { upper <= limit } else { lower >= limit };
        if is_whole {
            return Remainder { count, middle: middle(lower, upper, is_linear) };
        }
        match self {
            _ if !(lower < limit && limit < upper) => Remainder::NONE,
            // A first bucket that ends above 0 is taken to start at 0.
            _ if lower == f64::NEG_INFINITY && limit >= 0.0 && upper.is_finite() => {
                self.of_zero_bucket(0.0, upper, count)
            }
            // Nothing is known of how far an open bucket reaches, so its observations count as beyond any limit.
            Self::Below(_) if lower == f64::NEG_INFINITY && upper <= 0.0 => Remainder { count, middle: limit },
            Self::Above(_) if upper == f64::INFINITY && lower.is_finite() => Remainder { count, middle: limit },
            _ if lower.is_infinite() || upper.is_infinite() => Remainder::NONE,
            _ => {
                let [from, at, to] = [lower, limit, upper].map(|x| if is_linear { x } else { x.abs().log2() });
                let below = count * ((at - from) / (to - from));
                match self {
                    Self::Below(_) => Remainder { count: below, middle: middle(lower, limit, is_linear) },
                    Self::Above(_) => Remainder { count: count - below, middle: middle(limit, upper, is_linear) },
                }
            }
        }
    }

    /// For a bucket whose observations lie evenly between finite bounds, which may be the same.
    fn of_zero_bucket(self, lower: f64, upper: f64, count: f64) -> Remainder {
        let whole = Remainder { count, middle: (lower + upper) / 2.0 };
        let (from, to) = match self {
            Self::Below(limit) if limit <= lower => return Remainder::NONE,
            Self::Below(limit) if limit >= upper => return whole,
            Self::Above(limit) if limit <= lower => return whole,
            Self::Above(limit) if limit >= upper => return Remainder::NONE,
            Self::Below(limit) => (lower, limit),
            Self::Above(limit) => (limit, upper),
        };
        Remainder { count: count * ((to - from) / (upper - lower)), middle: (from + to) / 2.0 }
    }
}

/// The arithmetic or geometric middle of a bucket. An open bucket has its one bound, or else starts at 0.
fn middle(lower: f64, upper: f64, is_linear: bool) -> f64 {
    match (lower.is_finite(), upper.is_finite()) {
        (false, false) => 0.0,
        (false, true) => upper.min(upper / 2.0),
        (true, false) => lower,
        _ if is_linear => (lower + upper) / 2.0,
        _ => (lower * upper).sqrt().copysign(lower + upper),
    }
}
