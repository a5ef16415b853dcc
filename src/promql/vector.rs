//! Instant vectors, whose columns are computed on demand.
//!
//! Invariant: no two series have the same labels. A lazy column repeats its work on every call, so a caller that needs
//! a column twice must keep it. A series may turn out to have no values.

use hashbrown::HashMap;

use super::column::Column;
use super::context::Context;
use super::memory::MemoryLease;
use super::{Result, labels};
use crate::error::Error;
use crate::model::Labels;

/// Computes the column of the series at a position in a vector.
pub type LazyColumn<'q> = Box<dyn Fn(usize) -> Result<Column> + Send + Sync + 'q>;

/// An instant vector over all steps: the labels of its series, and a function that computes the column of each.
pub struct Vector<'q> {
    pub metas: Vec<SeriesMeta>,
    pub lazy_column: LazyColumn<'q>,
}

/// What is known of a series before its column is computed.
#[derive(Clone, Debug, Default)]
pub struct SeriesMeta {
    pub labels: Labels,
    /// Whether the name is still to be dropped, at the end of the query.
    pub drops_name: bool,
}

impl From<Labels> for SeriesMeta {
    fn from(labels: Labels) -> Self {
        Self { labels, drops_name: false }
    }
}

/// A series whose column has been computed, and counts against the query's memory.
pub struct HeldSeries<'q> {
    pub meta: SeriesMeta,
    pub column: Column,
    _lease: MemoryLease<'q>,
}

impl<'q> HeldSeries<'q> {
    /// `None` for a column without values.
    pub fn new(context: &'q Context<'q>, meta: SeriesMeta, column: Column) -> Result<Option<Self>> {
        if column.is_blank() {
            return Ok(None);
        }
        let lease = context.memory.lease(column.size_bytes() + meta.labels.wire().len())?;
        Ok(Some(Self { meta, column, _lease: lease }))
    }
}

impl<'q> FromIterator<HeldSeries<'q>> for Vector<'q> {
    fn from_iter<I: IntoIterator<Item = HeldSeries<'q>>>(series: I) -> Self {
        let mut series = Vec::from_iter(series);
        let metas = series.iter_mut().map(|held| std::mem::take(&mut held.meta)).collect();
        Self::new(metas, move |at| Ok(series[at].column.clone()))
    }
}

impl<'q> Vector<'q> {
    pub fn new(metas: Vec<SeriesMeta>, lazy_column: impl Fn(usize) -> Result<Column> + Send + Sync + 'q) -> Self {
        Self { metas, lazy_column: Box::new(lazy_column) }
    }

    /// A vector of one series.
    pub fn single(context: &'q Context<'q>, labels: Labels, column: Column) -> Result<Self> {
        Ok(HeldSeries::new(context, labels.into(), column)?.into_iter().collect())
    }

    pub fn column(&self, at: usize) -> Result<Column> {
        (self.lazy_column)(at)
    }

    pub fn labels(&self) -> impl Iterator<Item = &Labels> {
        self.metas.iter().map(|meta| &meta.labels)
    }

    /// Applies `map` lazily to each series' position and column.
    pub fn map(self, map: impl Fn(usize, Column) -> Column + Send + Sync + 'q) -> Self {
        let lazy_column = self.lazy_column;
        Self::new(self.metas, move |at| lazy_column(at).map(|column| map(at, column)))
    }

    /// As `map`, for a function that can fail.
    pub fn try_map(self, map: impl Fn(usize, Column) -> Result<Column> + Send + Sync + 'q) -> Self {
        let lazy_column = self.lazy_column;
        Self::new(self.metas, move |at| map(at, lazy_column(at)?))
    }

    /// Keeps the series at these positions, in this order. No position may occur twice.
    pub fn pick(mut self, positions: Vec<usize>) -> Self {
        let metas = positions.iter().map(|&at| std::mem::take(&mut self.metas[at])).collect();
        let lazy_column = self.lazy_column;
        Self::new(metas, move |at| lazy_column(positions[at]))
    }

    /// Computes all columns, and keeps the series that have values.
    pub fn hold(self, context: &'q Context<'q>) -> Result<Vec<HeldSeries<'q>>> {
        let held = context.pool.map(self.metas.len(), |at| {
            context.budget.check()?;
            HeldSeries::new(context, self.metas[at].clone(), self.column(at)?)
        })?;
        Ok(held.into_iter().flatten().collect())
    }

    /// Drops the metric's name, type and unit: at once, or at the end of the query if the context delays name removal.
    pub fn without_names(mut self, context: &'q Context<'q>) -> Self {
        self.metas.iter_mut().for_each(|meta| meta.drops_name = true);
        if context.delays_name_removal { self } else { self.apply_name_drops(context) }
    }

    /// Drops the name, type and unit of each series that is marked with `drops_name`.
    pub fn apply_name_drops(mut self, context: &'q Context<'q>) -> Self {
        // If all series lose the same labels, they stay distinct and need no merge.
        let mut lost = Vec::new();
        let mut lost_before = Vec::new();
        let mut may_collide = false;
        for (at, meta) in self.metas.iter_mut().enumerate() {
            if std::mem::take(&mut meta.drops_name) {
                labels::drop_identity(&mut meta.labels, &mut lost);
            }
            may_collide |= at > 0 && lost != lost_before;
            std::mem::swap(&mut lost, &mut lost_before);
            lost.clear();
        }
        if !may_collide {
            return self;
        }
        self.merged_or(|| {
            context.report_name_clash();
            same_labels()
        })
    }

    /// Restores the invariant after labels have changed: series that now have the same labels become one.
    pub fn merged(self) -> Self {
        self.merged_or(same_labels)
    }

    /// As `merged`, with the error for two such series that have a value at the same step.
    pub fn merged_or(self, clash: impl Fn() -> Error + Send + Sync + 'q) -> Self {
        let mut firsts = HashMap::with_capacity(self.metas.len());
        let mut twins = HashMap::<usize, Vec<usize>>::new();
        let mut kept = Vec::with_capacity(self.metas.len());
        for (at, labels) in self.labels().enumerate() {
            match *firsts.entry(labels).or_insert(at) {
                first if first == at => kept.push(at),
                first => twins.entry(first).or_default().push(at),
            }
        }
        drop(firsts);
        if twins.is_empty() {
            return self;
        }
        let lazy_column = self.lazy_column;
        let joined = Self::new(self.metas, move |first| {
            let mut column = lazy_column(first)?;
            for &twin in twins.get(&first).into_iter().flatten() {
                let other = lazy_column(twin)?;
                for step in (0..other.len()).filter(|&step| other.has(step)) {
                    if column.has(step) {
                        return Err(clash());
                    }
                    column.set(step, other.get(step));
                }
            }
            Ok(column)
        });
        joined.pick(kept)
    }
}

fn same_labels() -> Error {
    Error::invalid("vector cannot contain metrics with the same labelset")
}
