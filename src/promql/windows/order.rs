//! The functions that need a window's values in order: quantiles and the median absolute deviation.

use super::WindowBatch;
use crate::promql::Result;
use crate::promql::column::ABSENT;
use crate::promql::context::Context;
use crate::promql::math::{quantile, quantile_of_sorted, quantile_order};

/// A sorted window is updated in place if at most this many values enter and leave. Each moves half of the others in
/// memory, which is some tens of times cheaper than selecting among them all.
const MAX_UPDATED_VALUES: usize = 32;

/// Appends `quantile_over_time` for each window. `quantiles` has the parameter for each.
pub fn quantiles(context: &Context<'_>, batch: WindowBatch<'_>, quantiles: &[f64], out: &mut Vec<f64>) -> Result<()> {
    let values = &batch.samples.values;
    let mut kept = Vec::new();
    let mut is_sorted = false;
    let mut previous = 0..0;
    for (window, &wanted) in batch.bounds.iter().zip(quantiles) {
        context.budget.check()?;
        let gone = previous.start..window.start;
        let new = previous.end..window.end;
        let can_update = gone.len() + new.len() <= MAX_UPDATED_VALUES.min(window.len() / 4);
        if can_update && is_sorted {
            let rank_in = |kept: &[f64], value| kept.partition_point(|other| quantile_order(other, value).is_lt());
            values[new].iter().for_each(|value| kept.insert(rank_in(&kept, value), *value));
            values[gone].iter().for_each(|value| _ = kept.remove(rank_in(&kept, value)));
        } else {
            values[window.clone()].clone_into(&mut kept);
            if can_update {
                kept.sort_unstable_by(quantile_order);
            }
        }
        is_sorted = can_update;
        previous = window.clone();
        out.push(match is_sorted {
            _ if kept.is_empty() => ABSENT,
            true => quantile_of_sorted(wanted, &kept),
            false => quantile(wanted, &mut kept),
        });
    }
    Ok(())
}

/// Appends `mad_over_time` for each window.
pub fn deviations(context: &Context<'_>, batch: WindowBatch<'_>, out: &mut Vec<f64>) -> Result<()> {
    let mut values = Vec::new();
    for window in batch.bounds {
        context.budget.check()?;
        batch.samples.values[window.clone()].clone_into(&mut values);
        out.push(if values.is_empty() {
            ABSENT
        } else if values.iter().any(|value| value.is_nan()) {
            f64::NAN
        } else {
            let median = quantile(0.5, &mut values);
            values.iter_mut().for_each(|value| *value = (*value - median).abs());
            quantile(0.5, &mut values)
        });
    }
    Ok(())
}
