//! Rising values with a given first, last and sum: two straight lines that meet at a knee.
//!
//! A series that rose steadily has the sum of one straight line, and gets that line back. A greater sum means an early
//! rise, and moves the knee towards the start and the top. A lesser sum moves the knee the other way.

use std::ops::Range;

/// Floats below this size have at least eight bits of fraction.
const MAX_WITH_FRACTIONS: f64 = (1u64 << 44) as f64;

/// Values at the positions from 0 to `gaps`, none below the one before it.
#[derive(Clone, Copy, Debug)]
pub struct Ramp {
    from: f64,
    to: f64,
    gaps: usize,
    knee_at: usize,
    knee: f64,
}

impl Ramp {
    /// `inner_sum` is the sum of the values between the two ends. A sum that is out of reach gives the nearest ramp.
    pub fn new(from: f64, to: f64, gaps: usize, inner_sum: f64) -> Self {
        let rise = to - from;
        if gaps < 2 || rise.is_nan() || rise <= 0.0 {
            return Self { from, to, gaps, knee_at: 0, knee: from };
        }
        let inner = (gaps - 1) as f64;
        let excess = (inner_sum - inner * from).max(0.0).min(inner * rise);
        let knee_at = ((gaps as f64 * (1.0 - excess / (inner * rise))).round() as usize).clamp(1, gaps - 1);
        let knee = from + (2.0 * excess - (gaps - knee_at - 1) as f64 * rise) / gaps as f64;
        Self { from, to, gaps, knee_at, knee: knee.max(from).min(to) }
    }

    /// The same ends and sum, with the knee moved so that the flatter line rises by at least `share` of the mean rise.
    /// `None` if that would put the knee within a tenth of the positions from an end.
    pub fn no_flatter_than(self, share: f64) -> Option<Self> {
        let (knee_at, done) = self.knee()?;
        let gaps = self.gaps as f64;
        // How far the knee is above the straight line decides the sum, wherever the knee is.
        let height = done - knee_at as f64 / gaps;
        let flat_gaps = (height.abs() * gaps / (1.0 - share)).ceil();
        let moved_at =
            if height > 0.0 { (gaps - flat_gaps).min(knee_at as f64) } else { flat_gaps.max(knee_at as f64) };
        let knee = self.from + (self.to - self.from) * (height + moved_at / gaps);
        let has_room = (0.1..=0.9).contains(&(moved_at / gaps)) && (self.from..=self.to).contains(&knee);
        has_room.then_some(Self { knee_at: moved_at as usize, knee, ..self })
    }

    /// The knee's position, and how much of the whole rise comes before the knee. `None` if nothing rises in between.
    pub fn knee(&self) -> Option<(usize, f64)> {
        (self.knee_at > 0).then(|| (self.knee_at, (self.knee - self.from) / (self.to - self.from)))
    }

    #[inline]
    pub fn value(&self, at: usize) -> f64 {
        let between = |from: f64, to: f64, done: usize, gaps: usize| match done {
            0 => from,
            _ if done == gaps => to,
            _ => (from + (to - from) * done as f64 / gaps as f64).min(to),
        };
        if at <= self.knee_at {
            between(self.from, self.knee, at, self.knee_at)
        } else {
            between(self.knee, self.to, at - self.knee_at, self.gaps - self.knee_at)
        }
    }

    /// The sum of the values at these positions, without making them.
    pub fn sum(&self, positions: Range<usize>) -> f64 {
        let border = self.knee_at.clamp(positions.start, positions.end);
        let lines = [positions.start..border, border..positions.end].into_iter().filter(|line| !line.is_empty());
        lines.map(|line| (self.value(line.start) / 2.0 + self.value(line.end - 1) / 2.0) * line.len() as f64).sum()
    }

    /// The values between the two ends. With `is_whole` they are rounded so that their order and their sum stay.
    pub fn inner(&self, is_whole: bool) -> Vec<f64> {
        let mut values = Vec::new();
        self.put_inner(is_whole, &mut values);
        values
    }

    /// Appends what [`Self::inner`] gives.
    pub fn put_inner(&self, is_whole: bool, out: &mut Vec<f64>) {
        let start = out.len();
        out.extend((1..self.gaps).map(|at| self.value(at)));
        if is_whole && self.is_steep() {
            round_carrying_errors(&mut out[start..]);
        } else if is_whole {
            round_keeping_sum(&mut out[start..]);
        }
    }

    /// Whether each value is over 2 above the one before, so that no rounding can change their order, and all are small
    /// enough to have fractions.
    fn is_steep(&self) -> bool {
        self.knee - self.from > 2.0 * self.knee_at as f64
            && self.to - self.knee > 2.0 * (self.gaps - self.knee_at) as f64
            && self.from.abs().max(self.to.abs()) < MAX_WITH_FRACTIONS
    }
}

/// Rounds each value, with the error of those before it added. That is several times quicker than
/// [`round_keeping_sum`].
fn round_carrying_errors(values: &mut [f64]) {
    // Adding this number leaves no bits for a fraction.
    const SHIFT: f64 = (3u64 << 51) as f64;
    let mut error = 0.0;
    for value in values {
        let whole = *value + SHIFT - SHIFT;
        // Only the small sum of the errors passes from one value to the next.
        let carried_before = error + SHIFT - SHIFT;
        error += *value - whole;
        *value = whole + (error + SHIFT - SHIFT - carried_before);
    }
}

/// Rounds down, and then raises the values that lost most, and of two equal losses the later one first.
fn round_keeping_sum(values: &mut [f64]) {
    let mut losses = Vec::from_iter(values.iter().map(|value| value - value.floor()).zip(0..));
    let raised = (losses.iter().map(|(loss, _)| loss).sum::<f64>().round() as usize).min(values.len());
    values.iter_mut().for_each(|value| *value = value.floor() + 0.0);
    if raised > 0 {
        losses.select_nth_unstable_by(raised - 1, |a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
        losses[..raised].iter().for_each(|&(_, at): &(f64, usize)| values[at] += 1.0);
    }
}
