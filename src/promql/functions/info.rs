//! `info`: adds to each series the labels of the info metrics that have its `job` and `instance`.

use std::collections::BTreeMap;

use crate::error::Error;
use crate::model::labels::NAME;
use crate::model::{Labels, MatchKind, Matcher};
use crate::promql::column::{Column, Grid};
use crate::promql::context::Context;
use crate::promql::labels::SeriesGroups;
use crate::promql::syntax::{Expr, ExprKind, Shift};
use crate::promql::vector::{HeldSeries, SeriesMeta, Vector};
use crate::promql::windows::{RangeFn, Windows};
use crate::promql::{Result, select};

const DEFAULT_METRIC: &str = "target_info";
/// What matchers that only exclude names choose from.
const ANY_INFO_METRIC: &str = ".+_info";

fn is_identifying(name: &[u8]) -> bool {
    matches!(name, b"instance" | b"job")
}

pub fn evaluate<'q>(context: &'q Context<'q>, input: &Vector<'q>, args: &[Expr], grid: Grid) -> Result<Vector<'q>> {
    let mut matchers = match args.get(1).map(|arg| &*arg.kind) {
        Some(ExprKind::Selector(selector)) => selector.matchers.clone(),
        _ => Vec::new(),
    };
    let mut of_name = matchers.iter().filter(|matcher| matcher.name() == NAME).peekable();
    if of_name.peek().is_none() {
        matchers.push(Matcher::new(NAME, MatchKind::Equal, DEFAULT_METRIC)?);
    } else if of_name.all(|matcher| matches!(matcher.kind(), MatchKind::NotEqual | MatchKind::NotRegex)) {
        matchers.push(Matcher::new(NAME, MatchKind::Regex, ANY_INFO_METRIC)?);
    }
    let (of_name, of_data): (Vec<&Matcher>, Vec<&Matcher>) =
        matchers.iter().partition(|matcher| matcher.name() == NAME);
    let is_optional = of_data.iter().all(|matcher| matcher.matches(b""));
    let is_wanted =
        |name: &str| name != NAME && (of_data.is_empty() || of_data.iter().any(|matcher| matcher.name() == name));

    let ends =
        first_shifts(&args[0]).into_iter().flatten().rev().fold(grid, |grid, shift| context.shifted(grid, shift));
    let windows = Windows { ends, range_ms: context.request.lookback_ms };
    let targets = SeriesGroups::of(input.labels(), is_identifying);
    let select = |range_fn| {
        let infos = select::over_windows(context, &matchers, range_fn, windows, args[0].offset)?;
        let is_needed = targets.find(infos.labels(), is_identifying);
        infos.pick((0..is_needed.len()).filter(|&at| is_needed[at].is_some()).collect()).hold(context)
    };
    let infos = select(RangeFn::LatestTime)?;
    // Only a metric that is not named as an info is worth reading again for its values.
    if infos.iter().any(|info| !info.meta.labels.name().ends_with("_info"))
        && select(RangeFn::Latest)?.iter().any(|info| info.column.has_histograms())
    {
        return Err(Error::invalid("info sample should be float"));
    }
    let groups = SeriesGroups::of(infos.iter().map(|info| &info.meta.labels), is_identifying);
    let matches = groups.find(input.labels(), is_identifying);

    let results = context.pool.map(input.metas.len(), |at| {
        context.budget.check()?;
        let meta = &input.metas[at];
        let column = input.column(at)?;
        if of_name.iter().all(|matcher| matcher.matches(meta.labels.name().as_bytes())) {
            return Ok(vec![HeldSeries::new(context, meta.clone(), column)?]);
        }
        let candidates = matches[at].map_or(&[][..], |group| &groups.members[group]);
        // The steps at which each choice of info series holds.
        let mut choices = BTreeMap::<Vec<usize>, Vec<usize>>::new();
        for step in (0..grid.len).filter(|&step| column.has(step)) {
            choices.entry(newest(&infos, candidates, step)?).or_default().push(step);
        }
        let result = |(chosen, steps): (Vec<usize>, Vec<usize>)| {
            let added =
                chosen.iter().flat_map(|&info| infos[info].meta.labels.iter()).filter(|(name, _)| is_wanted(name));
            let meta = SeriesMeta { labels: extended(&meta.labels, added)?, drops_name: meta.drops_name };
            let mut part = Column::absent(grid.len);
            steps.into_iter().for_each(|step| part.set(step, column.get(step)));
            HeldSeries::new(context, meta, part)
        };
        choices.into_iter().filter(|(chosen, _)| is_optional || !chosen.is_empty()).map(result).collect()
    })?;
    Ok(Vector::from_iter(results.into_iter().flatten().flatten()).merged())
}

/// The `offset` and `@` of the first selector in an expression, and then those of the subqueries around it.
fn first_shifts(expr: &Expr) -> Option<Vec<&Shift>> {
    match &*expr.kind {
        ExprKind::Selector(selector) | ExprKind::Range { selector, .. } => Some(vec![&selector.shift]),
        ExprKind::Subquery(subquery) => {
            first_shifts(&subquery.inner).map(|inner| inner.into_iter().chain([&subquery.shift]).collect())
        }
        kind => kind.children().into_iter().find_map(first_shifts),
    }
}

/// For each info metric among the candidates, the series with the newest sample. There can be several: just after a
/// label has changed, the series with the old value is still within the lookback.
fn newest(infos: &[HeldSeries<'_>], candidates: &[usize], step: usize) -> Result<Vec<usize>> {
    let key = |at: usize| (infos[at].meta.labels.name(), infos[at].column.floats[step]);
    let mut present = Vec::from_iter(candidates.iter().copied().filter(|&at| infos[at].column.has(step)));
    present.sort_by(|&a, &b| key(a).0.cmp(key(b).0).then(key(b).1.total_cmp(&key(a).1)));
    let newest = |of_metric: &[usize]| match *of_metric {
        [first, second, ..] if key(first) == key(second) => Err(Error::invalid(format!(
            "found duplicate series for info metric: {} and {}",
            infos[first].meta.labels, infos[second].meta.labels
        ))),
        _ => Ok(of_metric[0]),
    };
    present.chunk_by(|&a, &b| key(a).0 == key(b).0).map(newest).collect()
}

/// Adds the labels of info metrics, which must agree among themselves. A label that the series already has is kept.
fn extended<'a>(labels: &'a Labels, added: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Labels> {
    let mut new = BTreeMap::new();
    for (name, value) in added.filter(|(name, _)| labels.get(name).is_none()) {
        if new.insert(name, value).is_some_and(|other| other != value) {
            return Err(Error::invalid(format!("conflicting label: {name}")));
        }
    }
    Ok(Labels::new(labels.iter().chain(new)))
}
