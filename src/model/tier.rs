//! Tier numbers, and the lists that they index.

use std::fmt;
use std::ops::{Deref, DerefMut, Index, IndexMut, Range};

use smallvec::SmallVec;

use super::Step;

/// The most tiers of a store, the raw one included. Each tier costs memory and flush time for every series, and four
/// steps reach from minutes to days.
pub const MAX_TIERS: usize = 5;

/// The number of a tier: 0 for the raw samples, and from 1 on the rollup tiers, from fine to coarse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TierId(pub usize);

impl TierId {
    pub const RAW: Self = Self(0);

    pub fn is_raw(self) -> bool {
        self == Self::RAW
    }

    /// The next finer tier. Must not be called on the raw tier.
    pub fn finer(self) -> Self {
        Self(self.0 - 1)
    }

    /// The next coarser tier, which a store need not have.
    pub fn coarser(self) -> Self {
        Self(self.0 + 1)
    }

    /// The position among the rollup tiers. `None` for the raw tier.
    pub fn rollup_index(self) -> Option<usize> {
        self.0.checked_sub(1)
    }

    /// The tiers from this one up to and including `last`.
    pub fn through(self, last: Self) -> TierRange {
        self.before(last.coarser())
    }

    /// The tiers from this one on that are finer than `end`.
    pub fn before(self, end: Self) -> TierRange {
        TierRange(self.0..end.0)
    }
}

impl fmt::Display for TierId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An iterator over consecutive tiers, from fine to coarse.
#[derive(Clone, Debug)]
pub struct TierRange(Range<usize>);

impl Iterator for TierRange {
    type Item = TierId;

    #[inline]
    fn next(&mut self) -> Option<TierId> {
        self.0.next().map(TierId)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for TierRange {
    fn next_back(&mut self) -> Option<TierId> {
        self.0.next_back().map(TierId)
    }
}

/// A list for this many tiers needs no allocation. A query makes several lists for each series.
const USUAL_TIERS: usize = 3;

/// One value for each tier, the raw tier first.
pub type PerTier<T> = TierList<T, 0>;

/// One value for each rollup tier, the finest first. Indexing it by the raw tier panics.
pub type PerRollup<T> = TierList<T, 1>;

/// One value for each tier from number `FIRST` on, indexed by [`TierId`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TierList<T, const FIRST: usize>(SmallVec<[T; USUAL_TIERS]>);

impl<T, const FIRST: usize> TierList<T, FIRST> {
    pub fn get(&self, tier: TierId) -> Option<&T> {
        self.0.get(tier.0.checked_sub(FIRST)?)
    }

    /// The tiers that have a value.
    pub fn ids(&self) -> TierRange {
        TierRange(FIRST..FIRST + self.0.len())
    }

    /// Each tier with its value, from fine to coarse.
    pub fn with_ids(&self) -> impl DoubleEndedIterator<Item = (TierId, &T)> {
        self.0.iter().enumerate().map(|(index, value)| (TierId(FIRST + index), value))
    }

    /// Adds the value of the next coarser tier.
    pub fn push(&mut self, value: T) {
        self.0.push(value);
    }
}

impl<T: Default, const FIRST: usize> TierList<T, FIRST> {
    /// The default value for each of `count` tiers.
    #[inline]
    pub fn defaults(count: usize) -> Self {
        if count <= USUAL_TIERS {
            return Self(SmallVec::from_buf_and_len(Default::default(), count));
        }
        std::iter::repeat_with(T::default).take(count).collect()
    }
}

impl<T, const FIRST: usize> Default for TierList<T, FIRST> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<T, const FIRST: usize> Index<TierId> for TierList<T, FIRST> {
    type Output = T;

    fn index(&self, tier: TierId) -> &T {
        &self.0[tier.0 - FIRST]
    }
}

impl<T, const FIRST: usize> IndexMut<TierId> for TierList<T, FIRST> {
    fn index_mut(&mut self, tier: TierId) -> &mut T {
        &mut self.0[tier.0 - FIRST]
    }
}

impl<T, const FIRST: usize> Deref for TierList<T, FIRST> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T, const FIRST: usize> DerefMut for TierList<T, FIRST> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T, const FIRST: usize> FromIterator<T> for TierList<T, FIRST> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Self(SmallVec::from_iter(values))
    }
}

impl<T, const FIRST: usize> IntoIterator for TierList<T, FIRST> {
    type Item = T;
    type IntoIter = smallvec::IntoIter<[T; USUAL_TIERS]>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// The steps of a store's rollup tiers, finest first. They also determine which tiers the store has.
#[derive(Clone, Debug)]
pub struct TierSteps(PerRollup<Step>);

impl TierSteps {
    /// The step of a rollup tier. Panics for the raw tier.
    #[inline]
    pub fn step(&self, tier: TierId) -> Step {
        self.0[tier]
    }

    /// The step of a tier, or `None` for the raw tier.
    #[inline]
    pub fn step_if_rollup(&self, tier: TierId) -> Option<Step> {
        (!tier.is_raw()).then(|| self.step(tier))
    }

    /// The last tier, which is the raw tier in a store without rollups.
    pub fn coarsest(&self) -> TierId {
        TierId(self.0.len())
    }

    /// The coarsest tier up to which every step meets `condition`. The raw tier if the finest step does not.
    pub fn coarsest_while(&self, condition: impl Fn(Step) -> bool) -> TierId {
        TierId(self.0.iter().take_while(|&&step| condition(step)).count())
    }

    /// All tiers, the raw tier first.
    pub fn tiers(&self) -> TierRange {
        TierId::RAW.through(self.coarsest())
    }

    pub fn rollup_tiers(&self) -> TierRange {
        self.0.ids()
    }

    /// Each rollup tier with its step.
    pub fn rollups(&self) -> impl Iterator<Item = (TierId, Step)> {
        self.0.with_ids().map(|(tier, &step)| (tier, step))
    }
}

impl Deref for TierSteps {
    type Target = [Step];

    fn deref(&self) -> &[Step] {
        &self.0
    }
}

impl FromIterator<Step> for TierSteps {
    fn from_iter<I: IntoIterator<Item = Step>>(steps: I) -> Self {
        Self(PerRollup::from_iter(steps))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rollup_tiers_are_numbered_from_one() {
        let [fine, coarse] = [10, 60].map(|ms| Step::from_ms(ms).unwrap());
        let steps = TierSteps::from_iter([fine, coarse]);
        assert_eq!(Vec::from_iter(steps.rollups()), [(TierId(1), fine), (TierId(2), coarse)]);
        let by_tier = Vec::from_iter(steps.tiers().map(|tier| steps.step_if_rollup(tier)));
        assert_eq!(by_tier, [None, Some(fine), Some(coarse)]);
        assert_eq!([5, 10, 99].map(|ms| steps.coarsest_while(|step| step.ms() <= ms)), [0, 1, 2].map(TierId));
    }

    #[test]
    fn a_store_without_rollups_has_only_the_raw_tier() {
        let steps = TierSteps::from_iter([]);
        assert_eq!(Vec::from_iter(steps.tiers()), [TierId::RAW]);
        assert_eq!(steps.rollup_tiers().count(), 0);
    }
}
