//! Whether a hot page is a [`Plateau`]. Each append keeps that up to date, so that a query need not decode the page.

use super::hot_page::HotPage;
use crate::model::{Outline, Plateau, Sample, Samples, rise};

/// Gaps are counted in units of this many milliseconds, so a plateau's samples are up to 17 minutes apart.
const UNIT_MS: u64 = 16;

/// The longest gap of a page whose samples have one value and never go back in time, or else one of the constants. An
/// append can only raise the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flatness(u16);

impl Flatness {
    pub const UNEVEN: Self = Self(u16::MAX - 1);
    /// The page has come from a checkpoint, or has lost samples.
    pub const UNKNOWN: Self = Self(u16::MAX);

    #[inline(always)]
    fn of_gap(gap_ms: u64) -> Self {
        Self((gap_ms / UNIT_MS).min(Self::UNEVEN.0.into()) as u16)
    }

    /// The flatness once `page` has taken `sample`.
    #[inline(always)]
    pub fn after(self, page: &HotPage, sample: Sample) -> Self {
        let last = page.last();
        let is_alike = (sample.value.to_bits() == last.value.to_bits()) & (last.time_ms <= sample.time_ms);
        let gap_ms = sample.time_ms.wrapping_sub(last.time_ms) as u64 | u64::from(!is_alike).wrapping_neg();
        if page.is_empty() { Self(0) } else { self.max(Self::of_gap(gap_ms)) }
    }

    /// Works the flatness out from the page's samples.
    pub fn of(page: &HotPage) -> Self {
        let mut samples = Samples::default();
        let is_in_order = page.decode(&mut samples).is_ok() && rise(&samples.times);
        Outline::of(&samples).max_gap_ms.filter(|_| is_in_order).map_or(Self::UNEVEN, Self::of_gap)
    }

    /// The plateau of the page that has this flatness.
    pub fn plateau(self, page: &HotPage) -> Option<Plateau> {
        let value = page.last().value;
        let max_gap_ms = (u64::from(self.0) + 1) * UNIT_MS;
        let is_flat = self < Self::UNEVEN && !page.is_empty() && value.is_finite();
        is_flat.then(|| Plateau { value, range: page.range(), max_gap_ms, len: page.len() })
    }
}
