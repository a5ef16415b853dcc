//! The `sort` functions. Only an instant query shows their order: a range query's series are sorted by their labels.

use std::cmp::Ordering;

use crate::promql::Result;
use crate::promql::column::Grid;
use crate::promql::context::Context;
use crate::promql::syntax::Expr;
use crate::promql::vector::{HeldSeries, Vector};

/// Sorts by value, and drops histograms. NaN comes last in both directions.
pub fn by_value<'q>(context: &'q Context<'q>, input: Vector<'q>, descends: bool, grid: Grid) -> Result<Vector<'q>> {
    let floats = input.map(|_, column| column.floats.into());
    if grid.len > 1 {
        return Ok(floats);
    }
    let mut series = floats.hold(context)?;
    let key = |held: &HeldSeries<'_>| if descends { -held.column.floats[0] } else { held.column.floats[0] };
    series.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(key(a).is_nan().cmp(&key(b).is_nan())));
    Ok(series.into_iter().collect())
}

/// Sorts by the values of the labels in `names`, and then by all labels.
pub fn by_labels<'q>(input: Vector<'q>, names: &[Expr], descends: bool) -> Vector<'q> {
    let mut order = Vec::from_iter(0..input.metas.len());
    order.sort_by(|&a, &b| {
        let a = &input.metas[a].labels;
        let b = &input.metas[b].labels;
        let values = names.iter().map(|name| [a, b].map(|labels| labels.get(name.text()).unwrap_or_default()));
        let order = values.map(|[a, b]| natural_order(a, b)).find(|order| order.is_ne()).unwrap_or_else(|| a.cmp(b));
        if descends { order.reverse() } else { order }
    });
    input.pick(order)
}

/// Compares runs of digits as numbers, so `cpu9` comes before `cpu10`.
fn natural_order(a: &str, b: &str) -> Ordering {
    // Every number sorts among other text as a digit does, and among numbers by its length first.
    fn keys(text: &str) -> impl Iterator<Item = (u8, usize, &[u8])> {
        text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|run| {
            let digits = &run[run.iter().take_while(|&&byte| byte == b'0').count()..];
            if run[0].is_ascii_digit() { (b'0', digits.len(), digits) } else { (run[0], 0, run) }
        })
    }
    keys(a).cmp(keys(b))
}
