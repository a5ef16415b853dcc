//! What the readers of one query share. Looking it up for each series would cost as much as reading an hour of samples.

use std::borrow::Cow;
use std::sync::Arc;

use crate::engine::retention::{FilterSet, Retention};
use crate::engine::tier::{Tiers, View};
use crate::model::{Horizon, PerTier};

/// The tiers' views and horizons at one moment. A basis keeps the files of its views on disk, so it must not outlive a
/// query.
pub struct ReadBasis {
    generation: u64,
    views: PerTier<Arc<View>>,
    horizons: PerTier<Horizon>,
}

impl ReadBasis {
    pub(in crate::engine) fn new(tiers: &Tiers, retention: &Retention) -> Self {
        Self { generation: tiers.generation(), views: tiers.views(), horizons: retention.horizons() }
    }

    /// The newest views. They are those of the basis, unless there is none or a tier has changed since.
    #[inline]
    pub(super) fn views<'a>(basis: Option<&'a Self>, tiers: &Tiers) -> Cow<'a, PerTier<Arc<View>>> {
        match basis {
            Some(basis) if basis.generation == tiers.generation() => Cow::Borrowed(&basis.views),
            _ => Cow::Owned(tiers.views()),
        }
    }

    /// The horizons of a series that the retention `filters` select.
    #[inline]
    pub(super) fn horizons<'a>(
        basis: Option<&'a Self>,
        retention: &Retention,
        filters: FilterSet,
    ) -> Cow<'a, PerTier<Horizon>> {
        match basis {
            Some(basis) if filters.is_empty() => Cow::Borrowed(&basis.horizons),
            _ => Cow::Owned(retention.horizons_of(filters)),
        }
    }
}
