//! Folds groups of series into one state each, on all cores.
//!
//! A large group is cut into parts, which are joined in order. The cuts depend only on the number of series, so sums
//! are rounded alike on every machine and in every run.

use crate::promql::Result;
use crate::promql::column::Column;
use crate::promql::context::Context;
use crate::promql::memory::MemoryLease;
use crate::promql::vector::Vector;

/// The number of parts that all series together are cut into. The states of up to twice as many parts wait to be
/// joined.
const PARTS: usize = 32;
/// How often the budget is checked here. A column that reads samples checks the budget too.
const SERIES_PER_CHECK: usize = 8;

/// The running state of an aggregation over one group, or over a part of one.
pub trait Fold: Send {
    /// Whether the state is costly to make and to join, and the result is the same however a group is cut. There are
    /// then only as many parts as threads.
    const WANTS_FEW_PARTS: bool = false;

    /// Adds the series at this position of the vector.
    fn add(&mut self, position: usize, column: &Column);
    /// Merges in the state of later members of the group.
    fn join(&mut self, later: Self);
    /// The memory that the state takes. Called after each series, so it must be quick.
    fn size_bytes(&self) -> usize;
}

/// The outcome of one task: the result of a whole group, or the state of a part that has yet to be joined.
enum FoldedPart<'q, F, T> {
    Whole(T),
    Partial(F, MemoryLease<'q>),
}

/// Folds each group, and returns the result of `finish` for each group's index and state. No group may be empty.
pub fn fold<'q, F: Fold, T: Send>(
    context: &'q Context<'q>,
    input: &Vector<'q>,
    groups: &[impl AsRef<[usize]> + Sync],
    new: impl Fn() -> F + Sync,
    finish: impl Fn(usize, F) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let parts = if F::WANTS_FEW_PARTS { PARTS.min(context.pool.max_workers()) } else { PARTS };
    let part_len = groups.iter().map(|members| members.as_ref().len()).sum::<usize>().div_ceil(parts);
    let tasks = groups.iter().enumerate();
    let tasks =
        Vec::from_iter(tasks.flat_map(|(group, all)| all.as_ref().chunks(part_len).map(move |part| (group, part))));
    let parts = context.pool.map(tasks.len(), |task| {
        let (group, members) = tasks[task];
        let mut state = new();
        let mut lease = context.memory.lease(state.size_bytes())?;
        for (nth, &position) in members.iter().enumerate() {
            if nth % SERIES_PER_CHECK == 0 {
                context.budget.check()?;
            }
            let column = input.column(position)?;
            state.add(position, &column);
            column.recycle();
            lease.resize(state.size_bytes())?;
        }
        let is_whole = members.len() == groups[group].as_ref().len();
        Ok(if is_whole { FoldedPart::Whole(finish(group, state)?) } else { FoldedPart::Partial(state, lease) })
    })?;

    let mut results = Vec::with_capacity(groups.len());
    let mut parts = tasks.iter().zip(parts).peekable();
    while let Some((&(group, _), part)) = parts.next() {
        results.push(match part {
            FoldedPart::Whole(result) => result,
            FoldedPart::Partial(mut state, mut lease) => {
                while let Some((_, FoldedPart::Partial(later, _))) = parts.next_if(|(task, _)| task.0 == group) {
                    state.join(later);
                    lease.resize(state.size_bytes())?;
                }
                finish(group, state)?
            }
        });
    }
    Ok(results)
}
