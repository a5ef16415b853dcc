//! Arithmetic and comparisons between two vectors. Series are matched by their labels once, and not at each step.
//!
//! One side, the "one" side, must have at most one series for a match at any step. Over a range it may have several in
//! succession, as when a pod is replaced. Those are merged into one column that records which series each value came
//! from.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::{combine, fill};
use crate::error::Error;
use crate::model::Labels;
use crate::promql::Result;
use crate::promql::aggregate::{Fold, StepPresence, fold};
use crate::promql::column::Column;
use crate::promql::context::Context;
use crate::promql::labels::{self, NameSet, SeriesGroups};
use crate::promql::syntax::Binary;
use crate::promql::vector::{SeriesMeta, Vector};

/// The series of the "one" side that share a match, in one column.
struct OneSide {
    column: Column,
    /// At each step, the position of the series that has the value.
    owners: Vec<u32>,
    /// The steps at which two series have a value, with the position of one that is not the owner.
    clashes: HashMap<usize, u32>,
}

impl OneSide {
    fn new(steps: usize) -> Self {
        Self { column: Column::absent(steps), owners: vec![0; steps], clashes: HashMap::new() }
    }

    fn take(&mut self, column: &Column, owner: impl Fn(usize) -> u32) {
        for step in (0..column.len()).filter(|&step| column.has(step)) {
            if self.column.has(step) {
                self.clashes.entry(step).or_insert(owner(step));
            } else {
                self.column.set(step, column.get(step));
                self.owners[step] = owner(step);
            }
        }
    }
}

impl Fold for OneSide {
    fn add(&mut self, position: usize, column: &Column) {
        self.take(column, |_| position as u32);
    }

    fn join(&mut self, later: Self) {
        self.take(&later.column, |step| later.owners[step]);
        later.clashes.into_iter().for_each(|(step, other)| _ = self.clashes.entry(step).or_insert(other));
    }

    fn size_bytes(&self) -> usize {
        self.column.size_bytes() + size_of_val(&*self.owners) + self.clashes.allocation_size()
    }
}

/// The series that one series of the result is computed from.
struct MatchedPair {
    /// A position on the "many" side.
    many: usize,
    group: usize,
    /// The position of the first series on the "one" side that gives the result these labels.
    one: usize,
}

pub fn evaluate<'q>(
    context: &'q Context<'q>,
    binary: &'q Binary,
    left: Vector<'q>,
    right: Vector<'q>,
    steps: usize,
) -> Result<Vector<'q>> {
    let many_is_left = binary.many.as_ref().is_none_or(|many| many.is_left);
    let sides = if many_is_left { [left, right] } else { [right, left] };
    let [many, one] = if binary.fill.is_given() { fill::with_stand_ins(context, binary, sides, steps)? } else { sides };
    if many.metas.is_empty() {
        return Ok(many);
    }
    let in_key = labels::key_filter(&binary.matching);
    let groups = SeriesGroups::of(one.labels(), &in_key);
    let matches = groups.find(many.labels(), &in_key);
    let mut uses = vec![0usize; groups.members.len()];
    matches.iter().flatten().for_each(|&group| uses[group] += 1);
    let one_sides = one_sides(context, &one, &groups.members, &uses, steps)?;
    check_no_duplicates(context, binary, &many, &one, &one_sides, steps)?;

    // Series of the "one" side that give the same labels to the result count as one variant, named by the first.
    let included = NameSet::new(binary.many.as_ref().map_or(&[], |many| &many.include));
    let mut variant_of = Vec::from_iter(0..one.metas.len());
    let mut variants = Vec::with_capacity(groups.members.len());
    for (members, &uses) in groups.members.iter().zip(&uses) {
        if members.len() == 1 || uses == 0 {
            variants.push(vec![members[0]]);
            continue;
        }
        let member_labels = members.iter().map(|&at| &one.metas[at].labels);
        let alike = SeriesGroups::of(member_labels, |name| included.has(name)).members;
        for variant in &alike {
            for &at in variant {
                variant_of[members[at]] = members[variant[0]];
            }
        }
        variants.push(alike.iter().map(|variant| members[variant[0]]).collect());
    }

    let mut metas = Vec::new();
    let mut pairs = Vec::new();
    let result_labels = result_labels(binary, &included);
    for (at, group) in matches.iter().enumerate().filter_map(|(at, group)| Some((at, (*group)?))) {
        for &variant in &variants[group] {
            let labels = result_labels(&many.metas[at].labels, &one.metas[variant].labels);
            if variant != variants[group][0] {
                context.memory.keep(labels.wire().len() + size_of::<(SeriesMeta, MatchedPair)>())?;
            }
            metas.push(SeriesMeta { labels, drops_name: many.metas[at].drops_name && binary.keeps_names() });
            pairs.push(MatchedPair { many: at, group, one: variant });
        }
    }
    drop(result_labels);

    let is_unique = binary.many.is_none() && uses.iter().all(|&uses| uses < 2);
    let advice = match binary.many {
        None => "many-to-one matching must be explicit (group_left/group_right)",
        Some(_) => "grouping labels must ensure unique matches",
    };
    let clash = move || Error::invalid(format!("multiple matches for labels: {advice}"));
    // Results that keep their names do not collide, even if they are of the same match.
    let may_differ = binary.many.is_none() && binary.keeps_names() && !binary.matching.keeps_listed;
    // Two series of one match are an error even where a comparison drops either, so they are merged before it.
    let merges_first = !is_unique
        && binary.keeps_names()
        && (may_differ || HashSet::<&Labels>::from_iter(metas.iter().map(|meta| &meta.labels)).len() < metas.len());

    let one_sides = Arc::new(one_sides);
    let firsts = Vec::from_iter(groups.members.iter().map(|members| members[0]));
    let combined = combiner(context, binary, one, firsts, one_sides.clone());
    let many = many.lazy_column;
    let groups_of_pairs = Vec::from_iter(pairs.iter().map(|pair| pair.group));
    let bases = Vector::new(metas, move |at| {
        let pair = &pairs[at];
        let base = many(pair.many)?;
        Ok(match &one_sides[pair.group] {
            Some(one_side) if merges_first || variants[pair.group].len() > 1 => {
                base.retain(|step| one_side.column.has(step) && variant_of[one_side.owners[step] as usize] == pair.one)
            }
            _ => base,
        })
    });
    if !merges_first {
        let result = bases.try_map(move |at, base| combined(groups_of_pairs[at], base));
        return Ok(if is_unique { result } else { result.merged_or(clash) });
    }
    if may_differ {
        // The few series that share a match are read twice, so that the many others need not be held.
        let mut groups = SeriesGroups::of(bases.labels(), &in_key).members;
        groups.retain(|members| members.len() > 1);
        if fold(context, &bases, &groups, || OneSide::new(steps), |_, all| Ok(!all.clashes.is_empty()))?.contains(&true)
        {
            return Err(clash());
        }
    }
    let bases = bases.merged_or(clash);
    let matches = groups.find(bases.labels(), &in_key);
    Ok(bases.try_map(move |at, base| combined(matches[at].expect("a result has the labels of its match"), base)))
}

/// A function that applies the operation to a column of the "many" side and the "one" side of its group. `firsts` has
/// the position of each group's first series.
fn combiner<'q>(
    context: &'q Context<'q>,
    binary: &'q Binary,
    one: Vector<'q>,
    firsts: Vec<usize>,
    one_sides: Arc<Vec<Option<Box<OneSide>>>>,
) -> impl Fn(usize, Column) -> Result<Column> + Send + Sync + 'q {
    let many_is_left = binary.many.as_ref().is_none_or(|many| many.is_left);
    let one = one.lazy_column;
    move |group, base| {
        if let Some(one_side) = &one_sides[group] {
            return Ok(combine(context, binary, base, &one_side.column, many_is_left));
        }
        // The other side may be a deep tree, each level of which holds a column like `base`.
        let mut lease = context.memory.lease(0)?;
        lease.resize_scratch(base.size_bytes())?;
        one(firsts[group]).map(|other| combine(context, binary, base, &other, many_is_left))
    }
}

/// The merged "one" side of each group that has several series, or is used by several. The other groups are read when
/// they are used.
fn one_sides<'q>(
    context: &'q Context<'q>,
    one: &Vector<'q>,
    groups: &[Vec<usize>],
    uses: &[usize],
    steps: usize,
) -> Result<Vec<Option<Box<OneSide>>>> {
    let shared = Vec::from_iter((0..groups.len()).filter(|&group| groups[group].len() > 1 || uses[group] > 1));
    let members = Vec::from_iter(shared.iter().map(|&group| &groups[group]));
    let folded = fold(
        context,
        one,
        &members,
        || OneSide::new(steps),
        |at, one_side| {
            let is_needed = uses[shared[at]] > 0 || !one_side.clashes.is_empty();
            if !is_needed {
                return Ok(None);
            }
            context.memory.keep(one_side.size_bytes())?;
            Ok(Some(Box::new(one_side)))
        },
    )?;
    let mut one_sides = Vec::from_iter(groups.iter().map(|_| None));
    shared.into_iter().zip(folded).for_each(|(group, one_side)| one_sides[group] = one_side);
    Ok(one_sides)
}

/// Fails if the "one" side has two series for a match at a step where the other side has any series at all.
fn check_no_duplicates<'q>(
    context: &'q Context<'q>,
    binary: &Binary,
    many: &Vector<'q>,
    one: &Vector<'q>,
    one_sides: &[Option<Box<OneSide>>],
    steps: usize,
) -> Result<()> {
    let clashes = one_sides
        .iter()
        .flatten()
        .flat_map(|one_side| one_side.clashes.iter().map(|(&step, &other)| (step, [one_side.owners[step], other])));
    if clashes.clone().next().is_none() {
        return Ok(());
    }
    let presence = StepPresence::of_all(context, many, steps)?;
    let Some((_, positions)) = clashes.filter(|&(step, _)| presence[step]).min() else { return Ok(()) };
    let [first, second] = positions.map(|at| &one.metas[at as usize].labels);
    let side = if binary.many.as_ref().is_none_or(|many| many.is_left) { "right" } else { "left" };
    Err(Error::invalid(format!(
        "found duplicate series for the match group {} on the {side} hand-side of the operation: [{first}, {second}];\
         many-to-many matching not allowed: matching labels must be unique on one side",
        labels::filtered(first, labels::key_filter(&binary.matching)),
    )))
}

/// The labels of a result, from those of its series on the "many" and the "one" side.
fn result_labels<'a>(binary: &'a Binary, included: &'a NameSet<'a>) -> impl Fn(&Labels, &Labels) -> Labels + 'a {
    let listed = NameSet::new(&binary.matching.labels);
    let includes_any = binary.many.as_ref().is_some_and(|many| !many.include.is_empty());
    move |many, one| {
        let keeps = |name: &[u8]| {
            (binary.keeps_names() || !labels::is_identity(name))
                && (binary.many.is_some() || listed.has(name) == binary.matching.keeps_listed)
        };
        if !includes_any {
            return labels::filtered(many, keeps);
        }
        let base = many.iter().filter(|(name, _)| keeps(name.as_bytes()) && !included.has(name.as_bytes()));
        Labels::new(base.chain(one.iter().filter(|(name, _)| included.has(name.as_bytes()))))
    }
}
