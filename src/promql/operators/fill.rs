//! The `fill` modifiers. They give each side a stand-in series wherever only the other side has a match.

use crate::promql::Result;
use crate::promql::column::{ABSENT, Column};
use crate::promql::context::Context;
use crate::promql::labels::{self, SeriesGroups};
use crate::promql::syntax::Binary;
use crate::promql::vector::{HeldSeries, Vector};

/// The "many" and the "one" side, with their stand-ins. A stand-in has only the labels that are matched on, and may
/// share them with a series that has its values at other steps.
///
/// As in Prometheus, `fill_left` stands in for the "many" side, even where `group_right` puts that on the right.
pub fn with_stand_ins<'q>(
    context: &'q Context<'q>,
    binary: &Binary,
    sides: [Vector<'q>; 2],
    steps: usize,
) -> Result<[Vector<'q>; 2]> {
    let [many, one] = sides;
    let mut sides = [many.hold(context)?, one.hold(context)?];
    let many_len = sides[0].len();
    let in_key = labels::key_filter(&binary.matching);
    let groups = SeriesGroups::of(sides.iter().flatten().map(|series| &series.meta.labels), &in_key).members;
    for members in groups {
        context.budget.check()?;
        let mut presence = [vec![false; steps], vec![false; steps]];
        let series_at = |at: usize| at.checked_sub(many_len).map_or_else(|| &sides[0][at], |at| &sides[1][at]);
        for &at in &members {
            let column = &series_at(at).column;
            presence[usize::from(at >= many_len)]
                .iter_mut()
                .enumerate()
                .for_each(|(step, has)| *has |= column.has(step));
        }
        let key = labels::filtered(&series_at(members[0]).meta.labels, &in_key);
        for (side, value) in [binary.fill.left, binary.fill.right].into_iter().enumerate() {
            let Some(value) = value else { continue };
            let fill = |(&own, &other): (&bool, &bool)| if other && !own { value } else { ABSENT };
            let column = Column::from(Vec::from_iter(presence[side].iter().zip(&presence[1 - side]).map(fill)));
            sides[side].extend(HeldSeries::new(context, key.clone().into(), column)?);
        }
    }
    Ok(sides.map(Vector::from_iter))
}
