//! The aggregations that pick some series and leave them as they are: `topk`, `bottomk`, `limitk` and `limit_ratio`.

use std::collections::BinaryHeap;

use hashbrown::HashMap;

use super::{Fold, GroupedInput, fold};
use crate::error::Error;
use crate::model::{Labels, float};
use crate::promql::Result;
use crate::promql::annotations::Annotation;
use crate::promql::column::{Column, is_present};
use crate::promql::context::Context;
use crate::promql::syntax::Aggregator;
use crate::promql::vector::{HeldSeries, Vector};

/// A heap starts with room for up to this many candidates.
const USUAL_COUNT: usize = 5;

/// How many series to pick at each step.
pub fn counts(parameter: &[f64]) -> Result<Vec<usize>> {
    let count = |&value: &f64| match value {
        _ if value.is_nan() => Err(Error::invalid("Parameter value is NaN")),
        _ if value >= i64::MAX as f64 => {
            Err(Error::invalid(format!("Scalar value {} overflows int64", float::print(value))))
        }
        _ => Ok(value as usize),
    };
    parameter.iter().map(count).collect()
}

/// A series' value at one step, ordered so that the better candidate is the lesser. Of two equal values the earlier
/// series wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    rank: i64,
    position: usize,
    bits: u64,
}

/// The best series so far at each step, with the worst of them on top.
struct Best<'a> {
    heaps: Vec<BinaryHeap<Candidate>>,
    /// The rank that a candidate must not exceed at each step: that of the worst, once the heap is full.
    worst_ranks: Vec<i64>,
    counts: &'a [usize],
    /// -1 for `topk` and 1 for `bottomk`.
    sign: f64,
    kept: usize,
}

impl Best<'_> {
    #[inline(always)]
    fn offer(&mut self, step: usize, candidate: Candidate) {
        if candidate.rank <= self.worst_ranks[step] {
            self.insert(step, candidate);
        }
    }

    fn insert(&mut self, step: usize, candidate: Candidate) {
        let (heap, count) = (&mut self.heaps[step], self.counts[step]);
        if heap.len() < count {
            if heap.is_empty() {
                heap.reserve_exact(count.min(USUAL_COUNT));
            }
            heap.push(candidate);
            self.kept += 1;
        } else if let Some(mut worst) = heap.peek_mut().filter(|worst| candidate < **worst) {
            *worst = candidate;
        }
        if let Some(worst) = heap.peek().filter(|_| heap.len() == count) {
            self.worst_ranks[step] = worst.rank;
        }
    }
}

impl Fold for Best<'_> {
    const WANTS_FEW_PARTS: bool = true;

    fn add(&mut self, position: usize, column: &Column) {
        for (step, &value) in column.floats.iter().enumerate().filter(|(_, value)| is_present(**value)) {
            // Adding 0 makes both zeros the same. A float's bits then order as its size does, on either side of 0.
            let bits = (self.sign * value + 0.0).to_bits() as i64;
            let rank = if value.is_nan() {
                i64::MAX
            } else if bits < 0 {
                bits ^ i64::MAX
            } else {
                bits
            };
            self.offer(step, Candidate { rank, position, bits: value.to_bits() });
        }
    }

    fn join(&mut self, later: Self) {
        for (step, heap) in later.heaps.into_iter().enumerate() {
            heap.into_iter().for_each(|candidate| self.offer(step, candidate));
        }
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&*self.heaps) + size_of_val(&*self.worst_ranks) + self.kept * size_of::<Candidate>()
    }
}

/// `topk` and `bottomk`. With one step, each group's series are in order, the best first.
pub fn best<'q>(grouped: &GroupedInput<'q, '_>, counts: &[usize]) -> Result<Vector<'q>> {
    let sign = if grouped.aggregation.op == Aggregator::Topk { -1.0 } else { 1.0 };
    let new = || {
        grouped.floats_only(Best {
            heaps: vec![BinaryHeap::new(); grouped.steps],
            worst_ranks: vec![i64::MAX; grouped.steps],
            counts,
            sign,
            kept: 0,
        })
    };
    let groups = fold(grouped.context, grouped.input, grouped.groups, new, |_, best| {
        let mut winner_indexes = HashMap::new();
        let mut winners = Vec::new();
        let mut lease = grouped.context.memory.lease(0)?;
        for (step, heap) in best.state.heaps.into_iter().enumerate() {
            for Candidate { position, bits, .. } in heap.into_sorted_vec() {
                let index = *winner_indexes.entry(position).or_insert(winners.len());
                if index == winners.len() {
                    lease.grow(grouped.steps * size_of::<f64>())?;
                    winners.push((position, Column::absent(grouped.steps)));
                }
                winners[index].1.floats[step] = f64::from_bits(bits);
            }
        }
        drop(lease);
        let hold = |(position, column): (usize, _)| {
            HeldSeries::new(grouped.context, grouped.input.metas[position].clone(), column)
        };
        winners.into_iter().map(hold).collect::<Result<Vec<_>>>()
    })?;
    Ok(groups.into_iter().flatten().flatten().collect())
}

/// `limitk`. Reads only as many series of a group as it takes to fill every step.
pub fn first<'q>(grouped: &GroupedInput<'q, '_>, counts: &[usize]) -> Result<Vector<'q>> {
    let groups = grouped.context.pool.map(grouped.groups.len(), |group| {
        let mut room = counts.to_vec();
        let mut picked = Vec::new();
        for &position in &grouped.groups[group] {
            grouped.context.budget.check()?;
            if room.iter().all(|&room| room == 0) {
                break;
            }
            let column = grouped.input.column(position)?.retain(|step| room[step] > 0);
            (0..grouped.steps).for_each(|step| room[step] -= usize::from(column.has(step)));
            picked.extend(HeldSeries::new(grouped.context, grouped.input.metas[position].clone(), column)?);
        }
        Ok(picked)
    })?;
    Ok(groups.into_iter().flatten().collect())
}

/// `limit_ratio`: the series whose hashes lie in the lowest share of all hashes, or for a negative one in the highest.
pub fn share<'q>(context: &'q Context<'q>, input: Vector<'q>, ratios: Vec<f64>, offset: usize) -> Result<Vector<'q>> {
    if ratios.iter().any(|ratio| ratio.is_nan()) {
        return Err(Error::invalid("Ratio value is NaN"));
    }
    let (least, most) =
        ratios.iter().fold((0.0f64, 0.0f64), |(least, most), &ratio| (least.min(ratio), most.max(ratio)));
    for bad in [least, most].into_iter().filter(|ratio| ratio.abs() > 1.0) {
        context.annotations.add(Annotation::BadRatio, &float::print(bad), offset);
    }
    let is_in = |hash: f64, ratio: f64| if ratio >= 0.0 { hash < ratio } else { hash >= 1.0 + ratio };
    let hashes = Vec::from_iter(input.labels().map(hash_fraction));
    let picked = Vec::from_iter((0..hashes.len()).filter(|&at| is_in(hashes[at], least) || is_in(hashes[at], most)));
    Ok(input.map(move |at, column| column.retain(|step| is_in(hashes[at], ratios[step]))).pick(picked))
}

/// The labels' hash as a fraction from 0 to below 1. The hash is that of Prometheus, so that both pick the same
/// series.
fn hash_fraction(labels: &Labels) -> f64 {
    let mut bytes = Vec::with_capacity(labels.wire().len());
    for text in labels.iter().flat_map(|(name, value)| [name, value]) {
        match u8::try_from(text.len()) {
            Ok(len) if len < u8::MAX => bytes.push(len),
            _ => bytes.extend(((text.len() as u32) << 8 | 0xff).to_le_bytes()),
        }
        bytes.extend_from_slice(text.as_bytes());
    }
    (xxhash_rust::xxh64::xxh64(&bytes, 0) >> 11) as f64 / (1u64 << 53) as f64
}
