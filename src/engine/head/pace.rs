//! When a series' next sample is due.
//!
//! A scraper aims at a grid, and a late scrape does not move the grid. So a small miss counts as a stray, and the next
//! sample is expected on the grid again. After a large miss, or several in a row, the last gap is the new pace.

/// Real scrapes stray up to this many times in a row.
const MAX_STRAYS: u8 = 3;

/// Predicts the time of a series' next sample. Packed, so that a head stays small.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed)]
pub struct Pace {
    gap_ms: i64,
    /// How far the last sample is off the grid, and how many in a row have been.
    offset_ms: i16,
    strays: u8,
}

impl Pace {
    /// The grid's step, or 0 before the second sample.
    #[inline]
    pub fn gap_ms(self) -> i64 {
        self.gap_ms
    }

    /// When the `nth` sample after the one at `last_ms` is due.
    #[inline]
    pub fn due_ms(self, last_ms: i64, nth: i64) -> i64 {
        last_ms.wrapping_sub(self.offset_ms.into()).wrapping_add(self.gap_ms.wrapping_mul(nth))
    }

    /// The pace after a sample that came `miss_ms` later than it was due, and is not its page's first.
    #[inline]
    pub fn after(self, miss_ms: i64) -> Self {
        let is_small = miss_ms.unsigned_abs() <= self.gap_ms.unsigned_abs() / 4;
        match i16::try_from(miss_ms) {
            Ok(0) => Self { offset_ms: 0, strays: 0, ..self },
            Ok(offset_ms) if is_small && self.strays < MAX_STRAYS => {
                Self { offset_ms, strays: self.strays + 1, ..self }
            }
            _ => Self { gap_ms: self.due_ms(miss_ms, 1), offset_ms: 0, strays: 0 },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(times_ms: &[i64]) -> Vec<i64> {
        let mut pace = Pace::default();
        let miss = |pair: &[i64]| {
            let miss_ms = pair[1] - pace.due_ms(pair[0], 1);
            pace = pace.after(miss_ms);
            miss_ms
        };
        times_ms.windows(2).map(miss).collect()
    }

    #[test]
    fn a_late_scrape_is_one_miss_and_a_new_grid_is_learnt() {
        assert_eq!(misses(&[0, 100, 203, 300, 400]), [100, 3, 0, 0]);
        assert_eq!(misses(&[0, 100, 205, 305, 405, 505, 605]), [100, 5, 5, 5, 5, 0]);
        assert_eq!(misses(&[0, 100, 300, 400, 500]), [100, 100, -100, 0]);
    }
}
