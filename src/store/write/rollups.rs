//! Writing buckets that come from another store: the checks, and the ids of their series.

use std::collections::HashSet;

use super::gate::WriteGate;
use super::resolver::Resolver;
use crate::engine::{Offer, widest_step};
use crate::error::Error;
use crate::model::{duration, labels};
use crate::store::rollup_message::RollupMessage;

/// What a merge of rollups has done.
#[derive(Debug, Default)]
pub struct MergeReport {
    /// How many stored buckets are new or fuller, in all tiers together.
    pub changed_buckets: u64,
    /// If anything was rejected: the first series at fault, and why.
    pub refusal: Option<String>,
}

pub(super) fn merge(resolver: &Resolver, gate: &WriteGate, message: &RollupMessage) -> Result<MergeReport, Error> {
    let engine = &resolver.engine;
    let steps = engine.tiers().steps();
    let grid = widest_step(steps);
    let mut runs = message.series.iter().flat_map(|series| &series.runs);
    if let Some(run) = runs.find(|run| steps.is_empty() || grid.ms() % run.step.ms() != 0) {
        let step = duration::print(run.step.ms());
        return Err(Error::invalid(format!("no tier can hold buckets of {step}; add {step} or a multiple to --tiers")));
    }
    // Where both stores have all raw samples, a fuller bucket only shows that the last samples are still on their way.
    let until_ms = message.raw_floor_ms.max(engine.retention().raw_floor_ms());
    let until_ms = if until_ms == i64::MIN { until_ms } else { grid.span_at(until_ms).end_ms };
    let allowed = resolver.allowed_times();
    let mut report = MergeReport::default();
    let mut refuse = |wire: &[u8], reason: &dyn std::fmt::Display| {
        let describe = || {
            format!("refused {}: {reason}; all other buckets were merged", labels::describe(wire, labels::QUOTED_BYTES))
        };
        report.refusal.get_or_insert_with(describe);
    };
    let mut wanted = Vec::new();
    for series in &message.series {
        let range = series.range().until(until_ms);
        if range.is_empty() {
            continue;
        } else if range.end_ms > allowed.end_ms {
            refuse(&series.labels, &"it has a bucket over two days in the future");
            continue;
        } else if series
            .runs
            .iter()
            .any(|run| run.buckets.first().is_some_and(|first| first.end_ms() < allowed.start_ms))
        {
            refuse(&series.labels, &"some buckets are older than the --retention of every tier");
        }
        wanted.extend(Some((series, range.intersect(allowed))).filter(|(_, range)| !range.is_empty()));
    }

    let mut maintenance = engine.maintenance();
    if !maintenance.can_merge() {
        return Err(Error::unavailable("the rollups are being brought in line with new settings; try again later"));
    }
    // Until the series have their pages, the index must not take them for empty.
    let _in_gate = gate.enter()?;
    let resolved = resolver.resolve_ranges(wanted.iter().map(|(series, range)| (&series.labels[..], *range)))?;
    let mut offers = Vec::new();
    for ((series, _), known) in wanted.into_iter().zip(resolved) {
        match known {
            Ok((known, filters)) => {
                offers.push(Offer { series: known.id, filters, placement: known.placement, runs: &series.runs });
            }
            Err(error) => refuse(&series.labels, &error),
        }
    }
    // Relabelling can make one series of several, whose offers then take turns.
    while !offers.is_empty() {
        let mut seen = HashSet::new();
        let turn = offers.extract_if(.., |offer| seen.insert(offer.series)).collect();
        report.changed_buckets += maintenance.merge(turn, until_ms)?;
    }
    Ok(report)
}
