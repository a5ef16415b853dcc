//! `count_values`: one series for each distinct value in a group, with that value in a label.

use hashbrown::HashMap;

use super::{Fold, GroupedInput, fold};
use crate::error::Error;
use crate::model::float;
use crate::model::histogram::FloatHistogram;
use crate::promql::Result;
use crate::promql::column::{Column, StepValue, is_present};
use crate::promql::labels::{self, SeriesGroups};
use crate::promql::vector::{HeldSeries, Vector};

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum DistinctValue {
    Float { bits: u64 },
    Histogram(String),
}

/// The steps at which each value occurs, once for every series that has it.
#[derive(Default)]
struct Occurrences {
    steps: HashMap<DistinctValue, Vec<usize>>,
    size_bytes: usize,
}

impl Fold for Occurrences {
    fn add(&mut self, _: usize, column: &Column) {
        for step in 0..column.len() {
            let (key, key_bytes) = match column.get(step) {
                Some(StepValue::Float(value)) => {
                    (DistinctValue::Float { bits: if value.is_nan() { f64::NAN } else { value }.to_bits() }, 0)
                }
                Some(StepValue::Histogram(histogram)) => {
                    (DistinctValue::Histogram(describe(&histogram)), 2 * histogram.size())
                }
                None => continue,
            };
            let steps = self.steps.entry(key).or_default();
            self.size_bytes += size_of::<usize>()
                + if steps.is_empty() { size_of::<(DistinctValue, Vec<usize>)>() + key_bytes } else { 0 };
            steps.push(step);
        }
    }

    fn join(&mut self, later: Self) {
        later.steps.into_iter().for_each(|(key, steps)| self.steps.entry(key).or_default().extend(steps));
        self.size_bytes += later.size_bytes;
    }

    fn size_bytes(&self) -> usize {
        self.size_bytes
    }
}

pub fn evaluate<'q>(grouped: &GroupedInput<'q, '_>) -> Result<Vector<'q>> {
    let label = grouped.aggregation.parameter.as_ref().map_or("", |parameter| parameter.text());
    if label.is_empty() {
        return Err(Error::invalid("invalid label name \"\""));
    }
    let grouping = &grouped.aggregation.grouping;
    let in_grouping = labels::key_filter(grouping);
    let in_key = |name: &[u8]| name != label.as_bytes() && in_grouping(name);
    let groups = SeriesGroups::of(grouped.input.labels(), in_key).members;
    // `without` takes the new label away again if it lists it.
    let is_shown = grouping.keeps_listed || in_grouping(label.as_bytes());
    let series = fold(grouped.context, grouped.input, &groups, Occurrences::default, |group, occurrences| {
        let shared = labels::filtered(&grouped.input.metas[groups[group][0]].labels, in_key);
        let mut values = Vec::from_iter(occurrences.steps);
        values.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let hold = |values: &[(DistinctValue, Vec<usize>)]| {
            let mut column = Column::absent(grouped.steps);
            for &step in values.iter().flat_map(|(_, steps)| steps) {
                column.floats[step] = if is_present(column.floats[step]) { column.floats[step] + 1.0 } else { 1.0 };
            }
            let text = match &values[0].0 {
                _ if !is_shown => String::new(),
                DistinctValue::Float { bits } => float::print_plain(f64::from_bits(*bits)),
                DistinctValue::Histogram(text) => text.clone(),
            };
            HeldSeries::new(grouped.context, labels::with(&shared, label, &text).into(), column)
        };
        values.chunk_by(|_, _| !is_shown).map(hold).collect::<Result<Vec<_>>>()
    })?;
    Ok(series.into_iter().flatten().flatten().collect())
}

/// A histogram as Prometheus writes it in a label.
fn describe(histogram: &FloatHistogram) -> String {
    let mut text = format!("{{count:{}, sum:{}", short(histogram.count), short(histogram.sum));
    for bin in histogram.bins().filter(|bin| bin.count != 0.0) {
        let open = if bin.includes_lower { '[' } else { '(' };
        let close = if bin.includes_upper { ']' } else { ')' };
        text += &format!(", {open}{},{}{close}:{}", short(bin.lower), short(bin.upper), short(bin.count));
    }
    text + "}"
}

/// Go's `%g`, which has an exponent below 0.0001 and from a million.
fn short(value: f64) -> String {
    match format!("{value:e}").split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?))) {
        Some((digits, power)) if !(-4..6).contains(&power) => format!("{digits}e{power:+03}"),
        _ => float::print_plain(value),
    }
}
