//! `and`, `unless` and `or`. Only the series that have a match on the other side are read to decide them.

use crate::promql::Result;
use crate::promql::aggregate::StepPresence;
use crate::promql::context::Context;
use crate::promql::labels::{self, SeriesGroups};
use crate::promql::syntax::{Binary, Operator};
use crate::promql::vector::Vector;

/// `and` or `unless`. For `or`, the series on the right at the steps where no series on the left matches them.
pub fn filter<'q>(
    context: &'q Context<'q>,
    binary: &Binary,
    base: Vector<'q>,
    other: &Vector<'q>,
    steps: usize,
) -> Result<Vector<'q>> {
    let in_key = labels::set_key_filter(&binary.matching);
    let wants_match = binary.op == Operator::And;
    let groups = SeriesGroups::of(other.labels(), &in_key);
    let mut matches = groups.find(base.labels(), &in_key);
    // Numbers the groups anew, leaving out those that nothing matches.
    let mut numbers = vec![None; groups.members.len()];
    let mut needed = Vec::new();
    for group in matches.iter_mut().flatten() {
        *group = *numbers[*group].get_or_insert_with(|| {
            needed.push(&groups.members[*group]);
            needed.len() - 1
        });
    }
    let presence = StepPresence::of(context, other, &needed, steps)?;
    let may_stay = |group: Option<usize>| group.map_or(!wants_match, |group| presence[group].contains(&wants_match));
    let kept = Vec::from_iter((0..matches.len()).filter(|&at| may_stay(matches[at])));
    let filtered = base.map(move |at, column| match matches[at] {
        Some(group) => column.retain(|step| presence[group][step] == wants_match),
        None => column,
    });
    Ok(filtered.pick(kept))
}

/// `or`.
pub fn union<'q>(
    context: &'q Context<'q>,
    binary: &Binary,
    left: Vector<'q>,
    right: Vector<'q>,
    steps: usize,
) -> Result<Vector<'q>> {
    // A left series that has a match is needed twice. Holding the left side saves computing it twice for each `or` of a
    // chain.
    let in_key = labels::set_key_filter(&binary.matching);
    let has_match = SeriesGroups::of(right.labels(), &in_key).find(left.labels(), &in_key).iter().any(Option::is_some);
    let left = if has_match { Vector::from_iter(left.hold(context)?) } else { left };
    let right = filter(context, binary, right, &left, steps)?;
    let split = left.metas.len();
    let mut metas = left.metas;
    let left_column = left.lazy_column;
    let right_column = right.lazy_column;
    metas.extend(right.metas);
    let both = Vector::new(metas, move |at| if at < split { left_column(at) } else { right_column(at - split) });
    Ok(if has_match { both.merged() } else { both })
}
