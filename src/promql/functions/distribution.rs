//! `histogram_quantile` and `histogram_fraction`: sorts a vector into classic histograms, which are series that differ
//! only in `le`, and native ones, and puts the question to each.

use super::classic::{self, Cumulative};
use super::native;
use crate::promql::column::{Column, is_present};
use crate::promql::context::Context;
use crate::promql::labels::{self, Groups};
use crate::promql::notes::{Note, Remarks};
use crate::promql::vector::{Head, Held, Vector};
use crate::promql::{Result, parallel};

const BOUND_LABEL: &str = "le";

#[derive(Clone, Copy)]
pub enum Question {
    /// Below which value does this share of the observations lie?
    Quantile(f64),
    /// What share of the observations lies between these values?
    Fraction { lower: f64, upper: f64 },
}

/// `question` gives the one for each step. The results keep their names.
pub fn evaluate<'q>(
    context: &'q Context<'q>,
    input: &Vector<'q>,
    offset: usize,
    question: impl Fn(usize) -> Question + Sync,
) -> Result<Vector<'q>> {
    let is_shared = |name: &[u8]| name != BOUND_LABEL.as_bytes();
    let groups = Groups::of(input.labels(), is_shared).members;
    let results = parallel::map(groups.len(), |group| {
        let first = &input.heads[groups[group][0]];
        let (mut buckets, mut natives) = (Vec::new(), Vec::new());
        let (mut lease, mut remarks) = (context.memory.lease(0)?, Remarks::default());
        for &position in &groups[group] {
            context.budget.check()?;
            let (head, column) = (&input.heads[position], input.column(position)?);
            lease.grow(size_of_val(&*column.floats))?;
            if column.has_histograms() {
                let mut result = Column::absent(column.len());
                for (step, histogram) in column.each_histogram() {
                    result.floats[step] = native::answer(question(step), histogram, &mut remarks);
                }
                natives.push((head.clone(), result));
            }
            if column.floats.iter().copied().any(is_present) {
                let text = head.labels.get(BOUND_LABEL).unwrap_or_default();
                match text.parse::<f64>().ok().filter(|bound| !bound.is_nan()) {
                    Some(bound) => buckets.push((bound, column.floats)),
                    None => {
                        let subject = format!("{text:?} for metric name {:?}", head.labels.name());
                        context.notes.add(Note::BadBucketLabel, &subject, offset);
                    }
                }
            }
        }
        let mut results = natives;
        if !buckets.is_empty() {
            let head = Head { labels: labels::filtered(&first.labels, is_shared), drops_name: first.drops_name };
            let classic = of_classic(buckets, &question, &mut remarks);
            match results.iter_mut().find(|(native, _)| native.labels == head.labels) {
                Some((_, native)) => overlay(native, &classic, &mut remarks),
                None => results.push((head, classic)),
            }
        }
        context.notes.add_about(remarks, &first.labels, offset);
        results.into_iter().map(|(head, column)| Held::new(context, head, column)).collect::<Result<Vec<_>>>()
    })?;
    Ok(results.into_iter().flatten().flatten().collect())
}

/// The answers of a classic histogram, given each bucket's bound and counts.
fn of_classic(
    mut buckets: Vec<(f64, Vec<f64>)>,
    question: impl Fn(usize) -> Question,
    remarks: &mut Remarks,
) -> Column {
    buckets.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut result, mut present) = (Column::absent(buckets[0].1.len()), Vec::<Cumulative>::new());
    for (step, answer) in result.floats.iter_mut().enumerate() {
        present.clear();
        for (upper, count) in buckets.iter().map(|(upper, counts)| (*upper, counts[step])) {
            match present.last_mut() {
                _ if !is_present(count) => {}
                // One bound may be spelled in several ways.
                Some(last) if last.upper == upper => last.count += count,
                _ => present.push(Cumulative { upper, count }),
            }
        }
        if !present.is_empty() {
            *answer = classic::answer(question(step), &mut present, remarks);
        }
    }
    result
}

/// Lays the answers of a classic histogram into those of a native one with the same labels. Where both have one,
/// neither can be believed.
fn overlay(native: &mut Column, classic: &Column, remarks: &mut Remarks) {
    for step in (0..classic.len()).filter(|&step| classic.has(step)) {
        let is_mixed = native.has(step);
        if is_mixed {
            remarks.add(Note::MixedClassicAndNative);
        }
        native.set(step, classic.get(step).filter(|_| !is_mixed));
    }
}
