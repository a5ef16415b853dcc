//! The steps of an evaluation, and the values of one series at those steps.

use std::cell::Cell;
use std::sync::Arc;

use crate::model::Sample;
use crate::model::histogram::FloatHistogram;

/// Marks a step at which a series has no float. This is the stale marker's NaN, which no arithmetic produces and no
/// answer shows.
pub const ABSENT: f64 = Sample::stale(0).value;

#[inline(always)]
pub fn is_present(value: f64) -> bool {
    value.to_bits() != ABSENT.to_bits()
}

/// The most steps of a column that a thread keeps for the next: 16 KiB.
const MAX_SPARE_STEPS: usize = 2048;

thread_local! {
    /// The buffer of this thread's last column. Unlike a new one, it is in the processor's cache.
    static SPARE_FLOATS: Cell<Vec<f64>> = const { Cell::new(Vec::new()) };
}

/// Evenly spaced times. With a step of 0 they are all the same, as under `@`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    pub start_ms: i64,
    pub step_ms: i64,
    pub len: usize,
}

impl Grid {
    #[inline]
    pub fn time_ms(self, step: usize) -> i64 {
        self.start_ms + step as i64 * self.step_ms
    }

    pub fn end_ms(self) -> i64 {
        self.time_ms(self.len.saturating_sub(1))
    }

    pub fn seconds(self) -> Vec<f64> {
        (0..self.len).map(|step| self.time_ms(step) as f64 / 1000.0).collect()
    }
}

/// The value of one series at one step.
#[derive(Clone, Debug)]
pub enum StepValue {
    Float(f64),
    Histogram(Arc<FloatHistogram>),
}

impl From<FloatHistogram> for StepValue {
    fn from(histogram: FloatHistogram) -> Self {
        Self::Histogram(Arc::new(histogram))
    }
}

/// The values of one series at each step of a [`Grid`].
#[derive(Clone, Debug, Default)]
pub struct Column {
    /// The float at each step. [`ABSENT`] where the series has a histogram or no value.
    pub floats: Vec<f64>,
    /// The histogram at each step. The list may be shorter than `floats`, and is empty for a series of floats.
    pub histograms: Vec<Option<Arc<FloatHistogram>>>,
}

impl From<Vec<f64>> for Column {
    fn from(floats: Vec<f64>) -> Self {
        Self { floats, histograms: Vec::new() }
    }
}

impl FromIterator<Option<StepValue>> for Column {
    fn from_iter<I: IntoIterator<Item = Option<StepValue>>>(points: I) -> Self {
        let mut column = Self::default();
        points.into_iter().for_each(|point| column.push(point));
        column
    }
}

impl Column {
    /// An empty column with room for `len` floats.
    pub fn with_room(len: usize) -> Self {
        let mut floats = SPARE_FLOATS.take();
        floats.clear();
        if floats.capacity() == len { floats } else { Vec::with_capacity(len) }.into()
    }

    /// Drops the column, and keeps its buffer for [`Self::with_room`].
    pub fn recycle(self) {
        if self.floats.capacity() <= MAX_SPARE_STEPS {
            SPARE_FLOATS.set(self.floats);
        }
    }

    /// A column with one float at every step.
    pub fn repeating(value: f64, len: usize) -> Self {
        let mut column = Self::with_room(len);
        column.floats.resize(len, value);
        column
    }

    pub fn absent(len: usize) -> Self {
        vec![ABSENT; len].into()
    }

    pub fn len(&self) -> usize {
        self.floats.len()
    }

    pub fn is_blank(&self) -> bool {
        !self.floats.iter().copied().any(is_present) && !self.has_histograms()
    }

    pub fn has_histograms(&self) -> bool {
        self.histograms.iter().any(Option::is_some)
    }

    #[inline]
    pub fn has(&self, step: usize) -> bool {
        is_present(self.floats[step]) || self.histogram(step).is_some()
    }

    #[inline]
    pub fn histogram(&self, step: usize) -> Option<&Arc<FloatHistogram>> {
        self.histograms.get(step)?.as_ref()
    }

    /// The column's points with their times on `grid`, oldest first. Steps without a value are skipped.
    pub fn timed(&self, grid: Grid) -> impl Iterator<Item = (i64, StepValue)> {
        (0..self.len()).filter_map(move |step| Some((grid.time_ms(step), self.get(step)?)))
    }

    /// The histograms with their steps.
    pub fn each_histogram(&self) -> impl Iterator<Item = (usize, &Arc<FloatHistogram>)> {
        self.histograms.iter().enumerate().filter_map(|(step, histogram)| Some((step, histogram.as_ref()?)))
    }

    #[inline]
    pub fn get(&self, step: usize) -> Option<StepValue> {
        match self.floats[step] {
            value if is_present(value) => Some(StepValue::Float(value)),
            _ => self.histogram(step).cloned().map(StepValue::Histogram),
        }
    }

    #[inline]
    pub fn set(&mut self, step: usize, point: Option<StepValue>) {
        let (value, histogram) = match point {
            None => (ABSENT, None),
            Some(StepValue::Float(value)) => (value, None),
            Some(StepValue::Histogram(histogram)) => (ABSENT, Some(histogram)),
        };
        self.floats[step] = value;
        if histogram.is_some() && self.histograms.len() <= step {
            self.histograms.resize(step + 1, None);
        }
        if let Some(slot) = self.histograms.get_mut(step) {
            *slot = histogram;
        }
    }

    pub fn push(&mut self, point: Option<StepValue>) {
        self.floats.push(ABSENT);
        self.set(self.len() - 1, point);
    }

    /// Adds the steps of another column at the end.
    pub fn append(&mut self, later: Self) {
        if !later.histograms.is_empty() {
            self.histograms.resize(self.len(), None);
            self.histograms.extend(later.histograms);
        }
        self.floats.extend(later.floats);
    }

    /// Applies `map` to each float and its step, and drops the histograms.
    #[inline]
    pub fn map_floats(mut self, map: impl Fn(usize, f64) -> f64) -> Self {
        for (step, value) in self.floats.iter_mut().enumerate() {
            *value = if is_present(*value) { map(step, *value) } else { ABSENT };
        }
        self.floats.into()
    }

    /// Empties the steps that fail the test.
    pub fn retain(mut self, keeps: impl Fn(usize) -> bool) -> Self {
        for step in 0..self.len() {
            if !keeps(step) {
                self.set(step, None);
            }
        }
        self
    }

    pub fn size_bytes(&self) -> usize {
        let histograms = self.histograms.iter().flatten().map(|histogram| histogram.size()).sum::<usize>();
        size_of::<Self>() + size_of_val(&*self.floats) + size_of_val(&*self.histograms) + histograms
    }
}
