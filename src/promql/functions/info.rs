//! `info`: adds to each series the labels of the info metrics that have its `job` and `instance`.

use std::collections::BTreeMap;

use crate::model::labels::NAME;
use crate::model::{Labels, MatchKind, Matcher};
use crate::promql::column::{Column, Grid};
use crate::promql::context::Context;
use crate::promql::labels::Groups;
use crate::promql::syntax::{Expr, Kind, Shift};
use crate::promql::vector::{Head, Held, Vector};
use crate::promql::windows::{Reading, Windows};
use crate::promql::{Result, parallel, source};
use crate::store::Error;

const DEFAULT_METRIC: &str = "target_info";

fn is_identifying(name: &[u8]) -> bool {
    matches!(name, b"instance" | b"job")
}

pub fn evaluate<'q>(context: &'q Context<'q>, input: &Vector<'q>, args: &[Expr], grid: Grid) -> Result<Vector<'q>> {
    let mut matchers = match args.get(1).map(|arg| &*arg.kind) {
        Some(Kind::Selector(selector)) => selector.matchers.clone(),
        _ => Vec::new(),
    };
    if matchers.iter().all(|matcher| matcher.name() != NAME) {
        matchers.push(Matcher::new(NAME, MatchKind::Equal, DEFAULT_METRIC)?);
    }
    let (of_name, of_data): (Vec<&Matcher>, Vec<&Matcher>) =
        matchers.iter().partition(|matcher| matcher.name() == NAME);
    let is_optional = of_data.iter().all(|matcher| matcher.matches(b""));
    let is_wanted = |name: &str| name != NAME && (of_data.is_empty() || of_data.iter().any(|own| own.name() == name));

    let ends = first_shift(&args[0]).map_or(grid, |shift| context.shifted(grid, shift));
    let windows = Windows { ends, range_ms: context.request.lookback_ms };
    let infos = source::select(context, &matchers, Reading::LatestTime, windows, args[0].offset)?;
    let is_needed = Groups::of(input.labels(), is_identifying).find(infos.labels(), is_identifying);
    let infos = infos.pick((0..is_needed.len()).filter(|&at| is_needed[at].is_some()).collect()).hold(context)?;
    let groups = Groups::of(infos.iter().map(|info| &info.head.labels), is_identifying);
    let matches = groups.find(input.labels(), is_identifying);

    let results = parallel::map(input.heads.len(), |at| {
        context.budget.check()?;
        let (head, column) = (&input.heads[at], input.column(at)?);
        if of_name.iter().all(|matcher| matcher.matches(head.labels.name().as_bytes())) {
            return Ok(vec![Held::new(context, head.clone(), column)?]);
        }
        let candidates = matches[at].map_or(&[][..], |group| &groups.members[group]);
        // The steps at which each choice of info series holds.
        let mut choices = BTreeMap::<Vec<usize>, Vec<usize>>::new();
        for step in (0..grid.len).filter(|&step| column.has(step)) {
            choices.entry(newest(&infos, candidates, step)?).or_default().push(step);
        }
        let result = |(chosen, steps): (Vec<usize>, Vec<usize>)| {
            let added =
                chosen.iter().flat_map(|&info| infos[info].head.labels.iter()).filter(|(name, _)| is_wanted(name));
            let head = Head { labels: extended(&head.labels, added)?, drops_name: head.drops_name };
            let mut part = Column::absent(grid.len);
            steps.into_iter().for_each(|step| part.set(step, column.get(step)));
            Held::new(context, head, part)
        };
        choices.into_iter().filter(|(chosen, _)| is_optional || !chosen.is_empty()).map(result).collect()
    })?;
    Ok(Vector::from_iter(results.into_iter().flatten().flatten()).merged())
}

/// The `offset` and `@` of the first selector in an expression.
fn first_shift(expr: &Expr) -> Option<&Shift> {
    match &*expr.kind {
        Kind::Selector(selector) | Kind::Range { selector, .. } => Some(&selector.shift),
        kind => kind.children().into_iter().find_map(first_shift),
    }
}

/// Of each info metric among the candidates, the series with the newest sample. Just after a label has changed, the
/// series with its old value is still within the lookback.
fn newest(infos: &[Held<'_>], candidates: &[usize], step: usize) -> Result<Vec<usize>> {
    let key = |at: usize| (infos[at].head.labels.name(), infos[at].column.floats[step]);
    let mut present = Vec::from_iter(candidates.iter().copied().filter(|&at| infos[at].column.has(step)));
    present.sort_by(|&a, &b| key(a).0.cmp(key(b).0).then(key(b).1.total_cmp(&key(a).1)));
    let newest = |of_metric: &[usize]| match *of_metric {
        [first, second, ..] if key(first) == key(second) => Err(Error::invalid(format!(
            "found duplicate series for info metric: {} and {}",
            infos[first].head.labels, infos[second].head.labels
        ))),
        _ => Ok(of_metric[0]),
    };
    present.chunk_by(|&a, &b| key(a).0 == key(b).0).map(newest).collect()
}

/// A series' own labels win over those of info metrics, which must agree among themselves.
fn extended<'a>(own: &'a Labels, added: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Labels> {
    let mut new = BTreeMap::new();
    for (name, value) in added.filter(|(name, _)| own.get(name).is_none()) {
        if new.insert(name, value).is_some_and(|other| other != value) {
            return Err(Error::invalid(format!("conflicting label: {name}")));
        }
    }
    Ok(Labels::new(own.iter().chain(new)))
}
