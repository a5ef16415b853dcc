//! The aggregate of a run of histograms: what `rate`, `increase`, `delta`, `resets` and the last value need of it.
//!
//! PromQL leaves a window's first histogram out altogether if a reset follows it, whatever its buckets. So a run keeps
//! the first apart, and records schemas and losses only for the others.
//!
//! A run is stored, so its meaning is fixed: it takes every change of custom bounds for a reset, and keeps no loss
//! across one. PromQL joins such buckets instead, and needs the samples of a run that [`HistogramRun::changes_bounds`].

use std::sync::Arc;

use super::{FloatHistogram, Histogram, Incompatible};

/// One histogram at one time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistogramSample {
    pub time_ms: i64,
    pub value: Arc<Histogram>,
}

/// The properties of a run that affect arithmetic on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RunTraits {
    /// Some histogram is a gauge.
    pub has_gauge: bool,
    /// There is a reset between the first two.
    pub opens_with_reset: bool,
    /// The zero threshold is not the same throughout.
    pub zero_changes: bool,
    /// The reset loss may be incomplete: it may lack buckets inside a zero bucket, or a histogram whose addition would
    /// have exceeded the limit on buckets.
    pub loss_is_partial: bool,
    /// The worst clash among the histograms after the first.
    pub clash: Option<Incompatible>,
}

/// The aggregate of consecutive histograms. Stale markers are not part of a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistogramRun {
    /// At least 1.
    pub count: u64,
    pub first: HistogramSample,
    pub last: HistogramSample,
    pub resets: u64,
    /// The sum of the histograms just before the resets, without the first of the run. `None` too after a clash.
    pub reset_loss: Option<Arc<Histogram>>,
    /// The coarsest schema after the first histogram, or the first histogram's schema if it is alone.
    pub coarsest_schema: i32,
    pub traits: RunTraits,
}

impl HistogramRun {
    pub fn of_sample(sample: HistogramSample) -> Self {
        Self {
            count: 1,
            resets: 0,
            reset_loss: None,
            coarsest_schema: sample.value.layout.schema,
            traits: RunTraits { has_gauge: sample.value.is_gauge(), ..RunTraits::default() },
            first: sample.clone(),
            last: sample,
        }
    }

    /// Adds a run that comes after this one.
    pub fn append(&mut self, later: &Self) {
        let before = self.last.value.clone();
        let after = &later.first.value;
        let is_reset = after.is_reset_after(&before);
        let clash = |a: &Histogram, b: &Histogram| {
            let a = &a.layout;
            let b = &b.layout;
            Incompatible::between((a.is_custom(), &a.custom_bounds), (b.is_custom(), &b.custom_bounds))
        };
        let traits = &mut self.traits;
        if self.count == 1 {
            traits.opens_with_reset = is_reset;
            self.coarsest_schema = after.layout.schema;
        } else {
            traits.clash = traits.clash.max(clash(&before, after));
        }
        traits.clash = traits.clash.max(later.traits.clash).max(clash(after, &later.last.value));
        traits.has_gauge |= later.traits.has_gauge;
        traits.zero_changes |= later.traits.zero_changes || before.layout.zero_threshold != after.layout.zero_threshold;
        traits.loss_is_partial |= later.traits.loss_is_partial;
        let losses = [
            (is_reset && self.count > 1).then_some(&before),
            later.traits.opens_with_reset.then_some(after),
            later.reset_loss.as_ref(),
        ];
        match traits.clash {
            None => losses.into_iter().flatten().for_each(|loss| self.add_loss(loss)),
            Some(_) => self.reset_loss = None,
        }
        self.coarsest_schema = self.coarsest_schema.min(after.layout.schema).min(later.coarsest_schema);
        self.resets = self.resets.saturating_add(is_reset.into()).saturating_add(later.resets);
        self.count = self.count.saturating_add(later.count);
        self.last = later.last.clone();
    }

    fn add_loss(&mut self, loss: &Arc<Histogram>) {
        let Some(mut total) = self.reset_loss.as_ref().map(|so_far| so_far.to_float()) else {
            self.reset_loss = Some(loss.clone());
            return;
        };
        let loss = loss.to_float();
        self.traits.loss_is_partial |= loss.has_bucket_inside_zero();
        match total.add(&loss).ok().and_then(|()| Histogram::from_float(&total).ok()) {
            Some(total) => self.reset_loss = Some(Arc::new(total)),
            None => self.traits.loss_is_partial = true,
        }
    }

    /// The sum of the histograms just before all resets, if there are any and they can be added.
    pub fn whole_loss(&self) -> Option<FloatHistogram> {
        let first = self.traits.opens_with_reset.then_some(&self.first.value);
        let mut losses = first.into_iter().chain(&self.reset_loss).map(|loss| loss.to_float());
        let first = losses.next().filter(|_| self.traits.clash.is_none())?;
        losses.try_fold(first, |mut whole, loss| whole.add(&loss).ok().map(|()| whole))
    }

    /// Whether custom bounds differ within the run. A clash of schemas may hide that they do.
    pub fn changes_bounds(&self) -> bool {
        match self.traits.clash {
            Some(clash) => clash == Incompatible::Bounds,
            None => self.first.value.has_other_bounds(&self.last.value),
        }
    }

    /// What a counter gained from the first histogram to the last, as a gauge, before any extrapolation.
    pub fn increase(&self) -> Result<FloatHistogram, Incompatible> {
        let mut gain = self.last.value.to_float();
        self.traits.clash.map_or(Ok(()), Err)?;
        gain.reduce_schema(self.coarsest_schema);
        if !self.traits.opens_with_reset {
            gain.reduce_schema(self.first.value.layout.schema);
            gain.subtract(&self.first.value.to_float())?;
        }
        self.reset_loss.iter().try_for_each(|loss| gain.add(&loss.to_float()))?;
        gain.is_gauge = true;
        gain.compact();
        Ok(gain)
    }

    /// Whether `increase` is what the samples themselves give. Zero buckets of several widths may join differently when
    /// they are added in another order.
    pub fn increase_is_exact(&self) -> bool {
        self.reset_loss.is_none() || !(self.traits.zero_changes || self.traits.loss_is_partial)
    }

    /// The memory that the run takes behind an `Arc`, in a list whose last run is `previous`.
    pub fn size_after(&self, previous: Option<&Self>) -> usize {
        let first = self.first.value.size_after(previous.map(|previous| &*previous.last.value));
        let last = if self.count > 1 { self.last.value.size_after(Some(&self.first.value)) } else { 0 };
        let loss = self.reset_loss.as_ref().map_or(0, |loss| loss.size_after(None));
        2 * size_of::<usize>() + size_of::<Self>() + first + last + loss
    }
}
